"""Frames: the messages inside a TLS stream.

A frame is a header, a JSON object and a payload of bytes. The header and the first exchange never
change, so that any two versions can name each other.
"""

from __future__ import annotations

import enum
import hashlib
import json
import struct
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

    # The relay, which never loads torch, has plain bytes where other parties have tensors.
    Payload = Tensor | memoryview

_HEADER = struct.Struct("<BQIQ")
HEADER_BYTES = _HEADER.size
# What the listener reads from another party. A result must have exactly the size asked for.
MAX_NOTE_BYTES = 4096
# What a worker reads from the listener.
MAX_META_BYTES = 64 << 20  # Twice the largest program.
MAX_PAYLOAD_BYTES = 1 << 35
_SKIP_BYTES = 1 << 16
# The size of a site's nonce, and how many pieces of a sum can be under way at once.
NONCE_BYTES, WINDOW = 16, 4


class Kind(enum.IntEnum):
    """What a frame is, who sends it and what it holds. The listener is whoever has the port."""

    HELLO = 1  # worker or site: its version, and a digest of its ticket if it has one
    WELCOME = 2  # listener: settings, a ticket, and the shares to go on keeping
    BYE = 3  # either: why the link ends
    STORE = 4  # owner: a share, or a piece of one, to keep
    FREE = 5  # owner: shares to drop
    RUN = 6  # owner: a request
    RESULT = 7  # worker or site: the answer to a request
    MISSING = 8  # worker: which shares of the request are not here
    FAILED = 9  # worker or site: why the request could not run
    KEPT = 10  # worker: the receipt for a STORE
    FULL = 11  # worker: in place of that receipt, if it has no memory for the share
    SUM = 12  # coordinator to worker: the sites' sealed shares, to be added
    PROFILE = 13  # coordinator to site: describe the model and the schema
    ASK = 14  # coordinator to site: contribute to a sum
    EPOCH = 15  # relay to peer: who is there
    SHARES = 16  # peer: its sealed shares for one piece of a sum
    REPLY = 17  # relay to peer: one worker's sealed reply, or why it has none
    STATUS = 18  # relay to peer: whom the next sum waits for
    NOTE = 19  # peer, and relay to peer: a site's last words, sealed to the other sites
    PIECE = 20  # coordinator to site: send the next piece of that sum
    BEAT = 21  # either: a heartbeat, which is a header and nothing else


class Header(NamedTuple):
    """The first 21 bytes of a frame. An answer repeats its request's `sequence`."""

    kind: int
    sequence: int
    meta_bytes: int
    payload_bytes: int

    def pack(self) -> bytes:
        return _HEADER.pack(*self)

    @classmethod
    def unpack(cls, data: bytearray) -> Header:
        return cls(*_HEADER.unpack(data))


HEARTBEAT = Header(Kind.BEAT, 0, 0, 0).pack()


def encode_meta(meta: dict[str, Any]) -> bytes:
    """A frame's JSON object as bytes."""
    return json.dumps(meta, separators=(",", ":")).encode()


def decode_meta(data: bytes | bytearray) -> dict[str, Any]:
    """A frame's JSON object. Raises only `ValueError`, whatever the bytes."""
    try:
        meta = json.loads(data) if data else {}
    except RecursionError as error:
        raise ValueError("a frame nests too deeply") from error
    if not isinstance(meta, dict):
        raise ValueError("a frame must carry a JSON object")
    return meta


def frame(
    kind: int, meta: bytes = b"", payload: Sequence[Payload] = (), sequence: int = 0
) -> list[memoryview]:
    """The buffers of one frame. Contiguous tensors are not copied."""
    parts = (x if isinstance(x, memoryview) else x.cpu().contiguous() for x in payload if x.nbytes)
    views = list(map(view_of, parts))
    header = Header(kind, sequence, len(meta), sum(map(len, views)))
    return [memoryview(header.pack() + meta), *views]


def note(kind: int, sequence: int = 0, **meta: object) -> list[memoryview]:
    """A frame with no payload."""
    return frame(kind, encode_meta(meta), sequence=sequence)


def read_header() -> Generator[memoryview, None, Header]:
    """In a stream's reader, read past heartbeats to a header. The caller checks its sizes."""
    raw = bytearray(HEARTBEAT)
    while raw == HEARTBEAT:
        yield memoryview(raw)
    return Header.unpack(raw)


def read_meta(header: Header) -> Generator[memoryview, None, dict[str, Any]]:
    """As `read_header`, for the JSON object after it."""
    raw = bytearray(header.meta_bytes)
    yield memoryview(raw)
    return decode_meta(raw)


def skip(size: int) -> Generator[memoryview, None, None]:
    """As `read_header`, to pass over a payload without holding it."""
    scratch = memoryview(bytearray(min(size, _SKIP_BYTES)))
    for left in range(size, 0, -_SKIP_BYTES):
        yield scratch[:left]


def digest(ticket: str) -> str:
    """What a worker shows of its ticket: enough for the owner that issued it, and for no other."""
    return hashlib.sha256(ticket.encode(errors="replace")).hexdigest()


def view_of(tensor: Payload) -> memoryview:
    """A contiguous CPU tensor's own bytes."""
    if isinstance(tensor, memoryview):
        return tensor
    return tensor.numpy().data.cast("B") if tensor.numel() else memoryview(bytearray())


def allocate(size: int) -> Tensor:
    """Room for a payload of `size` bytes."""
    from torch_lcc.field import native

    if size % 2 or size > MAX_PAYLOAD_BYTES:
        raise ValueError(f"a payload must be an even size up to {MAX_PAYLOAD_BYTES}, got {size}")
    return native.room(size // 2)
