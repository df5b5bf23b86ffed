"""Layers: polynomial activations for one-round mode, and pooled standardisation for sites."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor, nn

from torch_lcc.errors import check_count

__all__ = ["Polynomial", "Square", "Standardize"]


class Square(nn.Module):
    """x², entry by entry."""

    def forward(self, x: Tensor) -> Tensor:
        return x.square()


class Polynomial(nn.Module):
    """c₀ + c₁x + c₂x² + ..., entry by entry. The coefficients are fixed and public.

    >>> import torch
    >>> Polynomial([0.0, 0.5, 0.25])(torch.tensor(2.0))
    tensor(2.)
    """

    def __init__(self, coefficients: Sequence[float]) -> None:
        super().__init__()
        self.coefficients = tuple(map(float, coefficients))
        if not any(self.coefficients[1:]) or not all(map(math.isfinite, self.coefficients)):
            raise ValueError(
                "coefficients must be finite, from the constant term up, and not only a constant; "
                f"got {list(self.coefficients)}"
            )

    def forward(self, x: Tensor) -> Tensor:
        *lower, top = [c * x**power for power, c in enumerate(self.coefficients) if c and power]
        return sum(lower, top) + self.coefficients[0]

    def extra_repr(self) -> str:
        return str(list(self.coefficients))


class _Moments(Protocol):
    @property
    def mean(self) -> Tensor: ...
    @property
    def std(self) -> Tensor: ...


class Standardize(nn.Module):
    """(x − mean) / std for each of the `features` columns, with the mean in place of NaN.

    Both are buffers, so a model that starts with this takes raw rows, at the sites and afterwards.
    Until `fit` they are 0 and 1.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = check_count("features", features, 1)
        self.register_buffer("mean", torch.zeros(features, device=None))
        self.register_buffer("std", torch.ones_like(self.mean))

    def fit(self, moments: _Moments) -> "Standardize":
        """Take what `Federation.moments` returned. A constant or empty column is not scaled."""
        if moments.mean.shape != self.mean.shape:
            raise ValueError(
                f"the layer has {self.features} features, and the moments are those of rows of "
                f"shape {tuple(moments.mean.shape)}"
            )
        self.mean.copy_(moments.mean.nan_to_num(0))
        std = moments.std.to(self.std)
        self.std.copy_(std.where(std > 0, 1))
        return self

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.mean.shape:
            raise ValueError(
                f"Standardize takes {self.features} columns, got shape {tuple(x.shape)}"
            )
        return ((x - self.mean) / self.std).masked_fill(x.isnan(), 0).to(self.mean.dtype)

    def extra_repr(self) -> str:
        return str(self.features)
