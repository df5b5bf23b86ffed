"""What peers know in common and the relay does not: their secret, and every sum so far.

Each site derives every request for itself, and binds its shares to it. A request names all earlier
sums, so workers answer no more once two sites have decoded different ones.
"""

import hashlib
import hmac
import json
from collections.abc import Iterable
from typing import NamedTuple

from torch_lcc.field.packed import words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.layout import NARROW, WIDE, Layout
from torch_lcc.protocol.relayed import NOTE_BYTES, Epoch
from torch_lcc.protocol.request import SumRequest, requests_for
from torch_lcc.protocol.text import listed, typed

_NUMBERS = {None: "integers", NARROW: "float32 or less", WIDE: "float64"}
_MOST_WORDS, _ROOM = 200, NOTE_BYTES - sealing.ENCRYPTION_BYTES


class Call(NamedTuple):
    """What a site's script asks for. The relay sees its `kind`, and only the sites its `words`."""

    kind: str
    words: str


class Subject(NamedTuple):
    """What is summed under one `number`, in whichever epoch. `digest` is keyed by the secret."""

    number: int
    call: Call
    layout: Layout
    digest: bytes

    @property
    def tensors(self) -> list[str]:
        return [
            f"{x.name or 'a value'} of shape {x.shape}"
            + ("" if x.optional else f" in {_NUMBERS[x.span]}")
            + f" with bits={x.bits}" * bool(x.bits)
            for x in self.layout.segments
        ]

    def requests(self, agreement: Agreement, epoch: Epoch) -> list[SumRequest]:
        """One for each piece."""
        sites = tuple(range(len(agreement.sites)))
        parties = agreement.fingerprint, self.call.kind, sites, epoch.nonces, epoch.keys
        commitment = hmac.digest(self.digest, str(epoch.serial).encode(), "sha256").hex()
        return requests_for(parties, self.layout, agreement.plan.privacy, commitment, self.number)


class Note(NamedTuple):
    """A site's last words: that it is "done", has "stopped", or made a call that "differs".

    `words` say why it stopped, or what its call was, with the `tensors` and `history` of that.
    """

    state: str
    words: str = ""
    tensors: tuple[str, ...] = ()
    history: str = ""


class History:
    """The running digest of all decoded sums. After sum 0, which is random, it is the secret."""

    def __init__(self) -> None:
        self.number, self.digest, self.secret = 0, b"", b""

    def subject(self, call: Call, layout: Layout) -> Subject:
        """The next sum. Without the secret, the relay could guess small sums from its digest."""
        segments = [(x.name, x.shape, x.code_size, x.width, x.bits) for x in layout.segments]
        text = json.dumps([call, segments, layout.exponents, self.digest.hex()]).encode()
        return Subject(self.number, call, layout, hmac.digest(self.secret, text, "sha256"))

    def extend(self, results: Iterable[bytes]) -> None:
        """Take in the `fingerprint` of each piece of the next sum."""
        digest = hashlib.sha256(self.digest + b"".join(results)).digest()
        self.number, self.digest, self.secret = self.number + 1, digest, self.secret or digest

    def key(self, purpose: str) -> bytes:
        """A key that all sites share, and nobody else has."""
        return hmac.digest(self.secret, f"torch_lcc key 1\0{purpose}".encode(), "sha256")

    def seal(self, site: int, note: Note) -> bytes:
        """A note, padded to one size, which only the sites of this run can open."""
        tensors, words = [x[:_MOST_WORDS] for x in note.tensors], note.words[: 5 * _MOST_WORDS]
        while (
            len(text := frames.encode_meta({**note._asdict(), "words": words, "tensors": tensors}))
            > _ROOM
        ):
            del tensors[len(tensors) // 2 :]
        sealed, plain = memoryview(bytearray(NOTE_BYTES)), memoryview(text.ljust(_ROOM))
        sealing.encrypt(self.key("notes"), "note", str(site).encode(), plain, sealed)
        return bytes(sealed)

    def open(self, site: int, sealed: bytes) -> Note | None:
        """That site's note; None if it is from another run, or forged."""
        plain = bytearray(_ROOM)
        try:
            digest = str(site).encode()
            sealing.decrypt(
                self.key("notes"), "note", digest, memoryview(sealed), memoryview(plain)
            )
            fields = frames.decode_meta(plain)
            state, words, history = (
                typed(fields.get(x), str) for x in ("state", "words", "history")
            )
            return Note(state, words, listed(fields.get("tensors"), str), history)
        except ValueError:
            return None


def fingerprint(total: FieldTensor) -> bytes:
    """The digest of a decoded piece."""
    return hashlib.sha256(frames.view_of(words_of(total))).digest()
