"""Generalized linear models and the stratified Cox model. statsmodels gives each site's part."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from torch_lcc.protocol.analysis.analyses import Cox, Glm
from torch_lcc.protocol.analysis.formulas import Factor
from torch_lcc.stats import discrimination
from torch_lcc.stats.design import Design, complete, design_of, numbers
from torch_lcc.stats.disclosure import is_small
from torch_lcc.stats.newton import Parts, maximise
from torch_lcc.stats.results import HIDDEN, AnalysisError, Pool, Result, Z
from torch_lcc.stats.small_cells import categories_of, cells_of
from torch_lcc.tables import Array

COLUMNS = ["term", "estimate", "std_error", "ci_low", "ci_high", "p_value"]
RATIOS = {"binomial": "odds_ratio", "poisson": "rate_ratio", "cox": "hazard_ratio"}
ROWS_FOR_EACH_TERM = 3
_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
}


def glm(pool: Pool, model: Glm, frame: pd.DataFrame) -> Result:
    """A linear model is fitted to the standardised response, so that its units do not matter."""
    rows, family = complete(frame, model.factors), model.family
    design, y = design_of(model.formula, rows), numbers(rows, model.response)
    offset = numbers(rows, model.offset) if model.offset else np.zeros(len(y))
    count, summary = _count(pool, design, len(frame), None if family == "gaussian" else y)
    categories = categories_of(pool, [model.response, *model.formula.factors], rows, count)
    outcomes = [y] * (family == "poisson")
    if family == "binomial" or str(model.response) in categories:
        upper = categories.get(str(model.response), (y,))[0]
        _check_outcomes(pool, outcomes := [upper, 1 - upper])
    cells = cells_of(pool, design, categories, outcomes)
    centred, start = not design.terms[0], np.zeros(len(design.names))
    x, back = _standardised(pool, design, count, centred)
    shift, unit = 0.0, 1.0
    if family == "gaussian":
        (shift,), (unit,) = pool.moments("response", [y - offset], count, centred=centred)
        y, offset, unit = (y - offset - shift) / (unit or 1), np.zeros(len(y)), unit or 1
    elif centred:  # Start from the mean outcome.
        exposure = np.exp(offset.clip(-300, 300)) if family == "poisson" else 1 - y
        events, others, level = pool.add_each("start", [y.sum(), exposure.sum(), offset.sum()])
        start[0] = np.log(events / others) - level / count * (family == "binomial")

    def fitted(z: Array) -> GLM:
        return GLM(y, z, _FAMILIES[family](), offset=offset, hasconst=False)

    def likelihood(z: Array) -> Parts:
        if not len(z):
            return _nothing
        own = fitted(z)
        hessian = partial(own.hessian, scale=1.0, observed=False)
        return lambda b: (own.loglike(b, scale=1.0), own.score(b, scale=1.0), -hessian(b))

    fit = maximise(pool, x, design.names, likelihood, start)
    if cells.table and cells.hidden.any():
        raise AnalysisError(
            f"a level has fewer than min_cell={pool.min_cell} rows, or so few of one outcome, and "
            "a model of categories alone would give that count away. Merge levels"
        )
    predictor, covariance = fit.z @ fit.coefficients + offset, fit.covariance
    if family == "gaussian":
        (squares,) = pool.add_each("residual squares", [np.square(y - predictor).sum()])
        if squares < 1e-22 * count:
            raise AnalysisError("the terms fit the response exactly, so there are no errors")
        covariance = covariance * squares / (count - len(start))
    if model.robust:
        scores = fitted(fit.z).score_obs(fit.coefficients, scale=1.0) if len(y) else fit.z
        covariance = fit.covariance @ pool.add(scores=scores.T @ scores)["scores"] @ fit.covariance
    back, calibration = unit * back @ fit.basis, None
    estimates = back @ fit.coefficients
    estimates[0] += shift
    table = _table(design, estimates, back @ covariance @ back.T, cells.hidden, family)
    if family == "binomial":
        exact = summary["rows"] is not None
        summary["auc"], calibration = discrimination.assess(pool, predictor, y, count, exact)
    return Result(model.name, table, {**summary, "iterations": fit.iterations}, calibration)


def cox(pool: Pool, model: Cox, frame: pd.DataFrame) -> Result:
    """Each site is a stratum, so its risk sets stay with it. One with no event adds nothing."""
    rows = complete(frame, model.factors)
    time, event = (numbers(rows, Factor(variable)) for variable in (model.time, model.event))
    whole = design_of(model.formula, rows)
    design = Design(whole.x[:, 1:], whole.names[1:], whole.terms[1:])
    count, summary = _count(pool, design, len(frame), event)
    categories = categories_of(pool, model.formula.factors, rows, count)
    hidden = cells_of(pool, whole, categories, [event]).hidden[1:]
    x, back = _standardised(pool, whole, count, centred=True)
    # In order of time, statsmodels' walk through the risk sets reads memory in order too.
    order = np.argsort(time, kind="stable")
    x, time, event = x[order, 1:] - x[:, 1:].sum(0) / max(1, len(x)), time[order], event[order]

    def likelihood(z: Array) -> Parts:
        if not event.any():
            return _nothing
        own = PHReg(time, z, event, ties="efron", hasconst=False)
        return lambda beta: (own.loglike(beta), own.score(beta), -own.hessian(beta))

    try:
        fit = maximise(pool, x, design.names, likelihood, np.zeros(x.shape[1]))
    except AnalysisError as error:
        within = ". A model that is stratified by site needs terms that vary within sites"
        raise AnalysisError(f"{error}{within * ('no information' in str(error))}") from None
    back = back[1:, 1:] @ fit.basis
    table = _table(design, back @ fit.coefficients, back @ fit.covariance @ back.T, hidden, "cox")
    return Result(model.name, table, {**summary, "iterations": fit.iterations})


def _nothing(beta: Array) -> tuple[float, Array, Array]:
    return 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))


def _count(
    pool: Pool, design: Design, rows: int, events: Array | None
) -> tuple[int, dict[str, float | None]]:
    """The complete rows and the counts to show, unless they are too few for the model."""
    own = np.array([len(design.x), rows - len(design.x)])
    count, left_out = map(int, pool.add(counts=own)["counts"])
    if count < (needed := max(pool.min_cell, ROWS_FOR_EACH_TERM * len(design.names))):
        raise AnalysisError(
            f"there are too few rows: its {len(design.names)} terms need {needed} complete ones"
        )
    shown: dict[str, float | None] = {"rows": count, "left_out": left_out}
    if events is not None:
        (some,) = _check_outcomes(pool, [events])
        shown["events"] = None if is_small(count - some, pool.min_cell) else some
    return count, dict.fromkeys(shown) if is_small(left_out, pool.min_cell) else shown


def _check_outcomes(pool: Pool, outcomes: list[Array]) -> list[int]:
    """The count of rows that have each."""
    own = np.array([np.count_nonzero(y) for y in outcomes])
    if min(counts := list(map(int, pool.add(outcomes=own)["outcomes"]))) < pool.min_cell:
        raise AnalysisError(
            f"there are too few rows with the outcome{', or without it' * (len(counts) > 1)}: it "
            f"needs min_cell={pool.min_cell}"
        )
    return counts


def _standardised(pool: Pool, design: Design, count: int, centred: bool) -> tuple[Array, Array]:
    """The columns, and the matrix that turns their coefficients into those of the raw ones."""
    means, sizes = pool.moments("column", list(design.x.T), count, centred=centred)
    if centred:
        means[0], sizes[0] = 0, 1
    for index in np.flatnonzero(sizes == 0):
        raise AnalysisError(
            f"collinearity: {design.names[index]!r} is the same in all complete rows, as when no "
            "site has a level. Leave it out, or merge levels"
        )
    back = np.diag(1 / sizes)
    back[0] -= means / sizes
    return (design.x - means) / sizes, back


def _table(
    design: Design, estimates: Array, covariance: Array, hidden: Array, family: str
) -> pd.DataFrame:
    estimates, errors = (
        np.where(hidden, np.nan, x) for x in (estimates, covariance.diagonal() ** 0.5)
    )
    low, high = estimates - Z * errors, estimates + Z * errors
    columns = design.names, estimates, errors, low, high, 2 * stats.norm.sf(abs(estimates / errors))
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    if family in RATIOS:
        with np.errstate(over="ignore"):
            table[[RATIOS[family], "ratio_low", "ratio_high"]] = np.exp([estimates, low, high]).T
    return table.assign(note=np.where(hidden, HIDDEN, "stratified by site" * (family == "cox")))
