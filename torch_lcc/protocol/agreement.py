"""The terms of a study. Every party holds them, and enforces them on the coordinator."""

import hashlib
import json
import numbers
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property

from torch_lcc.coding.plan import Plan, plan
from torch_lcc.errors import PlanError, check_count
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import likeness, parse_address

# The kind of request that a training step makes. Only it may leave sites out.
LOSS = "loss"
VERSION = 1
MAX_WORKERS, MAX_SITES = 2048, 1024
COORDINATOR = 0  # Its rank.
_MOST_ROWS = 1 << 32


@dataclass(frozen=True, kw_only=True)
class DifferentialPrivacy:
    """Record-level DP-SGD with no trusted curator. Each site enforces it.

    Args:
        epsilon: The ε that `steps` requests may spend together.
        delta: The δ that goes with it. Keep it well below 1 / `rows`.
        clip: The largest L2 norm of one row's gradient.
        steps: How many requests for a gradient a site answers, retries included.
        rows: A public, rough total of all sites' rows. The gradient is the sum over rate · rows.
        honest_sites: How many sites of any sum are trusted to add their part of the noise and keep
            it secret. By default all that a sum must have, less one.
        delay: Seconds after which sites reply. Without it, ε does not cover their timing.
    """

    epsilon: float
    delta: float
    clip: float
    steps: int
    rows: int
    honest_sites: int | None = None
    delay: float | None = None

    def __post_init__(self) -> None:
        # Plain floats and ints, so that 3 and 3.0 give one fingerprint.
        terms: dict[str, float] = {
            "epsilon": _between("epsilon", self.epsilon, 0, 1e12),
            "delta": _between("delta", self.delta, 0, 1),
            "clip": _between("clip", self.clip, 1e-30, 1e30),
            "steps": check_count("steps", self.steps, 1, 10**9),
            "rows": check_count("rows", self.rows, 1, _MOST_ROWS),
        }
        if self.honest_sites is not None:
            terms["honest_sites"] = check_count("honest_sites", self.honest_sites, 1)
        if self.delay is not None:
            terms["delay"] = _between("delay", self.delay, 0, 1e5)
        vars(self).update(terms)


def _between(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r:.40}")
    if value <= low or not value < high:
        raise ValueError(f"{name} must be above {low:g} and below {high:g}, got {value!r:.40}")
    return float(value)


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """The terms and parties of a study. It checks itself when it is made.

    Ranks are 0 for the coordinator, then the workers, then the sites.
    """

    address: str
    coordinator: Party
    sites: tuple[Party, ...]
    workers: tuple[Party, ...]
    privacy: int
    stragglers: int
    adversaries: int
    rate: float
    absent: int
    columns: tuple[str, ...] | None
    dp: DifferentialPrivacy | None = None

    def __post_init__(self) -> None:
        parse_address(self.address)
        check_count("the number of sites", len(self.sites), 2, MAX_SITES)
        check_count("the number of workers", len(self.workers), 1, MAX_WORKERS)
        check_count("privacy", self.privacy, 1)
        if len(self.sites) - check_count("absent", self.absent) < 2:
            raise ValueError(
                f"a sum needs two sites or more, so with {len(self.sites)} sites absent can be at "
                f"most {len(self.sites) - 2}, got {self.absent}"
            )
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate must be above 0 and at most 1, got {self.rate!r}")
        if self.columns == ():
            raise ValueError("columns must name at least one column, or be left out")
        _require_distinct("the column", self.columns or (), str)
        _require_distinct("the site's name", (site.name for site in self.sites), likeness)
        _require_distinct("the worker's name", (worker.name for worker in self.workers), likeness)
        _require_distinct("the identity", (party.identity for party in self.parties), str)
        self._check_dp()
        self.plan  # noqa: B018 - raises if there are too few workers
        for organisation, count in self.organisations.items():
            if count > self.privacy:
                raise PlanError(
                    f"{organisation!r} would run {count} workers, more than "
                    f"privacy={self.privacy}, so it could learn about a site's contribution. Use "
                    f"privacy={count}, or have others run some of them."
                )

    @cached_property
    def plan(self) -> Plan:
        return plan(
            workers=len(self.workers),
            degree=1,
            privacy=self.privacy,
            stragglers=self.stragglers,
            adversaries=self.adversaries,
        )

    @cached_property
    def parties(self) -> tuple[Party, ...]:
        """By rank."""
        return (self.coordinator, *self.workers, *self.sites)

    @cached_property
    def ranks(self) -> dict[str, int]:
        """By identity."""
        return {party.identity: rank for rank, party in enumerate(self.parties)}

    @property
    def organisations(self) -> Counter[str]:
        """How many workers each runs, under the first spelling of its name."""
        first = {likeness(worker.run_by): worker.run_by for worker in reversed(self.workers)}
        return Counter(first[likeness(worker.run_by)] for worker in self.workers)

    @cached_property
    def fingerprint(self) -> str:
        """160 bits of the terms' SHA-256, whatever the file's layout, comments and encoding."""
        terms = {name: value for name, value in asdict(self).items() if name != "dp" or value}
        digits = hashlib.sha256(json.dumps([VERSION, terms], sort_keys=True).encode()).hexdigest()
        return " ".join(digits[start : start + 4] for start in range(0, 40, 4))

    @property
    def honest_sites(self) -> int:
        """How many sites' noise must add up to all that differential privacy needs."""
        return (self.dp and self.dp.honest_sites) or self.fewest_sites(LOSS) - 1

    def site_rank(self, index: int) -> int:
        return 1 + len(self.workers) + index

    def role(self, rank: int) -> str:
        if rank == COORDINATOR:
            return "coordinator"
        return "worker" if rank <= len(self.workers) else "site"

    def fewest_sites(self, kind: str) -> int:
        """Only a training step may leave sites out."""
        return len(self.sites) - (self.absent if kind == LOSS else 0)

    def check_sites(self, kind: str, sites: tuple[int, ...]) -> None:
        """Refuse a list, of indices into `sites`, that the agreement does not allow for a sum."""
        if list(sites) != sorted(set(sites) & set(range(len(self.sites)))):
            raise ValueError("its list of sites is not one of distinct sites of the agreement")
        if len(sites) < self.fewest_sites(kind):
            raise ValueError(
                f"it lists {len(sites)} sites, and the agreement needs {self.fewest_sites(kind)}"
            )

    def _check_dp(self) -> None:
        if (dp := self.dp) is None:
            return
        if not isinstance(dp, DifferentialPrivacy):
            raise TypeError(f"dp must be a DifferentialPrivacy, got {type(dp).__name__}")
        if self.honest_sites > (most := self.fewest_sites(LOSS)):
            raise ValueError(
                f"honest_sites can be at most the {most} sites that every sum has, got "
                f"{self.honest_sites}"
            )
        if dp.delta >= 1 - (1 - self.rate) ** dp.steps:
            raise ValueError(
                f"delta={dp.delta:g} is above the chance that a row is sampled at all, so it would "
                "need no noise. Lower delta, or raise rate or steps"
            )


def _require_distinct(what: str, values: Iterable[str], key: Callable[[str], str]) -> None:
    seen = set()
    for value in values:
        if key(value) in seen:
            raise ValueError(f"{what} {value!r} is used twice")
        seen.add(key(value))
