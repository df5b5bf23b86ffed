"""Small helpers for a user's `nn.Module`, which an owner and the parties to a study both need."""

import sys
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError


def dtype_of(module: nn.Module) -> torch.dtype:
    """The dtype of the module's first real parameter, or `float32`."""
    return next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)


def first_layer(module: nn.Module) -> nn.Module | None:
    """The first layer, in order of definition, that has parameters of its own."""
    return next((m for m in module.modules() if list(m.parameters(recurse=False))), None)


def standardizes(module: nn.Module) -> bool:
    """Whether it has a `Standardize` layer. A site whose model has none never loads that."""
    ours = sys.modules.get("torch_lcc.nn")
    return ours is not None and any(isinstance(x, ours.Standardize) for x in module.modules())


class Decoded(torch.autograd.Function):
    """Attaches gradients that are already decoded to a loss."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *signals: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise UnsupportedError(
                "create_graph=True is not supported for a gradient that is decoded whole, as in "
                "one-round mode and across sites. For one owner, use model(inputs)."
            )
        return None, None, *(g * signals[0].to(g.device) for g in ctx.saved_tensors)
