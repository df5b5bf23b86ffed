"""A peer's connection to the relay, on a thread of its own. All that leaves a site passes here.

The thread keeps the latest of each thing that the relay says, and no reply that was not asked for,
so a relay cannot make it hoard.
"""

import contextlib
import math
import os
import selectors
import socket
import threading
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, Literal, NoReturn

from torch import Tensor

from torch_lcc.net import sockets
from torch_lcc.net.bell import Bell
from torch_lcc.net.dialer import Destination, Dialer
from torch_lcc.net.endpoint import Endpoint
from torch_lcc.net.stream import Reader
from torch_lcc.net.tls import context_in_study
from torch_lcc.peer.attempt import Attempt
from torch_lcc.protocol import frames, relayed
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.relayed import NOTE_BYTES, OPEN_PIECES, Epoch, Post, Progress
from torch_lcc.protocol.text import quote, typed

StartedBy = Literal["torchrun", "hand"]
_LEAVING_SECONDS = 2


class Dialling:
    """A thread that keeps one party connected to the relay.

    `connect` makes the party's end of a connection, which must wake when `bell` can be read. The
    thread does nothing unless `awake` is set.
    """

    def __init__(
        self,
        member: Membership,
        connect: Callable[[socket.socket], Endpoint],
        started_by: StartedBy,
        tell: Callable[[str], object],
        awake: threading.Event,
    ) -> None:
        self.bell, self._ringer = map(sockets.withhold, socket.socketpair())
        for end in (self.bell, self._ringer):
            end.setblocking(False)
        self._stop, self._awake = threading.Event(), awake
        address, direct = member.agreement.address, started_by != "hand"
        destination = Destination(
            member.title, "relay", address, math.inf, started_by, direct=direct
        )
        self.dialer = Dialer(
            destination, lambda sock: connect(sockets.withhold(sock)), self._stopping, tell
        )
        self.thread = threading.Thread(target=self._run, name="torch_lcc peer", daemon=True)
        # An interrupt inside `Thread.is_alive` can make that false for good.
        self.ended = False

    def _run(self) -> None:
        try:
            self.dialer.run()
        finally:
            self.ended = True

    def while_awake(self, reader: Reader) -> Reader:
        for buffer in reader:
            yield buffer
            self._awake.wait()

    def _stopping(self) -> bool:
        return self._awake.wait() and self._stop.is_set()

    def ring(self) -> None:
        with contextlib.suppress(OSError):
            self._ringer.send(b"!")

    def close(self) -> None:
        self._stop.set()
        self.ring()
        self.thread.join(_LEAVING_SECONDS)
        if self.ended:
            self.bell.close()
            self._ringer.close()


