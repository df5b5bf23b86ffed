"""Rows and batches that workers hold as shares, and what the owner keeps to use and check them."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.program.value import Value
from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import change_count
from torch_lcc.training import rows
from torch_lcc.training.freivalds import Secrets, Sketches
from torch_lcc.training.rows import Embedding
from torch_lcc.training.scales import Balanced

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
    """A tensor shared bit for bit, for code that needs its values back."""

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


_numbers = itertools.count()


class LayerInputs(NamedTuple):
    """A batch's inputs of `shape`, encoded so that a coded layer can use them.

    `outliers` are the rows that stay with the owner. With `ones`, a matrix ends in a column of
    ones, and `shift` has been taken off the others.
    """

    shape: Shape
    encoded: EncodedRows
    scales: Balanced
    outliers: Tensor
    ones: bool = False
    shift: Tensor | None = None


class HeldBatch:
    """The owner's record of a batch that the workers hold. Users get it as `SharedInputs`.

    `parts` are all that the workers hold of it, and `fetch` gets its rows back from those.
    `model_token` stands for the model that shared it, which a batch must not keep alive.
    """

    def __init__(
        self,
        model_token: object,
        x: Tensor,
        parts: list[EncodedRows],
        fetch: Callable[[StepReport], Tensor],
        for_layer: LayerInputs | None,
    ) -> None:
        self.shape, self.dtype, self.fetch, self.for_layer = x.shape, x.dtype, fetch, for_layer
        self.session, self.number = parts[0].session, next(_numbers)
        self._parts, self._model_token = parts, model_token
        self.remember_targets(None)

    @property
    def operands(self) -> list[EncodedOperand]:
        return [part.operand for part in self._parts]

    @property
    def released(self) -> bool:
        sharing = self._parts[0].operand.sharing
        return sharing is not None and not sharing.release.alive

    def remember_targets(self, targets: object) -> None:
        self._targets, self._changes = targets, change_count(targets)

    def has_targets(self, targets: object) -> bool:
        """Whether these are the very targets that it was shared with, unchanged."""
        return targets is self._targets and change_count(targets) == self._changes

    def require_usable(self, model_token: object) -> None:
        if model_token is not self._model_token:
            raise ValueError("this batch was shared by another model; call share on this one")
        if (sharing := self._parts[0].operand.sharing) is not None:
            self.session.require_usable(sharing)
