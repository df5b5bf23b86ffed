"""Matching the peers' shares to workers, and the workers' replies to peers.

The relay cannot read either, and the peers trust it with nothing but progress. It holds a few
pieces for each site at most, and a link queues one frame on each topic, so nothing piles up behind
a slow reader.
"""

import itertools
import socket
from collections.abc import Container, Iterator
from typing import NamedTuple

from torch_lcc import clock
from torch_lcc.net.gate import StudyGate
from torch_lcc.net.hub import Hub, Memory
from torch_lcc.net.link import Link, Mailbox, Outcome, Prompt
from torch_lcc.net.roster import Member
from torch_lcc.net.stream import Reader
from torch_lcc.protocol import frames, relayed
from torch_lcc.protocol.frames import WINDOW, Header, Kind, encode_meta
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.relayed import OPEN_PIECES, SLIP_BYTES, Epoch, Post, Progress

# A worker that joins makes a new epoch, which restarts the sum. The pause before that doubles
# until the sites get further, so a worker cannot stop them by coming and going.
_PAUSE_SECONDS = 0.25
_STATUS_SECONDS = 0.05


class _Shares(NamedTuple):
    """One site's frame for a piece. Its replies repeat the `sequence`."""

    post: Post
    sequence: int
    payload: memoryview


class _Round(NamedTuple):
    """A piece that the workers have been asked for, with each site's sequence number."""

    mailbox: Mailbox
    sequences: list[int]


def open_relay(member: Membership, listener: socket.socket) -> Hub:
    """Start relaying at `listener`, until the hub is closed."""
    gate = StudyGate(member, relayed.PEER_NONCE_BYTES)
    return Hub(listener, gate, gate.roster(), Memory(), Switchboard(member))


