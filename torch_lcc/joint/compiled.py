"""Compiling a polynomial in one argument from each site, alike wherever the function is known.

**Shards.** A sum over rows is cut into K blocks of rows, filled up with rows of zeros. What those
contribute is public, and the coordinator takes it off.

**Identifiers.** Each site shares a hash of its whole list, and a random matrix. Workers multiply
the sum of the matrices by the hashes' differences, which gives zero if all lists are the same, and
otherwise uniform numbers whatever the hashes are.
"""

import hashlib
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

from torch_lcc.coding.budget import Budget
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import PlanError, RangeError, UnsupportedError
from torch_lcc.field import masks
from torch_lcc.field.primes import Field, Shape, field_holding
from torch_lcc.joint.fixed import FixedScope
from torch_lcc.joint.noise_floors import NoiseFloors
from torch_lcc.joint.offers import Offer
from torch_lcc.program.graph import Node
from torch_lcc.program.trace import Traced
from torch_lcc.program.value import Value, concatenate
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.formula import Formula
from torch_lcc.protocol.layout import MOST_NOISE
from torch_lcc.protocol.request import MAX_REQUEST_BYTES, MAX_SHARE_BYTES

# What a site's input to the program can be.
ROWS, HASH, MATRIX = "rows", "hash", "matrix"
# In each prime, two lists share a hash with probability 2⁻¹⁰², and pass with 2⁻⁵¹.
HASH_ENTRIES, CHECK_ENTRIES = 8, 4
# Torch notes in a global whether a dispatch mode is on, and local sites are threads.
tracing = threading.RLock()


class Result(NamedTuple):
    """One output of the function. Its decoded integers stand for themselves times `factor`."""

    shape: Shape
    factor: Fraction
    noise_floors: NoiseFloors


