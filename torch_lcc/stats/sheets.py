"""Finding a table in a CSV or xlsx file as people save it, by its columns' names.

The dictionary says which columns to expect, so neither the separator nor the header is guessed.
"""

import contextlib
import csv
import io
import itertools
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch_lcc.protocol.analysis.fields import suggestion
from torch_lcc.protocol.analysis.variables import spelling
from torch_lcc.protocol.text import quote
from torch_lcc.stats.rows import (
    SEPARATORS,
    Row,
    Sheet,
    Unreadable,
    Wanted,
    collect,
    filled,
    is_value,
)

_SEPARATORS, _MOST_TITLE_ROWS = f"{SEPARATORS} ", 100


class Uncomputed(str):
    """A cell's formula, whose value the file does not hold."""


def read_sheet(path: Path, wanted: Wanted, unnamed: Sequence[str]) -> Sheet:
    """`unnamed` has the names of all columns, for a file that has no header."""
    with open(path, "rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise Unreadable("it is an old or an encrypted Excel file; save it as xlsx or CSV")
    return (_workbook if start == b"PK\x03\x04" else _text)(path, wanted, unnamed)


def _text(path: Path, wanted: Wanted, unnamed: Sequence[str]) -> Sheet:
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # If this guess is wrong, a name or a level is not recognised.
        text = data.decode("cp1252", "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")

    def rows(separator: str) -> Iterator[Row]:
        lines: Iterable[str] = io.StringIO(text, newline="")
        lines = map(str.strip, lines) if separator == " " else lines
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            yield from reader
        except csv.Error as error:
            raise Unreadable(f"line {reader.line_num}: {error}; is a quote not closed?") from error

    tops = {x: _top(rows(x)) for x in _SEPARATORS}
    separator, start, names = _choose(tops, wanted, unnamed)[0]
    return collect(rows(separator), start, names, wanted, separator)


def _workbook(path: Path, wanted: Wanted, unnamed: Sequence[str]) -> Sheet:
    import openpyxl

    def rows(name: str) -> Iterator[Row]:
        typed[name].reset_dimensions()  # Some programs write wrong ones.
        shown[name].reset_dimensions()
        computed = enumerate(shown[name].iter_rows())  # It is read only if there are formulas.
        for number, row in enumerate(typed[name].iter_rows(values_only=True)):
            if any(map(is_formula, row)):
                results = next(cells for index, cells in computed if index == number)
                row = list(map(result, row, results))
            yield row

    def is_formula(value: object) -> bool:
        return value[:1] == "=" if isinstance(value, str) else hasattr(value, "ref")

    def result(value: object, cell: Any) -> object:
        lacking = is_formula(value) and cell.value is None and cell.data_type == "n"
        return Uncomputed(value) if lacking else cell.value

    with open(path, "rb") as one, open(path, "rb") as other, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which do not matter here.
        try:
            typed = openpyxl.load_workbook(one, read_only=True)
            shown = openpyxl.load_workbook(other, read_only=True, data_only=True)
            tops = {sheet.title: _top(rows(sheet.title)) for sheet in typed.worksheets}
            (name, start, names), *more = _choose(tops, wanted, unnamed)
            if more:
                both = f"{quote(name)} and {quote(more[0][0])}"
                raise Unreadable(f"the sheets {both} both have the plan's columns; keep one")
            return collect(rows(name), start, names, wanted, "")
        except (Unreadable, MemoryError):
            raise
        except Exception as error:  # A damaged file raises all kinds.
            raise Unreadable(f"it is no xlsx file ({quote(error)}); save it as one") from error


def _top(rows: Iterator[Row]) -> list[Row]:
    """The wrong separator can leave a quote open. With the right one, `collect` reports that."""
    top: list[Row] = []
    with contextlib.suppress(Unreadable):
        top.extend(itertools.islice(rows, _MOST_TITLE_ROWS))
    return top


def _choose(
    tops: dict[str, list[Row]], wanted: Wanted, unnamed: Sequence[str]
) -> list[tuple[str, int, list[str]]]:
    """Each separator or sheet that gives the table, with the rows above its data and its names."""
    needed, found, best = {spelling(name): name for name in wanted}, [], list[str]()
    listed = [*map(spelling, unnamed)]
    for choice, top in tops.items():
        for index, row in enumerate(top):
            names = [spelling("" if cell is None else str(cell)) for cell in row]
            if listed and len({*names} & {*listed}) < min(2, len(filled(row))):
                continue  # A level may be spelt like its column.
            if needed.keys() <= set(names):
                found.append((choice, index + 1, names))
                break
            best = max(best, names, key=lambda names: len(needed.keys() & set(names)))
    if found:
        return found
    if present := needed.keys() & set(best):
        others = [name for name in best if name and name not in present]
        lacking = (x for key, x in needed.items() if key not in present)
        raise Unreadable(
            "\n".join(f"no column is named {x!r}{suggestion(x, others)}" for x in lacking)
        )
    for choice, top in tops.items() if unnamed else ():
        widths = [(index, len(row)) for index, row in enumerate(top) if _has_data(row, wanted)]
        starts = [index for index, width in widths if width >= len(unnamed)]
        if 2 * len(starts) > len(widths):
            found.append((choice, widths[0][0], listed))
    if not found:
        otherwise = f", and its rows do not have the plan's {len(unnamed)} columns" * bool(unnamed)
        shown = ", ".join(map(repr, list(wanted)[:10]))
        raise Unreadable(f"no row near the top has the names {shown}{otherwise}")
    return found


def _has_data(row: Row, wanted: Wanted) -> bool:
    """A title is one cell of text."""
    return len(cells := filled(row)) > 1 or any(is_value(cell, wanted) for cell in cells)