class Switchboard:
    """The relay's state, as a `net.hub.Router`. Lists are by site."""

    def __init__(self, member: Membership) -> None:
        self._agreement = agreement = member.agreement
        self._workers, self._sites = len(agreement.workers), range(len(agreement.sites))
        self._epoch = Epoch(0, (), ())
        # The links of the workers and then the sites, when the epoch began.
        self._links: list[Link | None] = [None] * (self._workers + len(self._sites))
        self._shares: list[dict[int, _Shares]] = [{} for _ in self._sites]
        self._rounds: dict[int, _Round] = {}
        self._began, self._pause, self._asked = 0.0, _PAUSE_SECONDS, -1
        self._notes: dict[int, tuple[Link, list[memoryview]]] = {}
        self._told = [_Told(None) for _ in self._sites]
        self._latency, self._status_due = (0,) * self._workers, 0.0
        # For a party that was refused, when that was, and the link on which each site heard of it.
        self._refusals: dict[int, tuple[float, dict[int, Link]]] = {}

    def read_post(self, link: Link, header: Header) -> Reader:
        site = link.rank - self._agreement.site_rank(0)
        if site < 0 or header.meta_bytes > relayed.MAX_META_BYTES:
            raise ValueError("it sent a frame that is too large, or only a site's to send")
        meta = yield from frames.read_meta(header)
        post = Post.parse(meta, self._agreement) if header.kind == Kind.SHARES else None
        if header.payload_bytes != (sum(post.sizes) if post else relayed.NOTE_BYTES):
            raise ValueError("it sent a payload of the wrong size")
        if post and post.serial != self._epoch.serial:
            yield from frames.skip(header.payload_bytes)
            return
        if post and len(self._shares[site]) >= OPEN_PIECES:
            raise ValueError("it sent shares for too many pieces")
        payload = memoryview(bytearray(header.payload_bytes))
        yield payload
        if post is None:
            frame = frames.frame(Kind.NOTE, encode_meta({"site": site}), [payload])
            self._notes[site] = link, frame
        elif post.serial == self._epoch.serial:
            self._shares[site][post.number] = _Shares(post, header.sequence, payload)

    def review(self, hub: Hub) -> None:
        members = list(hub.roster.members.values())
        for number, round_ in self._rounds.items():
            self._forward_replies(number, round_)
        self._renew_epoch(hub, [member.link for member in members])
        differ = self._ask_workers(hub, members)
        self._forward_notes(members[self._workers :])
        if clock.now() >= self._status_due:
            self._report(members, differ)

    def _renew_epoch(self, hub: Hub, links: list[Link | None]) -> None:
        """Begin one if everyone who is needed is there, and some link is new."""
        plan, workers, sites = self._agreement.plan, links[: self._workers], links[self._workers :]
        if sites != self._links[self._workers :]:
            self._end_epoch(hub)
            self._asked = -1
        elif {*links} <= {*self._links, None} or clock.now() < self._began + self._pause:
            return
        if all(sites) and sum(map(bool, workers)) >= plan.threshold + plan.adversaries:
            self._pause = 2 * self._pause if any(self._links) else _PAUSE_SECONDS
            self._end_epoch(hub)
            self._links, self._began, self._status_due = links, clock.now(), 0
            self._epoch = Epoch(
                self._epoch.serial + 1,
                tuple(str(link.hello["nonce"]) for link in sites if link),
                tuple(str(link.hello["key"]) if link else None for link in workers),
            )
            frame = frames.note(Kind.EPOCH, 0, **self._epoch._asdict())
            for _, link in self._site_links():
                link.tell(Kind.EPOCH, frame)

    def _end_epoch(self, hub: Hub) -> None:
        """Drop all that is under way. Shares that still come have a serial that is no epoch's."""
        if any(self._links):
            self._end_rounds(hub, ())
            self._links, self._shares = [None] * len(self._links), [{} for _ in self._sites]
            self._epoch = Epoch(self._epoch.serial + 1, (), ())

    def _end_rounds(self, hub: Hub, wanted: Container[int]) -> None:
        for number in [number for number in self._rounds if number not in wanted]:
            hub.finish(self._rounds.pop(number).mailbox)

    def _ask_workers(self, hub: Hub, members: list[Member]) -> bool:
        """Pass on the pieces that have every site's shares. Returns whether requests differ."""
        for number in sorted(self._shares[0]) if self._epoch.nonces else ():
            if not all(number in held for held in self._shares):
                break
            post = self._shares[0][number].post
            if any(held[number].post != post for held in self._shares):
                return True
            # Every site has decoded the pieces of earlier sums, and those a window back.
            wanted = range(number - min(post.piece, WINDOW - 1), number + WINDOW)
            self._end_rounds(hub, {*wanted} - {number})
            self._open(hub, post, [held.pop(number) for held in self._shares])
            self._latency = tuple(
                int(1e6 * max(member.link.latency, member.silence)) if member.link else 0
                for member in members[: self._workers]
            )
        return False

    def _open(self, hub: Hub, post: Post, shares: list[_Shares]) -> None:
        prompt = Prompt(Kind.SUM, post.request.encode(), post.reply_bytes, background=False)
        round_ = self._rounds[post.number] = _Round(Mailbox(prompt), [x.sequence for x in shares])
        places = itertools.pairwise(itertools.accumulate(post.sizes, initial=0))
        for (start, stop), link in zip(places, self._links, strict=False):
            if link:
                parts = [own.payload[start:stop] for own in shares]
                hub.ask(round_.mailbox, {link.rank: parts}, link)
        if post.number > self._asked:
            self._asked, self._pause = post.number, _PAUSE_SECONDS

    def _forward_replies(self, number: int, round_: _Round) -> None:
        """Each site gets its own slip, and the one ciphertext."""
        while not round_.mailbox.events.empty():
            rank, outcome, payload, reason = round_.mailbox.events.get()
            if not rank or outcome in (Outcome.GONE, Outcome.READY):
                continue  # If it comes back, a new epoch begins.
            if outcome is Outcome.NO_ROOM:
                reason = "the relay has no memory for its reply"
            meta, slip = encode_meta({"worker": rank, "reason": reason[:300]}), SLIP_BYTES
            for site, link in self._site_links():
                parts = []
                if payload is not None:
                    parts = [payload[site * slip :][:slip], payload[len(self._sites) * slip :]]
                frame = frames.frame(Kind.REPLY, meta, parts, round_.sequences[site])
                link.tell((Kind.REPLY, rank, number % OPEN_PIECES), frame)

    def _forward_notes(self, sites: list[Member]) -> None:
        """A note is kept until its site joins again, for those who were cut off when it came."""
        for site, member in enumerate(sites):
            if self._told[site].link is not member.link:
                self._told[site] = _Told(member.link)
            if member.link and self._notes.get(site, (member.link,))[0] is not member.link:
                del self._notes[site]
        for writer, (_, frame) in self._notes.items():
            for told in self._told:
                if told.link and told.notes.get(writer) is not frame:
                    told.notes[writer] = frame
                    told.link.tell((Kind.NOTE, writer), frame)

    def _report(self, members: list[Member], differ: bool) -> None:
        self._status_due = clock.now() + _STATUS_SECONDS
        numbers = tuple(min(held, default=None) for held in self._shares)
        away = tuple(None if member.link else str(member)[:300] for member in members)
        refused = [(rank, member.since) for rank, member in enumerate(members, 1) if member.refusal]
        for site, told in enumerate(self._told):
            if told.link:
                news = tuple(rank for rank, when in refused if self._is_news(rank, when, site))
                status = Progress(self._epoch.serial, numbers, differ, away, news, self._latency)
                if status != told.status:
                    told.status = status
                    told.link.tell(Kind.STATUS, frames.note(Kind.STATUS, 0, **status._asdict()))

    def _is_news(self, rank: int, when: float, site: int) -> bool:
        """A site hears of a refusal on one link only, so an old one does not stop its next run."""
        if self._refusals.get(rank, (None,))[0] != when:
            self._refusals[rank] = when, {}
        link = self._told[site].link
        return link is not None and self._refusals[rank][1].setdefault(site, link) is link

    def _site_links(self) -> Iterator[tuple[int, Link]]:
        return ((site, link) for site, link in enumerate(self._links[self._workers :]) if link)


class _Told:
    """What a site has been told on its present `link`."""

    def __init__(self, link: Link | None) -> None:
        self.link = link
        self.status: Progress | None = None
        self.notes: dict[int, list[memoryview]] = {}
