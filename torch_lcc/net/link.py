"""The listening side's end of one connection, and the mailboxes to which it delivers answers."""

from __future__ import annotations

import enum
import socket
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol

from torch_lcc import clock
from torch_lcc.net import tls
from torch_lcc.net.holdings import Holdings
from torch_lcc.net.stream import Reader, Stream
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.text import quote


class Question(Protocol):
    """What a link needs to know of any frame that asks for a reply of exactly `reply_bytes`.

    `stored` names the kept shares that it reads. One in the `background` displaces no other.
    """

    @property
    def kind(self) -> Kind: ...
    @property
    def meta(self) -> bytes: ...
    @property
    def reply_bytes(self) -> int: ...
    @property
    def stored(self) -> Mapping[int, int]: ...
    @property
    def background(self) -> bool: ...


@dataclass(frozen=True)
class Prompt:
    """A `Question` whose JSON is already written, and that reads no kept share."""

    kind: Kind
    meta: bytes
    reply_bytes: int
    stored: Mapping[int, int] = field(default_factory=dict)
    background: bool = True


class Outcome(enum.Enum):
    """What became of a request to one party."""

    REPLIED = "replied"
    MISSING = "lacks a share"
    FAILED = "failed"
    GONE = "is not connected"
    NO_ROOM = "sent more than there is memory for"
    READY = "can be asked again"


class Event(NamedTuple):
    """One party's answer to a request, or news of why there is none."""

    rank: int
    outcome: Outcome
    payload: Any = None  # Of a reply, in the room that the hub's `Memory` gave.
    reason: str = ""  # For a failure.


@dataclass(eq=False)
class Mailbox:
    """Where the answers to one request go, until the hub finishes it.

    `families` names the pieces of each stored input that has several.
    """

    request: Question
    families: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    events: SimpleQueue[Event] = field(default_factory=SimpleQueue)

    @property
    def pieces(self) -> Iterator[int]:
        """What a worker must hold to answer."""
        for name in self.request.stored.values():
            yield from self.families.get(name, (name,))


_MAX_REMEMBERED = 1024
_ANSWERS = (Kind.RESULT, Kind.MISSING, Kind.FAILED)
_RECEIPTS = (Kind.KEPT, Kind.FULL)
_POSTS = (Kind.SHARES, Kind.NOTE)
LEFT = "has left"
NO_MEMORY_FOR_SHARE = "no memory for a share"


class Violation(Exception):
    """An authenticated frame that no honest worker sends. The message says what it did."""


class Farewell(ConnectionResetError):
    """The worker said that its process is ending."""


class _Asked(NamedTuple):
    """What is needed to check an answer after its mailbox is gone."""

    reply_bytes: int
    families: Mapping[int, tuple[int, ...]]
    background: bool
    time: float


