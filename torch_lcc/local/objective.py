"""A batch as a model takes it, and a loss's result: the batch's summed loss, and its weight."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.field.arrays import as_tensor
from torch_lcc.local.data import Unfit
from torch_lcc.modules import dtype_of
from torch_lcc.torch_internals import pytree

Loss = Callable[[nn.Module, Any], tuple[Tensor, Any]]
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_LIBRARIES = ("torch.nn.", "torch_lcc.nn")


def prepared(batch: Any, net: nn.Module, dtype: torch.dtype | None = None) -> Any:
    """A batch on the model's device. A pair's inputs get `dtype`, unless they may be indices.

    By default that is the model's own.
    """
    like = next(net.parameters(), None)
    if like is not None and like.device.type != "cpu":
        move = getattr(batch, "to", None)
        batch = (
            move(like.device)
            if move
            else pytree.tree_map_only(Tensor, lambda x: x.to(like.device), batch)
        )
    if type(batch) not in (tuple, list) or len(batch) != 2 or not isinstance(x := batch[0], Tensor):
        return batch
    # A model with code of its own may index with integers, or scale bytes itself.
    if x.is_floating_point() or (
        is_plain(net) and not any(type(layer) in EMBEDDINGS for layer in net.modules())
    ):
        x = x.to(dtype or dtype_of(net))
    y = batch[1]
    if isinstance(y, Tensor) and y.is_floating_point() and y.dtype != dtype_of(net):
        y = y.to(torch.promote_types(dtype_of(net), torch.float32))  # They may be classes.
    return x, y


def is_plain(net: nn.Module) -> bool:
    """Whether it consists of torch's layers and ours, with no code of its own."""
    return all(type(layer).__module__.startswith(_LIBRARIES) for layer in net.modules())


def checked(result: object) -> tuple[Tensor, Tensor]:
    """What a `Loss` returned, as two scalars: the summed loss and its weight."""
    if (
        isinstance(result, tuple | list)
        and len(result) == 2
        and isinstance(total := result[0], Tensor)
    ):
        weight = as_result(result[1])
        if total.numel() == weight.numel() == 1:
            return total.reshape(()), weight.reshape(())
    raise Unfit("its loss must return two numbers: the batch's summed loss, and its weight")


def own_gradients(net: nn.Module) -> list[Tensor]:
    """What a loss has left in `.grad`, by calling `backward` itself."""
    return [p.grad for p in net.parameters() if p.is_leaf and p.grad is not None]


def differentiate(net: nn.Module, total: Tensor, divisor: float = 1) -> float:
    """Complete the gradient of `total`. Returns by what it is divided, `divisor` or 1."""
    if not own_gradients(net):
        if total.requires_grad:
            (total / divisor).backward()
        return divisor
    if total.requires_grad:  # Either a last part is left to do, or the parts were not detached.
        trained = [p for p in net.parameters() if p.requires_grad]
        try:
            rest = torch.autograd.grad(total, trained, allow_unused=True)
        except RuntimeError as error:
            if "a second time" not in str(error):
                raise
        else:
            for p, x in zip(trained, rest, strict=True):
                p.grad = p.grad if x is None else x if p.grad is None else p.grad + x
    return 1


def as_result(value: object) -> Tensor:
    """A number or array from a site's code as a new tensor, with integers in `int64`."""
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
        raise ValueError("an integer is beyond the limit of int64, ±2^63; return a float")
    x = as_tensor(value, "a result")
    whole = x if x.is_floating_point() else x.to(torch.int64)
    if x.dtype == torch.uint64 and (whole < 0).any():
        raise ValueError("an integer is beyond the limit of int64, ±2^63; return floats")
    return whole.clone()
