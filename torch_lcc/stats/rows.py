"""Taking the wanted cells out of a table's rows, and telling notes and totals from the data."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_lcc.protocol.analysis.variables import spelling
from torch_lcc.protocol.text import quote

Row = Sequence[Any]
# By column, the `spelling` of each level and of what means that a value is missing.
Wanted = Mapping[str, Collection[str]]
SEPARATORS, _MOST_TOTALS = ",;\t|", 3
# The labels of totals. Among names and other words, "Max" and "total hip" are none.
_SUMS = r"(grand |sub-?)?totals?|(zwischen)?summe|gesamt|sum|mean|average|mittelwert|median"
_AMONG_WORDS = re.compile(rf"({_SUMS})\W*|sub-?total.*", re.I | re.S)
_AMONG_NUMBERS = re.compile(rf"\W*({_SUMS}|sd|std|stdev|(min|max)(imum)?|count)\b.*", re.I | re.S)


class Unreadable(ValueError):
    """A file in which no table can be found."""


@dataclass
class Sheet:
    """The wanted `cells` by column, the numbers of their `rows`, and the `problems` of whole rows.

    A workbook has no `separator`. With an `odd_end`, the last row starts as no other does.
    """

    cells: dict[str, list[Any]]
    separator: str
    rows: list[int] = field(default_factory=list)
    problems: list[tuple[int, str]] = field(default_factory=list)
    odd_end: bool = False


def filled(row: Row) -> list[str]:
    """The text of the cells that are not empty."""
    return [text for cell in row if cell is not None and (text := str(cell).strip())]


def is_value(text: str, wanted: Wanted) -> bool:
    """Whether it may be a number, or some column knows it."""
    return not any(map(str.isalpha, text)) or any(spelling(text) in x for x in wanted.values())


def collect(
    rows: Iterator[Row], start: int, names: list[str], wanted: Wanted, separator: str
) -> Sheet:
    """The rows after the first `start`, whose columns have these `names`."""
    if twice := [name for name in wanted if names.count(spelling(name)) > 1]:
        raise Unreadable(f"row {start}: two columns are named {twice[0]!r}")
    sheet, width = Sheet({name: [] for name in wanted}, separator), len(names)
    places = [(names.index(spelling(name)), cells) for name, cells in sheet.cells.items()]
    named = [index for index, name in enumerate(names) if name]
    top = list(itertools.islice(rows, start, start + 100))
    # Some programs end every row with a separator. In one row alone it shows a cell too many.
    usual = Counter(len(row) for row in top if filled(row)).most_common(1)
    longest, shortest = max(width, usual[0][0] if usual else 0), named[-1] + 1
    first, after_gap, totals = places[0][0], False, _Totals(named[0], wanted)
    for number, row in enumerate(itertools.chain(top, rows), start + 1):
        cells = filled(row)
        if not cells or (after_gap and len(cells) == 1 and _is_note(cells[0], wanted, width)):
            after_gap = True
            continue
        row = row if separator else [*row, *[None] * (width - len(row))]
        extra = len(row) > shortest and filled(row[width if separator else shortest :])
        if len(row) < shortest or extra or (separator and len(row) > longest):
            problem = f"it has {len(row)} cells, and the table has {shortest} columns"
            sheet.problems.append((number, problem))
        elif separator and any(_swallows(cell, separator, width) for cell in cells):
            problem = "a quote in it is not closed, so it runs into the next rows"
            sheet.problems.append((number, problem))
        elif not (isinstance(x := row[first], str) and x[:1].isalpha() and _repeats(row, names)):
            totals.see(number, row, cells[0], after_gap)
            sheet.rows.append(number)
            for place, column in places:
                column.append(row[place])
        after_gap = False
    sheet.problems += (labelled := totals.problems())
    sheet.odd_end = totals.odd and not labelled
    return sheet


class _Totals:
    """The rows that may sum up others, by their label or by an empty cell in the `first` column."""

    def __init__(self, first: int, wanted: Wanted) -> None:
        self._first, self._wanted, self._labelled = first, wanted, list[tuple[int, str]]()
        self._rows = self._words = self._empty = self._apart = 0
        # Whether the latest row is the first whose label is empty, or the first with a word.
        self.odd = False

    def see(self, number: int, row: Row, label: str, after_gap: bool) -> None:
        empty = row[self._first] in (None, "")
        self._apart = number * (empty and after_gap and not self._empty and self._rows > 1)
        word = label[:2].isalpha() and not label[-1].isdigit()
        self.odd = self._rows > 1 and (not self._empty if empty else word and not self._words)
        self._rows, self._empty = self._rows + 1, self._empty + empty
        if _AMONG_NUMBERS.fullmatch(label) and not is_value(label, self._wanted):
            self._labelled.append((number, label))
        else:
            self._words += word

    def problems(self) -> list[tuple[int, str]]:
        labelled = self._labelled
        if 2 * self._words >= self._rows - len(labelled):  # Many are the column's own values.
            labelled = [x for x in labelled if _AMONG_WORDS.fullmatch(x[1])]
            many = len(labelled) > _MOST_TOTALS
            labelled = [x for x in labelled if not many or x[1].lower().startswith("sub")]
        found = {self._apart: "it stands apart and its first cell is empty"} if self._apart else {}
        found |= {number: f"it starts with {quote(label)}" for number, label in labelled}
        return [(number, f"{words}, like a row of totals") for number, words in found.items()]


def _is_note(text: str, wanted: Wanted, width: int) -> bool:
    """A few words, and neither a level nor a row with another separator."""
    words = text.split()
    wordy = len(words) > 2 and sum(word[0].isalpha() for word in words) > 1
    joined = max(map(text.count, SEPARATORS)) >= max(1, width - 1)
    return wordy and not joined and not is_value(text, wanted)


def _swallows(cell: str, separator: str, width: int) -> bool:
    return ("\n" in cell or "\r" in cell) and cell.count(separator) >= width - 1


def _repeats(row: Row, names: list[str]) -> bool:
    """Whether a row is the header again. One word alone may be a level."""
    same = all(spelling(str(cell or "")) == name for cell, name in zip(row, names, strict=False))
    return same and len(filled(row)) > 1