class Link:
    """One connection that a hub accepted. Only the hub's thread changes it.

    `greet` gets the other party's HELLO. It sets `rank` and `holdings`, or raises `OSError`.
    `read_post` reads the frames that a peer sends unasked.
    """

    def __init__(
        self,
        sock: socket.socket,
        host: str,
        context: tls.Context,
        greet: Callable[[Link, dict[str, Any]], None],
        allocate: Callable[[int], frames.Payload] = frames.allocate,
        read_post: Callable[[Link, Header], Reader] | None = None,
    ) -> None:
        self.stream = Stream(sock, context, self._read)
        self.host = host
        self.opened = clock.now()
        self.rank = 0
        self.hello: Mapping[str, object] = {}
        self.holdings = Holdings()
        self.latency = 0.0
        self.waiting_since: float | None = None
        # Why the worker could not do the last thing that it was asked, until it next replies.
        self.failure = ""
        self._greet, self._allocate, self._read_post = greet, allocate, read_post
        self._news: dict[object, list[memoryview]] = {}
        self._queue: deque[tuple[Mailbox, Sequence[frames.Payload]]] = deque()
        self._sequence = 0
        self._asked: dict[int, _Asked] = {}
        self._mailboxes: dict[int, Mailbox] = {}
        # Late replies up to this number and size are skipped, though their requests are forgotten.
        self._forgotten = range(0)
        self._largest = 0

    @property
    def idle(self) -> bool:
        return not (self._queue or self._news or self.holdings.has_news) and self.stream.drained

    def ask(self, mailbox: Mailbox, payload: Sequence[frames.Payload]) -> None:
        if self._can_answer(mailbox):
            self._queue.append((mailbox, payload))
            self.waiting_since = self.waiting_since or clock.now()

    def tell(self, topic: object, frame: list[memoryview]) -> None:
        """Queue a frame in place of an unsent one on that topic, so that none pile up."""
        self._news.pop(topic, None)
        self._news[topic] = frame

    def say_farewell(self) -> None:
        for frame in self._news.values():
            self.stream.write(frame)
        self.stream.say(Kind.BYE)

    def forget(self, mailbox: Mailbox) -> None:
        """Drop a finished request, if it has not left yet."""
        self._queue = deque(item for item in self._queue if item[0] is not mailbox)
        self._mailboxes = {n: box for n, box in self._mailboxes.items() if box is not mailbox}
        if not self._asked and not self._queue:
            self.waiting_since = None

    def flush(self) -> bool:
        """Send one burst. Returns whether the socket took all of it."""
        # Shares go first, since a request may need them.
        if self.stream.drained and self.holdings.has_news:
            self.stream.write(self.holdings.next_frame())
        elif self.stream.drained and self._news:
            self.stream.write(self._news.pop(next(iter(self._news))))
        elif self.stream.drained and self._queue:
            mailbox, payload = self._queue.popleft()
            if self._can_answer(mailbox):  # A share may have been refused or freed since.
                request, sequence = mailbox.request, self._remember(mailbox)
                self.stream.write(frames.frame(request.kind, request.meta, payload, sequence))
        return self.stream.flush()

    def close(self) -> None:
        self.stream.close()
        self._queue.clear()
        self._news.clear()
        self._mailboxes.clear()

    def _can_answer(self, mailbox: Mailbox) -> bool:
        """If the worker lacks a share for it, the mailbox is told so."""
        if not (able := self.holdings.expects(mailbox.pieces)):
            mailbox.events.put(Event(self.rank, Outcome.MISSING))
        return able

    def _remember(self, mailbox: Mailbox) -> int:
        request = mailbox.request
        self._sequence += 1
        families = {name: mailbox.families.get(name, (name,)) for name in request.stored.values()}
        self._asked[self._sequence] = _Asked(
            request.reply_bytes, families, request.background, clock.now()
        )
        self._mailboxes[self._sequence] = mailbox
        self._largest = max(self._largest, request.reply_bytes)
        if len(self._asked) > _MAX_REMEMBERED:
            oldest = next(iter(self._asked))
            del self._asked[oldest]
            self._mailboxes.pop(oldest, None)  # Its reply can no longer be checked, only skipped.
            self._forgotten = range(self._forgotten.start, oldest + 1)
        return self._sequence

    def _read(self) -> Reader:
        while True:
            header = yield from frames.read_header()
            if self._read_post and self.rank and header.kind in _POSTS:
                yield from self._read_post(self, header)
                continue
            asked = self._accept(header)
            try:
                meta = yield from frames.read_meta(header)
            except ValueError:
                raise Violation("sent a frame that is not JSON") from None
            if header.kind == Kind.HELLO:
                self._greet(self, meta)
            elif header.kind == Kind.BYE:
                raise Farewell(f"it said {quote(meta['reason'])}" if "reason" in meta else LEFT)
            elif header.kind in _RECEIPTS:
                self.failure = self.failure if header.kind == Kind.KEPT else NO_MEMORY_FOR_SHARE
                self.holdings.take_receipt(header.kind == Kind.KEPT)
            else:
                yield from self._read_answer(header, meta, asked)

    def _accept(self, header: Header) -> _Asked | None:
        """Check a header before anything is allocated for it."""
        kind, sequence, meta_bytes, payload_bytes = header
        if kind not in ((*_ANSWERS, *_RECEIPTS, Kind.BYE) if self.rank else (Kind.HELLO,)):
            raise Violation(f"sent a frame of kind {kind} out of turn")
        if meta_bytes > frames.MAX_NOTE_BYTES or (payload_bytes and kind != Kind.RESULT):
            raise Violation("sent an oversized frame")
        if kind in _RECEIPTS and not self.holdings.owes_receipt:
            raise Violation("gave a receipt for a share that was never sent")
        if kind not in _ANSWERS:
            return None
        asked = self._asked.get(sequence)
        if asked is None and (sequence not in self._forgotten or payload_bytes > self._largest):
            raise Violation("answered a request twice, or one that was never made")
        if asked and kind == Kind.RESULT and payload_bytes != asked.reply_bytes:
            raise Violation(f"sent a reply of {payload_bytes} bytes instead of {asked.reply_bytes}")
        # Answers come in order, so earlier requests will get none.
        self._asked = {n: other for n, other in self._asked.items() if n > sequence}
        self._forgotten = range(sequence + 1, self._forgotten.stop)
        return asked

    def _read_answer(self, header: Header, meta: dict[str, Any], asked: _Asked | None) -> Reader:
        mailbox = self._mailboxes.pop(header.sequence, None)
        payload = None
        if mailbox is not None and header.kind == Kind.RESULT:
            try:
                payload = self._allocate(header.payload_bytes)
            except (RuntimeError, MemoryError):
                mailbox.events.put(Event(self.rank, Outcome.NO_ROOM))
                mailbox = None
        if payload is None:
            yield from frames.skip(header.payload_bytes)
        else:
            yield frames.view_of(payload)
        self.waiting_since = next((other.time for other in self._asked.values()), None)
        if asked is None:
            return
        self.latency = clock.now() - asked.time
        event = Event(self.rank, Outcome.REPLIED, payload)
        if header.kind == Kind.MISSING:
            event = Event(self.rank, Outcome.MISSING)
            self._note_missing(meta.get("names"), asked)
        elif header.kind == Kind.FAILED:
            self.failure = quote(meta.get("reason"))
            event = Event(self.rank, Outcome.FAILED, reason=self.failure)
        elif not asked.background:
            self.failure = ""
        if mailbox is not None:
            mailbox.events.put(event)

    def _note_missing(self, named: object, asked: _Asked) -> None:
        """Repair will send these again. A worker that names none is taken to lack them all."""
        missing = [name for name in asked.families if isinstance(named, list) and name in named]
        for name in missing or asked.families:
            if self.holdings.confirms(asked.families[name]):
                self.failure = "it lost a share that it had"
                self.holdings.free(asked.families[name])
