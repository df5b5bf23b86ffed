"""A site's inputs and labels as tensors, from arrays and from tables with named columns."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc import errors, tables
from torch_lcc.field.arrays import as_tensor, is_table
from torch_lcc.local.data import Table, Unfit
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.text import normal, quote

Numbers = Callable[[Any, str], Tensor]
_NUMBER = re.compile(r"\s*[-+]?\.?\d[\d.]*([eE][-+]?\d+)?\s*")


def check_pair(x: Any, y: Any) -> None:
    """What shows before the agreement is known."""
    column_names(x), column_names(y)
    if tables.indexes_differ(x, y):
        errors.warn(
            "the inputs and the targets have different indexes, and their rows are paired by "
            "position. To pair them by index, give y.loc[x.index]; if the positions are right, "
            "reset both indexes."
        )


def read_table(x: Any, y: Any, agreement: Agreement, indices: bool) -> Table:
    """For a model that may take `indices`, a table's integers stay integers."""
    notes: list[str] = []
    inferred, columns, targets = [False, False], None, None
    numbers: Numbers = _from_array if indices else partial(_for_floats, notes)
    if agreement.dp is not None:  # pandas infers a dtype from the rows, so it must not count.
        from torch_lcc.local import cells

        inferred = [cells.is_inferred(x), cells.is_inferred(y)]

        def numbers(values: Any, what: str) -> Tensor:
            if not cells.is_inferred(values):
                return _from_array(values, what)
            return torch.from_numpy(cells.read(values, what, notes))

    if (found := column_names(x)) is not None:
        columns = tuple(agreement.columns or _public(x, "inputs"))
        inputs = _from_frame(x, _positions(found, columns), numbers, indices)
    else:
        inputs = numbers(x, "inputs")
    if len(names := column_names(y) or ()) > 1:
        targets, labels = _public(y, "labels"), _from_frame(y, range(len(names)), numbers)
    else:
        labels = numbers(tables.column(y, 0), "labels")[:, None] if names else numbers(y, "labels")
    table = Table(inputs, labels)
    table.columns, table.targets, table.inferred, table.notes = columns, targets, inferred, notes
    lone = {"inputs": None if found else _name(x), "labels": _name(y)}
    table.lone = {what: name for what, name in lone.items() if name}
    return table


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names of a table's columns, or None for anything else."""
    names = tables.names(x) if is_table(x) else None
    return None if names is None else tuple(normal(str(name)) for name in names)


def as_numbers(x: Any, what: str) -> Tensor:
    """A tensor from a tensor, an array, a column or a table. Integers stay integers."""
    if (names := column_names(x)) is not None:
        return _from_frame(x, range(len(names)), _from_array, indices=True)
    return _from_array(x, what)


def _name(x: Any) -> str | None:
    """Of a lone column. It needs no order, and may be named after a level that the rows have."""
    names = (tables.names(x) or [getattr(x, "name", None)]) if is_table(x) else ()
    return normal(names[0]) if len(names) == 1 and isinstance(names[0], str) else None


def _positions(found: Sequence[str], wanted: Sequence[str]) -> list[int]:
    counts, places = Counter(found), {name: place for place, name in enumerate(found)}
    for trouble, names in {
        "lacks the column": [name for name in wanted if not counts[name]],
        "has more than one column": [name for name in wanted if counts[name] > 1],
    }.items():
        if names:
            raise Unfit(f"its data {trouble} {', '.join(map(quote, names[:5]))}")
    return [places[name] for name in wanted]


def _public(frame: Any, what: str) -> tuple[str, ...]:
    """Names go to the coordinator, and pandas takes a file's first row for them by default.

    Those that it reads are text, and those that it counts off are integers.
    """
    names, given = column_names(frame) or (), tables.names(frame) or ()
    read = any(isinstance(name, str) and _NUMBER.fullmatch(name) for name in given)
    if read and names != tuple(map(str, range(len(names)))):
        raise Unfit(
            f"the columns of its {what} have numbers for names, which may be a row's values. "
            "Read the file with header=None, rename them, or list the inputs in the agreement"
        )
    return names


def _from_frame(
    frame: Any, positions: Sequence[int], numbers: Numbers, indices: bool = False
) -> Tensor:
    names = column_names(frame) or ()
    columns = [numbers(tables.column(frame, i), f"column {quote(names[i])}") for i in positions]
    whole = indices and not any(column.is_floating_point() for column in columns)
    return torch.stack([column.long() if whole else column.double() for column in columns], 1)


def _for_floats(notes: list[str], values: Any, what: str) -> Tensor:
    if (x := _from_array(values, what)).dtype == torch.int64 and x.numel():
        low, high = map(int, x.aminmax())
        if (step := math.ulp(high)) > 1 and 0 < high - low < 20 * step:
            notes.append(f"even float64 blurs its {what}, unless a public offset is subtracted")
    return x


def _from_array(values: Any, what: str) -> Tensor:
    try:
        if is_table(values):
            values = tables.values(values)
            values = values.astype(np.float64) if values.dtype == object else values
        elif not isinstance(values, Tensor):
            values = np.asanyarray(values)  # Torch would take Python's floats as float32.
        if getattr(values.dtype, "kind", "") == "u" and values.itemsize > 1:
            values = values.astype(np.int64 if values.max(initial=0) < 1 << 63 else np.float64)
        return as_tensor(values, what, borrow=True)
    except (TypeError, ValueError):  # Their messages quote the value.
        raise Unfit(
            f"not everything in its {what} is a number; turn times into seconds, and levels into "
            "columns"
        ) from None
