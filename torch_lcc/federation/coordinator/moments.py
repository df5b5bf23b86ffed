"""Pooled statistics of the input columns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_lcc.federation.profile import MOMENT_POINT
from torch_lcc.field.tensor import Shape


@dataclass(frozen=True)
class Moments:
    """For each input column: how many values are not NaN, their mean, and their standard deviation.

    The divisor is the count. A column with no value has NaN for both.
    """

    count: Tensor
    mean: Tensor
    std: Tensor

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.count, self.mean, self.std))


def pooled(row: Shape, count: Tensor, first: Sequence[int], second: Sequence[int]) -> Moments:
    """From the exact sums in fixed point, so that a large offset cancels nothing."""
    pairs = [
        (a / (n << MOMENT_POINT), math.sqrt(max(0, n * b - a * a) / (n << MOMENT_POINT) ** 2))
        if n > 0
        else (math.nan, math.nan)
        for n, a, b in zip(count.tolist(), first, second, strict=True)
    ]
    mean, std = torch.tensor(pairs, dtype=torch.float64, device="cpu").T.contiguous()
    return Moments(count.view(row), mean.view(row), std.view(row))
