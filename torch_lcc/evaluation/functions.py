"""`evaluate` and `share`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_lcc.cluster.api import Cluster, pool_of
from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.cluster.session import FieldResults, Session
from torch_lcc.cluster.uploads import EncodedOperand, released_on_error
from torch_lcc.coding.budget import Budget
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import PlanError, check_count
from torch_lcc.evaluation.blocks import (
    Group,
    NumberFormat,
    SharedBlocks,
    Signature,
    StoredBlocks,
    TensorSpec,
    encode,
    read_blocks,
    stored_of,
    warn_of_loss,
    warn_of_losses,
)
from torch_lcc.field import quantize
from torch_lcc.field.primes import MAX_BITS, Field
from torch_lcc.program.function import CompiledFunction
from torch_lcc.program.trace import Traced, trace
from torch_lcc.program.value import Value
from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import pytree


def share(
    blocks: Iterable[Any],
    cluster: Cluster,
    *,
    degree: int,
    bits: int | None = None,
    privacy: int = 1,
    stragglers: int = 0,
    adversaries: int = 0,
    precision: int | None = None,
    bound: int | None = None,
) -> SharedBlocks:
    """Encode blocks once, for later functions of at most `degree` whose results fit `bits`.

    By default `bits` covers a product of `degree` entries and 24 more bits for each factor.
    The other arguments are those of `evaluate`.
    """
    format, pool = _format(precision, bound), pool_of(cluster)
    budget = _budget(pool, privacy, stragglers, adversaries)
    bits = None if bits is None else check_count("bits", bits, 1)
    by_signature = read_blocks(blocks, format)
    largest = max((len(found) for found in by_signature.values()), default=1)
    session = Session(pool, _plan_for(budget, degree, largest))
    dtypes = [spec.dtype for signature in by_signature for spec in signature]
    format = format._replace(precision=format.bits(dtypes))
    warn_of_losses(by_signature, format)
    groups, stored, report = [], list[EncodedOperand](), StepReport()
    with released_on_error(stored):
        for signature, found in by_signature.items():
            bounds = [format.argument("", spec).bound for spec in signature]
            width = max(b.bit_length() if b else format.bits(()) for b in bounds)
            field = Field(bits or min(MAX_BITS, degree * (width + 24)))
            for group in encode(session, signature, found, field, format.bits(()), report):
                session.uploader.keep(group.operands, report)
                groups.append(group)
                stored += group.operands
    return SharedBlocks(StoredBlocks(session, groups, format))


def evaluate(
    f: Callable[..., Any],
    blocks: Iterable[Any] | SharedBlocks,
    cluster: Cluster,
    *,
    privacy: int = 1,
    stragglers: int = 0,
    adversaries: int = 0,
    private: Sequence[Any] = (),
    precision: int | None = None,
    bound: int | None = None,
) -> list[Any]:
    """`[f(block) for block in blocks]`, computed by workers that do not see the blocks.

    `f` is any polynomial written in torch; a tuple block is unpacked into its arguments. Integer
    results are exact, or `RangeError` is raised if their dtype cannot hold them. Results carry no
    gradient. Shared blocks keep the budget, precision and bound that they were shared with.

    Args:
        private: Secret tensors that follow the block's in every call. **Tensors and numbers that
            `f` captures are public**; these count towards the degree instead.
        precision: Bits for each float tensor, relative to its largest entry. By default 24, or 48
            if a tensor is float64.
        bound: A public bound on the magnitude of integers, for a narrower field than their dtype's.
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {type(f).__name__}")
    if not isinstance(private, list | tuple):
        raise TypeError("private must be a list or tuple of tensors; write private=[tensor]")
    format, pool = _format(precision, bound), pool_of(cluster)
    budget = _budget(pool, privacy, stragglers, adversaries)
    if isinstance(blocks, SharedBlocks):
        _check_matches(stored_of(blocks), pool, budget, format)
        format = stored_of(blocks).format
    extras = [format.read(x, f"private[{i}]") for i, x in enumerate(private)]
    compiled = functools.cache(functools.partial(_Compiled, f, extras, format))
    finishers: list[Callable[[], dict[int, Any]]] = []
    report = StepReport()
    pool.begin_step()
    if isinstance(blocks, SharedBlocks):
        session, groups, _ = stored_of(blocks)
        for group in groups:
            compiled(group.signature).check_degree(session.plan)
        for group in groups:
            finishers.append(compiled(group.signature).run(session, group, report))
    else:
        by_signature = read_blocks(blocks, format)
        warn_of_losses(by_signature, format, [spec.dtype for _, spec in extras])
        plans = {
            s: _plan_for(budget, compiled(s).function.degree, len(by_signature[s]))
            for s in by_signature
        }
        for signature, found in by_signature.items():
            session, function = Session(pool, plans[signature]), compiled(signature).function
            for group in encode(
                session, signature, found, function.field(), function.precision, report
            ):
                finishers.append(compiled(signature).run(session, group, report))
    # Only now may a value raise an error. A worker that skews its reply could otherwise learn a bit
    # of the data from whether another request follows.
    results: dict[int, Any] = {}
    finishers.reverse()
    while finishers:
        results.update(finishers.pop()())
    return [results[index] for index in range(len(results))]


