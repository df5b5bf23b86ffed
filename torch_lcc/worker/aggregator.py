"""A study's worker: it adds the sites' shares, or computes the formula that all of them bound.

It keeps nothing and takes no other program, since a repair or an identity program would hand over a
site's share. A coordinator gets the sum as it is, and a relay only encrypted.
"""

import socket
from functools import partial
from typing import Any

from torch import Tensor

from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.tls import context_in_study
from torch_lcc.protocol.adding import LinkKey, aggregate, parse_request, seal_reply
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import MAX_REQUEST_BYTES, SumRequest
from torch_lcc.worker.responder import JobState, Responder, Task


class Aggregator(Responder):
    """The worker of a study, on one connection."""

    _max_meta_bytes = MAX_REQUEST_BYTES

    def __init__(
        self, sock: socket.socket, member: Membership, job: JobState | None = None
    ) -> None:
        super().__init__(sock, context_in_study(member), job or JobState())
        self._member, self._key = member, LinkKey(member)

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
        request = parse_request(meta)
        task = Task(header.sequence, request, partial(self._add, request, payload))
        if self._member.agreement.relay:
            task = task._replace(wrap=partial(self._seal, request, payload))
        self._enqueue(task)

    def _add(self, request: SumRequest, payload: Tensor | None) -> FieldTensor:
        if payload is None:
            raise MemoryError
        return aggregate(self._key, request, payload)

    def _seal(self, request: SumRequest, payload: Tensor | None, total: FieldTensor) -> Tensor:
        if payload is None:
            raise MemoryError
        return seal_reply(self._key, request, payload, total)
