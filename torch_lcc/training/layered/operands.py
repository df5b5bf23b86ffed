"""Which operands a coded product can take, and the form that torch would give its result."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_lcc.torch_internals import pytree
from torch_lcc.training.layered.remote import RemoteTensor
from torch_lcc.training.torch_internals import (
    NoTorchFunction,
    has_own_dispatch,
    in_forward_ad,
    in_functorch,
    no_dispatch_modes,
)


def obstacle(x: Tensor, weight: Tensor) -> str | None:
    """The name of a feature of torch that would keep every layer from running coded."""
    if in_functorch():
        return "torch.func transforms such as vmap and grad"
    if in_forward_ad(x, weight):
        return "forward-mode differentiation"
    return "nested tensors" if x.is_nested or weight.is_nested else None


def codable(x: Tensor, weight: Tensor) -> bool:
    return (
        obstacle(x, weight) is None
        and weight.is_floating_point()
        and not x.is_complex()
        and all(t.layout == torch.strided and t.numel() and not t.is_meta for t in (x, weight))
        and not has_own_dispatch(weight)
        and (isinstance(x, RemoteTensor) or not has_own_dispatch(x))
    )


def autocast_dtype(weight: Tensor) -> torch.dtype:
    device = weight.device.type
    lowered = torch.is_autocast_enabled(device) and weight.dtype != torch.float64
    return torch.get_autocast_dtype(device) if lowered else weight.dtype


def miniature(
    func: Any, args: Sequence[Any], kwargs: dict[str, Any], dtype: torch.dtype
) -> Tensor | None:
    """The call on tiny tensors of `dtype`, whose axes agree where the real ones do.

    It shows the result's dtype and the order of its strides. None if torch refuses the call.
    """
    lengths = {0: 0, 1: 1}

    def shrunk(x: Tensor) -> Tensor:
        shape = [lengths.setdefault(n, len(lengths)) for n in x.shape]
        return torch.zeros(shape, dtype=dtype, device=x.device)

    with NoTorchFunction(), no_dispatch_modes():
        small, options = pytree.tree_map_only(Tensor, shrunk, (args, kwargs))
        try:
            like: Tensor = func(*small, **options)
        except (RuntimeError, IndexError, TypeError, ValueError):
            return None
    return like


def laid_out(y: Tensor, like: Tensor) -> Tensor:
    order = sorted(range(y.ndim), key=lambda axis: -like.stride()[axis])
    if like.is_contiguous():
        return y.contiguous()
    return y.permute(order).contiguous().permute([order.index(axis) for axis in range(y.ndim)])
