"""Acting out the faults that a worker was told to have."""

import os
import random
import signal
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch_lcc import clock
from torch_lcc.faults import GARBLES, Crash, Garble, Hold, Lie, Slow, rebuild
from torch_lcc.field import masks
from torch_lcc.field.packed import words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.stream import Stream
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.worker.responder import Conduct, Frame, Task

F = TypeVar("F", Slow, Crash, Lie, Garble, Hold)
_POLL_SECONDS = 0.01


class Misbehaviour(Conduct):
    """A worker's conduct under the faults that `faults.describe` gave for it."""

    def __init__(self, described: Sequence[Any], seed: int) -> None:
        self._faults, self._rng = rebuild(described), random.Random(seed)

    def reply(self, task: Task, result: Callable[[], FieldTensor], stream: Stream) -> Frame:
        if task.request.reply_bytes and (lie := self._due(Lie)):
            values = self._distort(lie, task.blank() if lie.mode == "collude" else result())
        else:
            values = result()
        if task.request.reply_bytes and (garble := self._due(Garble)):
            return self._garble(garble, values, task.sequence)
        buffers = super().reply(task, lambda: values, stream)
        if (crash := self._due(Crash)) and task.request.step > crash.after:
            if crash.mid_message:
                stream.write([*buffers[:-1], buffers[-1][: len(buffers[-1]) // 2]])
                stream.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        return buffers

    def delay(self, read_for: Callable[[float], None]) -> None:
        """A slow worker goes on reading, so that it drops the requests that it has missed."""
        if slow := self._due(Slow):
            deadline = clock.now() + slow.seconds
            while (left := deadline - clock.now()) > 0:
                read_for(left)
        while (hold := self._due(Hold)) and os.path.exists(hold.path):
            read_for(_POLL_SECONDS)

    def _due(self, kind: type[F]) -> F | None:
        """A fault of this kind that strikes now."""
        for fault in self._faults:
            if isinstance(fault, kind) and self._rng.random() < getattr(fault, "probability", 1):
                return fault
        return None

    def _distort(self, lie: Lie, result: FieldTensor) -> FieldTensor:
        if lie.mode == "random":
            return masks.uniform(result.field, result.shape)
        residues = result.residues.clone()
        if lie.mode == "one_entry":
            prime, entry = map(self._rng.randrange, residues.shape)
            residues[prime, entry] = int(residues[prime, entry] == 0)
        else:
            residues.fill_(1)
        return FieldTensor(result.field, residues)

    def _garble(self, garble: Garble, result: FieldTensor, sequence: int) -> list[memoryview]:
        """The frame to send in place of the result's."""
        mode = self._rng.choice(GARBLES) if garble.mode == "any" else garble.mode
        if mode == "out_of_range":
            result = FieldTensor(result.field, result.residues.clone())
            result.residues[-1, -1] = -4096
        flat = words_of(result).flatten()
        if mode == "huge":
            return [memoryview(Header(Kind.RESULT, sequence, 0, 1 << 62).pack())]
        payload = {"short": [flat[1:]], "long": [flat, flat[:1]]}.get(mode, [flat])
        buffers = frames.frame(Kind.RESULT, b"", payload, 0 if mode == "replay" else sequence)
        return buffers * 2 if mode == "duplicate" else buffers
