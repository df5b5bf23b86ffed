"""The digest of an offer's `ids`, which is the same for equal ones of any type."""

import datetime
import decimal
import hashlib
import json
import numbers
from collections.abc import Iterable, Mapping, Set
from fractions import Fraction
from typing import Any

import numpy as np
import torch

from torch_lcc import tables
from torch_lcc.field.arrays import is_pandas, is_table
from torch_lcc.protocol.text import normal


def digest_of_ids(ids: Any, rows: int) -> bytes:
    """Raises unless there is one for each row."""
    if isinstance(ids, str | bytes | Set | Mapping) or not (
        isinstance(ids, Iterable) or is_table(ids)
    ):
        raise TypeError(f"ids must be a list with one for each row, got {type(ids).__name__}")
    if len(texts := list(map(_text, _listed(ids)))) != rows:
        raise ValueError(f"x has {rows} rows, and there are {len(texts)} ids")
    return hashlib.sha256(json.dumps(texts).encode()).digest()


def _listed(ids: Any) -> Iterable[Any]:
    """NumPy's `tolist` would turn a time into an integer, so arrays keep their scalars."""
    if is_table(ids) and (names := tables.names(ids)) is not None:
        return zip(*(_listed(tables.column(ids, i)) for i in range(len(names))), strict=True)
    if is_table(ids):
        if (plain := np.asarray(ids)).dtype.kind in "mM" or plain.dtype == np.float32:
            return list(plain)
        return list(ids.to_numpy(object) if is_pandas(ids) else tables.cells(ids))
    ids = ids.detach().cpu().numpy() if getattr(ids, "dtype", None) is torch.float32 else ids
    return list(ids if isinstance(ids, np.ndarray) or not hasattr(ids, "tolist") else ids.tolist())


def _text(x: Any) -> object:
    """Alike for 7, 7.0 and "7", or a date and its text, as programs may read one file."""
    if isinstance(x, bytes):
        return _text(x.decode(errors="surrogateescape"))
    if isinstance(x, str) or type(x) is int:
        return normal(str(x))
    if isinstance(x, tuple | list) or getattr(x, "ndim", 0) > 0:
        parts = list(map(_text, x))
        return parts[0] if len(parts) == 1 else parts
    if x is None or x is np.ma.masked or str(x) in ("nan", "NaN", "NaT", "<NA>"):
        raise ValueError("some of the ids are missing")
    if isinstance(x, datetime.date | np.datetime64):
        return _time(x)
    if isinstance(x, datetime.timedelta | np.timedelta64):
        return str(np.timedelta64(getattr(x, "asm8", x), "ns"))
    if isinstance(x, np.floating):  # The shortest text that gives it, in its own dtype.
        x = float(x) if x.is_integer() else float(str(x))
    elif getattr(x, "ndim", None) == 0:
        return _text(x.item())
    if isinstance(x, numbers.Real | decimal.Decimal) and abs(float(x)) < np.inf:
        exact = Fraction(x)  # type: ignore[arg-type]
        return str(exact) if exact.denominator == 1 else str(float(x))
    return normal(str(x))


def _time(x: Any) -> str:
    """In UTC if it has a zone, and without the fields at its end that are zero."""
    if getattr(x, "tzinfo", None):
        x = x.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    time = np.datetime64(getattr(x, "asm8", x))
    time = time.astype(np.promote_types(time.dtype, "M8[s]"))
    whole, _, part = str(time).replace("T", " ").partition(".")
    return f"{whole}.{part.rstrip('0')}".removesuffix(".").removesuffix(" 00:00:00")
