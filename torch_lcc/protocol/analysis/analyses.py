"""The four kinds of analysis: what each takes, what it needs of a row, and what it releases."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

from torch_lcc.protocol.analysis.fields import Fields
from torch_lcc.protocol.analysis.formulas import LONGEST, Factor, parse_factor, parse_formula
from torch_lcc.protocol.analysis.variables import Variable, Variables, find

T = TypeVar("T")
# The bins of a histogram, and how often a model is evaluated at most.
BINS, MOST_ITERATIONS = 100, 60
# What an analysis can need of a number.
POSITIVE, NOT_NEGATIVE, BINARY = "above 0", "0 or more", "0 or 1"
_MOST_GROUPS, _MOST_TIMES = 20, 200


class Need(NamedTuple):
    """The `rule` that a variable's values must keep, and `who` needs that."""

    variable: str
    rule: str
    who: str


def needs_of(factors: Iterable[Factor], who: str) -> list[Need]:
    """What their transforms need."""
    rules = {"log": POSITIVE, "sqrt": NOT_NEGATIVE}
    return [Need(x.variable.name, rules[x.transform], who) for x in factors if x.transform in rules]


class Analysis(ABC):
    """One entry of a plan, checked against its variables.

    `factors` has all that it reads of a row.
    """

    kind: str

    def __init__(self, fields: Fields, variables: Variables) -> None:
        self.name, self.factors = fields.text("name", 64), list[Factor]()
        self._fields, self._variables = fields, variables
        self._needs: list[tuple[Variable, str]] = []

    @property
    def needs(self) -> list[Need]:
        """The numbers that may not take just any value."""
        who = f"the analysis {self.name!r}"
        return [*(Need(x.name, rule, who) for x, rule in self._needs), *needs_of(self.factors, who)]

    @property
    @abstractmethod
    def title(self) -> str:
        """What it is, in a few words."""

    @property
    @abstractmethod
    def releases(self) -> str:
        """What every site decodes, as a sum over all sites."""

    def _read(self, key: str, parse: Callable[[str, Variables], T], text: str = "") -> T:
        text = text or self._fields.text(key, LONGEST)
        try:
            return parse(text, self._variables)
        except ValueError as error:
            self._fields.fail(key, f"{key} is wrong: {error}")

    def _variable(self, key: str, name: str = "") -> Variable:
        variable = self._read(key, lambda text, variables: find(variables, text), name)
        self.factors.append(Factor(variable))
        return variable

    def _groups(self) -> Variable | None:
        by = self._variable("by") if "by" in self._fields.table else None
        if by and not 0 < len(by.levels) <= _MOST_GROUPS:
            self._fields.fail("by", f"by must be a category of up to {_MOST_GROUPS} levels")
        return by

    def _number(self, key: str, factor: Factor, rule: str = "") -> None:
        if factor.variable.levels:
            self._fields.fail(key, f"{factor} must be a number, and it is a category")
        self._needs += [(factor.variable, rule)] * bool(rule)

    def _binary(self, key: str, factor: Factor) -> None:
        if factor.transform or len(factor.variable.levels) > 2:
            rule = "a category of two levels, of which the second is the event, or be 0 or 1"
            self._fields.fail(key, f"{factor} must be {rule}")
        self._needs += [(factor.variable, BINARY)] * (not factor.variable.levels)

    def _follow_up(self) -> tuple[Variable, Variable]:
        time, event = self._variable("time"), self._variable("event")
        self._number("time", Factor(time), NOT_NEGATIVE)
        self._binary("event", Factor(event))
        return time, event


class Table(Analysis):
    """A baseline table of some `variables`, in all and for each level of `by`."""

    kind = "table"

    def __init__(self, fields: Fields, variables: Variables) -> None:
        super().__init__(fields, variables)
        fields.expect(["name", "kind", "variables"], ["by"])
        if not all(names := dict.fromkeys(fields.texts("variables") or [""])):
            fields.fail("variables", "variables must name one or more")
        self.variables, self.by = [self._variable("variables", x) for x in names], self._groups()

    @property
    def title(self) -> str:
        return f"a table of {', '.join(x.name for x in self.variables)}{_by(self.by)}"

    @property
    def releases(self) -> str:
        return (
            f"{'for each group, ' * bool(self.by)}the count of every level and of missing values; "
            f"for a number, its sum, its sum of squares, and histograms of {BINS} bins that close "
            "in on its quartiles"
        )


