"""The analyses as functions of a peer and a DataFrame, and the data dictionary."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torch_lcc.errors import SiteError, UnsupportedError, check_count
from torch_lcc.files import read_typed
from torch_lcc.protocol.analysis.analyses import Need, needs_of
from torch_lcc.protocol.analysis.formulas import parse_formula
from torch_lcc.protocol.analysis.plan import MIN_CELL, AnalysisPlan, parse_analysis, parse_plan
from torch_lcc.protocol.analysis.variables import Variable, Variables, parse_variables
from torch_lcc.stats.cleaning import clean, read_file
from torch_lcc.stats.results import Result

if TYPE_CHECKING:
    from torch_lcc.peer.api import Peer


class Dictionary:
    """What each variable is, and how a site's table may spell it.

    Args:
        source: A plan's file, an agreement that has a plan, or a dict like a plan's `[variables]`.
    """

    def __init__(self, source: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        if isinstance(source, Mapping):
            self._plan = AnalysisPlan({"variables": source})
        else:
            self._plan = read_typed(source, "plan", parse_plan)[1]

    def read(self, table: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
        """A CSV or xlsx file or a DataFrame, as floats or categories for each variable.

        Raises `ValueError` with the row and column of whatever does not fit.
        """
        return self._read(table, [])

    def _read(self, table: Any, needs: list[Need]) -> pd.DataFrame:
        if isinstance(table, str | os.PathLike):
            return read_file(self._plan, Path(table).expanduser(), needs)
        return clean(table, self._plan.variables, needs)

    def inputs(self, table: str | os.PathLike[str] | pd.DataFrame, formula: str) -> pd.DataFrame:
        """A model's inputs, with the same columns at every site, as for "age + sex * log(dose)".

        A category gets a column for each level but its first. There is no column of ones, and a
        missing value gives NaN.
        """
        from torch_lcc.stats.design import design_of

        terms = parse_formula(formula, self._plan.variables, False)
        frame = self._read(table, needs_of(terms.factors, "the formula"))
        design = design_of(terms, frame)
        inputs = pd.DataFrame(design.x, frame.index, design.names)
        for name, term in zip(design.names, design.terms, strict=True):
            inputs[name] = inputs[name].where(
                frame[[x.variable.name for x in term]].notna().all(axis=1)
            )
        return inputs.loc[:, list(map(bool, design.terms))]


def table(
    peer: "Peer",
    frame: pd.DataFrame,
    variables: Iterable[str],
    *,
    by: str | None = None,
    dictionary: Dictionary | None = None,
    min_cell: int | None = None,
) -> Result:
    """Counts, missing values, means, deviations and quartiles, in all and by level of `by`."""
    names = [variables] if isinstance(variables, str) else list(variables)
    return _run(peer, frame, dictionary, min_cell, kind="table", variables=names, by=by)


def glm(
    peer: "Peer",
    frame: pd.DataFrame,
    formula: str,
    *,
    family: str = "gaussian",
    offset: str | None = None,
    robust: bool = False,
    dictionary: Dictionary | None = None,
    min_cell: int | None = None,
) -> Result:
    """A "gaussian", "binomial" or "poisson" regression on all sites' complete rows."""
    terms = {"formula": formula, "family": family, "offset": offset, "robust": robust}
    return _run(peer, frame, dictionary, min_cell, kind="glm", **terms)


def cox(
    peer: "Peer",
    frame: pd.DataFrame,
    formula: str,
    *,
    time: str,
    event: str,
    dictionary: Dictionary | None = None,
    min_cell: int | None = None,
) -> Result:
    """A Cox model, stratified by site and with Efron's ties. `formula` is the right side alone."""
    terms = {"formula": formula, "time": time, "event": event}
    return _run(peer, frame, dictionary, min_cell, kind="cox", **terms)


def survival(
    peer: "Peer",
    frame: pd.DataFrame,
    *,
    time: str,
    event: str,
    times: Iterable[float],
    by: str | None = None,
    dictionary: Dictionary | None = None,
    min_cell: int | None = None,
) -> Result:
    """A life-table curve on these `times` for each level of `by`, and their log-rank test."""
    if isinstance(times, str) or not isinstance(times, Iterable):
        raise TypeError(f"times must be a list of numbers, such as [30, 90, 365], got {times!r}")
    terms = {"time": time, "event": event, "times": list(map(float, times)), "by": by}
    return _run(peer, frame, dictionary, min_cell, kind="survival", **terms)


def _run(
    peer: "Peer", frame: Any, dictionary: Dictionary | None, min_cell: int | None, **terms: Any
) -> Result:
    """The dictionary and `min_cell` are by default those of the agreement's plan."""
    from torch_lcc.peer.api import agreement_of
    from torch_lcc.stats.running import run_analysis  # `torch-lcc check` need not wait for these.

    if (agreement := agreement_of(peer)).dp:
        raise UnsupportedError(
            "an analysis cannot go with [dp]: its sums are exact, and have no noise"
        )
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"frame must be a pandas DataFrame, got {type(frame).__name__}")
    if not isinstance(dictionary, Dictionary | None):
        raise TypeError(f"dictionary must be a stats.Dictionary, got {type(dictionary).__name__}")
    agreed = AnalysisPlan(json.loads(agreement.analyses)) if agreement.analyses else None
    plan = dictionary._plan if dictionary else agreed  # noqa: SLF001 - this module's own class
    usual = (agreed or plan).min_cell if plan else MIN_CELL
    least = agreed.min_cell if agreed else 1
    min_cell = check_count("min_cell", usual if min_cell is None else min_cell, least)
    dtypes = {str(name): dtype for name, dtype in frame.dtypes.items()}
    variables = plan.variables if plan else _by_dtype(dtypes)
    analysis = parse_analysis({"name": terms["kind"], **terms}, variables)
    used = {factor.variable.name: factor.variable for factor in analysis.factors}
    for name in used if plan is None else ():
        if not (used[name].levels or pd.api.types.is_numeric_dtype(dtypes[name])):
            raise TypeError(
                f"the column {name!r} holds no numbers. Give a dictionary, or a pd.Categorical of "
                "2 to 100 levels that differ by more than case, and are the same at every site."
            )
    rows = clean(frame, used, analysis.needs)
    meaning = json.dumps([terms, min_cell, [(name, x.levels) for name, x in used.items()]])
    digest = int(hashlib.sha256(meaning.encode()).hexdigest()[:12], 16)
    (total,) = peer.all_reduce({f"{analysis.name}: digest of the arguments": digest}).values()
    if total != digest * len(peer.sites):
        raise SiteError(
            f"the sites gave {analysis.name} different arguments, min_cell or levels. Every "
            "category needs the same levels, in the same order."
        )
    return run_analysis(peer, analysis, rows, min_cell)


def _by_dtype(dtypes: Mapping[str, Any]) -> Variables:
    """A column is a category if its dtype has usable levels, and otherwise a number."""
    variables = {}
    for name, dtype in dtypes.items():
        levels = [str(level) for level in getattr(dtype, "categories", ())]
        variables[name] = Variable(name, name, codes={"": -1})
        with contextlib.suppress(ValueError):
            variables |= parse_variables({name: {"type": "category", "levels": levels}})
    return variables
