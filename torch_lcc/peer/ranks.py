"""A site that is several ranks of torchrun, as for DDP over its own GPUs.

They trust each other, and talk in the clear over a gloo group of their own. Each call's values are
first added up among them. The rank that holds the key then makes the sum, and hands on the result.
"""

import hashlib
import json
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_lcc.coding.lagrange import Lagrange, Replies
from torch_lcc.errors import ClusterError, LCCError, SiteError
from torch_lcc.field.packed import Packed, words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.peer.session import Cut, PeerSession, Take
from torch_lcc.protocol import frames
from torch_lcc.protocol.history import Call, History, fingerprint
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.terms import Array, Term, Values
from torch_lcc.rounds.report import FederatedReport

_ERRORS = {kind.__name__: kind for kind in (*LCCError.__subclasses__(), SiteError)}


class Ranks:
    """The processes of one site. `leader` is the rank that holds the key."""

    def __init__(
        self, store: "dist.Store", rank: int, size: int, leader: int, timeout: float
    ) -> None:
        self.size, self.leads, self._rank, self._leader = size, rank == leader, rank, leader
        gloo: Any = dist.ProcessGroupGloo
        # The others wait here for as long as the leader may wait for the other sites.
        self._group = gloo(store, rank, size, timedelta(seconds=2 * timeout + 60))

    def add_up(self, segments: Sequence[Segment], terms: Sequence[Term] | None) -> Values:
        """The sums over the ranks. Raises `ValueError` if some rank has no `terms`."""
        if self.require_same(repr(segments), terms is None) or terms is None:
            raise ValueError("one of this site's ranks has failed; its own output says why")
        given = self._sum(torch.tensor([x.entries is not None for x in terms], device="cpu").long())
        totals: list[Tensor | None] = []
        for segment, x, count in zip(segments, terms, given.tolist(), strict=True):
            own = np.broadcast_to(x.read(slice(None)), segment.size)
            total = self._sum(np.multiply(own, x.factor, dtype=np.float64)) if count else None
            if total is not None and segment.span is None:
                if (total.abs() >= 2.0**63).any():
                    raise ValueError(f"{segment.name!r} does not fit int64 over this site's ranks")
                total = self._sum(own.astype(np.int64))
            totals.append(total)
        return totals

    def require_same(self, call: str, failed: bool = False) -> bool:
        """Raise unless all ranks are at this call. Returns whether one of them has `failed`."""
        digest = int.from_bytes(hashlib.sha256(call.encode()).digest()[:4], "little")
        failures, digests = self._sum(torch.tensor([failed, digest], device="cpu")).tolist()
        if digests != self.size * digest:
            raise ClusterError(
                "this site's ranks made different calls, or gave different shapes. Every rank must "
                "make every call."
            )
        return bool(failures)

    def mix(self, projections: Array, factors: Array) -> Array:
        """The ranks' mean times the site's `factors`, plus a term that is zero if they agree."""
        self.require_same(f"projections {projections.shape}")
        own = projections * (factors + self._rank - (self.size - 1) / 2) / self.size
        return self._sum(own).numpy()

    def hand_on(self, outcome: Tensor | BaseException | None) -> Tensor:
        """The leader's bytes at every rank. If it gives an error, the others raise one like it."""
        if isinstance(outcome, BaseException):
            text = json.dumps([type(outcome).__name__, str(outcome)]).encode()
            data = torch.frombuffer(bytearray(text), dtype=torch.uint8)
        else:
            data = torch.zeros(0, dtype=torch.uint8, device="cpu") if outcome is None else outcome
        heading = torch.tensor([isinstance(outcome, BaseException), len(data)], device="cpu")
        self._wait(self._group.broadcast(heading, self._leader))
        if not self.leads:
            data = torch.empty(int(heading[1]), dtype=torch.uint8, device="cpu")
        self._wait(self._group.broadcast(data, self._leader))
        if heading[0] and not self.leads:
            kind, message = json.loads(bytes(frames.view_of(data)))
            raise _ERRORS.get(kind, ClusterError)(
                message or "the rank with the key was interrupted"
            )
        return data

    def _sum(self, x: Tensor | Array) -> Tensor:
        self._wait(self._group.allreduce([total := torch.as_tensor(x, device="cpu").contiguous()]))
        return total

    def _wait(self, work: Any) -> None:
        try:
            work.wait()
        except RuntimeError as error:
            raise ClusterError(f"another rank of this site has ended: {error}") from error


class RankSession:
    """A site's session at each of its ranks. Only the leader has a `session` with the relay."""

    def __init__(self, ranks: Ranks, session: PeerSession | None) -> None:
        self._ranks, self._session, self.over = ranks, session, ""
        self.history = session.history if session else History()

    def add(
        self, call: Call, layout: Layout, cut: Cut, take: Take, report: FederatedReport, entry: Any
    ) -> None:
        self._ranks.require_same(f"{call} {[piece.length for piece in layout.pieces]}")
        if self._session:
            return self._lead(self._session, call, layout, cut, take, report, entry)
        results = []
        for index, piece in enumerate(layout.pieces):
            words = self._ranks.hand_on(None).view(torch.int16)
            blocks = Packed(piece.field, words, (layout.shards * piece.length,))
            # With one shard and no mask, a share is the vector itself.
            results.append(fingerprint(take(index, Lagrange(piece.field, 1, 1, 0), {1: blocks})))
        return self.history.extend(results)

    def stop(self, why: str) -> None:
        self.over = self.over or why
        if self._session:
            self._session.stop(why)

    def part(self) -> None:
        if self._session:
            self._session.part()

    def _lead(
        self, session: PeerSession, call: Call, layout: Layout, cut: Cut, take: Take, *rest: Any
    ) -> None:
        def handing_on(index: int, code: Lagrange, agreed: Replies) -> FieldTensor:
            blocks = take(index, code, agreed)
            self._ranks.hand_on(words_of(blocks).view(-1).view(torch.uint8))
            return blocks

        try:
            session.add(call, layout, cut, handing_on, *rest)
        except BaseException as error:
            self._ranks.hand_on(error)
            raise
