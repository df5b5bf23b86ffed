"""An analysis plan: a data dictionary, the analyses, and the smallest count that a report shows."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from torch_lcc.protocol.analysis.analyses import KINDS, Analysis
from torch_lcc.protocol.analysis.fields import Fields
from torch_lcc.protocol.analysis.variables import Variables, parse_variables, spelling
from torch_lcc.protocol.document import tomllib
from torch_lcc.protocol.mistakes import Mistake, Place

VERSION, MIN_CELL, _MOST_ANALYSES = 1, 5, 100
_KEYS = "variables by family formula offset robust time event times"


class AnalysisPlan:
    """A plan from its TOML table, which lies at `place`. Raises only `Mistake`.

    `columns` names those of a file that has no header.
    """

    def __init__(self, table: object, place: Place = ()) -> None:
        fields = Fields(table, place, "the plan")
        if (version := fields.table.get("version", VERSION)) != VERSION:
            known = f"this torch_lcc reads version {VERSION}. If it is newer, upgrade torch_lcc"
            fields.fail("version", f"the version is {version!r:.40} and {known}")
        if "dp" in fields.table:
            fields.fail("dp", "[dp] is refused: a plan's sums are exact, and have no noise")
        fields.expect(["variables"], ["analyses", "version", "min_cell", "columns"])
        self.min_cell = fields.table.get("min_cell", MIN_CELL)
        if type(self.min_cell) is not int or not 1 <= self.min_cell < 10**9:
            got = f"got {self.min_cell!r:.40}"
            fields.fail("min_cell", f"min_cell must be a whole number, 1 or more; {got}")
        self.variables = parse_variables(fields.table["variables"], (*place, "variables"))
        self.columns = fields.texts("columns")
        for variable in self.variables.values() if self.columns else ():
            if [*map(spelling, self.columns)].count(spelling(variable.column)) != 1:
                fields.fail("columns", f"columns must name {variable.column!r} once")
        self.analyses = list(self._analyses(fields))
        self._terms = {**fields.table, "version": VERSION, "min_cell": self.min_cell}

    @property
    def json(self) -> str:
        """The plan as an agreement holds it, whatever the file's layout."""
        return json.dumps(self._terms, sort_keys=True)

    def _analyses(self, fields: Fields) -> Iterator[Analysis]:
        tables, names = fields.table.get("analyses", []), set()
        if not isinstance(tables, list) or len(tables) > _MOST_ANALYSES:
            rule = f"up to {_MOST_ANALYSES} tables, each headed [[analyses]] with two brackets"
            fields.fail("analyses", f"the analyses must be {rule}")
        for index, table in enumerate(tables):
            place = (*fields.place, "analyses", index)
            name = (analysis := parse_analysis(table, self.variables, place)).name
            if name.casefold() in names:
                raise Mistake((*place, "name"), f"two analyses have the name {name!r}")
            names.add(name.casefold())
            yield analysis


def parse_analysis(table: Mapping[str, Any], variables: Variables, place: Place = ()) -> Analysis:
    """One entry of `[[analyses]]`."""
    fields = Fields(table, place, "an analysis")
    if not {"name", "kind"} <= fields.table.keys():
        fields.expect(["name", "kind"], _KEYS.split())
    if not re.fullmatch(r"\w([\w .()-]*[\w)])?", name := fields.text("name", 64)):
        rule = "letters, digits, spaces and . _ - ( ), since it names a file"
        fields.fail("name", f"the name may have only {rule}; got {name!r}")
    fields.what = f"the analysis {name!r}"
    return KINDS[fields.choice("kind", KINDS)](fields, variables)


def parse_plan(text: str) -> AnalysisPlan:
    """The plan in a text, which is a plan's or an agreement's. Raises only `ValueError`."""
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it nests too deeply") from None
    if "address" in table and "plan" not in table:
        raise ValueError("it is an agreement that was made without --plan")
    return AnalysisPlan(table["plan"], ("plan",)) if "address" in table else AnalysisPlan(table)


def guards(min_cell: int, sites: int) -> Iterator[str]:
    """What a plan's run protects and what it does not, the worst first."""
    if sites == 2:
        yield (
            "With two sites, each can subtract its own part from every sum, and so learns the "
            "other site's own figures. From three sites on, nobody is shown any site's part."
        )
    yield (
        f"Hiding counts under min_cell={min_cell} guards only the report. Every site decodes the "
        "sums behind it, small cells included, and one that cheats can steer a model until a sum "
        "shows a single row."
    )
