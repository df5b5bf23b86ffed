"""Which counts a report hides: those from 1 to below `min_cell`, and enough others to cover them.

A hidden count does not follow from those that are shown and their totals.
"""

import numpy as np

from torch_lcc.tables import Array


def is_small(counts: Array | int, min_cell: int) -> Array:
    """Zero is not small, since it is about nobody."""
    return np.logical_and(counts > 0, counts < min_cell)


def hidden_in_list(counts: Array, min_cell: int) -> Array:
    """For counts whose total is known. Those hidden are two or more, and not small together."""
    hidden = is_small(counts, min_cell)
    for index in np.argsort(counts, kind="stable") if hidden.any() else ():
        if hidden.sum() < 2 or counts[hidden].sum() < min_cell:
            hidden[index] |= counts[index] > 0
    return hidden


def hidden_in_table(counts: Array, min_cell: int) -> Array:
    """For counts whose totals by row and by column are shown as `hidden_in_list` allows.

    Lines with a hidden total are hidden, and count as one. Then a block is hidden around the small
    cells, of two rows and two columns or more, whose own totals are not small. Each cell in such a
    block could take at least `min_cell` other values.
    """
    lines = [hidden_in_list(counts.sum(axis), min_cell) for axis in (1, 0)]
    # For each row and column, its place in the table with the hidden ones merged.
    down, across = (np.where(x, x.argmax(), np.arange(len(x))) for x in lines)
    merged = np.zeros_like(counts)
    np.add.at(merged, np.ix_(down, across), counts)
    small = is_small(merged, min_cell)
    rows, columns = np.asarray(small.any(1)), np.asarray(small.any(0))
    while small.any() and (
        _grow(merged, rows, columns, min_cell) or _grow(merged.T, columns, rows, min_cell)
    ):
        pass
    block = np.outer(rows, columns)[np.ix_(down, across)]
    hidden: Array = block | lines[0][:, None] | lines[1]
    return hidden


def _grow(counts: Array, rows: Array, columns: Array, min_cell: int) -> bool:
    """Add the smallest row to a block that needs one. Returns whether it did."""
    totals = counts.sum(1)
    short = counts[rows][:, columns].sum(0) < min_cell
    useful = counts[:, columns][:, short].any(1) if short.any() else (totals > 0) & (rows.sum() < 2)
    if (spare := np.flatnonzero(useful & ~rows)).size:
        rows[spare[totals[spare].argmin()]] = True
    return bool(spare.size)
