"""What happened in one step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch_lcc import clock

PHASES = ("encode", "wait", "decode")


@dataclass
class StepReport:
    """The rounds of one step. A backward pass adds its rounds to the step of its forward pass.

    A round ends as soon as it can, so healthy workers are often `late`; `latency` shows the slow.
    `dead` workers have lost their link, and `liars` include those of earlier steps. Among the late,
    `absent` ones have never connected, and `failed` ones could not do what they were asked.
    `recomputed` counts the rows and columns of products that the owner took on for accuracy's sake.
    """

    used: frozenset[int] = frozenset()
    late: frozenset[int] = frozenset()
    dead: frozenset[int] = frozenset()
    liars: frozenset[int] = frozenset()
    rounds: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(PHASES, 0.0))
    latency: dict[int, float] = field(default_factory=dict)
    bytes_sent: int = 0
    bytes_received: int = 0
    headroom: float | None = None
    absent: frozenset[int] = frozenset()
    failed: frozenset[int] = frozenset()
    recomputed: int = 0


@contextmanager
def timing(report: StepReport, phase: str) -> Iterator[None]:
    """Add the block's duration to one of the report's phases."""
    start = clock.now()
    try:
        yield
    finally:
        report.seconds[phase] += clock.now() - start


@dataclass
class FederatedReport(StepReport):
    """What happened in one call of a federation, with the `sites` that took part.

    `liars` disagreed in this call, which a site's bad share can also cause.
    """

    sites: frozenset[str] = frozenset()
    site_latency: dict[str, float] = field(default_factory=dict)