_FITTING = (
    "the counts of rows, of those left out, of each outcome and of each term's levels, in a model "
    "of categories alone by outcome too; each number's mean and spread, and the count and mean of "
    "its rows on either side of that mean; and the likelihood with its first two derivatives, at "
    f"up to {MOST_ITERATIONS} sets of coefficients"
)


class Glm(Analysis):
    """A generalized linear model, with its family's canonical link."""

    kind = "glm"

    def __init__(self, fields: Fields, variables: Variables) -> None:
        super().__init__(fields, variables)
        fields.expect(["name", "kind", "family", "formula"], ["offset", "robust"])
        self.family = fields.choice("family", ("gaussian", "binomial", "poisson"))
        self.formula = self._read("formula", partial(parse_formula, response=True))
        self.text, self.robust = fields.text("formula", LONGEST), fields.flag("robust")
        assert self.formula.response is not None
        self.response = self.formula.response
        self.offset = self._read("offset", parse_factor) if "offset" in fields.table else None
        self.factors += [self.response, *self.formula.factors, *filter(None, [self.offset])]
        if self.family == "binomial":
            self._binary("formula", self.response)
        elif self.family == "poisson" and self.response.transform:
            fields.fail("formula", "a count cannot be transformed")
        elif len(self.response.variable.levels) != 2:
            self._number("formula", self.response, NOT_NEGATIVE * (self.family == "poisson"))
        if self.offset:
            self._number("offset", self.offset)

    @property
    def title(self) -> str:
        model = {"gaussian": "linear", "binomial": "logistic", "poisson": "Poisson"}[self.family]
        return f"a {model} regression, {self.text}" + f", offset {self.offset}" * bool(self.offset)

    @property
    def releases(self) -> str:
        scores = f"; and histograms of the fitted scores, in {BINS} bins for each outcome"
        robust = "; the products of the rows' scores"
        offset = "; the sum of the offsets" * bool(self.offset)
        return _FITTING + offset + robust * self.robust + scores * (self.family == "binomial")


class Cox(Analysis):
    """A Cox model in which each site has its own baseline hazard."""

    kind = "cox"

    def __init__(self, fields: Fields, variables: Variables) -> None:
        super().__init__(fields, variables)
        fields.expect(["name", "kind", "time", "event", "formula"])
        self.time, self.event = self._follow_up()
        formula = self._read("formula", partial(parse_formula, response=False))
        if not any(formula.terms):
            fields.fail("formula", "the formula needs a variable")
        # The intercept gives a category its reference level, and is then left out.
        self.formula = formula._replace(terms=((), *filter(None, formula.terms)))
        self.text = fields.text("formula", LONGEST)
        self.factors += formula.factors

    @property
    def title(self) -> str:
        outcome = f"{self.event.name} over {self.time.name}"
        return f"a Cox model of {outcome} on {self.text}, stratified by site"

    @property
    def releases(self) -> str:
        return f"{_FITTING}. No event time or risk set leaves a site"


class Survival(Analysis):
    """A life table on agreed `times`, for each level of `by`."""

    kind = "survival"

    def __init__(self, fields: Fields, variables: Variables) -> None:
        super().__init__(fields, variables)
        fields.expect(["name", "kind", "time", "event", "times"], ["by"])
        (self.time, self.event), self.by = self._follow_up(), self._groups()
        times = fields.numbers("times")
        self.times = times[1:] if times[:1] == (0,) else times
        rising = all(a < b for a, b in itertools.pairwise((0, *self.times)))
        if not (rising and 0 < len(self.times) <= _MOST_TIMES):
            fields.fail("times", f"times must be 1 to {_MOST_TIMES} numbers that rise from 0")

    @property
    def title(self) -> str:
        return f"a life table of {self.event.name} over {self.time.name}{_by(self.by)}"

    @property
    def releases(self) -> str:
        times = ", ".join(f"{time:g}" for time in self.times)
        return (
            f"{'for each group, ' * bool(self.by)}the counts of events and of censored rows "
            f"between the times {times}, and of rows left out"
        )


KINDS = {kind.kind: kind for kind in (Table, Glm, Cox, Survival)}


def _by(by: Variable | None) -> str:
    return f", by {by.name}" if by else ""
