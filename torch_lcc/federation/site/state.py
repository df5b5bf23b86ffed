"""Finding state that a forward pass changes, which differential privacy cannot carry along.

Sites release only gradients, so the coordinator's model would never get such a change.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.federation.asks import Subject
from torch_lcc.federation.site.clipping import draws, holds_generator
from torch_lcc.federation.site.model import fresh
from torch_lcc.federation.site.objective import EMBEDDINGS
from torch_lcc.protocol.text import quote
from torch_lcc.torch_internals import DropoutLayer, change_count, forward_hooks

# Weights this much larger meet any limit that a forward pass puts on them.
_ENLARGED = -1000
_MOST_SAMPLES = 64
Run = Callable[[nn.Module, Any], Tensor]


class ChangingState:
    """What a model's forward pass changes in each mode, as far as made-up rows show.

    `run(net, batch)` gives a loss, and each of `samples` is two such batches. `tried` says whether
    the model ran on any.
    """

    def __init__(self, net: nn.Module, run: Run, samples: Iterable[Sequence[Any]]) -> None:
        self._net, self.tried = net, False
        self._changed = {mode: set(_by_design(net, mode)) for mode in (False, True)}
        for batches in itertools.islice(samples, _MOST_SAMPLES):
            with suppress(Exception), torch.enable_grad():
                for mode, found in self._changed.items():
                    found.update(_written(fresh(net).train(mode), run, batches))
                    found.update(found or _remembered(fresh(net).train(mode), run, batches[1]))
                self.tried = True
                break

    def refuse(self, subject: Subject) -> None:
        """Raises `ValueError` if the request would lose such a change."""
        net = self._net
        modes = dict(zip(net.modules(), subject.modes or "", strict=True))
        trained = {id(p) for index, p in enumerate(net.parameters()) if index in subject.trainable}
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
