"""What every worker does with requests: keep the newest, compute, and act out injected faults."""

from __future__ import annotations

import os
import signal
import socket
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_lcc import clock
from torch_lcc.field.tensor import Field, FieldTensor
from torch_lcc.launch import machine
from torch_lcc.wire import frames, tls
from torch_lcc.wire.frames import Header, Kind
from torch_lcc.wire.request import Question
from torch_lcc.worker import faults
from torch_lcc.worker.endpoint import Endpoint, unless_out_of_memory
from torch_lcc.worker.misbehaviour import Misbehaviour
from torch_lcc.worker.shares import Shares

_MAX_PENDING = 64


@dataclass
class JobState:
    """What outlasts a link. It is good only for the opening of the cluster that issued `ticket`."""

    ticket: str | None = None
    shares: Shares = field(default_factory=Shares)
    misbehaviour: Misbehaviour = field(default_factory=lambda: Misbehaviour([], 0))
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    def forget(self) -> None:
        self.ticket = None
        self.shares.clear()
        machine.return_freed()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()


class Computation(Question, Protocol):
    """A question whose answer is a vector over a field."""

    @property
    def field(self) -> Field: ...
    @property
    def step(self) -> int: ...


class Task(NamedTuple):
    """`compute` gives the reply. If the request cannot run, it is the frame that says so."""

    sequence: int
    request: Computation
    compute: Callable[[], FieldTensor] | list[memoryview]


class Responder(Endpoint):
    def __init__(self, sock: socket.socket, context: tls.Context, job: JobState) -> None:
        super().__init__(sock, context)
        self._job = job
        self._pending: list[Task] = []

    def _hello(self) -> dict[str, object]:
        return {"ticket": self._job.ticket and frames.digest(self._job.ticket)}

    @property
    def _has_work(self) -> bool:
        return bool(self._pending)

    def _enqueue(self, task: Task) -> None:
        """Keep the latest background requests, and only the latest of the others."""
        older = [other for other in self._pending if other.request.background][-_MAX_PENDING:]
        live = [other for other in self._pending if not other.request.background]
        kept = older + live * task.request.background
        self._pending = [*sorted(kept, key=lambda other: other.sequence), task]

    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor | None]:
        """The payload on this worker's device, or None if there is no memory for it."""
        payload = None
        with unless_out_of_memory():
            if header.kind != Kind.RUN and header.payload_bytes <= frames.MAX_PAYLOAD_BYTES:
                self._job.shares.require_room(header.payload_bytes)
            payload = frames.allocate(header.payload_bytes)
        if payload is None:
            yield from frames.skip(header.payload_bytes)
            return None
        yield frames.view_of(payload)
        with unless_out_of_memory():
            return payload.to(self._job.device)
        return None

    def _answer_pending(self) -> None:
        tasks = list(self._pending)
        self._pending.clear()
        buffers = [buffer for task in tasks for buffer in self._answer(task)]
        self._dawdle()
        self._stream.write(buffers)

    def _dawdle(self) -> None:
        """A slow worker goes on reading, so that it drops the requests that it has missed."""
        if slow := self._job.misbehaviour.due(faults.Slow):
            deadline = clock.now() + slow.seconds
            while (left := deadline - clock.now()) > 0:
                self._exchange(left)

    def _answer(self, task: Task) -> list[memoryview]:
        sequence, request, compute = task
        if isinstance(compute, list):
            return compute
        lie = self._job.misbehaviour.due(faults.Lie) if request.reply_bytes else None
        try:
            if not request.reply_bytes or (lie and lie.mode == "collude"):
                blank = frames.allocate(request.reply_bytes)
                primes = len(request.field.primes)
                result = FieldTensor(request.field, blank.view(primes, len(blank) // primes))
            else:
                result = compute()
        except (RuntimeError, MemoryError, ValueError) as error:
            return frames.note(Kind.FAILED, sequence, reason=_reason(error))
        if lie:
            result = self._job.misbehaviour.distort(lie, result)
        if request.reply_bytes and (garble := self._job.misbehaviour.due(faults.Garble)):
            return self._job.misbehaviour.garble(garble, result, sequence)
        buffers = frames.frame(Kind.RESULT, b"", [result.residues], sequence)
        if (crash := self._job.misbehaviour.due(faults.Crash)) and request.step > crash.after:
            if crash.mid_message:
                self._stream.write([*buffers[:-1], buffers[-1][: len(buffers[-1]) // 2]])
                self._stream.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        return buffers


def _reason(error: Exception) -> str:
    return "no memory for the computation" if machine.is_out_of_memory(error) else str(error)[:300]
