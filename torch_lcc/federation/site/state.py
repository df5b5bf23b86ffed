"""Finding state that a forward pass changes, which differential privacy cannot carry along.

Sites release only gradients, so the coordinator's model would never get such a change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.federation.asks import Subject
from torch_lcc.federation.site.model import fresh
from torch_lcc.federation.site.objective import EMBEDDINGS
from torch_lcc.protocol.text import quote
from torch_lcc.torch_internals import change_count

# Weights this much larger meet any limit that a forward pass puts on them.
_ENLARGED = -1000


class ChangingState:
    """The tensors that `run(net, batch)` writes to in each mode, on two made-up `batches`."""

    def __init__(
        self, net: nn.Module, run: Callable[[nn.Module, Any], object], batches: Sequence[Any]
    ) -> None:
        self._net = net
        self._written = {
            mode: _written(fresh(net).train(mode), run, batches) for mode in (False, True)
        }

    def refuse(self, subject: Subject) -> None:
        """Raises `ValueError` if the request would lose such a change."""
        net = self._net
        modes = dict(zip(net.modules(), subject.modes or "", strict=True))
        trained = {id(p) for index, p in enumerate(net.parameters()) if index in subject.trainable}
        for name in sorted(self._written[False] | self._written[True]):
            layer = net.get_submodule(name.rpartition(".")[0])
            limits = isinstance(layer, EMBEDDINGS) and layer.max_norm is not None
            if limits and id(layer.weight) not in trained:
                continue  # Each site rescales the same vectors in the same way.
            if name in self._written[modes[layer] == "1"]:
                raise ValueError(
                    f"a forward pass changes {quote(name)} ({type(layer).__name__}"
                    f"{' with max_norm' * limits}), and under differential privacy only gradients "
                    "reach the coordinator. Remove that, or apply it after each optimizer step"
                )


def _written(
    net: nn.Module, run: Callable[[nn.Module, Any], object], batches: Sequence[Any]
) -> set[str]:
    """A buffer that is not saved, and is written only on the first pass, is just a cache."""
    found: set[str] = set()
    for first, batch in zip((True, False), batches, strict=False):
        before = {name: (x, change_count(x), x.detach().clone()) for name, x in _tensors(net)}
        with suppress(Exception), torch.enable_grad():
            run(net, batch)
        saved = net.state_dict(keep_vars=True)
        for name, x in _tensors(net):
            old, count, value = before.get(name, (None, 0, x))
            same = x is old and change_count(x) == count and x.shape == value.shape
            if not (same and x.isclose(value, 0, 0, True).all()) and (name in saved or not first):
                found.add(name)
        with torch.no_grad():
            for parameter in net.parameters():
                parameter.mul_(_ENLARGED if parameter.is_floating_point() else 1)
    return found


def _tensors(net: nn.Module) -> Iterator[tuple[str, Tensor]]:
    yield from net.named_parameters(remove_duplicate=False)
    yield from net.named_buffers(remove_duplicate=False)
