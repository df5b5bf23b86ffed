"""The data dictionary: what each variable is, and how a site's file may spell its values."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch_lcc.protocol.analysis.fields import Fields, suggestion
from torch_lcc.protocol.mistakes import Mistake, Place

_MOST_VARIABLES, _MOST_LEVELS = 500, 100
# A number in which the point or comma cannot be one that groups thousands.
_PLAIN_NUMBER = re.compile(r"[+-]?(?![1-9]\d?\d?[.,]\d{3}$)\d{1,15}([.,]\d{1,15})?", re.ASCII)
# What a report calls its totals, its missing values and a model's constant.
ALL, MISSING = "(all)", "(missing)"
_TAKEN = (ALL, MISSING, "Intercept", "1")
_DASHES = dict.fromkeys(map(ord, "−–‐"), "-") | {ord("’"): "'"}


def tidy(text: str) -> str:
    """Text with plain spaces, dashes and digits, and nothing that cannot be seen."""
    if not text.isascii():
        wide = (unicodedata.normalize("NFKC", x) if x >= "\uff00" else x for x in text)
        seen = "".join(x for x in wide if unicodedata.category(x) != "Cf")
        text = unicodedata.normalize("NFC", seen).translate(_DASHES)
    return " ".join(text.split())


def spelling(text: str) -> str:
    """What stays of a name or a code, whatever its letter case, spaces and decimal mark."""
    text = tidy(text).casefold()
    return repr(float(text.replace(",", ".")) + 0.0) if _PLAIN_NUMBER.fullmatch(text) else text


@dataclass(frozen=True)
class Variable:
    """A number from `low` to `high`, or a category if it has `levels`. A file calls it `column`.

    `codes` has by `spelling` the index of a level, or -1 for what means that a value is missing.
    """

    name: str
    column: str
    low: float = -math.inf
    high: float = math.inf
    levels: tuple[str, ...] = ()
    codes: Mapping[str, int] = field(default_factory=dict)


Variables = Mapping[str, Variable]


def parse_variables(table: object, place: Place = ("variables",)) -> dict[str, Variable]:
    """The variables in a table, by name."""
    fields, variables = Fields(table, place, "[variables]"), dict[str, Variable]()
    if not 0 < len(fields.table) <= _MOST_VARIABLES:
        raise Mistake(place, f"there must be 1 to {_MOST_VARIABLES} variables")
    for key, terms in fields.table.items():
        name = Fields({"a name": key}, (*place, key), "[variables]").text("a name")
        variable = _variable(name, Fields(terms, (*place, key), f"the variable {name!r}"))
        if name in _TAKEN or {ALL, MISSING} & {*variable.levels}:
            cure = "Choose another, and give a file's own in `column` or `merge`"
            fields.fail(key, f"{name!r} or a level of it has a name that reports use. {cure}")
        if name in variables:
            fields.fail(key, f"the name {name!r} is used twice")
        variables[name] = variable
    return variables


def find(variables: Variables, name: str) -> Variable:
    """The variable of that name. Raises `ValueError` if there is none."""
    if name not in variables:
        raise ValueError(f"{name!r} is not among the variables{suggestion(name, variables)}")
    return variables[name]


def _variable(name: str, fields: Fields) -> Variable:
    fields.expect(["type"], ["column", "missing", "min", "max", "levels", "merge"])
    column, codes = fields.text("column") or name, {"": -1}

    def define(key: str, code: str, index: int) -> None:
        if codes.setdefault(spelling(code), index) != index:
            fields.fail(key, f"{code!r} has two meanings; letter case and spaces do not count")

    for code in fields.texts("missing"):
        define("missing", code, -1)
    if fields.choice("type", ("number", "category")) == "number":
        fields.expect(["type"], ["column", "missing", "min", "max"])
        low, high = fields.number("min", -math.inf), fields.number("max", math.inf)
        if low >= high:
            fields.fail("min", f"min must be below max, got {low:g} and {high:g}")
        return Variable(name, column, low, high, codes=codes)
    fields.expect(["type", "levels"], ["column", "missing", "merge"])
    if not 2 <= len(levels := fields.texts("levels")) <= _MOST_LEVELS:
        fields.fail("levels", f"there must be 2 to {_MOST_LEVELS} levels, got {len(levels)}")
    for index, level in enumerate(levels):
        define("levels", level, index)
    merge = Fields(fields.table.get("merge", {}), (*fields.place, "merge"), f"{name!r}'s merge")
    merge.expect([], [x for x in merge.table if tidy(str(x)) in map(tidy, levels)] + [*levels])
    for level in merge.table:
        for code in merge.texts(level):
            define("merge", code, codes[spelling(level)])
    return Variable(name, column, levels=levels, codes=codes)
