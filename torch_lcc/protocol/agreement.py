"""The terms of a study. Every party holds them, and enforces them on the others."""

import hashlib
import json
import numbers
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import cast

from torch_lcc.coding.plan import Plan, plan
from torch_lcc.errors import PlanError, check_count
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import likeness, parse_address

# The kind of request that a training step makes. Only it may leave sites out.
LOSS = "loss"
MAX_WORKERS, MAX_SITES = 2048, 1024
LISTENER = 0  # The rank of the coordinator or the relay.
_MOST_ROWS = 1 << 32
# Terms that count towards the fingerprint only where they are given, so that older ones hold.
_IF_GIVEN = ("coordinator", "relay", "dp", "outside_budget", "min_bits", "analyses")
# The sizes of field in which peers can sum gradients. 13 needs the agreement's `min_bits`.
BITS = (13, 26, 39)


@dataclass(frozen=True, kw_only=True)
class DifferentialPrivacy:
    """Record-level DP-SGD with no trusted curator. Each site enforces it.

    Args:
        epsilon: The ε that `steps` requests may spend together.
        delta: The δ that goes with it. Keep it well below 1 / `rows`.
        clip: The largest L2 norm of one row's gradient.
        steps: How many requests for a gradient a site answers, retries included.
        rows: A public, rough total of all sites' rows. The noisy sum is divided by rate · rows.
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

    It has a `coordinator` (version 1), or a `relay` for sites that are peers (version 2). That has
    rank 0, then come the workers, then the sites. Peers that name no `workers` each host one.
    `outside_budget` names the sums that peers may make without noise although there is `dp`.
    `min_bits` is the fewest bits in which they may sum gradients, if that is not 26.
    `analyses` is the JSON of their analysis plan.
    """

    address: str
    coordinator: Party | None = None
    relay: Party | None = None
    sites: tuple[Party, ...]
    workers: tuple[Party, ...]
    privacy: int
    stragglers: int
    adversaries: int
    rate: float
    absent: int
    columns: tuple[str, ...] | None
    dp: DifferentialPrivacy | None = None
    outside_budget: tuple[str, ...] | None = None
    min_bits: int | None = None
    analyses: str | None = None

    def __post_init__(self) -> None:
        if self.relay and not self.workers:
            vars(self)["workers"] = self._hosted_workers
        parse_address(self.address)
        check_count("the number of sites", len(self.sites), 2, MAX_SITES)
        check_count("the number of workers", len(self.workers), 1, MAX_WORKERS)
        check_count("privacy", self.privacy, 1)
        if self.relay and check_count("absent", self.absent):
            raise ValueError(
                "absent must be 0 among peers, since sums with and without a site show its part"
            )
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
        holders = (self.listener, *self.sites) if self.hosted else self.parties
        _require_distinct("the identity", (party.identity for party in holders), str)
        if self.min_bits is not None:
            if not self.relay or type(self.min_bits) is not int or self.min_bits not in BITS:
                rule = (
                    f"13, 26 or 39, got {self.min_bits!r:.40}" if self.relay else "only for peers"
                )
                raise ValueError(f"min_bits is {rule}")
            vars(self)["min_bits"] = None if self.min_bits == BITS[1] else self.min_bits
        if self.analyses and self.dp:
            raise ValueError("a plan cannot go with [dp]: its sums are exact, and have no noise")
        if self.analyses and not self.relay:
            raise ValueError("a plan is run by peers, so it needs a relay and no coordinator")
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

    @property
    def version(self) -> int:
        return 2 if self.relay else 1

    @property
    def listener(self) -> Party:
        return cast(Party, self.relay or self.coordinator)

    @cached_property
    def hosted(self) -> bool:
        """Whether each site's process hosts a worker, under the site's own identity."""
        return self.relay is not None and self.workers == self._hosted_workers

    @property
    def _hosted_workers(self) -> tuple[Party, ...]:
        return tuple(replace(site, run_by=site.name) for site in self.sites)

    @cached_property
    def parties(self) -> tuple[Party, ...]:
        """By rank."""
        return (self.listener, *self.workers, *self.sites)

    @cached_property
    def ranks(self) -> dict[str, int]:
        """By identity. A site that hosts a worker has the site's rank here."""
        return {party.identity: rank for rank, party in enumerate(self.parties)}

    @property
    def organisations(self) -> Counter[str]:
        """How many workers each runs, under the first spelling of its name."""
        first = {likeness(worker.run_by): worker.run_by for worker in reversed(self.workers)}
        return Counter(first[likeness(worker.run_by)] for worker in self.workers)

    @cached_property
    def fingerprint(self) -> str:
        """160 bits of the terms' SHA-256, whatever the file's layout, comments and encoding."""
        terms = {
            name: value for name, value in asdict(self).items() if value or name not in _IF_GIVEN
        }
        text = json.dumps([self.version, terms], sort_keys=True)
        digits = hashlib.sha256(text.encode()).hexdigest()
        return " ".join(digits[start : start + 4] for start in range(0, 40, 4))

    @property
    def honest_sites(self) -> int:
        """How many sites' noise must add up to all that differential privacy needs."""
        return (self.dp and self.dp.honest_sites) or self.fewest_sites(LOSS) - 1

    def site_rank(self, index: int) -> int:
        return 1 + len(self.workers) + index

    def role(self, rank: int) -> str:
        if rank == LISTENER:
            return "relay" if self.relay else "coordinator"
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
        if self.outside_budget and not (self.relay and self.dp):
            raise ValueError("outside_budget is a term only for peers under differential privacy")
        if (dp := self.dp) is None:
            return
        if not isinstance(dp, DifferentialPrivacy):
            raise TypeError(f"dp must be a DifferentialPrivacy, got {type(dp).__name__}")
        if self.relay and self.honest_sites >= len(self.sites):
            raise ValueError(
                f"honest_sites can be at most {len(self.sites) - 1} among {len(self.sites)} peers, "
                f"since each sees the sum and can subtract its own noise; got {self.honest_sites}"
            )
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
