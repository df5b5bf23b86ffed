"""The ledger: counts of the requests that sites have answered, where those are limited."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class Ledger:
    """Counts of answered requests, in memory.

    Each count has a name. The one with an empty name is of answers under differential privacy.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    @property
    def spent(self) -> int:
        return self.counts[""]

    def spend(self, most: int, name: str = "") -> bool:
        """Count one more, unless that would pass `most`. Returns whether it did."""
        with self._open():
            left = self.counts[name] < most
            self.counts[name] += left
        return left

    def update(self, counts: Mapping[str, int]) -> None:
        """Raise these counts to at least these values. With none, it only checks the file."""
        with self._open():
            self.counts |= Counter(counts)

    @contextmanager
    def _open(self) -> Iterator[None]:
        yield