class _Compiled:
    """`f` for blocks of one signature."""

    def __init__(
        self,
        f: Callable[..., Any],
        extras: list[tuple[Tensor, TensorSpec]],
        format: NumberFormat,
        signature: Signature,
    ) -> None:
        specs = [*signature, *(spec for _, spec in extras)]
        dtypes = [spec.dtype for spec in specs]
        self._extras = [quantize.as_real(x, "") if x.is_floating_point() else x for x, _ in extras]
        for index, x in enumerate(self._extras):
            warn_of_loss(x, f"private[{index}]", format.bits(dtypes))
        self._device = signature[0].device
        self._traced: Traced

        def body(*values: Value) -> list[Value]:
            self._traced = trace(f, values, dtypes)
            return [
                value.exactly() if not dtype.is_floating_point else value
                for value, dtype in zip(self._traced.values, self._traced.dtypes, strict=True)
            ]

        arguments = [format.argument(f"argument {i}", spec) for i, spec in enumerate(specs)]
        self.function = CompiledFunction(body, arguments, format.bits(dtypes))

    def check_degree(self, shared: Plan) -> None:
        if self.function.degree > shared.degree:
            raise PlanError(
                f"the function has degree {self.function.degree} but the blocks were shared for "
                f"degree {shared.degree}. Share them again with degree={self.function.degree}."
            )

    def run(
        self, session: Session, group: Group, report: StepReport
    ) -> Callable[[], dict[int, Any]]:
        """Run a round now. What is returned turns its outcome into each block's result."""
        decoded = session.compute_in_field(self.function, [*group.operands, *self._extras], report)
        return functools.partial(self._finish, decoded, group.indices, report)

    def _finish(
        self, decoded: FieldResults, indices: list[int], report: StepReport
    ) -> dict[int, Any]:
        outputs = decoded.numbers(report)
        return {
            index: pytree.tree_unflatten(
                [
                    quantize.cast(shards[shard], dtype, "pass the blocks").to(self._device)
                    for shards, dtype in zip(outputs, self._traced.dtypes, strict=True)
                ],
                self._traced.structure,
            )
            for shard, index in enumerate(indices)
        }


def _format(precision: int | None, bound: int | None) -> NumberFormat:
    return NumberFormat(
        None if precision is None else quantize.check_precision(precision),
        None if bound is None else check_count("bound", bound, 1),
    )


def _budget(pool: WorkerPool, privacy: int, stragglers: int, adversaries: int) -> Budget:
    pool.require_open()
    return Budget(
        pool.workers,
        check_count("privacy", privacy),
        check_count("stragglers", stragglers),
        check_count("adversaries", adversaries),
    )


def _plan_for(budget: Budget, degree: int, blocks: int) -> Plan:
    widest = budget.plan(degree)
    return replace(widest, shards=min(widest.shards, blocks))


def _check_matches(
    stored: StoredBlocks, pool: WorkerPool, budget: Budget, format: NumberFormat
) -> None:
    if stored.session.pool is not pool:
        raise ValueError("these blocks were shared on another cluster")
    defaults = {"privacy": 1, "stragglers": 0, "adversaries": 0, "precision": None, "bound": None}
    given = {**vars(budget), **format._asdict()}
    fixed = {**vars(stored.session.plan), **stored.format._asdict()}
    for name, default in defaults.items():
        # The default promises privacy, so it cannot stand for none.
        inherits = given[name] == default and (name != "privacy" or fixed[name] > 0)
        if given[name] != fixed[name] and not inherits:
            raise ValueError(
                f"the blocks were shared with {name}={fixed[name]}, got {name}={given[name]}; "
                f"pass {name}={fixed[name]}, or share them again"
            )
