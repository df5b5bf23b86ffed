"""What the sites have spent of their privacy budget, as far as the coordinator knows.

Sites enforce the budget. The coordinator keeps a ledger too, so that the ε which it reports does
not fall when it restarts while a site is away or has lost its own.
"""

from collections.abc import Sequence
from pathlib import Path

from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.net.roster import log
from torch_lcc.privacy.accounting import Accountant
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.privacy.ledger_file import FileLedger
from torch_lcc.protocol.agreement import LOSS, Agreement
from torch_lcc.rounds.monitor import Monitor


class Spending:
    """The study's privacy budget. Without a `path`, the coordinator's ledger is in memory."""

    def __init__(
        self,
        agreement: Agreement,
        accountant: Accountant,
        sites: Sequence[ConnectedSite],
        path: Path | None,
    ) -> None:
        self._accountant, self._sites, self._path = accountant, sites, path
        self._fewest, self._steps = agreement.fewest_sites(LOSS), accountant.dp.steps
        self.steps_left, self._epsilon = self._steps, 0.0
        self._released: set[str] = set()
        self._ledger = Ledger()
        try:
            self._ledger = FileLedger(path, agreement.fingerprint) if path else self._ledger
        except ValueError as error:
            self._lose_ledger(error)
        for site in sites:
            site.spent = site.answered = self._ledger.counts[site.name]

    @property
    def epsilon(self) -> float:
        spent = min(self._ledger.spent, self._steps)
        self._epsilon = max(self._epsilon, self._accountant.epsilon(spent))
        return self._epsilon

    def begin(self) -> None:
        """Take in what the sites said when they joined."""
        self.update()
        for site in self._sites:
            if site.profile is None or site.spent == 0 < self._ledger.spent:
                log.warning(
                    "federation.epsilon may be too low, since site %s %s",
                    site.name,
                    "counts no earlier answers, and may have lost its ledger"
                    if site.profile
                    else "has not said how much of the privacy budget it has spent",
                )

    def update(self) -> None:
        """Take in the requests of a call."""
        spent = sorted(site.spent for site in self._sites)
        self.steps_left = max(0, min(self.steps_left, self._steps - spent[self._fewest - 1]))
        counts = {"": spent[-1], **{site.name: site.answered for site in self._sites}}
        try:
            self._ledger.update(counts)
        except ValueError as error:
            self._lose_ledger(error)
            self._ledger.update(counts)

    def note_release(self, what: str) -> None:
        """Warn, once for each, of an exact result."""
        if what not in self._released:
            self._released.add(what)
            log.warning(
                "the sites were asked for %s outside the privacy budget. It has no noise, and "
                "federation.epsilon does not cover it.",
                what,
            )

    def log(self, monitor: Monitor, step: int, last: bool = False) -> None:
        spent = min(self._ledger.spent, self._steps)
        monitor.epsilon(step, spent, self._steps, lambda: self.epsilon, last)

    def _lose_ledger(self, error: ValueError) -> None:
        log.warning(
            "the coordinator counts in memory, because %s (%s). After a restart, "
            "federation.epsilon may be too low if a site has lost its own ledger.",
            error,
            self._path,
        )
        counts, self._ledger = self._ledger.counts, Ledger()
        self._ledger.update(counts)
