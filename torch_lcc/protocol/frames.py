"""Frames: the messages inside a TLS stream.

A frame is a header, a JSON object and a payload of bytes. The header and the first exchange never
change, so that any two versions can name each other.
"""

import enum
import hashlib
import json
import struct
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_lcc.field import native

_HEADER = struct.Struct("<BQIQ")
HEADER_BYTES = _HEADER.size
# What the listener reads from another party. A result must have exactly the size asked for.
MAX_NOTE_BYTES = 4096
# What a worker reads from the listener.
MAX_META_BYTES = 64 << 20  # Twice the largest program.
MAX_PAYLOAD_BYTES = 1 << 35
_SKIP_BYTES = 1 << 16


class Kind(enum.IntEnum):
    """What a frame is, who sends it and what it holds. The listener is owner or coordinator."""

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


class Header(NamedTuple):
    """The first 21 bytes of a frame. An answer repeats its request's `sequence`."""

    kind: int
    sequence: int
    meta_bytes: int
    payload_bytes: int

    def pack(self) -> bytes:
        return _HEADER.pack(*self)

    @classmethod
    def unpack(cls, data: bytearray) -> "Header":
        return cls(*_HEADER.unpack(data))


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
    kind: int, meta: bytes = b"", payload: Sequence[Tensor] = (), sequence: int = 0
) -> list[memoryview]:
    """The buffers of one frame. Contiguous tensors are not copied."""
    views = [view_of(tensor.cpu().contiguous()) for tensor in payload if tensor.numel()]
    header = Header(kind, sequence, len(meta), sum(map(len, views)))
    return [memoryview(header.pack() + meta), *views]


def note(kind: int, sequence: int = 0, **meta: object) -> list[memoryview]:
    """A frame with no payload."""
    return frame(kind, encode_meta(meta), sequence=sequence)


def read_header() -> Generator[memoryview, None, Header]:
    """Read a header, in a stream's reader. The caller checks the sizes before it reads on."""
    raw = bytearray(HEADER_BYTES)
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


def view_of(tensor: Tensor) -> memoryview:
    """A contiguous CPU tensor's own bytes."""
    return tensor.numpy().data.cast("B") if tensor.numel() else memoryview(bytearray())


def allocate(size: int) -> Tensor:
    """Room for a payload of `size` bytes."""
    if size % 2 or size > MAX_PAYLOAD_BYTES:
        raise ValueError(f"a payload must be an even size up to {MAX_PAYLOAD_BYTES}, got {size}")
    return native.residues(size // 2)
