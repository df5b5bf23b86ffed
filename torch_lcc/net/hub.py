"""The listening side, for an owner, a coordinator or a relay: one thread that does all its I/O.

Other threads post work to it and read mailboxes, so no other party can block them, and an interrupt
in one of them cannot leave half a frame on a link.
"""

from __future__ import annotations

import contextlib
import os
import selectors
import socket
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

from torch_lcc import clock, machine
from torch_lcc.net import processes, sockets, tls
from torch_lcc.net.bell import Bell
from torch_lcc.net.holdings import Parcel
from torch_lcc.net.link import LEFT, Event, Farewell, Link, Mailbox, Outcome, Violation
from torch_lcc.net.roster import REFUSED, Roster, Status, log
from torch_lcc.net.sockets import peer_host
from torch_lcc.net.stream import Reader, cause_of, linger
from torch_lcc.protocol import frames
from torch_lcc.protocol.agreement import LISTENER
from torch_lcc.protocol.frames import Header, Kind

# Connections that have not yet shown a key.
_MAX_STRANGERS = 256
_STRANGER_SECONDS = 30
# How much is written before the links are read again. A round that is over by then is never sent
# to the remaining workers.
_BURSTS_PER_TURN = 3
# How often the links are checked, and how soon a process that has ended is known to have.
_REVIEW_SECONDS = 0.1
# How long closing waits for remote workers to be told that the job is over.
_FAREWELL_SECONDS = 2


class Gate(Protocol):
    """Who may join a hub, and what they are told."""

    def context(self) -> tls.Context: ...

    def rank_of(self, certificate: bytes) -> int:
        """The rank of a party that TLS has authenticated, or one that no member has."""

    def refusal(self, rank: int, hello: dict[str, Any]) -> str | None:
        """Why this greeting is not good enough, beyond what the roster checks."""

    def welcome(self, rank: int, first: bool) -> dict[str, object]: ...

    def passable(self) -> bool:
        """False once nobody can come back."""


class Router(Protocol):
    """What a relay adds to a hub. Both methods run on the hub's thread."""

    def read_post(self, link: Link, header: Header) -> Reader:
        """Read the rest of a frame that a party has sent unasked."""

    def review(self, hub: Hub) -> None:
        """Act on whatever has changed. It is called after every read, and ten times a second."""


class Memory:
    """Where a hub puts replies: plain bytes, unless a subclass gives tensors."""

    def allocate(self, size: int) -> frames.Payload:
        return memoryview(bytearray(size))

    def review(self) -> None:
        """Called ten times a second."""

    def clear(self) -> None:
        """Called when the hub ends."""


