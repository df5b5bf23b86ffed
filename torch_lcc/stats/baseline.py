"""A baseline table: counts, missing values, means, deviations, and quartiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torch_lcc.protocol.analysis.analyses import Table
from torch_lcc.protocol.analysis.variables import ALL, MISSING, Variable
from torch_lcc.stats.disclosure import hidden_in_list, hidden_in_table, is_small
from torch_lcc.stats.histograms import quantiles, rounded
from torch_lcc.stats.results import HIDDEN, Pool, Result
from torch_lcc.tables import Array

_QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
COLUMNS = ["variable", "level", "group", "count", "percent", "mean", "sd", *_QUARTILES, "note"]
# The quartiles of any numbers lie within so many deviations of their mean.
_REACH = 2
# For a number that takes no more values than this, a mean and a deviation can give their counts.
_FEW_VALUES, ROUNDED = 5, "rounded"
Line = dict[str, Any]


def run(pool: Pool, table: Table, frame: pd.DataFrame) -> Result:
    """A line for each group, and in that for each level, each number and the missing values."""
    by = table.by
    groups = _codes(frame[by.name]) if by else np.zeros(len(frame), int)
    width = len(by.levels) + 1 if by else 1
    sizes = pool.add(rows=np.bincount(groups, minlength=width))["rows"]
    pool.require_rows(total := int(sizes.sum()))
    names = [ALL, *(by.levels if by else ()), *[MISSING] * bool(by and sizes[-1])]
    sizes_hidden = [False, *hidden_in_list(sizes, pool.min_cell)]
    lines = [
        {"variable": ALL, "group": name, **_count(size, hidden)}
        for name, size, hidden in zip(names, [total, *sizes], sizes_hidden, strict=False)
    ]
    for variable in (x for x in table.variables if x is not by):
        lines += _lines(pool, variable, frame[variable.name], groups, sizes, names, by)
    result = pd.DataFrame([{"level": "", "note": "", **line} for line in lines], columns=COLUMNS)
    result = result.astype({"count": "Int64", **dict.fromkeys(COLUMNS[4:-1], float)})
    return Result(table.name, result, {"rows": total})


def _codes(column: "pd.Series[Any]") -> Array:
    """Each row's level, or one more if it has none. A number has one level."""
    if not hasattr(column, "cat"):
        return np.asarray(column.isna(), int)
    return np.asarray(column.cat.codes.astype(int) % (len(column.cat.categories) + 1))


def _count(count: int, hidden: bool, size: int = 0) -> Line:
    return (
        {"note": HIDDEN}
        if hidden
        else {"count": count, "percent": 100 * count / size if size else None}
    )


def _lines(
    pool: Pool,
    variable: Variable,
    column: "pd.Series[Any]",
    groups: Array,
    sizes: Array,
    names: list[str],
    by: Variable | None,
) -> Iterator[Line]:
    levels = [*(variable.levels or [""]), MISSING]
    own = np.bincount(_codes(column) * len(sizes) + groups, minlength=len(levels) * len(sizes))
    (counts,) = pool.add(**{f"counts of {variable.name}": own.reshape(len(levels), -1)}).values()
    # The same two variables hide the same cells, whichever of them makes the groups.
    turned = by is not None and by.name < variable.name
    hidden = hidden_in_table(counts.T if turned else counts, pool.min_cell)
    totals = counts.sum(1)
    hidden = np.column_stack(
        [hidden_in_list(totals, pool.min_cell), hidden.T if turned else hidden]
    )
    counts, sizes = np.column_stack([totals, counts]), np.array([sizes.sum(), *sizes])
    figures = {}
    if not variable.levels:
        x, present = column.to_numpy(), counts[0, : len(names)]
        figures = _describe(pool, variable, x, groups, present, bool(hidden.any()))
    for row, level in enumerate(levels):
        for place, group in enumerate(names):
            line = _count(counts[row, place], hidden[row, place], sizes[place])
            if not level and counts[row, place]:
                line |= figures.get(place, {})
                line |= {"note": HIDDEN} if "q1" not in line else {}
            yield {"variable": variable.name, "level": level, "group": group, **line}


def _describe(
    pool: Pool, variable: Variable, x: Array, groups: Array, counts: Array, covered: bool
) -> dict[int, Line]:
    """The figures that may be shown for all rows, at 0, and for each group after that.

    Exact means give away the counts by which they are weighted, of groups or of a few values. If
    one is to be `covered`, they are rounded by as much as `min_cell` rows would move them.
    """
    hidden = [is_small(counts[0], pool.min_cell), *hidden_in_list(counts[1:], pool.min_cell)]
    places = [place for place, count in enumerate(counts) if count and not hidden[place]]
    if not places:
        return {}
    parts = [x[~np.isnan(x) & ((groups == place - 1) | (place == 0))] for place in places]
    n, what = counts[places], variable.name
    means, sds = pool.moments(what, parts, n, ddof=1)
    low = np.maximum(variable.low, means - _REACH * sds)
    high = np.minimum(variable.high, means + _REACH * sds)
    found = quantiles(pool, what, parts, n, list(_QUARTILES.values()), low, high)
    sparse = (found.first > 0).sum(1) <= _FEW_VALUES
    covered |= bool(is_small(found.first[sparse], pool.min_cell).any())
    figures: dict[int, Line] = {}
    for index, place in enumerate(places):
        shown = {"mean": means[index], "sd": sds[index] if n[index] > 1 else np.nan}
        if covered:
            step = pool.min_cell * sds[0] / n[index]
            shown = {key: rounded(x, step) for key, x in shown.items()} | {"note": ROUNDED}
        for (name, share), value in zip(_QUARTILES.items(), found.values[index], strict=True):
            if n[index] * min(share, 1 - share) >= pool.min_cell - 1:
                shown[name] = value
        figures[place] = shown
    # If all but a few rows have one value, as in a column of 0 and 1, the mean counts those few.
    few = is_small(n - found.ties, pool.min_cell) & (found.ties > 0)
    return {} if few[0] else {0: figures[0]} if few.any() else figures
