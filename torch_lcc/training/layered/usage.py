"""What has run coded, and what share of the multiply-adds that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_lcc.training.layered import convolutions, einsum
from torch_lcc.training.torch_internals import stored_entries

_EXPECTED = (
    *(nn.Linear, nn.MultiheadAttention, nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
_RECURRENT = frozenset({torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu})
_CELLS = frozenset({torch.lstm_cell, torch.gru_cell, torch.rnn_tanh_cell, torch.rnn_relu_cell})
_SPARSE = frozenset({torch.sparse.mm, torch.spmm})
_PRODUCTS = frozenset(
    {F.linear, F.bilinear, F.scaled_dot_product_attention, *_RECURRENT, *_CELLS, *_SPARSE}
).union(einsum.READERS, convolutions.READERS)


@dataclass
class Usage:
    """Which layers have run coded so far, and how many multiply-adds that was."""

    ran: bool = False
    layers: set[str] = field(default_factory=set)
    coded: int = 0
    total: int = 0

    @property
    def share(self) -> float | None:
        return self.coded / max(1, self.total) if self.ran else None

    def split(self, module: nn.Module) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The coded layers and the owner's. Until the module has run, their classes decide."""
        coded, local = [], []
        for name, layer in module.named_modules():
            if name in self.layers if self.ran else isinstance(layer, _EXPECTED):
                coded.append(name or type(layer).__name__)
            elif not list(layer.children()) or list(layer.parameters(recurse=False)):
                local.append(name or type(layer).__name__)
        return tuple(coded), tuple(local)


def is_product(func: Any) -> bool:
    return func in _PRODUCTS or _is_grouped(func)


def _is_grouped(func: Any) -> bool:
    """The product of a mixture of experts, which torch and libraries offer under several names."""
    return "grouped_mm" in getattr(func, "__name__", "")


def multiply_adds(func: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> int:
    """How many multiply-adds plain torch would spend on a product that succeeded."""
    tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
    if any(x.is_nested for x in tensors):
        return 0
    if _is_grouped(func):
        return tensors[0].numel() * tensors[1].shape[-1]
    if func in einsum.READERS or func in _SPARSE:
        product = einsum.read(torch.mm if func in _SPARSE else func, args, kwargs)
        return int(product.multiply_adds * _density(product.operands)) if product else 0
    if func in convolutions.READERS:
        x, weight, *_ = convolutions.READERS[func](*args, **kwargs)
        return math.prod(weight.shape[1:]) * int(
            (x if func in convolutions.TRANSPOSED else result).numel()
        )
    if func in _RECURRENT or func in _CELLS:
        packed = isinstance(args[1], Tensor) and not args[1].is_floating_point()
        matrices = args[2:4] if func in _CELLS else args[2 + packed]
        return math.prod(args[0].shape[:-1]) * sum(int(w.numel()) for w in matrices if w.ndim == 2)
    if func is F.scaled_dot_product_attention:
        key = _argument(args, kwargs, 1, "key")
        keys, width = key.shape[-2:]
        return int(math.prod(result.shape[:-1]) * keys * (width + result.shape[-1]))
    weight = _argument(args, kwargs, 1 if func is F.linear else 2, "weight")
    return int(result.numel()) * math.prod(weight.shape[-1 if func is F.linear else 1 :])


def _argument(args: Sequence[Any], kwargs: dict[str, Any], place: int, name: str) -> Tensor:
    x: Tensor = args[place] if place < len(args) else kwargs[name]
    return x


def _density(operands: Sequence[Tensor]) -> float:
    sparse = [x for x in operands if x.layout != torch.strided]
    return math.prod(stored_entries(x) / max(1, x.numel()) for x in sparse)