class Hub:
    """Admits the parties that dial `listener`, sends them requests and delivers their answers."""

    def __init__(
        self,
        listener: socket.socket,
        gate: Gate,
        roster: Roster,
        memory: Memory,
        router: Router | None = None,
    ) -> None:
        self.roster, self._router = roster, router
        # Rung whenever a worker may have come to lack a share.
        self.changed = Bell()
        # Rung whenever a worker has said something.
        self.heard = Bell()
        self.running = True
        self._listener, self._context, self._gate = listener, gate.context(), gate
        self._reviewed, self._farewell, self._memory = 0.0, True, memory
        self._links: dict[Link, int] = {}
        # Each open request, with the ranks that were asked.
        self._mailboxes: dict[Mailbox, set[int]] = {}
        self._work: deque[Callable[[], object]] = deque()
        self._bell, self._ringer = map(sockets.withhold, socket.socketpair())
        self._selector = selectors.DefaultSelector()
        self._ringer.setblocking(False)
        for sock in (listener, self._bell):
            sock.setblocking(False)
            self._selector.register(sock, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._run, name="torch_lcc hub", daemon=True)
        self._thread.start()

    def ask(
        self,
        mailbox: Mailbox,
        payloads: Mapping[int, Sequence[frames.Payload]],
        on: Link | None = None,
    ) -> None:
        """Send the request to these ranks. One that is meant `on` a link goes on no later one."""

        def work() -> None:
            self._mailboxes.setdefault(mailbox, set()).update(payloads)
            for rank, payload in payloads.items():
                if (link := self.roster.members[rank].link) and on in (None, link):
                    link.ask(mailbox, payload)
                else:
                    mailbox.events.put(Event(rank, Outcome.GONE))

        self.post(work)

    def finish(self, mailbox: Mailbox) -> None:
        def work() -> None:
            for rank in self._mailboxes.pop(mailbox, ()):
                if link := self.roster.members[rank].link:
                    link.forget(mailbox)
            if not mailbox.request.background:
                self.note_progress()
            # Whoever was asked first goes last, so that no rank is always the late one.
            for link in list(self._links)[:1]:
                self._links[link] = self._links.pop(link)

        self.post(work)

    def note_progress(self) -> None:
        """The job goes on without those who are behind. Call it on the hub's thread."""
        for member in self.roster.members.values():
            member.holdings.note_progress(member.link is not None)

    def store(self, parcels: Mapping[int, Parcel], wanted: Callable[[], bool]) -> None:
        """Queue each worker's parcel, connected or not, unless it is no longer `wanted()`."""

        def work() -> None:
            for rank, parcel in parcels.items() if wanted() else ():
                member = self.roster.members[rank]
                if not (member.may_answer and member.holdings.store(parcel)):
                    self.changed.ring()

        self.post(work)

    def release(self, family: tuple[int, ...]) -> None:
        def work() -> None:
            for member in self.roster.members.values():
                member.holdings.release(family)

        self.post(work)

    def announce(self, rank: int, outcome: Outcome) -> None:
        """Tell the open requests that concern this rank. Call it on the hub's thread."""
        for mailbox, asked in self._mailboxes.items():
            if rank in asked or rank == LISTENER:
                mailbox.events.put(Event(rank, outcome))

    def set_aside(self, rank: int, reason: str) -> None:
        """Never hear or serve a proven liar again."""

        def work() -> None:
            if link := self.roster.members[rank].link:
                self._drop(link, "it was caught lying")
            self.roster.members[rank].holdings.clear()

        self.roster.mark(rank, Status.LIAR, reason)
        self.post(work)

    def hang_up(self, rank: int) -> None:
        """Break a member's link, so that it dials again."""

        def work() -> None:
            if link := self.roster.members[rank].link:
                self._lose(link, ConnectionAbortedError("this end hung up"))

        self.post(work)

    def post(self, work: Callable[[], object]) -> None:
        """Takes no lock, so a finalizer may call it at any moment."""
        if self.running:
            self._work.append(work)
            with contextlib.suppress(OSError):
                self._ringer.send(b"!")

    def catch_up(self) -> None:
        """Wait until all that was posted has been done."""
        done = Bell()
        self.post(done.ring)
        while self.running and not done.wait(_REVIEW_SECONDS):
            pass

    def close(self, farewell: bool = True) -> None:
        """Without a `farewell`, the others take it for a broken link and dial again."""
        self._farewell = farewell
        self.post(partial(setattr, self, "running", False))
        self._thread.join()

    def _run(self) -> None:
        try:
            while self.running:
                try:
                    self._turn()
                except MemoryError:
                    self.announce(LISTENER, Outcome.NO_ROOM)
            if self._farewell:
                self._say_farewell()
        except Exception:
            log.exception("the %s's network thread stopped", self.roster.listener)
        finally:
            self.running = False
            self.changed.ring()
            for link in self._links:
                link.close()
            for member in self.roster.members.values():
                member.holdings.clear()
            self._work.clear()
            self._memory.clear()
            with contextlib.suppress(OSError):
                self._listener.shutdown(socket.SHUT_RDWR)  # Reaches copies that native code forked.
            for resource in (self._selector, self._listener, self._bell, self._ringer):
                resource.close()

    def _say_farewell(self) -> None:
        """A worker that misses this takes the end of the job for a broken link."""
        for link in self._links:
            link.say_farewell()
        members = [member for member in self.roster.members.values() if member.link]
        seconds = _FAREWELL_SECONDS / (10 if all(member.local for member in members) else 1)
        linger([link.stream for link in self._links if link.rank], seconds)

    def _turn(self) -> None:
        for key, ready in self._selector.select(_REVIEW_SECONDS):
            if key.fileobj is self._bell:
                self._bell.recv(4096)
            elif key.fileobj is self._listener:
                self._accept()
            elif ready & selectors.EVENT_READ and key.data in self._links:
                self._attend(key.data, key.data.stream.receive)
                self.heard.ring()
                if key.data.failure and key.data in self._links:
                    self.roster.report_trouble(key.data.rank)
        if clock.now() - self._reviewed >= _REVIEW_SECONDS:
            self._review()
        if self._router:
            self._router.review(self)
        while self._work:
            self._work.popleft()()
        # The shortest upload goes first, so that its worker starts and its buffer is freed early.
        bursts = max(_BURSTS_PER_TURN, len(self._links) // 16)  # A turn visits every link.
        busy = [
            link
            for link, wanted in self._links.items()
            if wanted != selectors.EVENT_READ or not link.idle
        ]
        for link in sorted(busy, key=lambda link: link.stream.unsent):
            while link in self._links and not link.idle and bursts > 0:
                if not self._attend(link, link.flush):
                    break
                bursts -= 1
            if link in self._links:
                self._watch(link)

    def _watch(self, link: Link) -> None:
        wanted = selectors.EVENT_READ | (0 if link.idle else selectors.EVENT_WRITE)
        if wanted != self._links[link]:
            self._links[link] = wanted
            self._selector.modify(link.stream.socket, wanted, link)

    def _review(self) -> None:
        """Notice what no socket reports."""
        self._reviewed = clock.now()
        self._memory.review()
        for link in list(self._links):
            if not link.rank and self._reviewed - link.opened > _STRANGER_SECONDS:
                self._drop(link)
            elif link.rank:
                link.stream.beat()
                self._attend(link, link.stream.check)
        for rank, member in self.roster.members.items():
            awaited = member.link is None and member.may_answer
            if awaited and not self.roster.bury_if_ended(rank) and not self._gate.passable():
                self.roster.bury(rank, "the owner's relay process ended")
            self.roster.report_trouble(rank)

    def _attend(self, link: Link, action: Callable[[], bool | None]) -> bool:
        try:
            return bool(action())
        except Violation as violation:
            if (rank := self._gate.rank_of(link.stream.certificate)) in self.roster.members:
                self.set_aside(rank, f"it {violation}")
            # That ends the rank's admitted link, and this may be a second one with the same key.
            self._drop(link, "it was caught lying")
        except Exception as error:  # Whatever goes wrong on one link must leave the others up.
            self._lose(link, error)
        return False

    def _lose(self, link: Link, error: Exception) -> None:
        cause = cause_of(error)
        if machine.is_out_of_memory(error):
            cause = f"the {self.roster.listener} ran out of memory"
            self.announce(LISTENER, Outcome.NO_ROOM)
        # A study's worker keeps nothing, so its next process is as good as this one.
        replaceable = self.roster.in_study and link.rank in self.roster.workers and cause != LEFT
        if isinstance(error, Farewell) and not replaceable:
            self.roster.bury(link.rank, cause)
        elif link.rank:
            self.roster.mark(link.rank, Status.CUT_OFF, cause)
        elif isinstance(error, tls.TlsError) and error.foreign:
            self.roster.report_foreign_key(link.host, cause)
        self._drop(link)

    def _accept(self) -> None:
        strangers = [link for link in self._links if not link.rank]
        if len(strangers) >= _MAX_STRANGERS + len(self.roster.members):
            self._drop(min(strangers, key=lambda link: link.opened))
        with contextlib.suppress(OSError):
            with sockets.no_fork:
                sock = sockets.withhold(self._listener.accept()[0])
            posts = self._router.read_post if self._router else None
            link = Link(
                sock, peer_host(sock), self._context, self._greet, self._memory.allocate, posts
            )
            self._selector.register(sock, selectors.EVENT_READ, link)
            self._links[link] = selectors.EVENT_READ

    def _greet(self, link: Link, hello: dict[str, Any]) -> None:
        rank, roster = self._gate.rank_of(link.stream.certificate), self.roster
        if rank not in roster.members:
            raise ConnectionRefusedError
        member = roster.members[rank]
        if hello.get("ping"):  # It is never admitted, since its key may be in use.
            if refusal := roster.refusal(rank, sockets.LOOPBACK, hello):
                link.stream.say(Kind.BYE, reason=refusal)
            else:
                link.stream.say(Kind.WELCOME, **self._gate.welcome(rank, False))
            raise ConnectionRefusedError
        if hello.get("proxied"):
            link.host = processes.behind(link.host, hello.get("space"))
        if refusal := roster.refusal(rank, link.host, hello) or self._gate.refusal(rank, hello):
            if member.link is None:
                self.roster.bury(rank, REFUSED + refusal)
            link.stream.say(Kind.BYE, reason=refusal)
            raise ConnectionRefusedError
        if member.link and member.link.hello.get("instance", False) == hello.get("instance"):
            self._drop(member.link)  # Even if this greeting is a stale one, it will dial again.
        same_process = roster.recognises(rank, link, hello)
        if member.link is not None:
            self._drop(member.link, "another process joined with its key", final=True)
        settings = self._gate.welcome(rank, member.joins == 0)
        keep = roster.admit(rank, link, hello, same_process)
        link.stream.say(Kind.WELCOME, **settings, ticket=member.ticket, keep=keep)
        self.announce(rank, Outcome.READY)
        self.changed.ring()

    def _drop(self, link: Link, reason: str | None = None, final: bool = False) -> None:
        if reason is not None:
            link.stream.say(Kind.BYE, reason=reason, final=final)
        del self._links[link]
        self._selector.unregister(link.stream.socket)
        link.close()
        if link.rank:
            self.roster.members[link.rank].link = None
            self.announce(link.rank, Outcome.GONE)


def close_from_anywhere(stack: contextlib.ExitStack, pid: int) -> None:
    """Close what the process `pid` opened. A finalizer may call it."""
    if os.getpid() != pid:
        return  # A forked child, such as a data loader, must leave the cluster alone.
    if threading.current_thread().name.startswith("torch_lcc"):
        # The collector ran on one of the threads that closing waits for.
        threading.Thread(target=stack.close).start()
    else:
        stack.close()
