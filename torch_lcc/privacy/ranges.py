"""Keeping labels and indices that are out of range away from torch's kernels.

On a GPU they are a fatal assertion. On a CPU they raise, and finding the row that raised takes long
enough to show in the reply's time. So they are replaced, and the row's loss is made NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _labels(outputs: Tensor, y: Tensor, *_: Any, ignore_index: int = 0, **__: Any) -> Any:
    return {1: _outside(y, outputs.shape[min(1, outputs.ndim - 1)]) & (y.long() != ignore_index)}


def _several_labels(outputs: Tensor, y: Tensor, *_: Any, **__: Any) -> Any:
    return {1: _outside(y, outputs.shape[-1], -1)}


def _probabilities(p: Tensor, y: Tensor, *_: Any, **__: Any) -> Any:
    return {place: ~((x >= 0) & (x <= 1)) for place, x in enumerate((p, y))}


def _lookups(indices: Tensor, table: Tensor, *_: Any, **__: Any) -> Any:
    return {0: _outside(indices, len(table))}


def _one_hot(y: Tensor, num_classes: int = -1) -> Any:
    return {0: _outside(y, math.inf if num_classes < 0 else num_classes)}


def _along(x: Tensor, dim: int, index: Tensor, *_: Any, **__: Any) -> Any:
    return {2: _outside(index, x.shape[dim] if x.ndim else 1)}


def _subscripts(x: Tensor, *index: Any) -> Any:
    """For `x[index]`, as far as each subscript stands for the next axis."""
    wrong = {}
    for place, (part, size) in enumerate(zip(index, x.shape, strict=False), 1):
        if isinstance(part, Tensor) and part.dtype in (torch.int32, torch.int64):
            wrong[place] = _outside(part, size, -size)
        elif type(part) not in (int, slice, range):
            break
    return wrong


def _outside(index: Tensor, size: float, least: int = 0) -> Tensor:
    """Floats are left to torch, which takes them for probabilities or refuses their dtype."""
    return ((index.long() < least) | (index.long() >= size)) & (not index.is_floating_point())


_ALONG = ("gather", "scatter", "index_select")
# For each function, what finds the wrong entries in its arguments, by their position.
_CHECKS: dict[Any, Callable[..., dict[int, Tensor]]] = {
    F.cross_entropy: _labels,
    F.nll_loss: _labels,
    F.multi_margin_loss: _labels,
    F.embedding: _lookups,
    F.embedding_bag: _lookups,
    F.multilabel_margin_loss: _several_labels,
    Tensor.scatter_: _along,
    **{getattr(x, name): _along for x in (torch, Tensor) for name in _ALONG},
    Tensor.__getitem__: _subscripts,
    F.binary_cross_entropy: _probabilities,
    F.one_hot: _one_hot,
}


class InRange(TorchFunctionMode):
    """Replaces wrong entries by 0, without a branch, so that it also works under `vmap`."""

    def __init__(self) -> None:
        super().__init__()
        self._found: list[Tensor] = []

    def spoil(self, loss: Tensor) -> Tensor:
        """The loss, or NaN if anything was replaced."""
        for found in self._found:
            loss = loss + torch.where(found.to(loss.device), torch.nan, 0.0)
        return loss

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = list(args), dict(kwargs or {})
        if func not in _CHECKS:
            return func(*args, **kwargs)
        if spread := func is Tensor.__getitem__ and isinstance(args[1], tuple):
            args[1:] = args[1]
        args += [kwargs.pop(name) for name in ("input", "dim", "index") if name in kwargs]
        for place, wrong in _CHECKS[func](*args, **kwargs).items():
            args[place] = args[place].masked_fill(wrong, 0)
            self._found.append(wrong.any())
        return func(args[0], tuple(args[1:])) if spread else func(*args, **kwargs)
