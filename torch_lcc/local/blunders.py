"""Noticing wrong units or a wrongly scaled loss, from what a site is sent anyway.

The coordinator sees only sums, and cannot tell one site's blunder from large gradients. A site
knows its own values too, and compares them with the scales and a `Standardize` layer's figures.
Each warning is given once, on the site's own terminal.
"""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor, nn

from torch_lcc.local.data import Data
from torch_lcc.nn import Standardize
from torch_lcc.protocol.layout import ROOM, STEP, Measured
from torch_lcc.protocol.profile import tensors_of

# Fewer rows than this may look odd by chance.
_FEWEST_ROWS = 16
# Ratios to warn at. The first is of a figure that the scales understate by up to 64 times.
_LARGER_GRADIENT, _FAR_OUT, _NARROW = 10, 300, 30
_ADVICE = "Compare units and the loss's scale with the other sites"


class GradientCheck:
    """Warns if another site's gradient, for each row, dwarfs the largest that this one has had."""

    def __init__(self, tell: Callable[[str], object]) -> None:
        self._tell, self._warned = tell, False
        self._rows = self._largest = 0.0

    def warn_if_odd(self, values: Measured, exponents: Sequence[int | None], count: int) -> None:
        """For a sum of a loss, its weight and `count` gradients, at the scales `exponents`."""
        weight = values[1][0]
        if self._warned or weight is None or (rows := float(weight[0])) <= 0:
            return
        own = (x for x, _ in values[2 : 2 + count] if x is not None)
        peak = max((float(max(x.max(initial=0), -x.min(initial=0))) for x in own), default=0)
        self._rows, self._largest = self._rows + rows, max(self._largest, peak / rows)
        # A scale of 0 may only mean that a tensor has been zero everywhere.
        highest = max(filter(None, exponents[2 : 2 + count]), default=None)
        if (
            highest is None
            or exponents[1] is None
            or self._rows < _FEWEST_ROWS
            or not self._largest
        ):
            return
        least = _power(highest - ROOM - STEP)
        most_rows = max(rows, _power(exponents[1] - ROOM - STEP // 2))
        if (ratio := least / most_rows / self._largest) >= _LARGER_GRADIENT:
            self._warned = True
            self._tell(
                f"sees from the scales that another site's gradient is about {ratio:,.0f} times "
                f"its own or more, row for row, so that site alone steers the model. {_ADVICE}, "
                "and tell the coordinator."
            )


class InputCheck:
    """Warns of a column that does not fit the `Standardize` layer with which a model starts."""

    def __init__(self, net: nn.Module, data: Data | None, tell: Callable[[str], object]) -> None:
        self._tell, self._names, self._rows = tell, data.columns if data else None, 0
        self._places: list[int] = []
        layer = next(x for x in net.modules() if not any(True for _ in x.children()))
        if data is None or not isinstance(layer, Standardize):
            return
        self._low, self._high = np.full((2, layer.features), np.nan)
        for chunk in data.inputs():
            if chunk.shape[1:] != layer.mean.shape:
                return
            x = chunk.cpu().double().numpy()
            self._low = np.fmin(self._low, np.fmin.reduce(x))
            self._high = np.fmax(self._high, np.fmax.reduce(x))
            self._rows += len(x)
        places = {id(x): place for place, x in enumerate(tensors_of(net))}
        self._places = [places[id(layer.mean)], places[id(layer.std)]]

    def warn_if_odd(self, weights: Sequence[Tensor]) -> None:
        """With the figures among a request's `weights`."""
        if not self._places:
            return
        mean, std = (weights[place].double().numpy() for place in self._places)
        with np.errstate(all="ignore"):
            far = np.fmax(self._high - mean, mean - self._low) / std
            width = (self._high - self._low) / std
        fitted = ((mean != 0) | (std != 1)) & (self._rows >= _FEWEST_ROWS)
        odd = (far >= _FAR_OUT) | (fitted & (width > 0) & (width * _NARROW <= 1))
        for column in np.flatnonzero(odd)[:1]:
            self._places = []
            self._tell(
                f"has values from {self._low[column]:.4g} to {self._high[column]:.4g} in column "
                f"{self._names[column] if self._names else int(column)!r}, where Standardize has a "
                f"mean of {mean[column]:.4g} and a deviation of {std[column]:.4g}. {_ADVICE}, or "
                "have the coordinator fit that layer."
            )


def _power(exponent: int) -> float:
    return 2.0 ** min(exponent, 1000)
