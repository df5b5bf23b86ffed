"""What peers and their relay say to each other in the clear. It holds no value and no secret.

Each `parse` raises only `ValueError`, whatever the object.
"""

import re
from typing import Any, NamedTuple

from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.frames import WINDOW
from torch_lcc.protocol.text import listed, optionals, typed

# A peer's nonce. The first half lasts as long as the `Peer`, and the second is new for each link.
PEER_NONCE_BYTES = 32
MAX_META_BYTES, NOTE_BYTES = 2 << 20, 1 << 16
# A sealed share or reply of any piece fits in this.
MAX_PIECE_BYTES = 4 << 20
# What a worker's reply starts with for each site: a salt, a key and a tag.
SLIP_BYTES = 64
# A site can be a window of pieces ahead of another, so it may have two windows under way.
OPEN_PIECES = 2 * WINDOW


class Epoch(NamedTuple):
    """Who is there: each site's nonce, and each worker's link key if it is connected.

    The relay's `serial` rises with each epoch. Every sum that is under way is shared anew in it.
    """

    serial: int
    nonces: tuple[str, ...]
    keys: tuple[str | None, ...]

    @classmethod
    def parse(cls, meta: dict[str, Any], agreement: Agreement) -> "Epoch":
        nonces, keys = listed(meta.get("nonces"), str), optionals(meta.get("keys"), str)
        if (len(nonces), len(keys)) != (len(agreement.sites), len(agreement.workers)):
            raise ValueError("an epoch must list every site and every worker")
        if not all(re.fullmatch(f"[0-9a-f]{{{2 * PEER_NONCE_BYTES}}}", x) for x in nonces):
            raise ValueError("an epoch's nonce is not one")
        return cls(_count(meta.get("serial")), nonces, keys)

    @property
    def processes(self) -> tuple[str, ...]:
        """For each site, a name that changes only when it starts again."""
        return tuple(nonce[:PEER_NONCE_BYTES] for nonce in self.nonces)


class Post(NamedTuple):
    """What goes with a site's shares for one `piece` of a sum. All sites must say the same.

    `number` counts the pieces of all sums. `request` is the workers' JSON, and `sizes` has the
    bytes of each worker's sealed share.
    """

    serial: int
    number: int
    piece: int
    request: str
    sizes: tuple[int, ...]
    reply_bytes: int

    @classmethod
    def parse(cls, meta: dict[str, Any], agreement: Agreement) -> "Post":
        sizes = tuple(map(_count, typed(meta.get("sizes"), list)))
        reply_bytes, request = _count(meta.get("reply_bytes")), typed(meta.get("request"), str)
        if len(sizes) != len(agreement.workers) or any(x % 2 for x in (*sizes, reply_bytes)):
            raise ValueError("shares must have an even size for every worker")
        if max(*sizes, reply_bytes) > MAX_PIECE_BYTES or not request.isascii():
            raise ValueError(f"a request must be ASCII, and for at most {MAX_PIECE_BYTES} bytes")
        serial, number, piece = (_count(meta.get(x)) for x in ("serial", "number", "piece"))
        return cls(serial, number, piece, request, sizes, reply_bytes)


class Progress(NamedTuple):
    """Whom the next piece waits for, in the epoch `serial`. Peers use it to redo one, or to stop.

    `numbers` has for each site the lowest number for which the relay holds its shares, and `differ`
    says that their requests are not alike. `away` says why a worker or, after those, a site is not
    connected. `refused` has the ranks that were turned away, and `latency` each worker's in µs.
    """

    serial: int
    numbers: tuple[int | None, ...]
    differ: bool
    away: tuple[str | None, ...]
    refused: tuple[int, ...]
    latency: tuple[int, ...]

    @classmethod
    def parse(cls, meta: dict[str, Any], agreement: Agreement) -> "Progress":
        numbers, away = optionals(meta.get("numbers"), int), optionals(meta.get("away"), str)
        refused = listed(meta.get("refused"), int)
        latency = tuple(map(_count, typed(meta.get("latency"), list)))
        sites, workers = len(agreement.sites), len(agreement.workers)
        if (len(numbers), len(latency), len(away)) != (sites, workers, sites + workers):
            raise ValueError("a status must list every site and every worker")
        if not all(0 < rank <= len(away) for rank in refused):
            raise ValueError("a status names a party that the agreement does not have")
        serial, differ = _count(meta.get("serial")), typed(meta.get("differ"), bool)
        return cls(serial, numbers, differ, away, refused, latency)


def _count(value: object) -> int:
    if not 0 <= (count := typed(value, int)) < 1 << 63:
        raise ValueError("a count is out of range")
    return count
