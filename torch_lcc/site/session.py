"""A site's side of the protocol. It outlasts links, and takes the coordinator's word for nothing.

`accept` decides every refusal before any row is touched. After that, `answer` always sends shares
of the same size, whatever happens.
"""

import itertools
import os
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lcc import clock, queries
from torch_lcc.local.resources import Local
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol import frames
from torch_lcc.protocol.aggregation import Sharer
from torch_lcc.protocol.frames import NONCE_BYTES
from torch_lcc.protocol.profile import Architecture, Profile, bytes_of, digest_of, joint_digest
from torch_lcc.protocol.request import (
    Encoding,
    QueryCall,
    SiteRequest,
    SumRequest,
    contribution_bytes,
)
from torch_lcc.protocol.text import quote
from torch_lcc.queries.base import Pieces, Query
from torch_lcc.site.audit import Audit

# A site shows the digest of a frozen parameter with so many entries, so that it need not be sent.
# That of a smaller one, or of a buffer, may come from its rows and could be guessed.
_LARGE = 1 << 14


class _Weight(NamedTuple):
    """One of the model's tensors as this site holds it, with its own digest of it."""

    value: Tensor
    digest: str


class _Computed(NamedTuple):
    """The last values, with digests of their first request and of its call, sites and weights."""

    request: str
    content: str
    values: Any


class Accepted(NamedTuple):
    """A request that has passed every check. `account` says for the terminal what it asks."""

    request: SiteRequest
    pieces: list[SumRequest]
    encoding: Encoding
    weights: list[_Weight]
    content: str
    delay: float
    account: str
    size: int


