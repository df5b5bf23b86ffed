"""A federation's worker: it adds the sites' shares, or computes the formula that all of them bound.

It keeps nothing and takes no program from the coordinator, since a repair or an identity program
would hand over a site's share.
"""

from __future__ import annotations

import socket
from functools import partial, reduce
from typing import Any

from torch import Tensor

from torch_lcc.coding.lagrange import well_formed
from torch_lcc.field import masks
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.certificates import context_in_study
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import MAX_REQUEST_BYTES, SumRequest
from torch_lcc.worker.responder import JobState, Responder, Task


class Adder(Responder):
    _max_meta_bytes = MAX_REQUEST_BYTES

    def __init__(
        self, sock: socket.socket, member: Membership, job: JobState | None = None
    ) -> None:
        super().__init__(sock, context_in_study(member), job or JobState())
        self._member, self._key = member, sealing.LinkKey(member)

    def _hello(self) -> dict[str, object]:
        fingerprint = self._member.agreement.fingerprint
        return {**super()._hello(), "agreement": fingerprint, "key": self._key.notice}

    def _configure(self, settings: dict[str, Any]) -> None:
        if refusal := self._member.disagreement(settings.get("agreement")):
            self._leave(refusal)
        self._job.ticket = str(settings["ticket"])

    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        if header.kind != Kind.SUM:
            self._leave(
                f"a federation's worker takes only sealed shares, not a frame of kind {header.kind}"
            )
        request = SumRequest.parse(meta)
        self._enqueue(Task(header.sequence, request, partial(self._add, request, payload)))

    def _add(self, request: SumRequest, payload: Tensor | None) -> FieldTensor:
        """Raises `ValueError` unless every listed site sealed its share for this very request."""
        agreement = self._member.agreement
        if request.agreement != agreement.fingerprint:
            raise ValueError("the request is for another agreement")
        agreement.check_sites(request.purpose, request.sites)
        if payload is None:
            raise MemoryError
        sizes = [request.sealed_bytes(site, self._member.rank) for site in request.sites]
        if payload.nbytes != sum(sizes):
            raise ValueError("it does not have one share from each site that it lists")
        parts = payload.split_with_sizes([size // 2 for size in sizes])
        shares = map(partial(self._open, request), request.sites, map(frames.view_of, parts))
        if request.formula is None:
            return reduce(FieldTensor.__add__, shares)
        return request.formula.reply(list(shares))

    def _open(self, request: SumRequest, site: int, sealed: memoryview) -> FieldTensor:
        opened = frames.allocate(len(sealed) - sealing.OVERHEAD_BYTES)
        self._key.open(site, request.digest, sealed, frames.view_of(opened))
        if self._member.rank in request.seeded:
            return masks.uniform(
                request.field, (request.share_length(site),), bytes(frames.view_of(opened))
            )
        share = FieldTensor(request.field, opened.view(len(request.primes), -1))
        if not well_formed(share):
            name = self._member.agreement.sites[site].name
            raise ValueError(f"the share of {name} is not in the field")
        return share
