"""Quantiles of all sites' values, from sums of histograms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_lcc.protocol.analysis.analyses import BINS
from torch_lcc.stats.results import Pool
from torch_lcc.tables import Array

# How many histograms are made at least, of values that they do not tell apart, and at most. Between
# those, values count as equal if they share nine digits.
_FEWEST, _MOST, _ALIKE = 4, 12, 1e-9
# After so many, rounding an earlier bin's edge may have left a value on it outside the new bins.
_EXACT = 7


class Quantiles(NamedTuple):
    """By group: the `values`, and the `first` histogram.

    `ties` is the most rows that share a quantile's last bin, or 0 if that is under `min_cell`.
    """

    values: Array
    first: Array
    ties: Array


def bins_of(x: Array, low: float, width: float) -> Array:
    """Each value's bin, with one below and one above the `BINS` that start at `low`."""
    places = np.floor((x - low) / width) if width > 0 else np.zeros(len(x))
    return np.asarray(places.clip(-1, BINS) + 1, int)


def rounded(x: float, least: float) -> float:
    """To a multiple of 1, 2 or 5 times a power of ten that is at least so large."""
    if least <= 0 or math.isnan(x):
        return x
    power = math.floor(math.log10(least))
    step = next(x * 10.0**power for x in (1, 2, 5, 10, 20) if x * 10.0**power >= least)
    return float(round(round(x / step) * step, -power))


def quantiles(
    pool: Pool, what: str, parts: Sequence[Array], n: Array, shares: list[float], *bounds: Array
) -> Quantiles:
    """Of groups of `n` rows, of which a site has these `parts`. They lie between the two `bounds`.

    A quantile lies between two rows. Each of those is sought in the bin that held it in the last
    histogram, until fewer than `min_cell` rows share its bin.
    """
    exact = np.outer(n - 1, shares)
    ranks = np.hstack([np.floor(exact), np.ceil(exact)])
    low, high = (np.broadcast_to(x[:, None], ranks.shape) for x in bounds)
    span, sought, histograms = high - low, np.ones(ranks.shape, bool), list[Array]()
    ties = np.zeros(ranks.shape, int)
    while sought.any() and len(histograms) < _MOST:
        own = np.zeros((*ranks.shape, BINS + 2), np.int64)
        for group, rank in np.argwhere(sought):
            bins = bins_of(parts[group], low[group, rank], span[group, rank] / BINS)
            own[group, rank] = np.bincount(bins, minlength=BINS + 2)
        (counts,) = pool.add(**{f"histograms of {what}": own}).values()
        histograms.append(counts)
        places = (counts.cumsum(2)[..., :-1] <= ranks[..., None]).sum(2)
        inner = places.clip(1, BINS)
        span = np.where(sought, span / BINS, span)
        low = low + sought * (inner - 1) * span
        sharing = np.take_along_axis(counts, places[..., None], 2)[..., 0]
        ties = np.where(sought, sharing * (sharing >= pool.min_cell), ties)
        wide = (span > _ALIKE * np.abs(low)) & ((places == inner) | (len(histograms) < _EXACT))
        sought &= (ties > 0) & (wide | (len(histograms) < _FEWEST))
    middles = np.vectorize(rounded)(low + span / 2, 2 * span * (ties > 0))
    one, other = np.hsplit(middles, 2)
    values = one + (other - one) * (exact % 1)
    return Quantiles(values, histograms[0][:, 0], ties.max(1))
