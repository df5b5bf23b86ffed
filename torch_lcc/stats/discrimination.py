"""A logistic model's AUC and calibration on the rows that it was fitted to, from binned scores."""

import numpy as np
import pandas as pd
from scipy import special

from torch_lcc.protocol.analysis.analyses import BINS
from torch_lcc.stats.histograms import bins_of
from torch_lcc.stats.results import Pool
from torch_lcc.tables import Array

# The bins span so many deviations of the log odds either way. Calibration has up to so many groups.
_REACH, _GROUPS = 4, 10


def assess(
    pool: Pool, predictor: Array, y: Array, count: int, exact: bool
) -> tuple[float, pd.DataFrame]:
    """Unless it may be `exact`, the table has no counts, and rates that do not give them away."""
    (mean,), (sd,) = pool.moments("scores", [predictor], count)
    reach = max(_REACH * sd, 1e-6)
    # With the mean in the middle of a bin, scores that are all equal fall into one.
    bins = bins_of(predictor, mean - reach * (1 + 1 / BINS), 2 * reach / BINS)
    totals = pool.add(
        events=np.bincount(bins[y == 1], minlength=BINS + 2),
        others=np.bincount(bins[y == 0], minlength=BINS + 2),
        expected=np.bincount(bins, special.expit(predictor), BINS + 2).astype(float),
    )
    events, others = totals["events"].astype(float), totals["others"].astype(float)
    auc = events @ (others.cumsum() - others / 2) / (events.sum() * others.sum())
    starts = _starts(events, others, pool.min_cell)
    events, others, expected = (np.add.reduceat(x, starts) for x in totals.values())
    rows = events + others
    table = pd.DataFrame(
        {"predicted": expected / rows, "observed": events / rows, "rows": rows, "events": events}
    )
    return float(auc), table if exact else table[["predicted", "observed"]].round(2)


def _starts(events: Array, others: Array, min_cell: int) -> list[int]:
    """Each group's first bin. A group has a tenth of the rows, and `min_cell` of each outcome."""
    starts, least = [0], (events.sum() + others.sum()) / _GROUPS

    def enough(part: slice, rows: float) -> bool:
        counts = events[part].sum(), others[part].sum()
        return bool(min(counts) >= min_cell and sum(counts) >= rows)

    for index in range(1, len(events)):
        if enough(slice(starts[-1], index), least) and enough(slice(index, None), least / 2):
            starts.append(index)
    return starts
