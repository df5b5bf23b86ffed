"""A formula's columns for a site's rows."""

import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types

from torch_lcc.protocol.analysis.formulas import Factor, Formula, Term
from torch_lcc.tables import Array

_INTERCEPT = types.Term([types.Factor("1", eval_method="literal")])
# The library reads that 1 with `ast`, which in Python 3.11 can fail if two threads use it at once.
_PARSING = threading.Lock()


class Design(NamedTuple):
    """The matrix `x`, its columns' `names`, and the term to which each belongs."""

    x: Array
    names: list[str]
    terms: list[Term]


def complete(frame: pd.DataFrame, factors: Iterable[Factor]) -> pd.DataFrame:
    """The rows that have all these."""
    return frame[list(dict.fromkeys(factor.variable.name for factor in factors))].dropna()


def numbers(frame: pd.DataFrame, factor: Factor) -> Array:
    """A factor's values. Those of a category are its levels' places."""
    column, transform = frame[factor.variable.name], factor.transform
    x: Array = np.asarray(column.cat.codes if factor.variable.levels else column, float)
    if transform.isdigit():
        return x ** int(transform)
    return np.log(x) if transform == "log" else np.sqrt(x) if transform else x


def design_of(formula: Formula, frame: pd.DataFrame) -> Design:
    """The library gets terms whose factors it only looks up, so it parses and evaluates nothing."""

    def column(factor: Factor) -> Any:
        return (
            frame[factor.variable.name].array if factor.variable.levels else numbers(frame, factor)
        )

    data = pd.DataFrame({str(x): column(x) for x in formula.factors}, index=range(len(frame)))
    terms = [
        types.Term([types.Factor(str(x), eval_method="lookup") for x in term])
        if term
        else _INTERCEPT
        for term in formula.terms
    ]
    with _PARSING:
        matrix: Any = formulaic.Formula(terms).get_model_matrix(
            data, context={}, output="numpy", na_action="ignore"
        )
    spec = matrix.model_spec
    widths = (len(spec.term_indices[term]) for term in terms)
    owners = [term for term, width in zip(formula.terms, widths, strict=True) for _ in range(width)]
    return Design(np.asarray(matrix, float), list(spec.column_names), owners)
