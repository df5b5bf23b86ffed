"""Layers: polynomial activations for one-round mode, and pooled standardisation for sites."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_lcc.errors import RangeError, check_count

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
    Until `fit` they are 0 and 1. It centres inputs in their own precision, so give it timestamps
    and serial numbers as float64 or integers. The result has the buffers' dtype.
    """

    __constants__ = ("features",)
    mean: Tensor
    std: Tensor
    # What `mean` is too coarse to hold, where that matters. A checkpoint has their sum, in float64.
    _remainder: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.features = check_count("features", features, 1)
        self.register_buffer("mean", torch.zeros(features, device=None))
        self.register_buffer("std", torch.ones_like(self.mean))
        self.register_buffer("_remainder", torch.zeros_like(self.mean), persistent=False)

    def fit(self, moments: _Moments) -> "Standardize":
        """Take what `Federation.moments` returned. A constant or empty column is not scaled."""
        if moments.mean.shape != self.mean.shape:
            raise ValueError(
                f"the layer has {self.features} features, and the moments are those of rows of "
                f"shape {tuple(moments.mean.shape)}"
            )
        mean, std = moments.mean.nan_to_num(0).cpu().double(), moments.std.to(self.std)
        lost = self._beyond(rest := self._beyond(mean)).abs()
        std = std.where(std > 0, (1e4 * lost).clamp(min=1).to(std))
        held = (lost < 0.1 * std.cpu()) & std.isfinite().cpu()
        if not held.all():
            raise RangeError(
                f"the mean or deviation of column {int(held.int().argmin())} does not fit "
                f"{self.mean.dtype}. Keep Standardize in a wider dtype."
            )
        self.mean.copy_(mean)
        self.std.copy_(std)
        self._remainder.copy_(rest.where(rest.abs() > 1e-4 * std.cpu(), 0))
        return self

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != self.mean.shape:
            raise ValueError(
                f"Standardize takes {self.features} columns, got shape {tuple(x.shape)}"
            )
        x = x if x.is_floating_point() or x.element_size() < 4 else x.double()
        centred = x - self.mean - self._remainder
        return (centred / self.std).masked_fill(x.isnan(), 0).to(self.mean.dtype)

    def _beyond(self, x: Tensor) -> Tensor:
        return x - x.to(self.mean.dtype).double()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not self.mean.is_meta and self._remainder.any():
            destination[f"{prefix}mean"] = self.mean.cpu().double() + self._remainder.cpu()

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if isinstance(mean := state.get(f"{prefix}mean"), Tensor) and mean.shape == self.mean.shape:
            place = mean.device if self.mean.is_meta else self.mean.device
            state[f"{prefix}mean"] = mean.to(self.mean.dtype)
            self._remainder = self._beyond(mean.detach().cpu().double()).to(place, self.mean.dtype)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that an earlier release pickled has no remainder."""
        super().__setstate__(state)
        if not hasattr(self, "_remainder"):
            self.register_buffer("_remainder", torch.zeros_like(self.mean), persistent=False)

    def extra_repr(self) -> str:
        return str(self.features)
