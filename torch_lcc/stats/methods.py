"""A report's paragraph of methods, with a sentence or two for each thing that its plan uses."""

from collections.abc import Iterator

from torch_lcc.protocol.analysis.analyses import BINS, Glm
from torch_lcc.protocol.analysis.plan import AnalysisPlan
from torch_lcc.version import __version__


def methods(plan: AnalysisPlan) -> str:
    """Text that a paper could take over."""
    return " ".join(_sentences(plan))


def _sentences(plan: AnalysisPlan) -> Iterator[str]:
    kinds = {analysis.kind for analysis in plan.analyses}
    models = [analysis for analysis in plan.analyses if isinstance(analysis, Glm)]
    yield (
        "The rows stayed at their sites. Only sums over all sites were computed, by secure "
        f"aggregation with torch_lcc {__version__}."
    )
    if "table" in kinds:
        yield (
            "Percentages are of all rows in a group, and deviations have the divisor n − 1. "
            f"Quartiles come from histograms of {BINS} bins, which close in on each until its bin "
            f"has fewer than {plan.min_cell} rows or only one value."
        )
    if kinds - {"table"}:
        yield (
            "Models and curves use complete rows. A category's first level is the reference, and "
            "of two levels the second is the event."
        )
    if models:
        yield (
            "Generalized linear models have the canonical link, and are the maximum-likelihood fit "
            "to the pooled rows, by Newton's method."
        )
    if robust := [model.name for model in models if model.robust]:
        yield f"Standard errors are robust (sandwich, HC0) in {', '.join(robust)}."
    if any(model.family == "binomial" for model in models):
        yield (
            f"The AUC and calibration come from scores in {BINS} bins, for the rows that the model "
            "was fitted to, so they are optimistic."
        )
    if "cox" in kinds:
        yield (
            "Cox models are stratified by site, so each site has its own baseline hazard, and use "
            "Efron's method for ties."
        )
    if kinds & {"glm", "cox"}:
        yield "Their intervals and two-sided p-values are Wald's, from the normal distribution."
    if "survival" in kinds:
        yield (
            "Survival is estimated by the life-table method on the agreed times, with a censored "
            "row at risk for half of its interval, Greenwood's variance and log-log intervals. An "
            "interval with a small count is joined to the next. The log-rank test uses the "
            "intervals between the times that all curves show, and leaves out a group of fewer "
            f"than {plan.min_cell} rows."
        )
    yield (
        f"Counts from 1 to below {plan.min_cell} are hidden, as are figures from which they would "
        "follow within the same analysis."
    )