class SiteSession:
    """One site in one study. Making it raises `Unfit` if the site cannot take part."""

    def __init__(self, local: Local, ledger: Ledger, audit: Audit | None = None) -> None:
        self._local, self._ledger, self._audit = local, ledger, audit
        self._agreement, self._sharer = local.agreement, Sharer(local.member)
        resources, rows = local.resources, queries.rows_for(local.agreement)
        self._model = None if resources.net is None else Architecture.of(resources.net)
        self._specs = self._model.tensors if self._model else ()
        # All that this site answers.
        self.queries: dict[str, Query[Any]] = {
            kind: row.load()(local)
            for kind, row in rows.items()
            if kind in resources.allow and resources.has(row.needs)
        }
        own = enumerate(resources.net.parameters() if resources.net is not None else ())
        self._held = {
            index: _Weight(p.detach(), digest_of(bytes_of(p)))
            for index, p in own
            if not p.requires_grad and p.numel() >= _LARGE
        }
        self._last: _Computed | None = None
        # The pieces of the last answer that have not been sent, and what makes their shares.
        self._unsent: deque[SumRequest] = deque()
        self._blocks: Pieces | None = None
        self._warned: set[str] = set()
        # Good for one request. It is kept only in memory, so a restart cannot bring one back.
        self.nonce = os.urandom(NONCE_BYTES)

    @property
    def profile(self) -> Profile:
        data, held = self._local.data, map(self._held.get, range(len(self._specs)))
        return Profile(
            self._model,
            *((None, None) if data is None else (data.columns, data.targets)),
            self._local.resources.allow,
            {kind: query.description for kind, query in self.queries.items()},
            tuple(None if weight is None else weight.digest for weight in held),
            self._ledger.spent,
        )

    @property
    def max_payload_bytes(self) -> int:
        return sum(spec.nbytes for spec in self._specs)

    def record(self, **fields: object) -> None:
        """Add a line to the audit file, if there is one. Raises `ValueError` if it cannot."""
        if self._audit is not None:
            self._audit.record(spent=self._agreement.dp and self._ledger.spent, **fields)

    def describe(self, size: int) -> None:
        """Accept a request for the profile. A site that cannot keep its files refuses even that."""
        self._ledger.update({})
        self.record(request="description", bytes=size)

    def accept(
        self, request: SiteRequest, sent: Sequence[int], payload: Tensor, reply_bytes: int
    ) -> Accepted:
        """Check, count and record a request, or raise `ValueError` to refuse it.

        `payload` has the bytes of the model's tensors with the indices `sent`.
        """
        agreement, call, index = self._agreement, request.call, self._local.member.site_index
        if call.kind not in self._local.resources.allow:
            raise ValueError(f"this site does not allow {quote(call.kind)} requests")
        agreement.check_sites(call.kind, request.sites)
        if dict(zip(request.sites, request.nonces, strict=True)).get(index) != self.nonce.hex():
            raise ValueError("it does not list this site with its current nonce")
        if (query := self.queries.get(call.kind)) is None:
            raise ValueError("this site does not offer that")
        weights = [] if call.modes is None else self._weights(call, sent, payload)
        encoding, workers = query.encoding(request), self._sharer.check_keys(request)
        digest = joint_digest(weight.digest for weight in weights)
        pieces = request.for_workers(agreement, encoding, digest)
        content = request.content(digest)
        # All listed sites then reuse one request's values. Were some to draw new samples, the
        # difference of the two sums would be theirs alone.
        repeats = request.repeats is not None
        last = self._last and (self._last.request, self._last.content)
        if repeats and not (query.repeatable and last == (request.repeats, content)):
            raise ValueError("it asks again for something other than this site's last answer")
        sizes = [contribution_bytes(piece, index) for piece in pieces]
        if reply_bytes != sizes[0]:
            raise ValueError("it expects a reply of another size")
        if self._audit is not None:  # Before anything is counted.
            self._audit.check()
        query.admit(request, encoding, self._ledger)
        delay = self.spend() if query.spends_budget and not repeats else 0
        (name, what), dp = query.words(call, encoding), agreement.dp
        self.record(
            request=call.kind,
            name=name,
            step=request.step,
            sites=[agreement.sites[site].name for site in request.sites],
            workers=[agreement.workers[rank - 1].name for rank in workers],
            repeat=repeats,
            weights=digest if weights else None,
            bytes=sum(sizes),
            outside_budget=dp is not None and not query.spends_budget,
        )
        if dp and query.spends_budget:
            what += f", as request {self._ledger.spent:,} of {dp.steps:,}"
        elif dp:
            what += ", outside the privacy budget"
            if what not in self._warned:
                self._warned.add(what)
                self._local.tell(f"releases {what}: epsilon does not cover it")
        return Accepted(request, pieces, encoding, weights, content, delay, what, sum(sizes))

    def answer(self, accepted: Accepted) -> Tensor:
        """The site's next nonce, then the first piece's sealed share for each worker with a key."""
        request, pieces, encoding, weights, content, delay, *_ = accepted
        due, query = clock.now() + delay, self.queries[request.call.kind]
        self.nonce, self._blocks = os.urandom(NONCE_BYTES), None
        self._held.update(enumerate(weights))
        if request.repeats is None or self._last is None:
            self._last = None  # Its values are as large as the new ones.
            values = query.compute(request.call, encoding, [weight.value for weight in weights])
            self._last = _Computed(pieces[0].digest.hex(), content, values)
        self._blocks = query.encode(request.call, encoding, self._last.values, content)
        self._unsent = deque(pieces)
        reply = self._seal()
        self.keep_until(due, delay)
        return reply

    def next_piece(self, digest: str, reply_bytes: int) -> Tensor:
        """As `answer`, for the piece whose request has this digest. Each is sent once, in order."""
        index, upcoming = self._local.member.site_index, itertools.islice(self._unsent, 1)
        expected = [(piece.digest.hex(), contribution_bytes(piece, index)) for piece in upcoming]
        if (digest, reply_bytes) not in expected:
            raise ValueError("it asks for a piece that is not the next of this site's last answer")
        return self._seal()

    def _seal(self) -> Tensor:
        assert self._blocks is not None
        piece = self._unsent.popleft()
        reply = frames.allocate(contribution_bytes(piece, self._local.member.site_index))
        view = frames.view_of(reply)
        view[:NONCE_BYTES] = self.nonce
        self._sharer.seal(piece, self._blocks(piece.piece), view[NONCE_BYTES:])
        return reply

    def keep_until(self, due: float, delay: float) -> None:
        """Wait until an answer is due, or say that it is late."""
        if delay and (late := clock.now() - due) > 0:
            self._local.tell(
                f"replies late, which may show the size of its sample: it took {delay + late:.3g} "
                f"s, and the agreed delay is {delay:g} s"
            )
        clock.sleep_until(due)

    def spend(self) -> float:
        """Count an answer with new noise. Returns the seconds after which it is due.

        A repeat is free: all its sites send the same noisy values, so the sum is the same too.
        """
        dp = self._agreement.dp
        assert dp is not None
        if not self._ledger.spend(dp.steps):
            raise ValueError(
                f"its privacy budget is spent: it has answered all {dp.steps} requests"
            )
        return dp.delay or 0

    def _weights(self, call: QueryCall, sent: Sequence[int], payload: Tensor) -> list[_Weight]:
        """All the model's tensors: those just sent, and the others from earlier requests."""
        model, specs = self._model, self._specs
        real = {
            i for i, x in enumerate(model.parameters if model else ()) if x.dtype.is_floating_point
        }
        if (
            model is None
            or len(call.modes or "") != len(model.layers)
            or list(call.trainable) != sorted(real.intersection(call.trainable))
        ):
            raise ValueError("it is for another model")
        if list(sent) != sorted(set(sent) & set(range(len(specs)))):
            raise ValueError("it sends tensors that the model does not have")
        sizes = [specs[index].nbytes for index in sent]
        if sum(sizes) != len(payload) or len({*sent, *self._held}) < len(specs):
            raise ValueError("it does not bring the tensors that this site lacks")
        held = dict(self._held)
        for index, part in zip(sent, payload.split_with_sizes(sizes), strict=True):
            spec, raw = specs[index], torch.from_numpy(part.numpy().copy())
            value = raw.view(spec.dtype) if len(raw) else raw.to(spec.dtype)
            held[index] = _Weight(value.view(spec.shape), digest_of(raw))
        return [held[index] for index in range(len(specs))]
