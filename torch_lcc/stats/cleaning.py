"""Turning a site's cells into the dictionary's variables, or into a list of all that is wrong."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_lcc.protocol.analysis.analyses import BINARY, NOT_NEGATIVE, POSITIVE, Need
from torch_lcc.protocol.analysis.plan import AnalysisPlan
from torch_lcc.protocol.analysis.variables import Variable, Variables, spelling, tidy
from torch_lcc.protocol.text import quote
from torch_lcc.stats.rows import Unreadable
from torch_lcc.stats.sheets import Uncomputed, read_sheet
from torch_lcc.tables import Array

# By decimal mark: a number, whose thousands may be grouped by the other mark, a space or a '.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=[.,]?\d)(\d*|[1-9]\d?\d?([{other} '])\d{{3}}(\2\d{{3}})*)"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_RULES = {POSITIVE: lambda x: x > 0, NOT_NEGATIVE: lambda x: x >= 0, BINARY: lambda x: x * x == x}
# Beyond this, a model's sums of squares could overflow.
_LARGEST, _SHOWN = 1e15, 20
# In a frame's `attrs`: its columns are named after the variables.
_CLEAN = "torch_lcc.clean"


class DataError(ValueError):
    """A site's table does not fit the dictionary. `problems` has a line for each."""

    def __init__(self, problems: Sequence[str]) -> None:
        more = [f"and {len(problems) - _SHOWN:,} more"] * (len(problems) > _SHOWN)
        super().__init__("\n".join(["the table does not fit:", *problems[:_SHOWN], *more]))
        self.problems = problems


def read_file(plan: AnalysisPlan, path: Path, more: Sequence[Need] = ()) -> pd.DataFrame:
    """A site's file, with a column of floats or of categories for each of the plan's variables."""
    wanted = dict[str, set[str]]()
    for variable in plan.variables.values():
        wanted.setdefault(variable.column, set()).update(variable.codes)
    try:
        sheet = read_sheet(path, wanted, plan.columns)
    except Unreadable as error:
        raise DataError(str(error).split("\n")) from None
    if not (sheet.rows or sheet.problems):
        raise DataError(["it has no rows below its header"])
    cells = {name: sheet.cells[variable.column] for name, variable in plan.variables.items()}
    found = [(number, f"row {number}: {words}") for number, words in sheet.problems]
    needs = [*(need for analysis in plan.analyses for need in analysis.needs), *more]
    frame, problems = _convert(cells, plan.variables, needs, sheet.separator)
    found += [(sheet.rows[at], f"row {sheet.rows[at]}, {words}") for at, words in problems]
    if sheet.odd_end and _ends_in_totals(frame):
        last = sheet.rows[-1]
        found.append((last, f"row {last}: it sums up the rows above, like a row of totals"))
    if found:
        raise DataError([words for _, words in sorted(found, key=lambda problem: problem[0])])
    return frame


def _ends_in_totals(frame: pd.DataFrame) -> bool:
    """Whether each cell of the last row is empty, or its column's sum, mean or count."""
    filled = frame.loc[:, frame.iloc[-1].notna()]
    return not filled.empty and all(
        x.dtype == float
        and np.isclose(x.iloc[-1], x.iloc[:-1].agg(["sum", "mean", "count"]), 0.005, 0).any()
        for _, x in filled.items()
    )


def clean(frame: Any, variables: Variables, needs: Sequence[Need]) -> pd.DataFrame:
    """As `read_file`, for a DataFrame, whose index it keeps.

    A column may also have its variable's name, as those of the result do.
    """
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"the rows must be a pandas DataFrame, got {type(frame).__name__}")
    names, cells = [spelling(str(name)) for name in frame.columns], {}
    for name, variable in variables.items():
        keys = {spelling(x): x for x in (variable.column, name)}
        if frame.attrs.get(_CLEAN) and spelling(name) in names:
            keys = {spelling(name): name}
        if len(found := [place for place, key in enumerate(names) if key in keys]) != 1:
            either = " or ".join(map(repr, keys.values()))
            raise DataError([f"it needs one column {either}, and has {len(found)}"])
        cells[name] = frame.iloc[:, found[0]]
    result, problems = _convert(cells, variables, needs, separator=",")
    if problems:
        raise DataError([f"row {frame.index[at]}, {words}" for at, words in sorted(problems)])
    return result.set_axis(frame.index)


