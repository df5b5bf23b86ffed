"""Rows as shares, and what the owner keeps to use and check them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.field.tensor import Field, FieldTensor, Shape
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.program.value import Value
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import rows
from torch_lcc.training.freivalds import Secrets, Sketches
from torch_lcc.training.rows import Embedding

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class EncodedRows:
    """A tensor of `shape`, encoded by rows. A large one is on its way to the workers already.

    Its integers stand for themselves times 2^exponent. `sketches` are filled in for checking
    replies.
    """

    def __init__(
        self,
        session: Session,
        shape: Shape,
        field: Field,
        embed: Embedding,
        report: StepReport,
        sketches: Sketches | None = None,
        exponent: int = 0,
    ) -> None:
        self.session, self.field, self.sketches, self.rows = session, field, sketches, shape[0]
        height = rows.per_shard(session, self.rows)
        self.shard = (height, *shape[1:])
        self.operand = session.uploader.encode_rows(
            [exponent],
            self.shard,
            height,
            field,
            partial(rows.blocks, embed, session.plan.shards, height),
            report,
            sketches.add if sketches else None,
        )

    def fetch(self, function: CompiledFunction, report: StepReport) -> Tensor:
        """Decode it again, through a `function` that returns its argument."""
        sketches = self.sketches

        def verifier(rank: int, outputs: list[FieldTensor]) -> bool:
            return sketches is not None and sketches.rows.recognises(rank, outputs[0])

        (shards,) = self.session.compute(
            function, [self.operand], report, (), verifier if sketches else None
        )
        return rows.gather(shards, self.rows)


class ExactRows(EncodedRows):
    """A tensor's very bits, for code that needs its values back."""

    def __init__(
        self, session: Session, x: Tensor, secrets: Secrets | None, report: StepReport
    ) -> None:
        self._dtype, self._integers, width = x.dtype, _INTEGERS[x.element_size()], x[0].numel()
        shard, bound = (rows.per_shard(session, len(x)), width), 1 << 8 * x.element_size() - 1
        self._identity = CompiledFunction(_exactly, [Argument("inputs", shard, bound=bound)], 2)
        field = self._identity.field()

        def embed(start: int, stop: int) -> FieldTensor:
            bits = torch.zeros(stop - start, width, dtype=torch.int64, device="cpu")
            part = x[start:stop].view(self._integers)
            bits[: len(part)] = part.reshape(len(part), width)
            return field.from_int(bits)

        sketches = Sketches(secrets) if secrets else None
        super().__init__(session, (len(x), width), field, embed, report, sketches)

    def values(self, report: StepReport) -> Tensor:
        """A matrix with a row for each of the tensor's."""
        return self.fetch(self._identity, report).to(self._integers).view(self._dtype)


def _exactly(x: Value) -> Sequence[Value]:
    return [x.exactly()]
