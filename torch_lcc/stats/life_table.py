"""Survival curves by the life-table (actuarial) method on agreed times, and the log-rank test."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torch_lcc.protocol.analysis.analyses import Survival
from torch_lcc.protocol.analysis.formulas import Factor
from torch_lcc.protocol.analysis.variables import ALL
from torch_lcc.stats.design import complete, numbers
from torch_lcc.stats.disclosure import is_small
from torch_lcc.stats.results import HIDDEN, Pool, Result, Z
from torch_lcc.tables import Array

_COUNTS, _FIGURES = (
    ["at_risk", "events", "censored"],
    ["survival", "std_error", "ci_low", "ci_high"],
)
COLUMNS = ["group", "time", *_FIGURES, *_COUNTS, "note"]


def run(pool: Pool, curve: Survival, frame: pd.DataFrame) -> Result:
    """An event at one of the times counts for it. A row censored then has lived to see it."""
    rows, names = complete(frame, curve.factors), curve.by.levels if curve.by else (ALL,)
    time, event = (numbers(rows, Factor(variable)) for variable in (curve.time, curve.event))
    groups = numbers(rows, Factor(curve.by)) if curve.by else np.zeros(len(rows))
    sides = (np.searchsorted(curve.times, time, side) for side in ("left", "right"))
    # By group, for events and then the censored, in each interval and after the last.
    own = np.zeros((len(names), 2, len(curve.times) + 1), np.int64)
    np.add.at(own, (groups.astype(int), 1 - event.astype(int), np.where(event, *sides)), 1)
    counts, left_out = pool.add(counts=own, left_out=len(frame) - len(rows)).values()
    sizes = counts.sum((1, 2))
    pool.require_rows(sizes.sum())
    curves = [list(_curve(own, curve.times, pool.min_cell)) for own in counts]
    lines = [
        {"group": name, "note": "", **line}
        for name, own in zip(names, curves, strict=True)
        for line in own
    ]
    table = pd.DataFrame(lines, columns=COLUMNS)
    table = table.astype(dict.fromkeys(_COUNTS, "Int64") | dict.fromkeys(_FIGURES, float))
    secret = is_small(np.append(sizes, left_out), pool.min_cell).any()
    summary = {
        "rows": None if secret else int(sizes.sum()),
        "left_out": None if secret else left_out,
    }
    # A test on more than the counts that are shown would give the others away.
    shown = np.array([[line.get("note") != HIDDEN for line in own] for own in curves])
    compared = sizes >= pool.min_cell
    starts = np.flatnonzero([True, *shown[compared].all(0)])
    test = _log_rank(np.add.reduceat(counts[compared], starts, 2))
    return Result(curve.name, table, summary | test)


def _curve(counts: Array, times: Sequence[float], min_cell: int) -> Iterator[dict[str, Any]]:
    """A curve gives its counts away, so an interval with a small one is joined to the next."""
    start, survival, greenwood = 0, 1.0, 0.0
    for stop, time in enumerate(times, 1):
        (events, censored), later = counts[:, start:stop].sum(1), counts[:, stop:].sum(1)
        if not (at_risk := counts[:, start:].sum()):
            yield {"time": time, "note": "nobody is at risk"}
            continue
        if is_small(np.array([events, censored, *later]), min_cell).any():
            yield {"time": time, "note": HIDDEN}
            continue
        start, exposed = stop, at_risk - censored / 2
        survival *= 1 - events / exposed
        greenwood += events / (exposed * (exposed - events)) if survival else 0
        # The interval is symmetric in log(−log S), so that it stays between 0 and 1.
        power = np.exp(Z * np.sqrt(greenwood) / -np.log(survival)) if 0 < survival < 1 else np.nan
        bounds = (survival**power, survival ** (1 / power)) if power > 0 else (np.nan, np.nan)
        figures = survival, survival * np.sqrt(greenwood), *bounds, at_risk, events, censored
        yield {"time": time, **dict(zip([*_FIGURES, *_COUNTS], figures, strict=True))}


def _log_rank(counts: Array) -> dict[str, Any]:
    """Mantel and Haenszel's test over the intervals, with the same rows exposed."""
    events, censored = counts[:, 0, :-1], counts[:, 1, :-1]
    exposed = counts.sum(1)[:, ::-1].cumsum(1)[:, :0:-1] - censored / 2
    used = exposed.sum(0) > 1
    events, exposed = events[:, used], exposed[:, used]
    d, n = events.sum(0), exposed.sum(0)
    shares = exposed / n
    weighted = shares * d * (n - d) / (n - 1)
    variance = np.diag(weighted.sum(1)) - weighted @ shares.T
    if len(counts) < 2 or not (freedom := int(np.linalg.matrix_rank(variance, 1e-9))):
        return {}
    excess = (events - shares * d).sum(1)
    statistic = float(excess @ np.linalg.pinv(variance, 1e-12, hermitian=True) @ excess)
    p = float(stats.chi2.sf(statistic, freedom))
    return {
        "log_rank": statistic,
        "log_rank_df": freedom,
        "log_rank_p": p,
        "log_rank_intervals": int(used.sum()),
    }
