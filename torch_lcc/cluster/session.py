"""Coded computation under one plan: quantize, encode, run a round, decode.

One-round gradients, coded layers and `evaluate` all go through `Session.compute`.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.cluster.uploads import Delivery, EncodedOperand, Operand, Uploader, by_shard, deliver
from torch_lcc.coding.lagrange import Replies
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import ClusterError
from torch_lcc.field.seeds import Seeded, payload_of
from torch_lcc.field.tensor import FieldTensor, split
from torch_lcc.net.link import Mailbox
from torch_lcc.program.format import Program
from torch_lcc.program.function import CompiledFunction
from torch_lcc.protocol.programs import Request
from torch_lcc.rounds.quorum import Quorum
from torch_lcc.rounds.report import StepReport, timing
from torch_lcc.rounds.round import Round
from torch_lcc.storage.sharings import Sharing


class FieldResults(NamedTuple):
    """Results that are still in the field. Each is a sum of terms at different scales."""

    function: CompiledFunction
    # By result, then by shard.
    terms: list[list[list[FieldTensor]]]
    # One list for all the shards, or one for each.
    exponents: list[list[int]]

    def numbers(self, report: StepReport) -> list[list[Tensor]]:
        """Raises `RangeError` for a value that does not fit."""
        with timing(report, "decode"):
            return [
                [
                    self.function.result(index, terms, self.exponents[shard % len(self.exponents)])
                    for shard, terms in enumerate(shards)
                ]
                for index, shards in enumerate(self.terms)
            ]

    def note_headroom(self, report: StepReport) -> None:
        for term in (term for shards in self.terms for terms in shards for term in terms):
            if math.prod(term.shape):
                peak = float(torch.linalg.vector_norm(term.to_float(), math.inf))
                spare = term.field.bits - 1 - math.log2(max(peak, 1))
                report.headroom = spare if report.headroom is None else min(report.headroom, spare)


def decode(
    function: CompiledFunction,
    agreed: Replies,
    quorum: Quorum,
    exponents: list[list[int]],
    summed: Collection[int],
) -> FieldResults:
    """A function's results from the replies. Those in `summed` are added up over the shards."""
    # If only sums are wanted, one interpolation gives them, in place of one for each shard.
    together = all(result in summed for result in function.result_of_output)
    shards = [
        split(outputs, function.program.output_shapes)
        for outputs in quorum.code.results(agreed, quorum.degree, together)
    ]
    results = []
    for index in range(len(function.shapes)):
        own = [i for i, result in enumerate(function.result_of_output) if result == index]
        parts = [[shard[i] for i in own] for shard in shards]
        if index in summed:
            parts = [[sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]]
        results.append(parts)
    return FieldResults(function, results, exponents)


# Whether a worker's outputs are the right ones for its own shares.
Verifier = Callable[[int, list[FieldTensor]], bool]


class Session:
    """Runs compiled functions on a cluster's workers, under one plan."""

    def __init__(self, pool: WorkerPool, plan: Plan) -> None:
        pool.admit(plan)
        self.pool, self.plan = pool, plan
        self.measures_headroom = False
        self.uploader = Uploader(pool, plan)

    def compute(
        self,
        function: CompiledFunction,
        operands: Sequence[Operand],
        report: StepReport,
        summed: Collection[int] = (),
        verifier: Verifier | None = None,
        warn: bool = True,
    ) -> list[list[Tensor]]:
        """One round.

        Each result is a list with a tensor for each shard, or with their sum if its index is in
        `summed`. Tensors are float64, or int64 where `function.exact` says so.
        """
        decoded = self.compute_in_field(function, operands, report, summed, verifier, warn)
        return decoded.numbers(report)

    def compute_in_field(
        self,
        function: CompiledFunction,
        operands: Sequence[Operand],
        report: StepReport,
        summed: Collection[int] = (),
        verifier: Verifier | None = None,
        warn: bool = True,
        meanwhile: Callable[[], object] = bool,
    ) -> FieldResults:
        """As `compute`, short of the one step that can raise because of a result's value.

        `meanwhile` is called once the request is on its way.
        """
        self.pool.require_open()
        if not function.program.outputs:  # Every result is identically zero.
            return FieldResults(function, [[[]] * self.plan.shards for _ in function.shapes], [[]])
        # Shards are added up in the field, which must then hold their sum.
        field = function.field(self.plan.shards if summed else 1)
        with timing(report, "encode"):
            given = by_shard(operands)
            exponents = [function.exponents(shard, warn) for shard in given]
            # Only `evaluate` has exponents that differ by shard. It folds no terms, so its plain
            # operands round alike for all shards, and the first can stand for them.
            rounded = function.inputs(given[0], exponents[0], field)
            encoded = {i: x for i, x in enumerate(operands) if not isinstance(x, Tensor)}
            inputs = [encoded[x] if isinstance(x, int) else x for x in rounded]
            for x in inputs:
                if isinstance(x, EncodedOperand) and x.sharing is not None:
                    self.require_usable(x.sharing)
            delivery = deliver(function, inputs, field, self.uploader.encode, self.plan.workers)
        shapes = function.program.output_shapes
        check = (lambda rank, x: verifier(rank, split(x, shapes))) if verifier else None
        quorum = Quorum(self.uploader.code(field), function.degree, self.plan.adversaries, check)
        with timing(report, "wait"):
            agreed = self._round(function.program, delivery, quorum, report, meanwhile)
        with timing(report, "decode"):
            decoded = decode(function, agreed, quorum, exponents, summed)
            if self.measures_headroom:
                decoded.note_headroom(report)
            return decoded

    def require_usable(self, sharing: Sharing) -> None:
        self.pool.require_open()
        if sharing.hub is not self.pool.hub:
            raise ClusterError("these shares were lost when their cluster closed; share them again")
        if not sharing.release.alive:
            raise ValueError("these shares were released; share the data again")

    def _round(
        self,
        program: Program,
        delivery: Delivery,
        quorum: Quorum,
        report: StepReport,
        meanwhile: Callable[[], object],
    ) -> Replies:
        pool, (stored, bundles) = self.pool, delivery
        names = {index: sharing.name for index, sharing in stored.items()}
        seeded = [
            [rank for rank, share in enumerate(shares, 1) if isinstance(share, Seeded)]
            for _, shares in bundles
        ]
        layout = [inputs for inputs, _ in bundles]
        request = Request(
            program,
            quorum.code.field,
            names,
            layout,
            pool.step,
            seeded=seeded,
            serial=next(pool.serials),
        )
        payloads = {
            rank: [payload_of(shares[rank - 1]) for _, shares in bundles]
            for rank in range(1, self.plan.workers + 1)
        }
        mailbox = Mailbox(request, {sharing.name: sharing.family for sharing in stored.values()})
        pieces = [piece for sharing in stored.values() for piece in sharing.pieces]
        round_ = Round(pool.hub, mailbox, payloads, quorum, pieces)
        try:
            with pool.turn, pool.storage.needing(pieces), pool.caches.giving_way():
                pool.yield_cores()
                return round_.run(pool.settings.timeout, meanwhile=meanwhile)
        finally:
            round_.add_to(report)
