"""Adding terms whose scales are secret.

A term is an integer node times a public factor times 2^(the sum of some inputs' exponents).
Only the owner knows those exponents, so workers cannot add terms in which different ones occur.
Such terms stay apart and are decoded separately, which is exact but multiplies the work. Or they
are *folded*: the term of lower degree is multiplied by a secret-shared integer that brings it to
the other's scale. That integer has a public bound; when the values would need more, the owner
quantizes one weight of the other term, the *lever*, more coarsely.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from torch import Tensor

from torch_lcc.errors import RangeError
from torch_lcc.program.graph import Graph, Node

# The slots whose exponents add up to a term's exponent, sorted, with repeats.
Monomial = tuple[int, ...]


class Term(NamedTuple):
    node: Node
    factor: Fraction


Terms = dict[Monomial, Term]


@dataclass(frozen=True)
class Slot:
    """One quantization of an argument."""

    argument: int
    node: Node
    adjustable: bool


@dataclass(frozen=True)
class Fold:
    """A rescaling by which workers can add two terms whose scales differ.

    The input `multiplier` must be ratio · 2^(Σ power · exponent of slot).
    """

    multiplier: Node
    ratio: Fraction
    powers: dict[int, int]
    lever: int
    total: Node
    lower: Node

    def value(self, exponents: Sequence[int]) -> Fraction:
        shift = sum(power * exponents[slot] for slot, power in self.powers.items())
        return self.ratio * Fraction(2) ** shift


class Scope:
    """Everything recorded while one function is built.

    `multiplier_degree` is 1 for secret multipliers, 0 for public ones and None for no folding.
    """

    def __init__(self, precision: int, multiplier_degree: int | None) -> None:
        self.graph = Graph()
        self.precision = precision
        self.multiplier_degree = multiplier_degree
        self.slots: list[Slot] = []
        self.folds: list[Fold] = []
        self.constants: dict[Node, Tensor] = {}

    def add(self, left: Terms, right: Terms) -> Terms:
        terms = dict(left)
        for monomial, term in right.items():
            if monomial in terms:
                first = terms[monomial]
                name = "add" if first.factor * term.factor > 0 else "sub"
                second = term if name == "add" else Term(term.node, -term.factor)
                nodes, factor = self.align([first, second])
                term = Term(self.graph.op(name, *nodes), factor)
            terms[monomial] = term
        if self.multiplier_degree is not None and len(terms) > 1:
            top = max(terms, key=lambda monomial: (terms[monomial].node.degree, len(monomial)))
            for monomial in [monomial for monomial in terms if monomial != top]:
                self._fold(terms, top, monomial, self.multiplier_degree)
        return terms

    def align(self, terms: Sequence[Term]) -> tuple[list[Node], Fraction]:
        """Rewrite terms over one factor, exactly."""
        factors = [term.factor for term in terms]
        common = Fraction(
            math.gcd(*(f.numerator for f in factors)), math.lcm(*(f.denominator for f in factors))
        ) * (1 if factors[0] > 0 else -1)
        return [self.scaled(term.node, int(term.factor / common)) for term in terms], common

    def scaled(self, node: Node, factor: int) -> Node:
        return node if factor == 1 else self.graph.op("scale", node, attrs=(factor,))

    def _fold(self, terms: Terms, top: Monomial, low: Monomial, degree: int) -> None:
        powers = Counter(low)
        powers.subtract(top)
        levers = [s for s, power in powers.items() if power < 0 and self.slots[s].adjustable]
        upper, lower = terms[top], terms[low]
        if not levers or lower.node.degree + degree > upper.node.degree:
            return
        # Rounding the multiplier must cost less than quantization does.
        spare = upper.node.bound.bit_length() - lower.node.bound.bit_length()
        guard = 1 << max(0, self.precision + 2 - spare)
        # A quarter of the upper term's bound, which sums rarely approach, costs a third of a bit.
        bound = max(1, upper.node.bound * guard // (4 * max(1, lower.node.bound)))
        multiplier = self.graph.input((), degree, bound)
        raised = self.graph.op("mul", lower.node, multiplier)
        total = self.graph.op("add", self.scaled(upper.node, guard), raised)
        terms[top] = Term(total, upper.factor / guard)
        del terms[low]
        ratio = lower.factor / terms[top].factor
        self.folds.append(Fold(multiplier, ratio, dict(powers), max(levers), total, lower.node))


def settle(folds: Sequence[Fold], exponents: list[int]) -> list[tuple[Fold, int]]:
    """Raise levers in `exponents` until every multiplier is in bounds; list what was raised."""
    raised = []
    for _ in range(4 * len(folds) + 1):
        settled = True
        for fold in folds:
            excess = math.ceil(abs(fold.value(exponents)) / fold.multiplier.bound)
            if excess > 1:
                bits = math.ceil((excess - 1).bit_length() / -fold.powers[fold.lever])
                exponents[fold.lever] += bits
                raised.append((fold, bits))
                settled = False
        if settled:
            return raised
    raise RangeError(
        "the model adds terms whose scales are too far apart for one round. "
        "Rescale its weights, or use layer-by-layer mode: model(inputs)."
    )
