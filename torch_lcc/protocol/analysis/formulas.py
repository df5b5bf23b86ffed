"""A model's formula, which comes from another party and is read by this grammar, never as code.

    formula = [factor "~"] sum ["- 1" | "+ 0"]
    sum     = product {"+" product}
    product = term {"*" term}
    term    = atom {":" atom}
    atom    = factor | "1" | "(" sum ")"
    factor  = name | "log(" name ")" | "sqrt(" name ")" | "I(" name "^" digit ")" | "C(" name ")"

No transform depends on any other row, so a column means the same at every site.
"""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

from torch_lcc.protocol.analysis.variables import Variable, Variables, find

LONGEST, _MOST_BRACKETS, _MOST_COLUMNS = 2000, 100, 200
_TOKEN = re.compile(r"`[^`]+`|\*\*|[\w.]+|\S")
_GRAMMAR = (
    "A formula has only variables, + * : and brackets, log(x), sqrt(x), I(x^2), and - 1 at its "
    "end. Put a name with spaces or signs in `backticks`"
)


class Factor(NamedTuple):
    """A variable, with a `transform` if it is a number: "log", "sqrt" or a power's digit."""

    variable: Variable
    transform: str = ""

    def __str__(self) -> str:
        name, transform = self.variable.name, self.transform
        if transform.isdigit():
            return f"I({name} ** {transform})"
        return f"{transform}({name})" if transform else name


# A product of factors. The empty one is the intercept.
Term = tuple[Factor, ...]


class Formula(NamedTuple):
    """The `response`, if there is one, and the `terms`, the simplest first."""

    response: Factor | None
    terms: tuple[Term, ...]

    @property
    def factors(self) -> list[Factor]:
        """Those of the terms, each once."""
        return list({str(factor): factor for term in self.terms for factor in term}.values())


def parse_formula(text: str, variables: Variables, response: bool) -> Formula:
    """Raises only `ValueError`, whatever the text."""
    reader, left = _Reader(text, variables), None
    if response:
        if "~" not in text:
            raise ValueError("it needs a response, as in 'died ~ age + sex'")
        left = reader.factor()
        reader.need("~")
    elif not reader.takes("~") and "~" in text:
        raise ValueError("it is the right side alone, as in 'age + sex'")
    without = reader.takes("0", "+") or reader.takes("-", "1", "+")
    terms = reader.sum()
    without = without or reader.takes("-", "1") or reader.takes("+", "0")
    reader.need("")
    terms = _distinct([(), *terms])[without:]
    if not terms:
        raise ValueError("it has no term")
    if left and any(x.variable is left.variable for term in terms for x in term):
        raise ValueError(f"{left.variable.name!r} is on both sides")
    widths = (math.prod(len(x.variable.levels) or 1 for x in term) for term in terms)
    if sum(widths) > _MOST_COLUMNS:
        raise ValueError(f"its terms have more than {_MOST_COLUMNS} columns")
    return Formula(left, tuple(sorted(terms, key=len)))


def parse_factor(text: str, variables: Variables) -> Factor:
    """One variable, perhaps transformed."""
    if text in variables:
        return Factor(variables[text])
    factor = (reader := _Reader(text, variables)).factor()
    reader.need("")
    return factor


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(map(str, term)), tuple({str(x): x for x in term}.values()))
        if len(found) > _MOST_COLUMNS:
            raise ValueError(f"it has more than {_MOST_COLUMNS} terms")
    return list(found.values())


class _Reader:
    """One method for each rule of the grammar."""

    def __init__(self, text: str, variables: Variables) -> None:
        if len(text) > LONGEST or text.count("(") > _MOST_BRACKETS:
            raise ValueError(f"it may have {LONGEST} characters and {_MOST_BRACKETS} brackets")
        self._tokens, self._variables = [*_TOKEN.findall(text), ""], variables

    def takes(self, *tokens: str) -> bool:
        if found := self._tokens[: len(tokens)] == list(tokens):
            self._tokens = self._tokens[len(tokens) :] or [""]
        return found

    def need(self, token: str) -> None:
        if not self.takes(token):
            self._fail()

    def sum(self) -> list[Term]:
        terms = self._product()
        while self._tokens[:2] != ["+", "0"] and self.takes("+"):
            terms = _distinct([*terms, *self._product()])
        return terms

    def factor(self) -> Factor:
        function = next((x for x in ("log", "sqrt", "I", "C") if self.takes(x, "(")), "")
        token = self._tokens[0]
        if not re.fullmatch(r"`.+`|[^\W\d][\w.]*", token) or self._tokens[1] == "(":
            self._fail()
        variable, transform = find(self._variables, token.strip("`")), function.strip("C")
        self.need(token)
        if function == "I":
            if not (self.takes("^") or self.takes("**")) or self._tokens[0] not in list("23456789"):
                self._fail()
            self.need(transform := self._tokens[0])
        if function:
            self.need(")")
            if bool(variable.levels) != (function == "C"):
                kind = "category" if variable.levels else "number"
                raise ValueError(f"{function}() cannot take {variable.name!r}, which is a {kind}")
        if (name := str(factor := Factor(variable, transform))) in self._variables and transform:
            raise ValueError(f"{name!r} is also a variable's name; rename that variable")
        return factor

    def _product(self) -> list[Term]:
        terms = self._term()
        while self.takes("*"):
            more = self._term()
            terms = _distinct([*terms, *more, *(x + y for x in terms for y in more)])
        return terms

    def _term(self) -> list[Term]:
        terms = self._atom()
        while self.takes(":"):
            more = self._atom()
            terms = _distinct(x + y for x in terms for y in more)
        return terms

    def _atom(self) -> list[Term]:
        if self.takes("("):
            terms = self.sum()
            self.need(")")
            return terms
        return [()] if self.takes("1") else [(self.factor(),)]

    def _fail(self) -> NoReturn:
        where = f"cannot have {self._tokens[0]!r:.60} there" if self._tokens[0] else "ends too soon"
        raise ValueError(f"it {where}. {_GRAMMAR}")
