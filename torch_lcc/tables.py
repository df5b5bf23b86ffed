"""The one place that knows the tables of pandas, polars and Arrow. It imports none of them.

Each library converts its own columns to NumPy, which keeps integers unless one is missing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def names(table: Any) -> list[Any] | None:
    """The names of a table's columns, or None for a single column or an array."""
    if "Lazy" in type(table).__name__:
        raise TypeError("a lazy frame has no rows yet; call its collect()")
    found = getattr(table, "column_names" if _is_arrow(table) else "columns", None)
    # A Series would answer with its row of that label.
    return None if found is None or getattr(table, "ndim", 2) != 2 else list(found)


def column(table: Any, place: int) -> Any:
    """A table's column, in its library's own type."""
    if hasattr(table, "iloc"):
        return table.iloc[:, place]
    return table.column(place) if _is_arrow(table) else table.to_series(place)


def values(column: Any) -> Array:
    """A column as an array. A missing number is NaN, and any other missing cell None or NaT."""
    if hasattr(column, "iloc") and hasattr(getattr(column.dtype, "pyarrow_dtype", 0), "value_type"):
        column = column.array.__arrow_array__()  # pandas would make objects of an encoded one.
    if _is_arrow(column) and hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)  # A null would become one of the values.
    if not hasattr(column, "iloc"):
        return np.asarray(column)
    dtype = getattr(getattr(column.dtype, "categories", None), "dtype", column.dtype)
    if isinstance(column.dtype, np.dtype) and dtype.kind != "O":
        return np.asarray(column)
    if dtype.kind not in "biuf":
        return np.where(column.isna(), np.array(None), column.to_numpy(object))
    if dtype.kind == "f" or column.isna().any():
        return np.asarray(column.astype("Float64").to_numpy("float64", na_value=np.nan))
    return np.asarray(column.to_numpy("uint64" if dtype.kind == "u" else "int64"))


def cells(x: Any) -> Array:
    """Each cell of a masked array, or a column of polars or Arrow, whatever the others hold."""
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.array(None), x.data.astype(object))
    return np.fromiter(x.to_pylist() if _is_arrow(x) else x.to_list(), object, len(x))


def matrix(table: Any, what: str) -> Array:
    """A table or a column of numbers as a new array."""
    labels = names(table)
    parts = [table] if labels is None else [column(table, i) for i in range(len(labels))]
    arrays = [values(part) for part in parts]
    for label, part, array in zip(
        labels or [getattr(table, "name", None)], parts, arrays, strict=False
    ):
        if array.dtype.kind not in "biuf":
            dtype = getattr(part, "dtype", array.dtype)
            raise TypeError(f"{what} must hold numbers, but column {label!r} has dtype {dtype}")
    if labels is None:
        return arrays[0].copy()
    return np.stack(arrays, 1) if arrays else np.zeros((len(table), 0))


def is_labelled(x: Any) -> bool:
    """Whether its rows have an index other than 0, 1, 2 and so on."""
    return hasattr(x, "iloc") and not x.index.equals(x.reset_index(drop=True).index)


def indexes_differ(one: Any, other: Any) -> bool:
    """Whether pandas would pair their rows otherwise than by position."""
    if not (hasattr(one, "iloc") and hasattr(other, "iloc")) or one.index.equals(other.index):
        return False
    return bool(one.index.tolist() != other.index.tolist())  # They may differ only in dtype.


def _is_arrow(x: object) -> bool:
    return type(x).__module__.startswith("pyarrow")
