"""Dropouts: which sites take part in a sum, and how long to wait for the others."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from torch_lcc import clock
from torch_lcc.coordinator.sites import LEEWAY, ConnectedSite
from torch_lcc.errors import BudgetError, ClusterError, SiteError
from torch_lcc.net.bell import Bell
from torch_lcc.net.hub import Hub
from torch_lcc.protocol.agreement import Agreement

_TICK = 0.02
# A site that a step could do without is slow once it takes this long, and this many times as long
# as the others need and as it usually does.
_SLOW_SECONDS, _SLOW_FACTOR = 1.5, 4
# A site that keeps wasting the others' work or privacy budget sits out twice as many steps each
# time, up to 2 to this power. Ten answers make up for one waste.
_MOST_STRIKES, _PARDON = 5, 0.1


class Deadline(NamedTuple):
    """When a call gives up, and the `timeout` that this came from."""

    timeout: float
    at: float

    @classmethod
    def after(cls, timeout: float) -> "Deadline":
        return cls(timeout, clock.now() + timeout)

    @property
    def left(self) -> float:
        return self.at - clock.now()


class Dropouts:
    """Waits for the sites, and leaves out those that are slow or gone where that is allowed."""

    def __init__(self, hub: Hub, agreement: Agreement) -> None:
        self._hub, self._bell, self.agreement = hub, Bell(), agreement
        self.sites = [
            ConnectedSite(hub, agreement, index, self._bell)
            for index in range(len(agreement.sites))
        ]
        # How long the fewest sites that a sum needs took last time.
        self._pace = 0.0
        # How often each site has cost a request, and the last step that it sits out for that.
        self._strikes, self._benched = dict.fromkeys(self.sites, 0.0), dict.fromkeys(self.sites, 0)

    def wait(self, condition: Callable[[], bool], deadline: Deadline) -> bool:
        """Keep the sites up to date until the condition holds. Returns whether it did in time."""
        while True:
            for site in self.sites:
                site.poll()
            if not self._hub.running:
                raise ClusterError("the federation is closed; use it inside its `with` block")
            if (met := condition()) or deadline.left <= 0:
                return met
            self._bell.wait(min(_TICK, deadline.left))

    def choose(
        self,
        fewest: int,
        deadline: Deadline,
        budget: float = math.inf,
        free: Collection[int] = (),
        step: float = math.inf,
    ) -> list[ConnectedSite]:
        """Every site that can be asked, once those that are only a little behind have caught up.

        Those that have spent the `budget` cannot, unless they can repeat an answer for `free`.
        Those that sit out this `step` are asked only if the others are too few.
        """

        def able() -> list[ConnectedSite]:
            sites = [site for site in self.sites if site.spent < budget or site.index in free]
            if len(sites) < fewest:
                spent = ", ".join(site.name for site in self.sites if site not in sites)
                raise BudgetError(
                    f"the privacy budget is spent: {spent} answered all {budget} requests that the "
                    "agreement allows, retries included. The model is unchanged, and is yours to "
                    "keep. Stop when federation.steps_left is 0."
                )
            troubled = [site for site in sites if site.trouble and not site.busy]
            if len(sites) - len(troubled) < fewest:
                raise SiteError(f"{troubled[0]}. The model is unchanged.")
            return sites

        def settled() -> bool:
            if sum(site.ready for site in able()) < fewest:
                return False
            wanted = (site for site in able() if self._benched[site] < step)
            return not any(self._awaited(x, deadline) or self._returns(x, deadline) for x in wanted)

        for site in self.sites:
            if site.trouble:
                site.check()
        self.wait(settled, deadline)
        ready = [site for site in able() if site.ready]
        if len(ready) < fewest or deadline.left <= 0:
            raise self._timeout(fewest, deadline)
        reliable = [site for site in ready if self._benched[site] < step]
        return reliable if len(reliable) >= fewest else ready

    def strike(self, site: ConnectedSite, step: int) -> None:
        """Have a site sit out the rest of this step, and if it keeps failing some more."""
        if self._benched[site] < step:
            self._benched[site] = step + int(2 ** self._strikes[site]) - 1
            self._strikes[site] = min(_MOST_STRIKES, self._strikes[site] + 1)

    def pardon(self, site: ConnectedSite) -> None:
        """A site has answered in full."""
        self._strikes[site] = max(0, self._strikes[site] - _PARDON)

    def collect(
        self, asked: Sequence[ConnectedSite], fewest: int, deadline: Deadline, piece: int
    ) -> None:
        """Wait until all that were asked have sent this piece, or it is to be given up."""
        begun, paced = clock.now(), piece > 0

        def settled() -> bool:
            nonlocal paced
            missing = [site for site in asked if site.shares is None]
            # Unless one refused or lost its link, wait for as many as the sum needs.
            if all(site.busy and site.profile and not site.refusal for site in missing):
                if len(asked) - len(missing) < fewest:
                    return False
                if not paced:
                    self._pace, paced = clock.now() - begun, True
            return not any(self._awaited(site, deadline, asked=True) for site in missing)

        if not self.wait(settled, deadline):
            raise self._timeout(fewest, deadline)

    def _awaited(self, site: ConnectedSite, deadline: Deadline, asked: bool = False) -> bool:
        """Whether a site is at work, and not yet so slow that a step should go on without it.

        If it was `asked` for this sum, it gets as long as it usually takes, where that fits.
        """
        patience = max(_SLOW_SECONDS, _SLOW_FACTOR * max(self._pace, site.usual_latency))
        patience = min(patience, max(deadline.timeout / 3, LEEWAY * self._pace))
        if asked and site.usual_latency < deadline.timeout - self._reserve(deadline):
            patience = max(patience, LEEWAY * site.usual_latency)
        return site.busy and site.waited < patience and self._can_wait(deadline)

    def _returns(self, site: ConnectedSite, deadline: Deadline) -> bool:
        """Whether a site has only just lost its link. With it, nobody need compute again."""
        return site.profile is None and clock.now() < site.expected and self._can_wait(deadline)

    def _reserve(self, deadline: Deadline) -> float:
        """The time to leave for asking the others again."""
        return max(deadline.timeout / 4, LEEWAY * self._pace)

    def _can_wait(self, deadline: Deadline) -> bool:
        """If it is too late to ask the others again, waiting is all that can help."""
        return not self._pace < deadline.left <= self._reserve(deadline)

    def _timeout(self, fewest: int, deadline: Deadline) -> ClusterError:
        missing = "; ".join(str(site) for site in self.sites if not site.ready)
        return ClusterError(
            f"this needs {fewest} of the {len(self.sites)} sites, and too few answered within "
            f"timeout={deadline.timeout:g} s: {missing or 'their links kept breaking'}. The "
            "model is unchanged. Check that they run and can reach "
            f"{self._hub.roster.address}, or raise timeout."
        )