class Joint:
    """The program, field and plan with which workers compute `f` on the sites' offers.

    Raises what tracing `f` raises, and `PlanError` if the workers are too few for its degree.
    """

    exponents = ()

    def __init__(
        self, f: Callable[..., Any], offers: Sequence[Offer], agreement: Agreement
    ) -> None:
        self.f, self.offers = f, tuple(offers)
        self.checks_ids = all(offer.ids for offer in offers)
        with tracing:
            scope, traced = self._trace([offer.shape for offer in offers])
            self.plan = self._plan(agreement, traced.values)
            self.blocks = [self._block(offer.shape) for offer in offers]
            if self.shards > 1:
                scope, traced = self._trace(self.blocks)
            surplus = self.on_padding(scope, traced.values)
        self.exponent, self.dtypes, self.structure = scope.exponent, traced.dtypes, traced.structure
        aligned = [
            scope.align(pair, not dtype.is_floating_point)
            for *pair, dtype in zip(traced.values, surplus, traced.dtypes, strict=True)
        ]
        nodes, constants = ([both[side] for both, _ in aligned] for side in (0, 1))
        if max(node.degree for node in nodes) > self.plan.degree:
            raise UnsupportedError("f has a higher degree on some rows than on all of them")
        self.results = [
            Result(node.shape, factor, noise_floors if dtype.is_floating_point else {})
            for node, (_, factor), noise_floors, dtype in zip(
                nodes, aligned, scope.noise_floors(nodes), self.dtypes, strict=True
            )
        ]
        self.field = field_holding(
            max(
                self.shards * node.bound
                + constant.bound
                + len(offers) * MOST_NOISE * max(result.noise_floors, default=0)
                + 1
                for node, constant, result in zip(nodes, constants, self.results, strict=True)
            )
        )
        roles = {node: (site, ROWS) for node, site in scope.arguments.items()}
        checks = [_comparison(scope, len(offers), roles)] if self.checks_ids else []
        self.formula, inputs = formula_of(
            scope, nodes + checks, {n: r[0] for n, r in roles.items()}
        )
        # For each input that is a site's, that site and what the input is.
        self.roles = [roles[node] for node in inputs if node in roles]
        self.surplus = formula_of(scope, constants, {})[0]
        text = json.dumps(
            [self.formula.json(), self.surplus.json(), self.field.primes, self.shards]
        )
        if len(text) > MAX_REQUEST_BYTES // 2:
            raise RangeError(f"f and its constants take over {MAX_REQUEST_BYTES >> 21} MiB as text")
        largest = 2 * len(self.field.primes) * (self.length + max(self.formula.entries.values()))
        if largest > MAX_SHARE_BYTES:
            raise RangeError(
                f"a site's share of f's argument and result would take {largest:,} bytes, and the "
                f"limit is {MAX_SHARE_BYTES:,}. Offer the rows in parts."
            )
        meaning = (
            self.exponent,
            [result.factor for result in self.results],
            self.dtypes,
            self.plan.degree,
        )
        self.digest = hashlib.sha256(f"{text} {meaning}".encode()).hexdigest()

    @property
    def shards(self) -> int:
        return self.plan.shards

    @property
    def degree(self) -> int:
        return self.plan.degree

    @property
    def pieces(self) -> "list[Joint]":
        """A product needs whole arguments, so there is one."""
        return [self]

    @property
    def length(self) -> int:
        return self.formula.length

    def scope(self) -> FixedScope:
        return FixedScope([x.dtype for x in self.offers], [x.bound for x in self.offers])

    def on_padding(self, scope: FixedScope, like: Sequence[Value]) -> list[Value]:
        """What the rows of zeros add to results that are shaped `like` these."""
        if self.shards > 1:
            pairs = zip(self.blocks, self.offers, strict=True)
            shapes = [(self.shards * block[0] - x.shape[0], *block[1:]) for block, x in pairs]
            if any(shape[0] for shape in shapes):
                return scope.trace(self.f, [like[0].zeros(*shape) for shape in shapes]).values
        return [value.zeros(*value.shape) for value in like]

    def _trace(self, shapes: Sequence[Shape]) -> tuple[FixedScope, Traced]:
        scope = self.scope()
        return scope, scope.trace(self.f, scope.declare(shapes))

    def _block(self, shape: Shape) -> Shape:
        return shape if self.shards == 1 else (-(-shape[0] // self.shards), *shape[1:])

    def _plan(self, agreement: Agreement, results: Sequence[Value]) -> Plan:
        terms = [term for value in results for term in value.read().values()]
        degree = max((t.node.degree for t in terms if 0 not in t.node.shape), default=0)
        if degree == 0:
            raise UnsupportedError("f returns nothing that depends on a site's values")
        own = agreement.plan
        budget = Budget(own.workers, own.privacy, own.stragglers, own.adversaries)
        try:
            widest = budget.plan(max(degree, 2 * self.checks_ids))
        except PlanError as error:
            why = "comparing ids takes a product, and " * (degree == 1)
            raise PlanError(f"{why}{error}") from None
        rows = (offer.shape[0] if offer.additive else 1 for offer in self.offers)
        return replace(widest, shards=min(widest.shards, *rows))


def formula_of(
    scope: FixedScope, outputs: Sequence[Node], sites: dict[Node, int]
) -> tuple[Formula, list[Node]]:
    """The program that gives these outputs, with the source of each input; and those inputs."""
    program, inputs = scope.graph.program(outputs)
    sources = (
        sites[x] if x in sites else tuple(scope.constants[x].flatten().tolist()) for x in inputs
    )
    return Formula(program, tuple(sources)), inputs


def _comparison(scope: FixedScope, sites: int, roles: dict[Node, tuple[int, str]]) -> Node:
    """Its inputs are any elements of the field, so they have no bound to track."""
    graph = scope.graph
    shapes = {HASH: (HASH_ENTRIES, 1), MATRIX: (CHECK_ENTRIES, HASH_ENTRIES * (sites - 1))}
    inputs = {
        role: [graph.input(shape, 1, 0) for _ in range(sites)] for role, shape in shapes.items()
    }
    roles.update({x: (site, role) for role in inputs for site, x in enumerate(inputs[role])})
    first, *others = inputs[HASH]
    differences = graph.op("cat", *(graph.op("sub", x, first) for x in others), attrs=(0,))
    matrix = reduce(lambda a, b: graph.op("add", a, b), inputs[MATRIX])
    return graph.op("matmul", matrix, differences)


# A polynomial that is not zero vanishes at a random point of it with probability (degree / 8000)⁴.
_TRIAL_FIELD = Field(bits=51)


def require_additive(joint: Joint, passed: set[object]) -> None:
    """Raise unless a function that is cut into shards is a sum over rows, at a random point.

    That costs as much as computing it, so what has `passed` is not checked again.
    """
    key = joint.digest, *(offer.shape for offer in joint.offers)
    if joint.shards == 1 or key in passed:
        return
    scope = joint.scope()
    with tracing:
        arguments = scope.declare([offer.shape for offer in joint.offers])
        whole = scope.trace(joint.f, arguments).values
        rests = [x + y for x, y in _alike(whole, joint.on_padding(scope, whole))]
        padded = [
            concatenate([x, x.zeros(joint.shards * block[0] - x.shape[0], *block[1:])], 0)
            for x, block in zip(arguments, joint.blocks, strict=True)
        ]
        for shard in range(joint.shards):
            blocks = [
                x.slice(0, shard * block[0], (shard + 1) * block[0])
                for x, block in zip(padded, joint.blocks, strict=True)
            ]
            rests = [x - y for x, y in _alike(rests, scope.trace(joint.f, blocks).values)]
    nodes = [scope.align([rest], False)[0][0] for rest in rests]
    formula, _ = formula_of(scope, nodes, scope.arguments)
    shapes = map(formula.shapes_of, range(len(joint.offers)))
    point = [[masks.uniform(_TRIAL_FIELD, shape) for shape in own] for own in shapes]
    if formula.run(_TRIAL_FIELD, point).residues.any():
        raise _not_additive()
    passed.add(key)


def _alike(first: Sequence[Value], second: Sequence[Value]) -> Iterator[tuple[Value, Value]]:
    if [x.shape for x in first] != [x.shape for x in second]:
        raise _not_additive()
    return zip(first, second, strict=True)


def _not_additive() -> UnsupportedError:
    return UnsupportedError(
        "f was offered with additive=True, but it is not a sum over rows: its values on parts of "
        "the rows do not add up to its value on all. Leave additive out, or return sums and take "
        "means afterwards."
    )
