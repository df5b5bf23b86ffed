"""A single owner's worker: it keeps shares and runs programs on them."""

import socket
from typing import Any

import torch
from torch import Tensor

from torch_lcc.errors import UnsupportedError
from torch_lcc.field import native
from torch_lcc.field.packed import packed
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor, joined
from torch_lcc.launch.keys import Identity
from torch_lcc.net import processes
from torch_lcc.program import format, interpreter
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.programs import Request, read_bundles
from torch_lcc.worker.responder import JobState, Responder, Task, conduct_for, unless_out_of_memory

# So many names fit a note.
_MAX_NAMED = 100


class Server(Responder):
    """The worker of a `Cluster`, on one connection."""

    def __init__(
        self, sock: socket.socket, identity: Identity, local_rank: int, job: JobState | None = None
    ) -> None:
        super().__init__(sock, identity.context(), job or JobState())
        self._rank, self._local_rank, self._shares = identity.rank, local_rank, self._job.shares

    def _hello(self) -> dict[str, object]:
        return {**super()._hello(), "space": processes.process_space()}

    def _configure(self, settings: dict[str, Any]) -> None:
        job = self._job
        if settings["ticket"] == job.ticket:
            self._shares.keep_only(format.integers(settings["keep"]))
        else:
            job.forget()
            try:
                job.device = choose_device(settings["device"], self._local_rank)
            except UnsupportedError as obstacle:
                self._leave(str(obstacle))
            job.conduct = conduct_for(settings["faults"], self._rank)
            job.ticket = str(settings["ticket"])

    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        match header.kind:
            case Kind.STORE:
                receipt = Kind.FULL
                with unless_out_of_memory():
                    if payload is not None:
                        self._shares.store(meta, payload)
                        receipt = Kind.KEPT
                self._stream.say(receipt)
            case Kind.FREE:
                self._shares.drop(format.integers(meta["names"]))
            case Kind.RUN:
                self._enqueue(self._task(header, Request.parse(meta), payload))
            case _:
                raise ValueError(f"unknown frame of kind {header.kind}")

    def _task(self, header: Header, request: Request, payload: Tensor | None) -> Task:
        def refused(kind: Kind, **meta: object) -> Task:
            return Task(header.sequence, request, frames.note(kind, header.sequence, **meta))

        if payload is None:
            return refused(Kind.FAILED, reason=f"no memory for {header.payload_bytes} more bytes")
        shapes = [[request.program.inputs[i] for i in bundle] for bundle in request.bundles]
        order = [index for bundle in request.bundles for index in bundle]
        seeded = [index for index, ranks in enumerate(request.seeded) if self._rank in ranks]
        sent, inputs, missing = read_bundles(payload, request.field, shapes, seeded), {}, []
        for index, name in request.stored.items():
            if (share := self._shares.get(name)) is None:
                missing.append(name)
            else:
                inputs[index] = share.narrowed(request.field)
        if missing:
            return refused(Kind.MISSING, names=missing[:_MAX_NAMED])

        def compute() -> FieldTensor:
            if request.serial in self._job.result:
                return self._job.result[request.serial]
            if request.serial is not None:
                self._job.result.clear()
            inputs.update(zip(order, sent(), strict=True))
            ordered = [inputs[index] for index in range(len(inputs))]
            result = packed(joined(interpreter.run(request.program, ordered)))
            if request.serial is not None:
                self._job.result[request.serial] = result
            return result

        return Task(header.sequence, request, compute)


OLDEST_GPU = "compute capability 7.5 (Turing)"


def choose_device(kind: str, local_rank: int) -> torch.device:
    """The device to compute on. Raises `UnsupportedError` with the reason if that fails."""
    if kind != "cuda":
        return torch.device("cpu")
    if obstacle := native.cuda_obstacle():
        raise UnsupportedError(obstacle)
    device = torch.device("cuda", local_rank % torch.cuda.device_count())
    try:
        torch.cuda.set_device(device)
        _try_kernel(device)
    except RuntimeError as error:
        reason = str(error).partition("\n")[0][:150]
        raise UnsupportedError(
            f"a trial kernel failed on {device}: {reason}. It needs a GPU of {OLDEST_GPU} or "
            "newer, and a driver for the CUDA release that built torch_lcc"
        ) from error
    return device


def _try_kernel(device: torch.device) -> None:
    """A GPU that is too old, or its driver, shows only when a kernel is launched."""
    x = Field(20).from_int([[1, 2], [3, 4]]).to(device)
    if (x @ x).to("cpu").to_int().tolist() != [[7, 10], [15, 22]]:
        raise RuntimeError("it gave a wrong product")
