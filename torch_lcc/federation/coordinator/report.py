"""What happened in one step of a federation."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch_lcc.rounds.report import StepReport


@dataclass
class FederatedReport(StepReport):
    """`liars` disagreed in this step, which a site's bad share can also cause."""

    sites: frozenset[str] = frozenset()
    site_latency: dict[str, float] = field(default_factory=dict)
