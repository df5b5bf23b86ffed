"""One round for a linear model.

The bias is the weight of an extra column of ones, which is zero in rows that fill a shard. Each
column has its own scale, which the owner moves into the weights and takes out of the gradient. At
degree 1 each output has its own too: a secret factor brings its targets to its weights' scale.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor, nn

from torch_lcc.cluster.uploads import EncodedOperand, Operand
from torch_lcc.field import quantize
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.field.wide import from_whole_floats
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.program.products import Dense
from torch_lcc.program.value import Value
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import rows
from torch_lcc.training.freivalds import equal
from torch_lcc.training.one_round.gradient import (
    Gradient,
    Supervision,
    weight_limit,
    weights_argument,
)
from torch_lcc.training.one_round.peaks import Inputs, PeakRows
from torch_lcc.training.one_round.surrogate import Surrogate
from torch_lcc.training.planning import Options


class LinearGradient(Gradient):
    """A linear model's loss and gradient, as one program for the workers."""

    arranges = True

    def __init__(
        self, module: nn.Module, layer: nn.Linear, output: Shape, options: Options
    ) -> None:
        self.output, self._layer, self._options = output, layer, options
        self.shifts = layer.bias is not None
        prefix = next(name for name, candidate in module.named_modules() if candidate is layer)
        self._names = [f"{prefix}.{name}".lstrip(".") for name in ("weight", "bias")]
        self._shape = (layer.out_features, layer.in_features + self.shifts)
        # A quarter of the outputs' bound, which sums rarely approach, costs a third of a bit.
        self._factor_bits = max(0, self._shape[1].bit_length() + options.precision - 4)
        self._compiled = lru_cache(maxsize=32)(self._compile)

    def function(self, rows: int, surrogate: Surrogate) -> CompiledFunction:
        return self._compiled(rows, surrogate)

    def suits(self, x: Inputs) -> bool:
        return x.shared.scales is not None and x.shared.width == self._shape[1]

    def run(
        self, x: Inputs, supervision: Supervision, report: StepReport
    ) -> tuple[float, dict[str, Tensor]]:
        surrogate, shared = supervision.objective.surrogate, x.shared
        function = self._compiled(shared.shard[0], surrogate)
        own = dict(zip(self._names, (self._layer.weight, self._layer.bias), strict=True))
        matrix = self._matrix(x, own, surrogate.centred)
        if supervision.shift is not None:
            matrix[:, -1] += supervision.shift
        run = self._run_linear if self._options.secrets is None else self._run_verified
        run = run if surrogate.degree == 1 else self._run_polynomial
        loss, gradient = run(function, shared, supervision, shared.scaled(matrix), report)
        gradient = shared.scaled(gradient)
        if len(x.own):
            report.recomputed += len(x.own)
            factors = supervision.weights.own if supervision.weights else None
            own_loss, residual = surrogate.of(x.own.double() @ matrix.T, supervision.own, factors)
            loss += own_loss
            gradient += residual.T @ x.own.double()
        if surrogate.centred:
            gradient -= gradient.mean(0)
        weight, bias = gradient.tensor_split([self._layer.in_features], 1)
        weight = weight if x.shift is None else weight + bias * x.shift
        return float(loss), dict(zip(self._names, (weight, bias.flatten()), strict=True))

    def logits(self, x: Inputs, weights: Mapping[str, Tensor], report: StepReport) -> Tensor:
        shared, matrix = x.shared, self._matrix(x, weights, False)
        # A large bias would cost the weights their bits, and is as easily added here.
        bias, scaled = matrix[:, self._layer.in_features :].sum(1), shared.scaled(matrix)
        scaled[:, self._layer.in_features :] = 0
        function = self._compiled(shared.shard[0], None)
        integers, exponents = self._rounded(scaled, function.field())
        operand, sketches = self._encoded(shared, integers), shared.sketches

        def verifier(rank: int, outputs: list[FieldTensor]) -> bool:
            share = operand.shares[rank - 1]
            return sketches is not None and sketches.rows.confirms(
                rank, Dense(()), share, outputs[0]
            )

        (shards,) = shared.session.compute(
            function, [shared.operand, operand], report, (), verifier if sketches else None
        )
        z = rows.gather(shards, shared.rows) * quantize.powers(exponents)
        features = self._layer.in_features
        z[x.odd] = x.own[:, :features].double() @ matrix[:, :features].T
        return (z if x.roots is None else z / x.roots[:, None]) + bias

    def _matrix(self, x: Inputs, weights: Mapping[str, Tensor], centred: bool) -> Tensor:
        """The weight, with the bias as its last column, for the inputs as they were shifted."""
        parts = []
        for name in self._names[: 1 + self.shifts]:
            parts.append(quantize.as_real(weights[name], name))
            quantize.largest(parts[-1], name)
        matrix = torch.column_stack(parts).to(torch.float64, copy=True)
        if x.shift is not None:
            matrix[:, -1] += matrix[:, :-1] @ x.shift.double()
        return matrix - matrix.mean(0) if centred else matrix

    def _rounded(
        self, weights: Tensor, field: Field, least: Tensor | None = None
    ) -> tuple[FieldTensor, Tensor]:
        """The integers, and an exponent for each output, which is at `least` the one given."""
        precision = self._options.precision
        exponents = quantize.column_exponents(weights.T, self._names[0], precision)
        exponents = exponents if least is None else torch.maximum(exponents, least)
        scaled = weights * quantize.powers(-exponents)[:, None]
        return quantize.quantize(scaled, 0, precision, field), exponents

    def _encoded(self, x: PeakRows, integers: FieldTensor) -> EncodedOperand:
        return EncodedOperand([0], x.session.uploader.encode([integers]))

    def _run_linear(
        self,
        function: CompiledFunction,
        x: PeakRows,
        supervision: Supervision,
        weights: Tensor,
        report: StepReport,
    ) -> tuple[Tensor, Tensor]:
        """Where targets are far larger than outputs, coarser weights are harmless."""
        targets, field = supervision.targets, function.field(x.session.plan.shards)
        assert targets.exponents is not None
        integers, exponents = self._rounded(weights, field, targets.exponents - self._factor_bits)
        factors = quantize.powers(targets.exponents - exponents).round().numpy()
        own = integers, from_whole_floats(field, factors)
        operands: list[Operand] = [x.operand, *own, *supervision.operands]
        (gradient,), (rest,) = x.session.compute(function, operands, report, (0, 1))
        units = quantize.powers(exponents)
        gradient *= units[:, None]
        remainder = targets.scaled(rest * units)
        return supervision.objective.surrogate.loss((weights * gradient).sum(), remainder), gradient

    def _run_polynomial(
        self,
        function: CompiledFunction,
        x: PeakRows,
        supervision: Supervision,
        weights: Tensor,
        report: StepReport,
    ) -> tuple[Tensor, Tensor]:
        if weights.abs().max() * quantize.limit(x.precision) > 1:  # Smaller terms bend no logit.
            quantize.warn_of_faint(weights, self._names[0], x.precision, "Use degree=1", [0])
        operands: list[EncodedOperand | Tensor] = [x.operand, weights, *supervision.operands]
        (gradient,), (rest,) = x.session.compute(function, operands, report, (0, 1), warn=False)
        return supervision.objective.surrogate.loss((weights * gradient).sum(), rest), gradient

    def _run_verified(
        self,
        function: CompiledFunction,
        x: PeakRows,
        supervision: Supervision,
        weights: Tensor,
        report: StepReport,
    ) -> tuple[Tensor, Tensor]:
        """Workers return w xᵀx and sᵀx apart: both can be checked, and they give the loss."""
        integers, exponents = self._rounded(weights, x.field)
        operand, units = self._encoded(x, integers), quantize.powers(exponents)[:, None]
        inputs, targets = x.sketches, supervision.targets.sketches
        assert inputs is not None
        assert targets is not None
        sketch = inputs.columns

        def verifier(rank: int, outputs: list[FieldTensor]) -> bool:
            expected = operand.shares[rank - 1] @ inputs.moments[rank], targets.moments[rank]
            return sketch is not None and all(
                equal(sketch.combine(rank, output), right)
                for output, right in zip(outputs, expected, strict=True)
            )

        operands = [x.operand, supervision.targets.operand, operand]
        (quadratic,), (cross,) = x.session.compute(function, operands, report, (0, 1), verifier)
        quadratic, cross = quadratic * units, supervision.targets.scaled(cross.T).T
        moments = (integers.to_float() * units * (quadratic / 2 + cross)).sum()
        return moments + supervision.energy / 2, quadratic + cross

    def _compile(self, rows: int, surrogate: Surrogate | None) -> CompiledFunction:
        """The gradient's function, or without a surrogate that of the outputs."""
        options, (outputs, width) = self._options, self._shape
        x = Argument("inputs", (rows, width))
        w = Argument(self._names[0], self._shape, private=options.privacy > 0, weight=True)
        if surrogate is None:
            return CompiledFunction(lambda x, w: [x @ w.mT], [x, w], options.precision)
        s = Argument("targets", (rows, outputs))

        weights = weights_argument(surrogate, s.shape, options.precision)

        def gradient(x: Value, w: Value, s: Value, targets: Value, *given: Value) -> list[Value]:
            z, c = x @ w.mT, given[0] * (1 / weight_limit(options.precision)) if given else None
            residual = surrogate.residual(z, targets, c)
            return [residual.mT @ x, surrogate.remainder(z, s, residual, c)]

        if surrogate.degree > 1:
            return CompiledFunction(
                lambda x, w, s, *c: gradient(x, w, s, s, *c),
                [x, w, s, *weights],
                options.precision,
                options.multiplier_degree,
            )
        if options.secrets is not None:
            return CompiledFunction(
                lambda x, s, w: [(x @ w.mT).mT @ x, s.mT @ x], [x, s, w], options.precision
            )
        # As integers, whose scales are the owner's affair, the two terms can be added.
        limit = quantize.limit(options.precision)
        factors = Argument("factors", (outputs,), options.privacy > 0, 1 << self._factor_bits)
        x, w, s = (replace(argument, bound=limit) for argument in (x, w, s))
        return CompiledFunction(
            lambda x, w, factors, s, *c: gradient(x, w, s, s * factors, *c),
            [x, w, factors, s, *weights],
            options.precision,
        )
