"""The fields, norms and programs of a layer's rounds, all of which follow from shapes alone.

An `rms` is a bound on the root mean square of a vector's integers. A product of n terms between
bounds a and b stays below n · a · b, and has a relative error of about √((1/a² + 1/b²) / 12).
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch_lcc.field.primes import Field, Shape, field_holding
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.program.products import Product
from torch_lcc.program.value import Value

# Integers pass through int64.
_LARGEST_NORM = 2.0**61


class Needs(NamedTuple):
    """Which gradients the backward pass of a layer must give."""

    input_gradient: bool
    weight_gradient: bool


class Contraction(NamedTuple):
    """One product. The fitted operand may have this `norm`, which leaves this relative `error`."""

    terms: int
    norm: float
    error: float


class Widths(NamedTuple):
    """The bounds on the balanced operands, and what each round and each product then takes.

    Unless the forward pass has balanced inputs, it uses the balanced weight. In
    `weight_field` that serves both rounds, whether or not there is a second.
    """

    input_rms: float
    weight_rms: float
    weight_field: Field
    forward: CompiledFunction
    backward: CompiledFunction
    of_output: Contraction
    of_input: Contraction
    of_weight: Contraction


def rms_for(precision: int, *lengths: int) -> float:
    """The highest `rms` that needs no more primes than `precision`, for sums of these lengths."""
    fields = {n: field_for(n, _least_rms(n, precision), precision) for n in lengths}
    return min(
        min(math.sqrt(_capacity(f)), _LARGEST_NORM) / math.sqrt(n) for n, f in fields.items()
    )


def field_for(terms: int, rms: float, precision: int) -> Field:
    """The narrowest field in which the other operand of a product keeps `precision`."""
    return field_holding(math.ceil(terms * rms * _least_rms(terms, precision)))


def terms_of(product: Product, rows: int) -> tuple[int, int, int]:
    """The most terms in a sum of the output, of the input's gradient and of the weight's."""
    outputs, channels, *kernel = product.weight_shape
    taps, positions = math.prod(kernel), max(map(math.prod, (product.size, product.places)))
    return channels * product.groups * taps, outputs * taps, rows * positions


@lru_cache(maxsize=256)
def widths(
    product: Product,
    rows: int,
    shard: Shape,
    precision: int,
    private: bool,
    needs: Needs,
    rms: float | None,
) -> Widths:
    """For `rows` in shards of this shape. `rms` is that of inputs which are balanced already."""
    fan_in, fan_out, batch = terms_of(product, rows)
    by_inputs = rms is not None or needs.weight_gradient
    input_rms = rms or rms_for(precision, fan_in, batch)
    weight_rms = rms_for(precision, *([fan_out] if by_inputs else [fan_in, fan_out]))
    forward_rms = input_rms if by_inputs else weight_rms
    first = field_for(fan_in, forward_rms, precision)
    sums = [(fan_out, weight_rms), (batch, input_rms)]
    fields = [
        field_for(*pair, precision) for pair, needed in zip(sums, needs, strict=True) if needed
    ]
    second = max(fields, key=_capacity, default=first)
    x = Argument("inputs", shard, bound=1)
    weight = Argument("weight", product.weight_shape, private, 1)
    signal = Argument("signal", (shard[0], product.weight_shape[0], *product.places), bound=1)

    def gradients(x: Value, weight: Value, for_weight: Value, for_input: Value) -> list[Value]:
        results = [product.weight_gradient(for_weight, x)] if needs.weight_gradient else []
        return (
            [*results, product.input_gradient(for_input, weight)]
            if needs.input_gradient
            else results
        )

    return Widths(
        input_rms,
        weight_rms,
        max(first, field_for(fan_out, weight_rms, precision), key=_capacity),
        _NormBounded(lambda x, weight: [product.forward(x, weight)], [x, weight], first),
        _NormBounded(gradients, [x, weight, signal, signal], second),
        _contraction(first, fan_in, forward_rms),
        *(_contraction(second, *pair) for pair in sums),
    )


class _NormBounded(CompiledFunction):
    """A function of integers whose norms, and not their entries' bounds, keep it within `field`."""

    def __init__(
        self, body: Callable[..., Sequence[Value]], arguments: Sequence[Argument], field: Field
    ) -> None:
        super().__init__(body, arguments, 2)
        self._field, self.bound = field, _capacity(field)

    def field(self, summands: int = 1) -> Field:
        """The norms are those of all shards together."""
        return self._field


def _contraction(field: Field, terms: int, rms: float) -> Contraction:
    norm = min(_LARGEST_NORM, _capacity(field) / (rms * math.sqrt(terms)) * (1 - 2.0**-40))
    return Contraction(terms, norm, math.sqrt((1 / rms**2 + terms / norm**2) / 12))


def _least_rms(terms: int, precision: int) -> float:
    """At least as accurate as `precision` bits below the peak, which long vectors seldom approach.

    It is a little under a power of two, so that three primes serve 4,096 terms at 16 bits.
    """
    return 0.99 * max(2.0, 2.0 ** (precision - 3) * min(4, max(1, 64 / math.sqrt(terms))))


def _capacity(field: Field) -> int:
    return field.modulus // 2
