"""The worker that a peer hosts, on a thread and a connection of its own."""

import logging
import selectors
import socket
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from torch import Tensor

from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.stream import Reader
from torch_lcc.peer.line import Dialling, Line, StartedBy
from torch_lcc.protocol.frames import Header
from torch_lcc.protocol.request import SumRequest
from torch_lcc.worker.aggregator import Aggregator
from torch_lcc.worker.responder import JobState, conduct_for

log = logging.getLogger("torch_lcc.site")


class _Hosted(Aggregator):
    """It shares the site's memory, so it takes nothing larger than the site's own sums need."""

    def __init__(self, sock: socket.socket, line: Line, job: JobState, dialling: Dialling) -> None:
        self._line, self._dialling = line, dialling
        super().__init__(sock, replace(line.member, hosted=True), job)
        self._selector.register(dialling.bell, selectors.EVENT_READ)

    def _read(self) -> Reader:
        for buffer in self._dialling.while_awake(super()._read()):
            yield buffer
            self._max_meta_bytes = self._line.longest

    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        if meta.get("formula") is not None:
            raise ValueError("peers compute no formula")
        super()._receive(header, meta, payload)

    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor | None]:
        if header.payload_bytes > self._line.largest:
            raise ValueError("it sent more than any sum of this site's takes")
        return (yield from super()._read_payload(header))

    def _add(self, request: SumRequest, payload: Tensor | None) -> FieldTensor:
        if request.reply_bytes > self._line.largest:
            raise ValueError("it is not one of this site's sums")
        return super()._add(request, payload)

    def _leave(self, reason: str) -> NoReturn:
        """Why its site stops is not the relay's business."""
        super()._leave("" if self._stopping() else reason)


def host_worker(line: Line, started_by: StartedBy, faults: Sequence[Any]) -> Dialling:
    """Start the worker of the site that has this line. Only a simulation gives `faults`."""
    member = replace(line.member, hosted=True)
    job = JobState(conduct=conduct_for(faults, member.rank))
    dialling = Dialling(
        member, lambda sock: _Hosted(sock, line, job, dialling), started_by, log.info, line.awake
    )
    dialling.thread.start()
    return dialling
