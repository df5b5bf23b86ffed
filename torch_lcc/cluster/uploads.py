"""How operands reach the workers: encoded, and then stored there or sent with a round."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

from torch import Tensor

from torch_lcc import machine
from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.coding.lagrange import code_for
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import RangeError
from torch_lcc.field.packed import packed
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor, joined
from torch_lcc.program.function import CompiledFunction
from torch_lcc.rounds.quorum import Check, Piece, Quorum, obtainable
from torch_lcc.rounds.report import StepReport
from torch_lcc.storage.sharings import Sharing, await_receipts


@dataclass
class EncodedOperand:
    """An operand that is already quantized and encoded, with one exponent or one for each shard.

    Workers use `sharing` if it is set. Otherwise `shares` travel with the request.
    `check` recognises a worker's own share.
    """

    exponents: Sequence[int]
    shares: Sequence[FieldTensor] = ()
    sharing: Sharing | None = None
    check: Check | None = None

    def release(self) -> None:
        if self.sharing is not None:
            self.sharing.release()


# A plain tensor is an operand that every shard gets, and that is quantized for this round. A field
# tensor is one that is quantized already, with the exponent 0.
Operand = EncodedOperand | Tensor | FieldTensor


class Delivery(NamedTuple):
    """Where workers find each input of a program: in a `stored` share, or in a bundle.

    A bundle lists inputs that travel end to end in the request, and has a share for each worker.
    """

    stored: dict[int, Sharing]
    bundles: list[tuple[list[int], Sequence[FieldTensor]]]


def by_shard(operands: Sequence[Operand]) -> list[list[Tensor | int]]:
    """The operands as each shard sees them, an encoded one as its exponent in that shard.

    There is a single list unless some operand has an exponent for each shard.
    """
    count = max((len(x.exponents) for x in operands if isinstance(x, EncodedOperand)), default=1)

    def seen(x: Operand, shard: int) -> Tensor | int:
        if isinstance(x, EncodedOperand):
            return x.exponents[shard % len(x.exponents)]
        return x if isinstance(x, Tensor) else 0

    return [[seen(x, shard) for x in operands] for shard in range(count)]


def deliver(
    function: CompiledFunction,
    inputs: Sequence[EncodedOperand | FieldTensor],
    field: Field,
    encode: Callable[[Sequence[FieldTensor]], list[FieldTensor]],
    workers: int,
) -> Delivery:
    """Encode the inputs that need it, and say how each reaches the workers."""
    delivery = Delivery({}, [])
    # What is not encoded yet goes in two bundles, so that all the secrets take one encoding.
    secret: dict[int, FieldTensor] = {}
    public: dict[int, FieldTensor] = {}
    for index, x in enumerate(inputs):
        if isinstance(x, FieldTensor):
            (secret if function.private[index] else public)[index] = x
        elif x.sharing is None:
            delivery.bundles.append(([index], [share.narrowed(field) for share in x.shares]))
        else:
            _require_fit(x.sharing, function, index, field)
            delivery.stored[index] = x.sharing
    if secret:
        delivery.bundles.append((list(secret), encode([joined(list(secret.values()))])))
    if public:
        delivery.bundles.append((list(public), [packed(joined(list(public.values())))] * workers))
    return delivery


def _require_fit(sharing: Sharing, function: CompiledFunction, index: int, field: Field) -> None:
    if sharing.shape != function.program.inputs[index]:
        raise ValueError("the model has changed since sharing; share the data again")
    if sharing.field.modulus < field.modulus:
        raise RangeError(
            f"the results need {function.bound.bit_length() + 1} bits but the data "
            f"was shared with {int(sharing.field.bits)}. Share it again for this "
            "model, or with more bits."
        )


# The most that one piece's blocks, masks and shares take together.
PIECE_BYTES = 16 << 20
_TRIM_PIECES = 8

# Given a range of rows, those rows of each shard's block.
Blocks = Callable[[range], Sequence[FieldTensor]]
# Is shown each piece's rows and shares, and returns a check that recognises those shares.
Witness = Callable[[range, list[FieldTensor]], Check]


class Uploader:
    """Encodes tensors under one plan, and stores their shares on the workers."""

    def __init__(self, pool: WorkerPool, plan: Plan) -> None:
        self._pool, self._plan = pool, plan
        self.code = lru_cache(partial(code_for, plan))

    def encode(self, blocks: Sequence[FieldTensor]) -> list[FieldTensor]:
        """Shares of one block for each shard, or of a single block that every shard gets."""
        return self.code(blocks[0].field).encode_seeded(blocks)

    def encode_rows(
        self,
        exponents: Sequence[int],
        shape: Shape,
        rows: int,
        field: Field,
        blocks: Blocks,
        report: StepReport,
        witness: Witness | None = None,
    ) -> EncodedOperand:
        """Encode blocks of `shape`, whose entries are taken as `rows` equal runs.

        The owner holds two pieces at a time, so up to that size nothing is sent yet. Beyond it,
        each piece is sent as it is encoded.
        """
        plan = self._plan
        copies = plan.workers + plan.shards + plan.privacy
        row_bytes = 2 * len(field.primes) * copies * math.prod(shape) // max(1, rows)
        step = max(1, PIECE_BYTES // max(1, row_bytes))
        if rows <= 2 * step:
            shares = [share.reshape(*shape) for share in self.encode(blocks(range(rows)))]
            return EncodedOperand(
                exponents, shares, check=witness(range(rows), shares) if witness else None
            )
        self._pool.require_open()
        sharing = self._pool.storage.reserve(shape, field, -(-rows // step))
        operand = EncodedOperand(exponents, (), sharing)
        with released_on_error([operand]):
            for start in range(0, rows, step):
                span = range(start, min(rows, start + step))
                shares = self.encode(blocks(span))
                check = witness(span, shares) if witness else None
                if sharing.pieces:
                    self._await(sharing.pieces[-1:])
                self._put(sharing, shares, check, report)
                if len(sharing.pieces) % _TRIM_PIECES == 0:
                    machine.return_freed()
        return operand

    def store(self, operand: EncodedOperand, report: StepReport) -> Sharing:
        """Start sending an operand's shares to be kept, unless that has been done."""
        if operand.sharing is None:
            self._pool.require_open()
            first = operand.shares[0]
            operand.sharing = self._pool.storage.reserve(first.shape, first.field)
            self._put(operand.sharing, operand.shares, operand.check, report)
        return operand.sharing

    def keep(self, operands: Sequence[EncodedOperand], report: StepReport) -> None:
        """Store operands for many steps: wait for the workers, and repair them from now on."""
        with released_on_error(operands):
            pieces = [piece for x in operands for piece in self.store(x, report).pieces]
            for operand in operands:
                operand.shares = ()
            self._pool.storage.maintain(pieces)
            self._await(pieces)

    def can_use(self, operand: EncodedOperand) -> bool:
        """Whether workers have a kept operand's shares, or can be given them by the others.

        As when it was kept, the plan's faults excuse some that have no room for it.
        """
        sharing, roster, plan = operand.sharing, self._pool.hub.roster, self._plan
        if sharing is None or sharing.hub is not self._pool.hub:
            return False
        lacking = [
            member.holdings
            for rank, member in roster.members.items()
            if member.may_answer and not obtainable(roster, rank, sharing.pieces)
        ]
        full = not any(holdings.has_room_for(sharing.family) for holdings in lacking)
        return full and len(lacking) <= plan.stragglers + plan.adversaries

    def _put(
        self,
        sharing: Sharing,
        shares: Sequence[FieldTensor],
        check: Check | None,
        report: StepReport,
    ) -> None:
        quorum = Quorum(self.code(sharing.field), 1, self._plan.adversaries, check)
        report.bytes_sent += self._pool.storage.put(sharing, shares, quorum)

    def _await(self, pieces: Sequence[Piece]) -> None:
        pool = self._pool
        with pool.turn, pool.storage.needing(pieces), pool.caches.giving_way():
            await_receipts(pool.hub, pieces, self._plan, pool.settings.timeout)


@contextmanager
def released_on_error(operands: Sequence[EncodedOperand]) -> Iterator[None]:
    """Free these operands' shares if the block raises.

    An error's traceback would otherwise keep them alive, and the workers' memory full.

    `operands` may grow inside the block.
    """
    try:
        yield
    except BaseException:
        for operand in operands:
            operand.release()
        raise
