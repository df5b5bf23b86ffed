"""Which sites take part in a sum, and how long to wait for the others."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from torch_lcc import clock
from torch_lcc.errors import BudgetError, ClusterError, SiteError
from torch_lcc.federation.coordinator.seats import Seat
from torch_lcc.net.hub import Hub
from torch_lcc.protocol.agreement import Agreement

_TICK = 0.02
# A site that a step could do without is slow once it takes this long, and this many times as long
# as the others need and as it usually does.
_SLOW_SECONDS, _SLOW_FACTOR = 1.5, 4
# A site that keeps wasting the others' privacy budget sits out twice as many steps each time, up to
# 2 to this power. Ten answers make up for one waste.
_MOST_STRIKES, _PARDON = 5, 0.1


class Deadline(NamedTuple):
    timeout: float
    at: float

    @classmethod
    def after(cls, timeout: float) -> Deadline:
        return cls(timeout, clock.now() + timeout)

    @property
    def left(self) -> float:
        return self.at - clock.now()


class Attendance:
    def __init__(self, hub: Hub, agreement: Agreement) -> None:
        self._hub, self._bell = hub, threading.Event()
        self.seats = [
            Seat(hub, index, agreement.site_rank(index), self._bell)
            for index in range(len(agreement.sites))
        ]
        # How long the fewest sites that a sum needs took last time.
        self._pace = 0.0
        # How often each site has cost a request, and the last step that it sits out for that.
        self._strikes, self._benched = dict.fromkeys(self.seats, 0.0), dict.fromkeys(self.seats, 0)

    def wait(self, condition: Callable[[], bool], deadline: Deadline) -> bool:
        """Keep the seats up to date until the condition holds. Returns whether it did in time."""
        while True:
            self._bell.clear()
            for seat in self.seats:
                seat.poll()
            if not self._hub.running:
                raise ClusterError("the federation is closed; use it inside its `with` block")
            if (met := condition()) or deadline.left <= 0:
                return met
            self._bell.wait(min(_TICK, max(0, deadline.left)))

    def choose(
        self,
        fewest: int,
        deadline: Deadline,
        budget: float = math.inf,
        free: Collection[int] = (),
        step: float = math.inf,
    ) -> list[Seat]:
        """Every site that can be asked, once those that are only a little behind have caught up.

        Those that have spent the `budget` cannot, unless they can repeat an answer for `free`.
        Those that sit out this `step` are asked only if the others are too few.
        """

        def able() -> list[Seat]:
            seats = [seat for seat in self.seats if seat.spent < budget or seat.index in free]
            if len(seats) < fewest:
                spent = ", ".join(seat.name for seat in self.seats if seat not in seats)
                raise BudgetError(
                    f"the privacy budget is spent: {spent} answered all {budget} requests that the "
                    "agreement allows, retries included. The model is unchanged, and is yours to "
                    "keep. Stop when federation.steps_left is 0."
                )
            troubled = [seat for seat in seats if seat.trouble and not seat.busy]
            if len(seats) - len(troubled) < fewest:
                raise SiteError(f"{troubled[0]}. The model is unchanged.")
            return seats

        def settled() -> bool:
            enough = sum(seat.ready for seat in able()) >= fewest
            return enough and not any(self._awaited(seat, deadline) for seat in able())

        for seat in self.seats:
            if seat.trouble:
                seat.check()
        self.wait(settled, deadline)
        ready = [seat for seat in able() if seat.ready]
        if len(ready) < fewest or deadline.left <= 0:
            raise self._timeout(fewest, deadline)
        reliable = [seat for seat in ready if self._benched[seat] < step]
        return reliable if len(reliable) >= fewest else ready

    def judge(self, asked: Sequence[Seat], step: int) -> None:
        """After a request that cost privacy budget, bench the sites that did not answer it."""
        for seat in asked:
            if seat.shares is None:
                self._benched[seat] = step + int(2 ** self._strikes[seat]) - 1
                self._strikes[seat] = min(_MOST_STRIKES, self._strikes[seat] + 1)
            else:
                self._strikes[seat] = max(0, self._strikes[seat] - _PARDON)

    def collect(self, asked: Sequence[Seat], fewest: int, deadline: Deadline) -> None:
        """Wait until all that were asked have answered, or the request is to be given up."""
        begun, paced = clock.now(), False

        def settled() -> bool:
            nonlocal paced
            missing = [seat for seat in asked if seat.shares is None]
            # Unless one refused or lost its link, wait for as many as the sum needs.
            if all(seat.busy and seat.profile and not seat.refusal for seat in missing):
                if len(asked) - len(missing) < fewest:
                    return False
                if not paced:
                    self._pace, paced = clock.now() - begun, True
            return not any(self._awaited(seat, deadline) for seat in missing)

        if not self.wait(settled, deadline):
            raise self._timeout(fewest, deadline)

    def _awaited(self, seat: Seat, deadline: Deadline) -> bool:
        """Whether a site is at work, and not yet so slow that a step should go on without it."""
        if not seat.busy:
            return False
        patience = max(_SLOW_SECONDS, _SLOW_FACTOR * max(self._pace, seat.usual_latency))
        # Enough of the timeout must remain to ask the others again.
        return seat.waited < min(patience, max(deadline.timeout / 3, 1.5 * self._pace))

    def _timeout(self, fewest: int, deadline: Deadline) -> ClusterError:
        missing = "; ".join(str(seat) for seat in self.seats if not seat.ready)
        return ClusterError(
            f"this needs {fewest} of the {len(self.seats)} sites, and too few answered within "
            f"timeout={deadline.timeout:g} s: {missing or 'their links kept breaking'}. The "
            "model is unchanged. Check that they run and can reach "
            f"{self._hub.roster.address}, or raise timeout."
        )
