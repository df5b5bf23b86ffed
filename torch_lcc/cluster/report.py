"""Where a pickle from an earlier release looks for a step's report."""

from torch_lcc.rounds.report import StepReport

__all__ = ["StepReport"]
