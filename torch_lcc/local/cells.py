"""A table's cells as numbers, each read by itself, for differential privacy.

pandas infers a column's dtype from all of its cells, so one "?" turns every other cell into text.
A cell must therefore give the same number as text that pandas would have given for it.
"""

import contextlib
import decimal
import numbers
import re
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_lcc import tables
from torch_lcc.field.arrays import is_pandas, is_table

_WORDS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# Beyond this, an integer that pandas read as a float may have been rounded otherwise.
_EXACT = 2**53
# pandas 2 reads these as blanks or as numbers, depending on the column's other cells.
_BLANKS = [str(-(2**63)), str(2**64 - 1)]


def is_inferred(values: Any) -> bool:
    """Whether it is a column, is masked, or has a dtype that pandas may have inferred."""
    return (
        is_table(values)
        or isinstance(values, np.ma.MaskedArray)
        or (
            isinstance(values, np.ndarray)
            and (values.dtype.kind not in "iuf" or values.dtype.itemsize == 8)
        )
    )


def read(values: Any, what: str, notes: list[str]) -> NDArray[np.float64]:
    """A column or array as floats, with NaN for a cell that is no number.

    `notes` gets what the site's owner should check.
    """
    if isinstance(values, np.ma.MaskedArray) or not (
        is_pandas(values) or isinstance(values, np.ndarray)
    ):
        values = tables.cells(values)
    kind, strange, doubtful = getattr(values.dtype, "kind", "O"), 0, 0
    if kind in "mM":
        found, strange = np.full(values.shape, np.nan), values.size
    elif kind in "bf" or (kind in "iu" and not ((values > _EXACT) | (values < -_EXACT)).any()):
        table = is_pandas(values)
        found = values.to_numpy("float64", na_value=np.nan) if table else np.asarray(values, float)
    else:
        cells = [_cell(cell) for cell in np.asarray(values, object).flat]
        texts = {cell for cell in cells if isinstance(cell, str)}
        known = _parsed([text for text in texts if _NUMBER.fullmatch(text)])
        each = (known.get(cell, np.nan) if isinstance(cell, str) else cell for cell in cells)
        found = np.fromiter(each, float, len(cells)).reshape(values.shape)
        strange, doubtful = len(texts - known.keys() - {""}), any(map(_THOUSANDS.fullmatch, texts))
    found = np.where(np.isin(found, [*_parsed(_BLANKS).values()]), np.nan, found)
    if (missing := int(np.isnan(found).sum())) > found.size / 2 or strange:
        notes.append(f"{missing:,} of {found.size:,} cells in its {what} are blank or no number")
    if doubtful:
        notes.append(f"a comma in its {what} is taken for a decimal point, so 1,500 is 1.5")
    return np.asarray(found + 0.0)  # "-0" has a sign only as a float.


def _cell(cell: object) -> float | str:
    """Its number, or its text in lower case."""
    if isinstance(cell, float | bool | np.floating | np.bool_):
        return float(cell)
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, numbers.Real | decimal.Decimal | str):
        with contextlib.suppress(ValueError):  # Python will not print thousands of digits.
            text = str(cell).strip().lower()
            return _WORDS.get(text, text)
    return "" if cell is None or str(cell) == "<NA>" else "?"


def _parsed(texts: list[str]) -> dict[str, float]:
    """By pandas's own parser if that is in use, since Python's differs in the last bit."""
    plain = [text.replace(",", ".") for text in texts]
    if pandas := sys.modules.get("pandas"):  # One float makes it read all as floats.
        return dict(zip(texts, pandas.to_numeric([*plain, "0.5"], "coerce"), strict=False))
    return dict(zip(texts, map(float, plain), strict=True))
