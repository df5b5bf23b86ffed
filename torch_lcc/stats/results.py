"""What an analysis gives, and the sums from which it is made."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torch_lcc.errors import LCCError, PrecisionWarning
from torch_lcc.tables import Array

if TYPE_CHECKING:
    from torch_lcc.peer.api import Peer

HIDDEN = "hidden"
# The normal quantile for an interval of 95%.
Z = 1.959963984540054


class AnalysisError(LCCError):
    """A statistical analysis has no result that could be trusted, or shown."""


@dataclass(frozen=True)
class Result:
    """One analysis, the same at every site. A hidden figure is missing, and its row has a `note`.

    `table` is what NAME.csv holds. `summary` has single figures by name, such as `rows`, `auc` or
    `log_rank_p`, with None for a hidden one. A logistic regression also has a `calibration` table.
    """

    name: str
    table: pd.DataFrame
    summary: dict[str, float | None] = field(default_factory=dict)
    calibration: pd.DataFrame | None = None


@dataclass(frozen=True)
class NoResult(Result):
    """What stands for a failed analysis in a plan's run, which goes on. Its table is empty."""

    cause: str = ""


@dataclass(frozen=True)
class Pool:
    """The sites together, for the analysis of that `name`. The audit file has each sum's words."""

    peer: "Peer"
    name: str
    min_cell: int

    def __post_init__(self) -> None:
        # The analyses allow for that. `catch_warnings` would not do for sites that are threads.
        small = f"site .* loses small entries of its all_reduce in .{re.escape(self.name)}: "
        warnings.filterwarnings("ignore", small, PrecisionWarning)

    def add(self, **parts: Any) -> dict[str, Any]:
        """Each part's sum over the sites. Its error is relative to its own largest entry."""
        totals = self.peer.all_reduce({f"{self.name}: {key}": x for key, x in parts.items()})
        return {key: totals[f"{self.name}: {key}"] for key in parts}

    def add_each(self, what: str, values: Any) -> list[float]:
        """The sums of numbers that may be of any sizes."""
        parts = {f"{what} {index}": float(x) for index, x in enumerate(values, 1)}
        return list(self.add(**parts).values())

    def moments(
        self, what: str, parts: Sequence[Array], n: Array | int, ddof: int = 0, centred: bool = True
    ) -> tuple[Array, Array]:
        """Each part's mean over all its `n` rows, or 0 if not `centred`, and its deviation."""
        means = np.array(self.add_each(f"sum of {what}", map(np.sum, parts))) / n * centred
        own = (np.square(part - mean).sum() for part, mean in zip(parts, means, strict=True))
        sds = np.sqrt(np.array(self.add_each(f"squares of {what}", own)) / np.maximum(1, n - ddof))
        return means, np.where(sds > 1e-12 * np.abs(means), sds, 0)  # Below that lies rounding.

    def require_rows(self, count: int) -> None:
        """Raises `AnalysisError` if all sites together have fewer than `min_cell`."""
        if count < self.min_cell:
            raise AnalysisError(f"there are too few rows: it needs min_cell={self.min_cell}")
