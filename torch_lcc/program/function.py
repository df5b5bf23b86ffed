"""A real-valued function compiled to a program, with what only the owner knows about it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor

from torch_lcc.errors import PrecisionWarning
from torch_lcc.field import quantize
from torch_lcc.field.primes import Field, Shape, field_holding
from torch_lcc.field.tensor import FieldTensor, scalar
from torch_lcc.program.graph import Node, ancestors
from torch_lcc.program.scales import Fold, Scope, Slot, Term, Terms, settle
from torch_lcc.program.value import Value


@dataclass(frozen=True)
class Argument:
    """What is public about an argument. Integers have a `bound`; reals have none.

    A `weight` is quantized anew for each call, so folding may choose its exponent.
    """

    name: str
    shape: Shape
    private: bool = True
    bound: int | None = None
    weight: bool = False


class CompiledFunction:
    """Traces `body` on symbolic arguments. `multiplier_degree` is as in `Scope`."""

    def __init__(
        self,
        body: Callable[..., Sequence[Value]],
        arguments: Sequence[Argument],
        precision: int,
        multiplier_degree: int | None = None,
    ) -> None:
        self.arguments, self.precision = list(arguments), precision
        scope = Scope(precision, multiplier_degree)
        values = body(*(self._declare(scope, index) for index in range(len(arguments))))
        self.shapes = [value.shape for value in values]
        self.exact = [value.integral for value in values]
        self._outputs = [_output_terms(scope, value) for value in values]
        self._nodes = [term.node for terms in self._outputs for term in terms.values()]
        self.program, inputs = scope.graph.program(self._nodes)
        self.degree = max([1, *(node.degree for node in self._nodes)])
        self.bound = max([1, *(node.bound for node in self._nodes)])
        # For each program output, the result that it is a term of.
        self.result_of_output = [index for index, terms in enumerate(self._outputs) for _ in terms]
        self.private = [node.degree > 0 for node in inputs]
        self._slots = scope.slots
        self._folds = [fold for fold in scope.folds if fold.multiplier in inputs]
        sources: dict[Node, int | Fold | Tensor] = dict(scope.constants)
        sources.update({slot.node: index for index, slot in enumerate(scope.slots)})
        sources.update({fold.multiplier: fold for fold in self._folds})
        self._sources = [sources[node] for node in inputs]

    def field(self, summands: int = 1) -> Field:
        """The narrowest field in which a sum of `summands` results cannot wrap."""
        return field_holding(self.bound * summands)

    def exponents(self, operands: Sequence[Tensor | int], warn: bool = True) -> list[int]:
        """The exponent of each slot. An operand that is already quantized is its exponent."""
        natural = [
            x if isinstance(x, int) else self._exponent(x, argument)
            for x, argument in zip(operands, self.arguments, strict=True)
        ]
        exponents = [natural[slot.argument] for slot in self._slots]
        raised = settle(self._folds, exponents)
        for fold, bits in raised if warn else ():
            # A lever that is zero, or that multiplies zero, has nothing to lose.
            factors = [natural[self._slots[slot].argument] for slot in fold.powers]
            if bits > self.precision // 2 and quantize.ZERO_EXPONENT not in factors:
                self._warn_if_harmful(fold)
        return exponents

    def inputs(
        self, operands: Sequence[Tensor | int], exponents: Sequence[int], field: Field
    ) -> list[FieldTensor | int]:
        """Each input of the program in the field, or the index of an already quantized operand."""
        inputs: list[FieldTensor | int] = []
        for source in self._sources:
            if isinstance(source, Tensor):
                inputs.append(field.from_int(source))
            elif isinstance(source, Fold):
                inputs.append(scalar(field, round(source.value(exponents))))
            elif isinstance(x := operands[self._slots[source].argument], int):
                inputs.append(self._slots[source].argument)
            elif x.is_floating_point():
                inputs.append(quantize.quantize(x, exponents[source], self.precision, field))
            else:
                inputs.append(field.from_int(x))
        return inputs

    def result(self, index: int, terms: Sequence[FieldTensor], exponents: Sequence[int]) -> Tensor:
        """One result from its decoded terms: int64 if it is exact, and float64 otherwise."""
        if self.exact[index]:
            return (
                terms[0].to_int()
                if terms
                else torch.zeros(self.shapes[index], dtype=torch.int64, device="cpu")
            )
        total = None
        for decoded, (monomial, term) in zip(terms, self._outputs[index].items(), strict=True):
            part = to_real(decoded, term.factor, sum(exponents[slot] for slot in monomial))
            total = part if total is None else total.add_(part)
        return (
            torch.zeros(self.shapes[index], dtype=torch.float64, device="cpu")
            if total is None
            else total
        )

    def _exponent(self, x: Tensor, argument: Argument) -> int:
        return quantize.exponent(x, argument.name, self.precision) if x.is_floating_point() else 0

    def _declare(self, scope: Scope, index: int) -> Value:
        argument = self.arguments[index]
        real = argument.bound is None
        bound = quantize.limit(self.precision) if argument.bound is None else argument.bound
        adjustable = real and argument.weight and scope.multiplier_degree is not None

        def read() -> Terms:
            node = scope.graph.input(argument.shape, int(argument.private), bound)
            scope.slots.append(Slot(index, node, adjustable))
            return {(len(scope.slots) - 1,) if real else (): Term(node, Fraction(1))}

        return Value(scope, argument.shape, read if adjustable else lru_cache(read))

    def _warn_if_harmful(self, fold: Fold) -> None:
        """Coarsening is harmless if the lever only feeds the term that the other one dwarfs."""
        slot = self._slots[fold.lever]
        if slot.node in ancestors([*self._nodes, fold.lower], without={fold.total}):
            warnings.warn(
                f"{self.arguments[slot.argument].name} lost precision: its products are added to "
                f"much larger terms. Rescale it, or raise precision above {self.precision}.",
                PrecisionWarning,
                stacklevel=2,
            )


def to_real(decoded: FieldTensor, factor: Fraction, exponent: int = 0) -> Tensor:
    """The integers times factor · 2^exponent, in float64."""
    shift = factor.numerator.bit_length() - factor.denominator.bit_length()
    mantissa = float(factor / Fraction(2) ** shift)
    return quantize.rescale(decoded.to_float(), mantissa, shift + exponent)


def _output_terms(scope: Scope, value: Value) -> Terms:
    terms = value.read()
    if value.integral and terms:
        # Workers apply an integer result's factor, so that it never passes through a float.
        node, factor = terms[()]
        return {(): Term(scope.scaled(node, int(factor)), Fraction(1))}
    return terms
