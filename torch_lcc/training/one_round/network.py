"""One round for any polynomial module: its forward and backward passes, traced as one program."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor, nn
from torch.func import vjp

from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.errors import UnsupportedError
from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Shape
from torch_lcc.modules import dtype_of
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.program.trace import trace
from torch_lcc.program.value import Value
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import rows
from torch_lcc.training.one_round.criteria import LAYERED_ADVICE, Link, without
from torch_lcc.training.one_round.gradient import (
    Gradient,
    Supervision,
    weight_limit,
    weights_argument,
)
from torch_lcc.training.one_round.inspection import named_tensors, substituted
from torch_lcc.training.one_round.peaks import Inputs
from torch_lcc.training.one_round.surrogate import Surrogate
from torch_lcc.training.planning import Options


class NetworkGradient(Gradient):
    """A polynomial network's loss and gradient, as one program for the workers.

    `head` is as in `Probe.head`. Without one, workers also return outputs and residuals.
    """

    def __init__(
        self,
        module: nn.Module,
        row: Shape,
        output: Shape,
        head: list[str],
        options: Options,
        link: Link | None,
    ) -> None:
        self.output, self._row, self._head = output, row, head
        self._module, self._options, self._link = module, options, link
        self._compiled = lru_cache(maxsize=32)(self._compile)

    def function(self, rows: int, surrogate: Surrogate) -> CompiledFunction:
        return self._function(
            rows, surrogate, [name for name, _ in self._module.named_parameters()]
        )

    def suits(self, x: Inputs) -> bool:
        return x.shared.scales is None

    def run(
        self, x: Inputs, supervision: Supervision, report: StepReport
    ) -> tuple[float, dict[str, Tensor]]:
        surrogate, shared = supervision.objective.surrogate, x.shared
        parameters = dict(self._module.named_parameters())
        names = [name for name, p in parameters.items() if p.requires_grad or name in self._head]
        tensors = {**parameters, **dict(self._module.named_buffers())}
        state = _operands(tensors)
        for name, tensor in state.items():
            if tensor.ndim > 1 and tensor.is_floating_point():
                quantize.warn_of_faint(tensor, name, shared.precision, "Rescale that layer", [0, 1])
        operands: list[EncodedOperand | Tensor] = [
            shared.operand,
            *supervision.operands,
            *state.values(),
        ]
        function = self._function(shared.shard[0], surrogate, names)
        shards = shared.session.compute(function, operands, report, range(len(names) + 1))
        results = [parts[0] if len(parts) == 1 else torch.cat(parts) for parts in shards]
        loss, gradients = self._read(surrogate, names, state, results)
        # Blank rows still pass through the biases, so their part is computed here and taken off.
        blanks = shared.shard[0] * shared.session.plan.shards - supervision.labels.rows + len(x.own)
        zeros = [torch.zeros(2, width, device="cpu") for width in self._widths]
        own = [x.own, supervision.own]
        if supervision.weights:  # They are zero in blank rows.
            blanks, own = 0, [*own, supervision.weights.own]
        report.recomputed += len(x.own)
        for times, batch in ((-blanks / 2, zeros), (bool(len(x.own)), own)):
            if times:
                local = self._local(partial(self._pass, surrogate, names), batch, tensors)
                own_loss, own_gradients = self._read(surrogate, names, state, local)
                loss += times * own_loss
                for name in names:
                    gradients[name] += times * own_gradients[name]
        # As in torch, a parameter that the outputs do not depend on gets no gradient.
        return loss, {
            name: gradients[name] for i, name in enumerate(names) if i in function.result_of_output
        }

    def logits(self, x: Inputs, weights: Mapping[str, Tensor], report: StepReport) -> Tensor:
        shared = x.shared
        weights = {name: weights[name] for name in named_tensors(self._module)}
        function = self._function(shared.shard[0], None, [])
        operands: list[EncodedOperand | Tensor] = [shared.operand, *_operands(weights).values()]
        (shards,) = shared.session.compute(function, operands, report)
        z = rows.gather(shards, shared.rows)
        if len(x.own):
            (z[x.odd],) = self._local(self._forward, [x.own], weights)
        return z

    def _local(
        self,
        body: Callable[..., list[Tensor]],
        batch: Sequence[Tensor],
        tensors: Mapping[str, Tensor],
    ) -> list[Tensor]:
        """What workers compute on shares, in float64 unless the module's code refuses that."""
        own = [as_tensor(x, name) for name, x in tensors.items()]
        with contextlib.suppress(RuntimeError):
            return body(*(x.double() if x.is_floating_point() else x for x in (*batch, *own)))
        return [y.double() for y in body(*(x.to(dtype_of(self._module)) for x in batch), *own)]

    @property
    def _widths(self) -> tuple[int, int]:
        return math.prod(self._row), math.prod(self.output)

    def _read(
        self,
        surrogate: Surrogate,
        names: list[str],
        state: dict[str, Tensor],
        results: list[Tensor],
    ) -> tuple[float, dict[str, Tensor]]:
        gradients = dict(zip(names, results, strict=False))
        if self._head:
            moment = sum((state[name] * gradients[name]).sum() for name in self._head)
        else:
            moment = (results[-2] * results[-1]).sum()
        return float(surrogate.loss(moment, results[len(names)])), gradients

    def _outputs(self, x: Tensor, state: dict[str, Tensor]) -> Tensor:
        with substituted(self._module, state), without(self._link):
            z: Tensor = self._module(x.reshape(len(x), *self._row))
        return z.reshape(len(x), -1)

    def _forward(self, x: Tensor, *tensors: Tensor) -> list[Tensor]:
        return [self._outputs(x, dict(zip(named_tensors(self._module), tensors, strict=True)))]

    def _pass(
        self, surrogate: Surrogate, names: Sequence[str], x: Tensor, s: Tensor, *tensors: Tensor
    ) -> list[Tensor]:
        """The gradients, the loss's remainder and, without a head, the outputs and residuals.

        A weighted surrogate's factors come before the module's tensors.
        """
        c, tensors = (tensors[0], tensors[1:]) if surrogate.weighted else (None, tensors)
        state = dict(zip(named_tensors(self._module), tensors, strict=True))

        def outputs(trained: list[Tensor]) -> Tensor:
            return self._outputs(x.clone(), {**state, **dict(zip(names, trained, strict=True))})

        z, pull_back, *_ = vjp(outputs, [state[name] for name in names])
        if surrogate.centred:
            z = z - z.mean(1, keepdim=True)
        residual = surrogate.residual(z, s, c)
        results = [*pull_back(residual)[0], surrogate.remainder(z, s, residual, c)]
        return results if self._head else [*results, z, residual]

    def _function(
        self, rows: int, surrogate: Surrogate | None, names: list[str]
    ) -> CompiledFunction:
        modes = tuple(layer.training for layer in self._module.modules())
        return self._compiled(rows, surrogate, tuple(names), modes)

    def _compile(
        self, rows: int, surrogate: Surrogate | None, names: tuple[str, ...], _modes: object
    ) -> CompiledFunction:
        options, state = self._options, named_tensors(self._module)
        arguments = [Argument("inputs", (rows, self._widths[0]))]
        body: Callable[..., list[Tensor]] = self._forward
        if surrogate is not None:
            arguments.append(Argument("targets", (rows, self._widths[1])))
            arguments += weights_argument(surrogate, arguments[1].shape, options.precision)
            body = partial(self._pass, surrogate, names)
        dtypes = [dtype_of(self._module)] * len(arguments)
        for name, x in state.items():
            public = not options.privacy or (
                isinstance(x, nn.Parameter) and not options.private_weights
            )
            bound = quantize.integer_bound(x.dtype)
            arguments.append(Argument(name, tuple(x.shape), not public, bound, weight=True))
            dtypes.append(x.dtype)

        def symbolic(*values: Value) -> list[Value]:
            if surrogate is not None and surrogate.weighted:
                c = values[2] * (1 / weight_limit(options.precision))
                values = (*values[:2], c, *values[3:])
            try:
                return trace(body, values, dtypes, captures=False).values
            except UnsupportedError as error:
                raise UnsupportedError(f"{error} Or: {LAYERED_ADVICE}") from None

        return CompiledFunction(symbolic, arguments, options.precision, options.multiplier_degree)


def _operands(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name: quantize.as_real(x, name) if x.is_floating_point() else as_tensor(x, name)
        for name, x in tensors.items()
    }
