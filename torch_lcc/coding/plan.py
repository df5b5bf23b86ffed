"""Which scheme and how many shards a cluster allows."""

from dataclasses import dataclass, replace

from torch_lcc.errors import PlanError, check_count


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a polynomial of some degree is spread over a cluster. Made by `plan`."""

    workers: int
    degree: int
    privacy: int
    stragglers: int
    adversaries: int
    shards: int
    verify: bool = False

    @property
    def threshold(self) -> int:
        """The number of correct replies that always determines the result."""
        return self._repetition_threshold if self.scheme == "repetition" else self._recovery

    @property
    def scheme(self) -> str:
        """`"repetition"` where that has the lower threshold, and `"lagrange"` otherwise."""
        wins = self.privacy == 0 and self._repetition_threshold < self._recovery
        return "repetition" if wins else "lagrange"

    @property
    def needed(self) -> int:
        """The fewest workers for these shards and this budget."""
        spare = self.stragglers + (1 if self.verify else 2) * self.adversaries
        coded = self._recovery + spare
        return coded if self.privacy else min(coded, self.shards * (spare + 1))

    @property
    def _recovery(self) -> int:
        return self.degree * (self.shards + self.privacy - 1) + 1

    @property
    def _repetition_threshold(self) -> int:
        return self.workers - self.workers // self.shards + 1

    def __str__(self) -> str:
        return (
            f"{self.scheme} code on {self.workers} workers: degree {self.degree}, "
            f"shards={self.shards}, privacy={self.privacy}, stragglers={self.stragglers}, "
            f"adversaries={self.adversaries}{', verified' if self.verify else ''}\n"
            f"needs {self.needed} workers; any {self.threshold} correct replies determine a result"
        )


def plan(
    *,
    workers: int,
    degree: int,
    privacy: int = 0,
    stragglers: int = 0,
    adversaries: int = 0,
    shards: int | None = None,
    verify: bool = False,
) -> Plan:
    """Fit a polynomial of `degree` on `workers`, or raise `PlanError`.

    Lagrange coding needs N ≥ D(K + T − 1) + S + 2A + 1. Without privacy, repetition needs
    N ≥ K(S + 2A + 1). With `verify`, A replaces 2A. `shards=None` takes the largest K that fits.

    >>> plan(workers=8, degree=2, privacy=1, stragglers=1, adversaries=1).shards
    2
    """
    chosen = Plan(
        workers=check_count("workers", workers, 1),
        degree=check_count("degree", degree, 1),
        privacy=check_count("privacy", privacy),
        stragglers=check_count("stragglers", stragglers),
        adversaries=check_count("adversaries", adversaries),
        shards=1 if shards is None else check_count("shards", shards, 1),
        verify=bool(verify),
    )
    if chosen.needed > chosen.workers:
        raise PlanError(_explain(chosen))
    while shards is None and replace(chosen, shards=chosen.shards + 1).needed <= chosen.workers:
        chosen = replace(chosen, shards=chosen.shards + 1)
    return chosen


def _explain(wanted: Plan) -> str:
    floors = {"shards": 1, "privacy": 0, "stragglers": 0, "adversaries": 0}
    ways = []
    for name, floor in floors.items():
        for value in range(min(getattr(wanted, name) - 1, wanted.workers), floor - 1, -1):
            needed = replace(wanted, **{name: value}).needed  # type: ignore[arg-type]
            if needed <= wanted.workers:
                caveat = ", but workers see the data" * ((name, value) == ("privacy", 0))
                ways.append(f"{name}={value} (needs {needed}{caveat})")
                break
    settings = [f"{name}={getattr(wanted, name)}" for name in floors]
    missing = wanted.needed - wanted.workers
    advice = f"use {' or '.join(ways)}" if ways else "lower several of these"
    return (
        f"a degree-{wanted.degree} polynomial with {', '.join(settings[wanted.shards == 1 :])} "
        f"needs {wanted.needed} workers, and has {wanted.workers}. "
        f"Add {missing} worker{'s' * (missing > 1)}, or {advice}."
    )
