"""Noticing a site's wrong units, from the figures that it is sent for a `Standardize` layer."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_lcc.local.proportion import ADVICE, FEWEST_ROWS
from torch_lcc.local.resources import Local
from torch_lcc.nn import Standardize
from torch_lcc.protocol.profile import tensors_of

# Ratios to warn at.
_FAR_OUT, _NARROW = 300, 30


class InputCheck:
    """Warns of a column that does not fit the `Standardize` layer with which a model starts."""

    def __init__(self, local: Local) -> None:
        net, data, _ = local.for_training()
        self._tell, self._names, self._rows = local.tell, data.columns, len(data)
        self._places: list[int] = []
        layer = next(x for x in net.modules() if not any(True for _ in x.children()))
        if not (isinstance(layer, Standardize) and local.extent and local.row == layer.mean.shape):
            return
        self._low, self._high = local.extent.low, local.extent.high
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
        fitted = ((mean != 0) | (std != 1)) & (self._rows >= FEWEST_ROWS)
        odd = (far >= _FAR_OUT) | (fitted & (width > 0) & (width * _NARROW <= 1))
        for column in np.flatnonzero(odd)[:1]:
            self._places = []
            self._tell(
                f"has values from {self._low[column]:.4g} to {self._high[column]:.4g} in column "
                f"{self._names[column] if self._names else int(column)!r}, where Standardize has a "
                f"mean of {mean[column]:.4g} and a deviation of {std[column]:.4g}. {ADVICE}, or "
                "have the coordinator fit that layer."
            )
