"""The coordinator's view of one site: whether it can be asked, and what it has answered."""

import math
import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from queue import SimpleQueue

from torch import Tensor

from torch_lcc import clock, queries
from torch_lcc.errors import OwnerMemoryError
from torch_lcc.net.bell import Bell
from torch_lcc.net.hub import Hub
from torch_lcc.net.link import Event, Link, Mailbox, Outcome, Prompt
from torch_lcc.net.roster import Status, log
from torch_lcc.protocol import frames
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.frames import NONCE_BYTES, Kind
from torch_lcc.protocol.profile import Profile
from torch_lcc.protocol.request import SumRequest, contribution_bytes
from torch_lcc.protocol.text import quote
from torch_lcc.queries.comparison import read_profile

# A site is on time if it takes up to so many times as long as usual.
LEEWAY = 1.5
_RETURN_SECONDS = 2


class _Inbox(SimpleQueue[Event]):
    """Rings a bell that all sites share, so that one thread can wait for any of them."""

    def __init__(self, bell: Bell) -> None:
        self._bell = bell

    def put(self, item: Event, block: bool = True, timeout: float | None = None) -> None:
        super().put(item)
        self._bell.ring()


class ConnectedSite:
    """One site as the coordinator knows it: its profile, its open request and its answer.

    Only the thread that has the federation's turn uses it.

    A site has one question open at a time. That stays open when a step goes on without the site,
    because the answer brings its next nonce. If an interrupt or an error cuts a change to this
    object short, the site is made to dial again, since a new link starts from nothing.
    """

    def __init__(self, hub: Hub, agreement: Agreement, index: int, bell: Bell) -> None:
        rank, self._queries = agreement.site_rank(index), queries.rows_for(agreement)
        self.index, self.member = index, hub.roster.members[rank]
        self.name = str(self.member.label)
        self.profile: Profile | None = None
        self.nonce = ""
        # The digests of the model's tensors that the site has.
        self.held: Sequence[str | None] = ()
        # Answers that cost privacy budget: asked for, received, and missing from its own ledger.
        self.spent = self.answered = self._forgotten = 0
        # Why it can answer nothing at present, such as a ledger that it cannot write.
        self.trouble = ""
        # The outcome of the latest `ask`: sealed shares, or why there are none.
        self.shares: Tensor | None = None
        self.refusal = ""
        self.latency = 0.0
        # When it should be back at the latest, after it has lost a link.
        self.expected = -math.inf
        self._hub, self._rank, self._bell = hub, rank, bell
        self._link: Link | None = None
        self._mailbox: Mailbox | None = None
        self._asked, self._counts, self._changing = 0.0, False, False
        self._sending: Sequence[str | None] = ()
        # How long its last training steps took. Other requests, and repeats, say nothing of that.
        self._latencies, self._timed = deque([0.0], maxlen=5), False

    @property
    def busy(self) -> bool:
        return self._mailbox is not None

    @property
    def ready(self) -> bool:
        return self.profile is not None and not self.busy and not self.trouble

    @property
    def waited(self) -> float:
        """Seconds since the open question was put."""
        return clock.now() - self._asked

    @property
    def usual_latency(self) -> float:
        return statistics.median_low(self._latencies)

    def ask(
        self,
        meta: Mapping[str, object],
        payload: Sequence[Tensor],
        reply_bytes: int,
        digests: Sequence[str] | None,
        counts: bool = False,
        timed: bool = False,
    ) -> int:
        """Send a request, which `counts` against the privacy budget or not. Returns the bytes sent.

        Once the site answers, it has the tensors with these `digests`. A request is `timed` if it
        is for a new training step.
        """
        self._changing, self.shares, self.refusal, self._counts = True, None, "", counts
        self.spent += counts
        self._timed = timed
        self._sending = self.held if digests is None else digests
        sent, self._changing = self._put(Kind.ASK, meta, payload, reply_bytes), False
        return sent

    def ask_piece(self, request: SumRequest) -> int:
        """Ask for the next piece of the answer that it has begun. Returns the bytes sent."""
        self.shares, self._counts, self._sending = None, False, self.held
        size = contribution_bytes(request, self.index)
        return self._put(Kind.PIECE, {"request": request.digest.hex()}, (), size)

    def poll(self) -> None:
        """Take in what the hub has seen."""
        if self._changing:
            self._lose_link()
            self._link = self.member.link
            self._hub.hang_up(self._rank)
        self._changing = True
        while self._mailbox is not None and not self._mailbox.events.empty():
            self._take(self._mailbox.request.kind, self._mailbox.events.get())
        if (link := self.member.link) is not self._link:
            self._lose_link()
            self._link, self.refusal, self.trouble = link, "", ""
            if link is not None:  # The gate has checked the greeting.
                self.nonce = str(link.hello["nonce"])
                self.check()
        self._changing = False

    def check(self) -> None:
        """Ask for its profile, which costs no budget and shows whether it can answer at all."""
        if self._link is not None and not self.busy:
            self._put(Kind.PROFILE, {}, (), int(str(self._link.hello["profile"])))

    def __str__(self) -> str:
        if self.member.status is not Status.CONNECTED:
            return f"site {self.name} {self.member}"
        return f"site {self.name} {self.trouble or self.refusal or 'has not answered'}"

    def _put(
        self, kind: Kind, meta: Mapping[str, object], payload: Sequence[Tensor], reply_bytes: int
    ) -> int:
        question = Prompt(
            kind, frames.encode_meta({**meta, "reply_bytes": reply_bytes}), reply_bytes
        )
        nested, self._changing = self._changing, True
        self._mailbox, self._asked = Mailbox(question, events=_Inbox(self._bell)), clock.now()
        self._hub.ask(self._mailbox, {self._rank: payload}, self._link)
        self._changing = nested
        return len(question.meta) + sum(tensor.nbytes for tensor in payload)

    def _take(self, kind: Kind, event: Event) -> None:
        if event.outcome in (Outcome.GONE, Outcome.READY):
            return  # `poll` sees the link itself.
        if event.outcome is Outcome.NO_ROOM:
            raise OwnerMemoryError(
                "the coordinator ran out of memory for the sites' shares. No other party is at "
                "fault, and the model is unchanged."
            )
        self._close()
        if kind is Kind.PROFILE:
            self._take_profile(event)
        elif event.payload is None:
            self.refusal = f"refused the request: {event.reason}"
            self.spent -= self._counts
            self.check()
        else:
            self.answered += self._counts
            self.nonce = frames.view_of(event.payload)[:NONCE_BYTES].hex()
            self.shares, self.held = event.payload[NONCE_BYTES // 2 :], self._sending
            if kind is Kind.ASK:
                self.latency = self._link.latency if self._link else 0.0
                self._latencies += [self.latency] * self._timed

    def _take_profile(self, event: Event) -> None:
        earlier = self.trouble
        self.trouble = f"can answer nothing: {event.reason}" if event.payload is None else ""
        if self.trouble and not earlier:
            log.warning("%s", self)
        if event.payload is None or self.profile is not None:  # A link has only one profile.
            return
        try:
            self.profile = read_profile(bytes(frames.view_of(event.payload)), self._queries)
        except ValueError as error:
            self.refusal = f"sent a profile that cannot be read: {quote(error)}"
            return
        self.held, said = self.profile.held, self.profile.spent
        if said + self._forgotten < self.answered:
            self._forgotten = self.spent - said
            log.warning(
                "site %s counts %d answers against its privacy budget, but has given %d. It has "
                "lost its ledger, and no longer enforces epsilon; the coordinator counts on.",
                self.name,
                said,
                self.answered,
            )
        self.spent = self.answered = said + self._forgotten

    def _lose_link(self) -> None:
        """A site that is computing dials again only when it has finished."""
        if self.profile is not None:
            done = self._asked + LEEWAY * self.usual_latency * self.busy
            self.expected = max(clock.now(), done) + _RETURN_SECONDS
        self._close()
        self.profile = None

    def _close(self) -> None:
        if self._mailbox is not None:
            self._hub.finish(self._mailbox)
            self._mailbox = None
