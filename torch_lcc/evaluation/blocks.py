"""Reading blocks, grouping those of one shape, and encoding them K at a time."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import EncodedOperand, released_on_error
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import RangeError
from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.function import Argument
from torch_lcc.rounds.report import StepReport


class TensorSpec(NamedTuple):
    """What is public about one tensor of a block, and where its results go."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device


Block = list[Tensor]
Signature = tuple[TensorSpec, ...]


class NumberFormat(NamedTuple):
    precision: int | None
    bound: int | None

    def bits(self, dtypes: Iterable[torch.dtype]) -> int:
        return self.precision or (48 if torch.float64 in dtypes else 24)

    def argument(self, name: str, spec: TensorSpec) -> Argument:
        widest = quantize.integer_bound(spec.dtype)
        return Argument(name, spec.shape, bound=widest and min(widest, self.bound or widest))

    def read(self, values: Any, name: str) -> tuple[Tensor, TensorSpec]:
        """A tensor that is ready to quantize, after every check that can fail on its values."""
        x = as_tensor(values, name, borrow=True)
        spec = TensorSpec(tuple(x.shape), x.dtype, torch.device(getattr(values, "device", "cpu")))
        if x.is_floating_point():
            x = quantize.as_comparable(x)
            quantize.largest(x, name)
            return x, spec
        if x.dtype == torch.uint64:
            raise TypeError(f"{name} is uint64; convert it to int64")
        if x.dtype in (torch.uint16, torch.uint32):  # Torch takes no maximum of these.
            x = x.long()
        if self.bound and x.numel() and max(int(x.max()), -int(x.min())) > self.bound:
            raise RangeError(f"{name} holds an integer beyond bound={self.bound}; raise the bound")
        return x, spec


class Group(NamedTuple):
    """Up to K blocks of one signature, encoded together."""

    indices: list[int]
    signature: Signature
    operands: list[EncodedOperand]


def read_blocks(blocks: Iterable[Any], format: NumberFormat) -> dict[Signature, dict[int, Block]]:
    by_signature: dict[Signature, dict[int, Block]] = {}
    # An iterator may fill the same buffer for every block.
    lasting = isinstance(blocks, list | tuple | Tensor)
    for index, block in enumerate(blocks):
        several = isinstance(block, tuple | list)
        read = [
            format.read(x, f"blocks[{index}]" + f"[{position}]" * several)
            for position, x in enumerate(block if several else [block])
        ]
        if not read:
            raise ValueError(f"blocks[{index}] holds no tensor")
        by_signature.setdefault(tuple(spec for _, spec in read), {})[index] = [
            x if lasting else x.clone() for x, _ in read
        ]
    return by_signature


def warn_of_losses(
    by_signature: dict[Signature, dict[int, Block]],
    format: NumberFormat,
    more: Sequence[torch.dtype] = (),
) -> None:
    """Warn of what rounding would lose in the blocks.

    `more` are the dtypes of other tensors that count towards the precision.
    """
    for signature, blocks in by_signature.items():
        precision = format.bits([*(spec.dtype for spec in signature), *more])
        for index, block in blocks.items():
            for position, x in enumerate(block):
                warn_of_loss(x, f"blocks[{index}]" + f"[{position}]" * (len(block) > 1), precision)


def warn_of_loss(x: Tensor, name: str, precision: int) -> None:
    """Warn of what rounding would lose in one tensor, all of whose entries share a scale."""
    if x.is_floating_point():
        quantize.warn_of_faint(x, name, precision, "Pass them as a tensor of their own, scale them")


def encode(
    session: Session,
    signature: Signature,
    blocks: dict[int, Block],
    field: Field,
    precision: int,
    report: StepReport,
) -> Iterable[Group]:
    indices, shards = list(blocks), session.plan.shards
    for start in range(0, len(indices), shards):
        chosen = indices[start : start + shards]
        # A short last group repeats its first block; the extra results are dropped.
        padded = chosen + chosen[:1] * (shards - len(chosen))
        operands: list[EncodedOperand] = []
        with released_on_error(operands):
            for tensors in zip(*(blocks[index] for index in padded), strict=True):
                operands.append(_encode(session, tensors, field, precision, report))
        yield Group(chosen, signature, operands)


def _encode(
    session: Session, tensors: Sequence[Tensor], field: Field, precision: int, report: StepReport
) -> EncodedOperand:
    """One tensor for each shard."""
    real, flat = tensors[0].is_floating_point(), [x.reshape(-1) for x in tensors]
    exponents = [quantize.exponent(x, "a block", precision) for x in flat] if real else [0]

    def embed(span: range) -> list[FieldTensor]:
        parts = [x[span.start : span.stop] for x in flat]
        if not real:
            return [field.from_int(x) for x in parts]
        return [
            quantize.quantize(quantize.as_real(x, "a block"), e, precision, field, span.start)
            for x, e in zip(parts, exponents, strict=True)
        ]

    return session.uploader.encode_rows(
        exponents, tuple(tensors[0].shape), len(flat[0]), field, embed, report
    )


class StoredBlocks(NamedTuple):
    """The owner's record of blocks that workers hold. Users get it as `SharedBlocks`."""

    session: Session
    groups: list[Group]
    format: NumberFormat


class SharedBlocks:
    """Blocks that stay on the workers. Made by `share`; pass it to `evaluate` as `blocks`."""

    def __init__(self, stored: StoredBlocks) -> None:
        self._stored = stored

    @property
    def plan(self) -> Plan:
        return self._stored.session.plan

    def release(self) -> None:
        """Free the shares now, and not only when this object goes away."""
        for group in self._stored.groups:
            for operand in group.operands:
                operand.release()

    def __len__(self) -> int:
        return sum(len(group.indices) for group in self._stored.groups)


def stored_of(blocks: SharedBlocks) -> StoredBlocks:
    """The internal object behind a user's `SharedBlocks`."""
    return blocks._stored  # noqa: SLF001 - the one way behind the API
