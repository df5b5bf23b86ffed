"""How often each site's rows have trained the model, and the warning when they have stopped."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torch_lcc import clock
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.net.roster import log

# A site is warned of once it has missed so many steps in a row, in a time that then doubles.
_STEPS, _SECONDS = 3, 20
# At the end, the figures are a warning if some site took part in less than this of the steps.
_MOST = 0.9


@dataclass
class _Record:
    """One site's steps: how many it has `taken`, and how many `missed` in a row `since` when."""

    taken: int = 0
    missed: int = 0
    since: float = 0
    # How long it had been missing at the last warning.
    warned: float = 0


class Participation:
    """Counts the training steps of one run of the coordinator."""

    def __init__(self, sites: Sequence[ConnectedSite]) -> None:
        self._steps, self._records = 0, {site: _Record() for site in sites}

    @property
    def fractions(self) -> dict[str, float]:
        return {site.name: x.taken / max(1, self._steps) for site, x in self._records.items()}

    def count(self, present: Collection[str]) -> None:
        """A step has trained on the rows of these sites."""
        self._steps, now = self._steps + 1, clock.now()
        for site, record in self._records.items():
            if site.name in present:
                if record.warned:
                    log.warning(
                        "site %s takes part again, after %d steps", site.name, record.missed
                    )
                self._records[site] = _Record(record.taken + 1)
                continue
            record.since, record.missed = record.since or now, record.missed + 1
            if record.missed >= _STEPS and now - record.since > max(_SECONDS, 2 * record.warned):
                record.warned = now - record.since
                log.warning(
                    "the model has not trained on site %s's rows for %d steps and %.0f s: %s. %s",
                    site.name,
                    record.missed,
                    record.warned,
                    _why(site),
                    str(self),
                )

    def report(self) -> None:
        """Log the figures, at the end."""
        if self._steps:
            level = logging.WARNING if min(self.fractions.values()) < _MOST else logging.INFO
            log.log(level, "the study ends. %s", str(self))

    def __str__(self) -> str:
        counts = ", ".join(f"{site.name} in {x.taken:,}" for site, x in self._records.items())
        return f"Of {self._steps:,} training steps, the sites took part: {counts}."


def _why(site: ConnectedSite) -> str:
    if site.ready:
        return "it keeps missing requests, by being late or losing its link"
    return f"{site}{'. If it is only slow, raise timeout' * site.busy}"
