"""A masked test of whether two parties' values are equal, by Diffie-Hellman on P-256.

This is the private matching of Meadows, and of Huberman, Franklin and Hogg. Each party hashes its
value to a point and shows a secret multiple of that. Each multiplies the other's by its own secret,
and they arrive at one point just if the values are equal. What is shown lets nobody check guesses.
A party that deviates can try one guess for each tag that it is given.
"""

import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from cryptography.hazmat.primitives.asymmetric import ec
from numpy.typing import NDArray

from torch_lcc.protocol.agreement import MAX_SITES
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.text import listed, typed

SETTINGS, TAG_BITS = "settings", 30
_CURVE = ec.SECP256R1()


class Masked:
    """A value under a random `secret` of 32 bytes. `shown` is for the other party, in hex."""

    def __init__(self, value: str, secret: bytes) -> None:
        self._key = ec.derive_private_key(1 + int.from_bytes(secret[:31], "big"), _CURVE)
        for attempt in itertools.count():  # Half of all numbers are some point's x.
            try:
                x = hashlib.sha256(f"torch_lcc equality 1 {attempt} {value}".encode()).digest()
                self.shown = self._times(x).hex()
                return
            except ValueError:
                continue

    def tag(self, shown: str) -> int:
        """The other party's tag too, if the values are equal. Raises `ValueError` for no point."""
        digest = hashlib.sha256(self._times(bytes.fromhex(shown))).digest()
        return int.from_bytes(digest, "big") % (1 << TAG_BITS)

    def _times(self, x: bytes) -> bytes:
        point = ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, b"\x02" + x)
        return self._key.exchange(ec.ECDH(), point)


class Chain(NamedTuple):
    """For the settings with these `names`, what each site and the asker have shown.

    In one sum, each site adds its tags for the next site and subtracts those for the one before, so
    a link gives zero if both ends agree. A second row has each site's tags for the asker.
    """

    names: Sequence[str]
    sites: Mapping[str, Sequence[str]]
    asker: Sequence[str]

    @classmethod
    def parse(cls, details: Sequence[object]) -> "Chain":
        """Raises only `ValueError`, whatever the objects."""
        names, sites, asker = details
        shown = {site: listed(own, str) for site, own in typed(sites, dict).items()}
        chain = cls(listed(names, str), shown, listed(asker, str))
        if len(set(chain.names)) < len(chain.names) or not chain.names or len(shown) > MAX_SITES:
            raise ValueError("its comparison is malformed")
        return chain

    @property
    def segment(self) -> Segment:
        return Segment(SETTINGS, (len(self.sites), 2, len(self.names)), None, width=TAG_BITS)

    def tags(self, site: str, own: Mapping[str, Masked]) -> NDArray[np.int64]:
        """A site's part of the sum. Raises `ValueError` if it cannot make that."""
        if not own.keys() >= set(self.names):
            raise ValueError("it compares a setting that this site does not have")
        tags, shown = np.zeros(self.segment.shape, np.int64), list(self.sites.values())

        def of(points: Sequence[str]) -> list[int]:
            return [own[name].tag(x) for name, x in zip(self.names, points, strict=True)]

        if site in self.sites:
            place = list(self.sites).index(site)
            tags[place, 1] = of(self.asker) if self.asker else 0
            if place + 1 < len(shown):
                tags[place, 0] += of(shown[place + 1])
            if place:
                tags[place - 1, 0] -= of(shown[place - 1])
        return tags

    def differences(
        self, total: NDArray[np.int64], present: Collection[str]
    ) -> Iterator[tuple[str, str, str]]:
        """Each setting in which two neighbours that were `present` differ, with their names."""
        for place, pair in enumerate(itertools.pairwise(self.sites)):
            for index in (
                np.flatnonzero(total[place, 0]).tolist() if set(pair) <= set(present) else ()
            ):
                yield self.names[index], *pair