class Line:
    """What the relay has said, and what is to go to it. `changed` is rung on any news.

    `epoch` is None while there is no link, or some party is awaited. `notes` are by site.
    The link's thread calls `on_turn` a few times a second.
    """

    def __init__(
        self, member: Membership, started_by: StartedBy, tell: Callable[[str], object]
    ) -> None:
        self.member, self.changed = member, Bell()
        self.process = os.urandom(relayed.PEER_NONCE_BYTES // 2)
        self.connected = self.stale = False
        self.epoch: Epoch | None = None
        self.progress: Progress | None = None
        self.notes: dict[int, bytes] = {}
        self.own_note: bytes | None = None
        # By a piece's number modulo `OPEN_PIECES`: its frame, and its attempt with a sequence.
        self.outbox: dict[int, tuple[Epoch, list[memoryview]]] = {}
        self.awaited: dict[int, tuple[int, Attempt]] = {}
        # The most payload, and JSON, that any of this site's requests has had a worker read.
        self.largest, self.longest = 0, frames.MAX_NOTE_BYTES
        self.on_turn: Callable[[], object] = bool
        self.awake = threading.Event()
        self.awake.set()
        self._sequence = 0
        self.dialling = Dialling(member, partial(PeerLink, line=self), started_by, tell, self.awake)
        self.dialling.thread.start()

    @property
    def ended(self) -> str:
        """Why the site dials no more, if it does not."""
        if not self.dialling.ended:
            return ""
        said = self.dialling.dialer.said
        return said if said.startswith(("stopped", "could not")) else "was sent away by the relay"

    def post(self, attempt: Attempt, post: Post, payload: Tensor) -> None:
        """Send shares, unless their epoch is over by then."""
        slot, self._sequence = post.number % OPEN_PIECES, self._sequence + 1
        share = max(*post.sizes, attempt.reply_bytes)
        self.largest = max(self.largest, share * len(attempt.request.sites))
        self.longest = max(self.longest, len(post.request))
        self.awaited[slot] = self._sequence, attempt
        meta = frames.encode_meta(post._asdict())
        self.outbox[slot] = (
            attempt.epoch,
            frames.frame(Kind.SHARES, meta, [payload], self._sequence),
        )
        self.dialling.ring()

    @contextlib.contextmanager
    def asleep(self) -> Iterator[None]:
        """In the block, neither the site nor its worker reads or answers anything.

        How fast they did would show the relay whether the site still computes. Heartbeats go on.
        """
        try:
            self.awake.clear()
            yield
        finally:
            self.awake.set()

    def forget(self, number: int) -> None:
        """That piece's other replies are no longer needed."""
        self.awaited.pop(number % OPEN_PIECES, None)

    def hang_up(self) -> None:
        """Break the link, so that a new epoch begins."""
        self.stale = True
        self.dialling.ring()

    def leave_note(self, sealed: bytes) -> None:
        """It is sent on this link and every later one."""
        self.own_note = sealed
        self.dialling.ring()


class PeerLink(Endpoint):
    """A peer's end of one connection."""

    _max_meta_bytes = relayed.MAX_META_BYTES

    def __init__(self, sock: socket.socket, line: Line) -> None:
        self._line, self._member, self._serial, self._noted = line, line.member, -1, False
        super().__init__(sock, context_in_study(line.member))
        self._nonce = (line.process + os.urandom(len(line.process))).hex()
        self._selector.register(line.dialling.bell, selectors.EVENT_READ)

    def serve(self, *args: Any, **hello: Any) -> None:
        try:
            super().serve(*args, **hello)
        finally:
            self._line.connected, self._line.epoch, self._line.progress = False, None, None
            self._line.changed.ring()

    def _hello(self) -> dict[str, object]:
        return {"agreement": self._member.agreement.fingerprint, "nonce": self._nonce}

    def _configure(self, settings: dict[str, Any]) -> None:
        if refusal := self._member.disagreement(settings.get("agreement")):
            self._leave(refusal)
        self._line.connected = True

    def _read(self) -> Reader:
        return self._line.dialling.while_awake(super()._read())

    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor | None]:
        attempt, size = self._attempt(header), header.payload_bytes
        if header.kind == Kind.REPLY and attempt is None:
            yield from frames.skip(size)
            return None
        wanted = attempt.reply_bytes if attempt else NOTE_BYTES * (header.kind == Kind.NOTE)
        if size != wanted and not (attempt and size == 0):
            raise ValueError(f"it sent {size} bytes in a frame of kind {header.kind}")
        payload = frames.allocate(size)
        yield frames.view_of(payload)
        return payload

    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        line, agreement = self._line, self._member.agreement
        if header.kind == Kind.EPOCH:
            line.epoch = self._fresh(Epoch.parse(meta, agreement))
        elif header.kind == Kind.STATUS:
            line.progress = Progress.parse(meta, agreement)
        elif header.kind == Kind.NOTE and payload is not None:
            if not 0 <= (site := typed(meta.get("site"), int)) < len(agreement.sites):
                raise ValueError("it has a note from a site that the agreement does not have")
            line.notes[site] = bytes(frames.view_of(payload))
        elif header.kind != Kind.REPLY:
            raise ValueError(f"a peer takes no frame of kind {header.kind}")
        elif (attempt := self._attempt(header)) and payload is not None:
            rank, keys = typed(meta.get("worker"), int), attempt.epoch.keys
            if not 0 < rank <= len(keys) or keys[rank - 1] is None:
                raise ValueError("it has a reply from a worker that got no share")
            attempt.arrived.setdefault(rank, payload if len(payload) else quote(meta.get("reason")))
        line.changed.ring()

    def _fresh(self, epoch: Epoch) -> Epoch:
        """No epoch may come twice, so that no request does."""
        if epoch.nonces[self._member.site_index] != self._nonce or epoch.serial <= self._serial:
            raise ValueError("it replays an epoch")
        self._serial = epoch.serial
        return epoch

    def _attempt(self, header: Header) -> Attempt | None:
        awaited = dict(list(self._line.awaited.values()))
        return awaited.get(header.sequence) if header.kind == Kind.REPLY else None

    def _exchange(self, timeout: float) -> None:
        super()._exchange(timeout)
        with contextlib.suppress(BlockingIOError):
            self._line.dialling.bell.recv(4096)
        if self._line.stale:
            self._line.stale = False
            raise ConnectionAbortedError("an interrupted sum starts again")
        self._line.on_turn()

    @property
    def _has_work(self) -> bool:
        return bool(self._line.outbox or (self._line.own_note and not self._noted))

    def _answer_pending(self) -> None:
        line = self._line
        while line.outbox:
            epoch, frame = line.outbox.pop(next(iter(line.outbox.copy())))
            if epoch is line.epoch:
                self._stream.write(frame)
        if line.own_note and not self._noted:
            self._noted, header = True, Header(Kind.NOTE, 0, 0, NOTE_BYTES)
            self._stream.write([memoryview(header.pack() + line.own_note)])

    def _leave(self, reason: str) -> NoReturn:
        """Its note says why a site leaves, and to the sites alone."""
        if self.welcomed:
            self._line.outbox.clear()
            self._answer_pending()
        super()._leave("" if self.welcomed else reason)
