"""What a site tries on made-up rows under differential privacy, before it answers anything.

The coordinator hears the outcome, so that must not depend on a real row.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.local.criteria import Criterion
from torch_lcc.local.data import Table, Unfit
from torch_lcc.local.dry_run import try_loss
from torch_lcc.local.model import BATCH_NORMS, copy_of
from torch_lcc.local.objective import EMBEDDINGS, differentiate
from torch_lcc.local.resources import Local
from torch_lcc.privacy.clipping import draws, holds_generator
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.text import quote
from torch_lcc.torch_internals import DropoutLayer, change_count, forward_hooks

# Weights this much larger meet any limit that a forward pass puts on them.
_ENLARGED = -1000
_MOST_SAMPLES = 64
Run = Callable[[nn.Module, Any], Tensor]


def require_separate_rows(net: nn.Module) -> None:
    """Raise `Unfit` for layers such as BatchNorm, through which one row changes another's part."""
    mixing = [
        f"{quote(name)} ({type(layer).__name__})"
        for name, layer in net.named_modules()
        if isinstance(layer, BATCH_NORMS) or getattr(layer, "track_running_stats", False)
    ]
    if mixing:
        raise Unfit(
            "differential privacy cannot take layers that mix rows; use GroupNorm or LayerNorm in "
            f"place of {', '.join(mixing)}"
        )


def working_reading(local: Local, table: Table, run: Run) -> Table:
    """The table as floats, booleans or integers: the first on whose made-up rows `run` works."""
    (net, _, loss), failures = local.for_training(), []
    for reading, value in itertools.product(table.readings(), (0, 1)):
        try:
            copy = copy_of(net).train()
            with torch.enable_grad():
                result = run(copy, local.prepared(reading.filled(value).batch(range(1)), copy))
                differentiate(copy, result)
        except Exception as error:
            failures.append(error)
            continue
        if isinstance(loss, Criterion):
            local.check_rows(reading.filled(value))
            try_loss(local, reading.filled(value))
        return reading
    if isinstance(loss, Criterion):  # A loss of the user's may refuse made-up rows.
        local.check_rows(table.filled(0))
        try_loss(local, table.filled(0))
        with local.checking("its model and loss cannot take a batch of one row"):
            raise failures[0]
    local.tell("found that its loss fails on a made-up row, and goes on", failures[0])
    return table


class ChangingState:
    """What a model's forward pass changes in each mode, as far as made-up rows show.

    Sites release only gradients, so the coordinator's model would never get such a change.
    `run(net, batch)` gives a loss, and each of `samples` is two such batches. `tried` says whether
    the model ran on any.
    """

    def __init__(self, net: nn.Module, run: Run, samples: Iterable[Sequence[Any]]) -> None:
        self._net, self.tried = net, False
        self._changed = {mode: set(_by_design(net, mode)) for mode in (False, True)}
        for batches in itertools.islice(samples, _MOST_SAMPLES):
            with suppress(Exception), torch.enable_grad():
                for mode, found in self._changed.items():
                    found.update(_written(copy_of(net).train(mode), run, batches))
                    found.update(found or _remembered(copy_of(net).train(mode), run, batches[1]))
                self.tried = True
                break

    def refuse(self, call: QueryCall) -> None:
        """Raises `ValueError` if the request would lose such a change."""
        net, trainable = self._net, set(call.trainable)
        modes = dict(zip(net.modules(), call.modes or "", strict=True))
        trained = {id(p) for index, p in enumerate(net.parameters()) if index in trainable}
        for name in sorted(self._changed[False] | self._changed[True]):
            layer = net.get_submodule(name.rpartition(".")[0])
            limits = isinstance(layer, EMBEDDINGS) and layer.max_norm is not None
            if limits and id(layer.weight) not in trained:
                continue  # Each site rescales the same vectors in the same way.
            if name in self._changed[modes[layer] == "1"]:
                raise ValueError(
                    f"a forward pass changes {quote(name)} ({type(layer).__name__}"
                    f"{' with max_norm' * limits}), and under differential privacy only gradients "
                    "reach the coordinator. Remove that, or apply it after each optimizer step"
                )


def _by_design(net: nn.Module, training: bool) -> Iterator[str]:
    """What torch's `max_norm` and `spectral_norm` change, whether or not a trial reaches them."""
    for prefix, layer in net.named_modules():
        names = ["weight"] * (isinstance(layer, EMBEDDINGS) and layer.max_norm is not None)
        if training and "SpectralNorm" in repr([type(layer), *map(type, forward_hooks(layer))]):
            names += [name for name, _ in layer.named_buffers(recurse=False) if name.endswith("_u")]
        yield from (f"{prefix}.{name}".lstrip(".") for name in names)


def _written(net: nn.Module, run: Run, batches: Sequence[Any]) -> Iterator[str]:
    """Parameters and buffers. One that is not saved, and is written only once, is just a cache."""
    for first, batch in zip((True, False), batches, strict=True):
        before = {name: (x, change_count(x), x.detach().clone()) for name, x in _tensors(net)}
        run(net, batch)
        saved = net.state_dict(keep_vars=True)
        for name, x in _tensors(net):
            old, count, value = before.get(name, (None, 0, x))
            same = x is old and change_count(x) == count and x.shape == value.shape
            if not (same and x.isclose(value, 0, 0, True).all()) and (name in saved or not first):
                yield name
        for parameter in net.parameters():
            if parameter.is_floating_point():
                parameter.detach().mul_(_ENLARGED)


def _remembered(net: nn.Module, run: Run, batch: Any) -> Iterator[str]:
    """Plain attributes, if what one pass leaves in them changes the next one's loss."""
    for layer in net.modules():
        layer.training &= not isinstance(layer, DropoutLayer)
    own = holds_generator(net)
    before = {name: dict(vars(layer)) for name, layer in net.named_modules()}
    random, first = (draws(), torch.get_rng_state().tolist()), run(net, batch)
    if run(net, batch).isclose(first, equal_nan=True):
        return
    if random == (draws(), torch.get_rng_state().tolist()) and first.is_cpu and not own:
        for prefix, layer in net.named_modules():
            changed = (name for name, x in vars(layer).items() if before[prefix].get(name) is not x)
            yield from (f"{prefix}.{name}".lstrip(".") for name in changed)


def _tensors(net: nn.Module) -> Iterator[tuple[str, Tensor]]:
    yield from net.named_parameters(remove_duplicate=False)
    yield from net.named_buffers(remove_duplicate=False)