def _convert(
    cells: Mapping[str, Any], variables: Variables, needs: Sequence[Need], separator: str
) -> tuple[pd.DataFrame, list[tuple[int, str]]]:
    """The frame, and each problem with its row's place. Each distinct cell is read once."""
    columns, problems = {}, []
    distinct = {name: _distinct(own) for name, own in cells.items()}
    marks = {name: _marks(x[1]) for name, x in distinct.items() if not variables[name].levels}
    # A text file is written in one go, whereas a workbook's text cells were typed one by one.
    usual = set().union(*marks.values()) if separator else set()
    for name, (places, values) in distinct.items():
        variable, read, wrong = variables[name], np.full(len(values) + 1, np.nan), {}
        rules = {need.rule: need.who for need in needs if need.variable == name}
        for index, value in enumerate(values):
            point = separator in (",", " ") and isinstance(value, str) and "." in value
            own = marks.get(name) or (usual | {"."} if point else usual)
            try:
                read[index] = _value(value, variable, own, rules)
            except ValueError as error:
                wrong[index] = f"column {variable.column!r}: {quote(value)} {error}"
        bad = np.flatnonzero(np.isin(places, list(wrong)))
        problems += [(int(at), wrong[places[at]]) for at in bad]
        columns[name] = read[places]
        if variable.levels:
            codes = np.nan_to_num(columns[name], nan=-1).astype(int)
            columns[name] = pd.Categorical.from_codes(codes, variable.levels)
    (frame := pd.DataFrame(columns)).attrs[_CLEAN] = True
    return frame, problems


def _distinct(cells: Any) -> tuple[Array, list[Any]]:
    """Each cell's place among the distinct ones, which is -1 if it is empty."""
    places, values = pd.factorize(cells if hasattr(cells, "dtype") else np.array(cells, object))
    if (plain := np.asarray(values)).dtype in (np.float16, np.float32):
        values = plain.astype(str).astype(float)  # Their 999.9 would become 999.90002.
    return places, [x if type(x) is not str else tidy(x) for x in values.tolist()]


def _readings(text: str) -> Iterator[tuple[str, float]]:
    for mark, pattern in _NUMBERS.items():
        if found := pattern.fullmatch(text):
            yield mark, float(text.replace(found[2] or " ", "").replace(",", "."))


def _marks(values: Iterable[Any]) -> set[str]:
    """The decimal marks that a column's cells can only be read with."""
    marks: set[str] = set()
    for value in values:
        new = isinstance(value, str) and ("," in value or ("." in value and "." not in marks))
        if new and len(readings := dict(_readings(value))) == 1:
            marks |= readings.keys()
    return marks


def _value(value: Any, variable: Variable, marks: set[str], rules: Mapping[str, str]) -> float:
    """A number, a level's index, or NaN. The error's words follow the cell in a sentence."""
    if isinstance(value, Uncomputed):
        raise ValueError("is a formula without a value; open the file in Excel and save it")
    real = isinstance(value, numbers.Real | Decimal)
    code = None
    if variable.levels or len(variable.codes) > 1 or value == "":
        code = variable.codes.get(spelling(str(value)))
        code = variable.codes.get(repr(float(value))) if code is None and real else code
    if code is not None:
        return math.nan if code < 0 else code
    if variable.levels:
        raise ValueError(f"is none of the levels {', '.join(map(repr, variable.levels[:12]))}")
    readings = {".": float(value)} if real else dict(_readings(value if type(value) is str else ""))
    if not readings:
        raise ValueError("is no number. If it means that the value is missing, empty the cell")
    if len(choices := set(readings.values())) > 1 and len(marks) != 1:
        either = " or ".join(f"{x:g}" for x in sorted(choices))
        raise ValueError(f"is ambiguous: it could be {either}. Save it as a number in xlsx")
    number = choices.pop() if len(choices) == 1 else readings[next(iter(marks))]
    if variable.codes.get(repr(number)) == -1:
        return math.nan
    low, high = max(variable.low, -_LARGEST), min(variable.high, _LARGEST)
    if not low <= number <= high:
        raise ValueError(f"is below {low:g}" if number < low else f"is above {high:g}")
    for rule, who in rules.items():
        if not _RULES[rule](number):
            raise ValueError(f"must be {rule}, for {who}")
    return number
