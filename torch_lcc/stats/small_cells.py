"""Which of a regression's coefficients would tell of a few rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_lcc.protocol.analysis.formulas import Factor
from torch_lcc.stats.design import Design, numbers
from torch_lcc.stats.disclosure import is_small
from torch_lcc.stats.results import Pool
from torch_lcc.tables import Array

# For whatever acts as a category: each row's level, and the number of levels.
Categories = dict[str, tuple[Array, int]]


class Cells(NamedTuple):
    """The `hidden` columns. If the model is a `table` of counts, the others give those away."""

    hidden: Array
    table: bool


def categories_of(
    pool: Pool, factors: Sequence[Factor], frame: pd.DataFrame, count: int
) -> Categories:
    """The categories, and the numbers that take just two values in all the `count` rows."""
    own = {str(x): numbers(frame, x) for x in factors}
    found = {str(x): (own[str(x)].astype(int), n) for x in factors if (n := len(x.variable.levels))}
    if not (others := {name: x for name, x in own.items() if name not in found}):
        return found
    means = np.array(pool.add_each("sum of number", map(np.sum, others.values()))) / count
    x = np.column_stack([*others.values()])
    upper = x > means
    halves = np.ravel([part.sum(0) for part in (upper, x * upper, x * ~upper)])
    above, high, low = np.reshape(pool.add_each("halves of number", halves), (3, -1))
    high, low = high / np.maximum(1, above), low / np.maximum(1, count - above)
    unlike = np.abs(x - np.where(upper, high, low)) > 1e-12 * (np.abs(high) + np.abs(low))
    two = (pool.add(unlike=unlike.sum(0))["unlike"] == 0) & (above > 0) & (above < count)
    return found | {name: (upper[:, i].astype(int), 2) for i, name in enumerate(others) if two[i]}


def cells_of(pool: Pool, design: Design, categories: Categories, outcomes: list[Array]) -> Cells:
    """Hidden is a small cell's own column or, if it has none, all that are measured against it.

    With nothing but categories, a model gives away the cells' counts of the `outcomes` too.
    """
    table = all(str(x) in categories for term in design.terms for x in term)
    weights = [np.ones(len(design.x)), *outcomes * table]
    terms, counts = [tuple(map(str, term)) for term in design.terms], {}
    crossed = {term: own for term in terms if (own := [x for x in term if x in categories])}
    for number, own in enumerate(crossed.values(), 1):
        codes, shape = zip(*(categories[name] for name in own), strict=True)
        cells = np.ravel_multi_index(codes, shape)
        counts[f"cells of term {number}"] = [
            np.bincount(cells, w, math.prod(shape)) for w in weights
        ]
    counts["rows in each column"] = list(np.array(weights) @ (design.x != 0))
    whole = {key: np.array(x, float).round().astype(np.int64) for key, x in counts.items()}
    *totals, small = (
        np.asarray(is_small(x, pool.min_cell).any(0)) for x in pool.add(**whole).values()
    )
    hidden = small.copy()
    for term, few in zip(crossed, totals, strict=True):
        if few.sum() > small[[other == term for other in terms]].sum():
            hidden |= [not other or bool({*term} & {*other}) for other in terms]
    return Cells(hidden, table)
