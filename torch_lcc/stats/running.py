"""Running one analysis, or all of a plan's, at one site."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from torch_lcc.protocol.analysis.analyses import Analysis
from torch_lcc.protocol.analysis.plan import AnalysisPlan
from torch_lcc.stats import baseline, life_table, regression
from torch_lcc.stats.results import AnalysisError, NoResult, Pool, Result

if TYPE_CHECKING:
    from torch_lcc.peer.api import Peer

# By kind: the function, and the first columns of its table.
_KINDS: dict[str, tuple[Callable[[Pool, Any, pd.DataFrame], Result], list[str]]] = {
    "table": (baseline.run, baseline.COLUMNS),
    "glm": (regression.glm, regression.COLUMNS),
    "cox": (regression.cox, regression.COLUMNS),
    "survival": (life_table.run, life_table.COLUMNS),
}


def run_analysis(peer: "Peer", analysis: Analysis, frame: pd.DataFrame, min_cell: int) -> Result:
    """On rows that are clean. If there is no result, all sites raise the same `AnalysisError`."""
    return _KINDS[analysis.kind][0](Pool(peer, analysis.name, min_cell), analysis, frame)


def run_plan(
    peer: "Peer", plan: AnalysisPlan, frame: pd.DataFrame, tell: Callable[[str], object]
) -> list[Result]:
    """An analysis that has no result does not stop the others."""
    results = []
    for number, analysis in enumerate(plan.analyses, 1):
        tell(f"run: {analysis.name}, {number} of {len(plan.analyses)}, is {analysis.title}")
        try:
            results.append(run_analysis(peer, analysis, frame, plan.min_cell))
        except AnalysisError as error:
            empty = pd.DataFrame(columns=_KINDS[analysis.kind][1])
            results.append(NoResult(analysis.name, empty, cause=f"{error}."))
    return results
