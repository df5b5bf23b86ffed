"""What every worker does with requests: keep the newest, compute and reply."""

import contextlib
import socket
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_lcc import machine
from torch_lcc.field.packed import Packed, words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net import tls
from torch_lcc.net.endpoint import Endpoint
from torch_lcc.net.stream import Stream
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.programs import Request
from torch_lcc.protocol.request import SumRequest
from torch_lcc.worker.shares import Shares

_MAX_PENDING = 64
Frame = list[memoryview]


class Conduct:
    """How a worker answers: at once, and truly. A subclass acts out injected faults."""

    def reply(self, task: "Task", result: Callable[[], FieldTensor], stream: Stream) -> Frame:
        """The frame that answers a task. Raises what computing its `result` raises."""
        return frames.frame(Kind.RESULT, b"", [task.wrap(result())], task.sequence)

    def delay(self, read_for: Callable[[float], None]) -> None:
        """Called before replies leave. `read_for` takes in requests for up to so many seconds."""


def conduct_for(faults: Sequence[Any], rank: int) -> Conduct:
    """A worker's conduct under these faults. Without any, the simulation is never loaded."""
    if not faults:
        return Conduct()
    from torch_lcc.simulation.misbehaviour import Misbehaviour

    return Misbehaviour(faults, rank)


@dataclass
class JobState:
    """What a worker keeps across links, for the opening of the cluster that issued `ticket`.

    `result` is the latest one, by its request's serial, since a lost link may have taken it along.
    """

    ticket: str | None = None
    shares: Shares = field(default_factory=Shares)
    conduct: Conduct = field(default_factory=Conduct)
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    result: dict[int, FieldTensor] = field(default_factory=dict)

    def forget(self) -> None:
        self.ticket, self.result = None, {}
        self.shares.clear()
        machine.return_freed()
        if self.device.type == "cuda":
            torch.cuda.empty_cache()


class Task(NamedTuple):
    """A request that waits for its answer.

    `compute` gives the reply. If the request cannot run, it is the frame that says so. `wrap`
    turns the reply into a payload.
    """

    sequence: int
    request: Request | SumRequest
    compute: Callable[[], FieldTensor] | Frame
    wrap: Callable[[FieldTensor], Tensor] = words_of

    def blank(self) -> FieldTensor:
        """Room for the reply, with any contents."""
        request = self.request
        return Packed(request.field, frames.allocate(request.reply_bytes), (request.length,))


class Responder(Endpoint):
    """A worker's end of a connection, which queues tasks and answers them."""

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
        """Keep the latest background requests, and of the others those that go with the latest."""
        older = [other for other in self._pending if other.request.background][-_MAX_PENDING:]
        live = [other for other in self._pending if not other.request.background]
        kept = older + [other for other in live if task.request.spares(other.request)]
        self._pending = [*sorted(kept, key=lambda other: other.sequence), task]

    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor | None]:
        """The payload on this worker's device, or None if there is no memory for it."""
        payload = None
        with unless_out_of_memory():
            payload = self._room_for(header.kind, header.payload_bytes)
        if payload is None:
            yield from frames.skip(header.payload_bytes)
            return None
        yield frames.view_of(payload)
        with unless_out_of_memory():
            return payload.to(self._job.device)
        return None

    def _room_for(self, kind: int, size: int) -> Tensor:
        if kind != Kind.RUN and size <= frames.MAX_PAYLOAD_BYTES:
            self._job.shares.require_room(size)
            # This is freed once its share is unpacked. Torch aligns its memory, and glibc cannot
            # fit an aligned block into the gap of an equal one, so each share would leave a gap.
            if kind == Kind.STORE:
                return torch.from_numpy(np.empty(size, np.uint8).view(np.int16))
        return frames.allocate(size)

    def _answer_pending(self) -> None:
        tasks = list(self._pending)
        self._pending.clear()
        buffers = [buffer for task in tasks for buffer in self._answer(task)]
        self._delay()
        self._stream.write(buffers)

    def _delay(self) -> None:
        """The benchmarks' baselines override this."""
        self._job.conduct.delay(self._exchange)

    def _answer(self, task: Task) -> Frame:
        if isinstance(task.compute, list):
            return task.compute
        result = task.compute if task.request.reply_bytes else task.blank
        try:
            return self._job.conduct.reply(task, result, self._stream)
        except (RuntimeError, MemoryError, ValueError) as error:
            return frames.note(Kind.FAILED, task.sequence, reason=_reason(error))


def _reason(error: Exception) -> str:
    return "no memory for the computation" if machine.is_out_of_memory(error) else str(error)[:300]


@contextlib.contextmanager
def unless_out_of_memory() -> Iterator[None]:
    """Leave the block quietly if memory runs out in it."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not machine.is_out_of_memory(error):
            raise
