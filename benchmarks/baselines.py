"""The paper's baselines for Xᵀ(Xw), in float64, over torch_lcc's own links and worker processes.

Run as a module, this is a worker that also understands their requests: a request in `FLOATS`
carries float64 words in place of residues.
"""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

import torch_lcc as lcc
from torch_lcc import worker
from torch_lcc.cluster.api import pool_of
from torch_lcc.field import operators
from torch_lcc.field.packed import Packed, words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.net.holdings import Parcel
from torch_lcc.net.link import Mailbox
from torch_lcc.program.format import Op, Program
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header
from torch_lcc.protocol.programs import Request
from torch_lcc.worker import process
from torch_lcc.worker.responder import Task
from torch_lcc.worker.server import Server

FLOATS = lcc.Field(primes=[3])
# What a request asks of a stored matrix M and a vector v; it travels in the request's `step`.
WEIGHTED_GRAM, FIRST_PRODUCT, SECOND_PRODUCT = 1, 2, 3
_names = itertools.count(1 << 40)


def _product(task: int, stored: Tensor, v: Tensor) -> FieldTensor:
    if task == WEIGHTED_GRAM:
        # The last column holds each row's coefficient in the gradient code.
        x, weights = stored.view(-1, len(v) + 1).split([len(v), 1], 1)
        result = (x @ v * weights[:, 0]) @ x
    else:
        result = stored.view(-1, len(v)) @ v
    return Packed(FLOATS, result.view(torch.int16), (_length(len(result)),))


def _length(floats: int) -> int:
    """So many residues travel in as many bytes as these floats."""
    tiles, rest = divmod(4 * floats, operators.packed_words(512))
    return 512 * tiles + rest


class FloatServer(Server):
    _second_round = False
    _matrices: ClassVar[Any] = WeakIdKeyDictionary()

    def _task(self, header: Header, request: Request, payload: Tensor | None) -> Task:
        if request.field != FLOATS:
            return super()._task(header, request, payload)
        share = self._shares.get(request.stored[0])
        assert share is not None
        assert payload is not None
        if share.residues not in self._matrices:  # A worker unpacks what it stores.
            self._matrices[share.residues] = words_of(share)
        stored, v = (
            x.flatten().view(torch.float64) for x in (self._matrices[share.residues], payload)
        )
        return Task(header.sequence, request, partial(_product, request.step, stored, v))

    def _answer(self, task: Task) -> list[memoryview]:
        self._second_round = task.request.field == FLOATS and task.request.step == SECOND_PRODUCT
        return super()._answer(task)

    def _delay(self) -> None:
        # The paper delays a worker once an iteration, so a second round adds no chance of it.
        if not self._second_round:
            super()._delay()


class Stored:
    """One float64 matrix on each worker."""

    def __init__(self, cluster: lcc.Cluster, matrices: Iterable[Tensor], task: int) -> None:
        self._hub, self._name, self._task = pool_of(cluster).hub, next(_names), task
        self._ranks = range(1, cluster.workers + 1)
        for rank, matrix in zip(self._ranks, matrices, strict=True):
            self._rows, self._words = len(matrix), _length(matrix.numel())
            meta = frames.encode_meta({"name": self._name, "primes": [3], "shape": [self._words]})
            parcel = Parcel(self._name, (self._name,), meta, matrix.contiguous())
            self._hub.store({rank: parcel}, lambda: True)
            settle(cluster)

    def first(self, count: int, v: Tensor) -> tuple[list[int], Tensor]:
        """The indices of the first `count` workers to answer, and their answers."""
        length = _length(len(v) if self._task == WEIGHTED_GRAM else self._rows)
        shapes = Program(((self._words,), (_length(len(v)),)), (Op("zeros", (), (length,)),), (2,))
        mailbox = Mailbox(Request(shapes, FLOATS, {0: self._name}, [[1]], self._task))
        self._hub.ask(mailbox, dict.fromkeys(self._ranks, (v.contiguous(),)))
        events = [mailbox.events.get(timeout=120) for _ in range(count)]
        self._hub.finish(mailbox)
        payloads = [event.payload for event in events if event.payload is not None]
        if len(payloads) < count:
            raise RuntimeError(f"a worker did not answer: {[event[:2] for event in events]}")
        answers = torch.stack([payload.view(torch.float64) for payload in payloads])
        return [event.rank - 1 for event in events], answers

    def release(self) -> None:
        self._hub.release((self._name,))


def settle(cluster: lcc.Cluster) -> None:
    """Wait until every share has arrived."""
    hub = pool_of(cluster).hub
    hub.catch_up()
    while any(member.holdings.backlog for member in hub.roster.members.values()):
        time.sleep(0.005)


class GradientCode:
    """Cyclic gradient coding (Tandon, Lei, Dimakis, Karampatziakis); r = 1 is the uncoded scheme.

    Worker i holds parts i to i + r − 1 and returns row i of B times their gradients. The rows lie
    in a random subspace that contains the vector of ones, so any n − r + 1 of them span it.
    """

    def __init__(self, cluster: lcc.Cluster, x: Tensor, r: int) -> None:
        n = cluster.workers
        self.threshold, parts = n - r + 1, x.tensor_split(n)
        checks = torch.randn(r - 1, n, dtype=torch.float64)
        checks -= checks.mean(1, keepdim=True)
        self._b = torch.eye(n, dtype=torch.float64)
        held = [[(i + k) % n for k in range(r)] for i in range(n)]
        for i, (_, *others) in enumerate(held):
            self._b[i, others] = torch.linalg.solve(checks[:, others], -checks[:, i])

        def matrix(i: int) -> Tensor:
            weights = [self._b[i, j].expand(len(parts[j]), 1) for j in held[i]]
            return torch.cat([torch.cat([parts[j] for j in held[i]]), torch.cat(weights)], 1)

        self.stored: Sequence[Stored] = [Stored(cluster, map(matrix, range(n)), WEIGHTED_GRAM)]

    def __call__(self, w: Tensor) -> Tensor:
        who, answers = self.stored[0].first(self.threshold, w)
        ones = torch.ones(len(self._b), 1, dtype=torch.float64)
        mix: Tensor = torch.linalg.lstsq(self._b[who].T, ones).solution[:, 0]
        return mix @ answers


class TwoRoundProducts:
    """MDS-coded X w, then MDS-coded Xᵀ z (Lee, Lam, Pedarsani, Papailiopoulos, Ramchandran)."""

    def __init__(self, cluster: lcc.Cluster, x: Tensor, r: int) -> None:
        self.threshold, self._shape = 2 * cluster.workers // r, x.shape
        self._generator = torch.randn(cluster.workers, self.threshold, dtype=torch.float64)
        self.stored = [
            self._store(cluster, x, FIRST_PRODUCT),
            self._store(cluster, x.T, SECOND_PRODUCT),
        ]

    def __call__(self, w: Tensor) -> Tensor:
        for stored, length in zip(self.stored, self._shape, strict=True):
            who, answers = stored.first(self.threshold, w)
            w = torch.linalg.solve(self._generator[who], answers).flatten()[:length]
        return w

    def _store(self, cluster: lcc.Cluster, x: Tensor, task: int) -> Stored:
        padded = torch.nn.functional.pad(x, (0, 0, 0, -len(x) % self.threshold))
        blocks = padded.reshape(self.threshold, -1)
        return Stored(cluster, ((g @ blocks).view(-1, x.shape[1]) for g in self._generator), task)


if __name__ == "__main__":
    process.Server = FloatServer  # type: ignore[misc]
    sys.exit(worker.main())
