"""Layer-by-layer mode as a model uses it: sharing a batch, and calling the module."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Proxy

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import released_on_error
from torch_lcc.errors import LCCError, UnsupportedError
from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor, is_pandas
from torch_lcc.field.primes import Shape
from torch_lcc.modules import first_layer
from torch_lcc.program.products import Dense
from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import pytree
from torch_lcc.training import scales
from torch_lcc.training.batches import SharedInputs, held_of
from torch_lcc.training.encoded import EncodedRows, ExactRows, HeldBatch, LayerInputs
from torch_lcc.training.freivalds import Sketches
from torch_lcc.training.layered import widths
from torch_lcc.training.layered.function import Step
from torch_lcc.training.layered.interception import Interception
from torch_lcc.training.layered.remote import RemoteInputs, RemoteTensor
from torch_lcc.training.layered.usage import Usage
from torch_lcc.training.planning import Options
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Table
from torch_lcc.training.torch_internals import ExpandedWeight, FakeTensor, FunctionalTensor


class Layered:
    """Runs a module's code in layer-by-layer mode."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self.usage = module, Usage()
        # The dtypes of first arguments that the module's own layers have turned out not to take.
        self._refused: set[torch.dtype] = set()

    def forward(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """The module's own `function`, whose first argument may be an array of any dtype."""
        floats = [p for p in step.weights.parameters if p.dtype.is_floating_point]
        like = floats[0] if floats else torch.empty(0, device="cpu")
        x = args[0] if args else None
        if isinstance(x, np.ndarray) or is_pandas(x):
            x, *_ = args = (as_tensor(x, "inputs").to(like.device), *args[1:])
        # A model of mixed dtypes knows best what it wants.
        foreign = (
            isinstance(x, Tensor | SharedInputs)
            and x.dtype.is_floating_point
            and x.dtype != like.dtype
            and len({p.dtype for p in floats}) == 1
        )

        def call(first: Callable[[Tensor], Tensor]) -> tuple[Any, Interception]:
            own, options = self._prepared(step, args, kwargs)
            return self._run(step, function, (first(own[0]), *own[1:]) if foreign else own, options)

        if x is None or not foreign or x.dtype in self._refused:
            return call(lambda x: x.to(like.dtype))[0]
        try:
            result, mode = call(lambda x: x if isinstance(x, RemoteTensor) else x.clone())
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, LCCError):
                raise
        else:
            # If only a coded layer's cast let the model run, all of it counts as cast.
            cast = x.dtype if x.dtype in mode.cast else None
            return _mapped(Tensor, lambda y: y.to(like.dtype) if y.dtype == cast else y, result)
        # Layers on the owner, such as LayerNorm, take only their own dtype.
        result, _ = call(lambda x: x.to(like.dtype))
        self._refused.add(x.dtype)
        return result

    def method(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """Any other function that uses the module."""
        return self._run(step, function, *self._prepared(step, args, kwargs))[0]

    def require_support(self, tensors: Sequence[object]) -> None:
        """For a call's arguments and the module's parameters."""
        kinds = set(map(type, tensors))
        for found, feature, advice in (
            (torch.jit.is_tracing(), "torch.jit.trace", _TRACING),
            (any(issubclass(kind, Proxy) for kind in kinds), "torch.fx tracing", _TRACING),
            (
                kinds & {FakeTensor, FunctionalTensor},
                "torch.export and tracing with fake tensors",
                _TRACING,
            ),
            (
                ExpandedWeight in kinds,
                "expanded weights",
                'Use Opacus\'s grad_sample_mode="hooks".',
            ),
        ):
            if found:
                raise UnsupportedError(f"coded layers do not support {feature}. {advice}")

    def _prepared(
        self, step: Step, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        def remote(x: SharedInputs) -> Tensor:
            device = next((p.device for p in step.weights.parameters), torch.device("cpu"))
            return RemoteTensor(RemoteInputs(held_of(x), [x.dtype], device, step.report), x.shape)

        own, options = _mapped(SharedInputs, remote, (tuple(args), kwargs))
        return own, options

    def _run(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Any, Interception]:
        mode = Interception(self._module, step, self.usage)
        with step.buffers.kept():
            result = mode.run(function, *args, **kwargs)
        for output in pytree.tree_leaves(result):
            step.watch.at(output)
        return result, mode


_TRACING = "Trace the plain module: model.module, or an offloaded one after remove()."


def _mapped(kind: type, change: Callable[[Any], Any], tree: Any) -> Any:
    """Containers are rebuilt only if something in them changes, since a callee may fill them."""
    leaves, structure = pytree.tree_flatten(tree)
    new = [change(x) if isinstance(x, kind) else x for x in leaves]
    same = all(a is b for a, b in zip(leaves, new, strict=True))
    return tree if same else pytree.tree_unflatten(new, structure)


def share_inputs(
    model_token: object,
    module: nn.Module,
    options: Options,
    session: Session,
    x: Tensor,
    report: StepReport,
) -> HeldBatch:
    """Share a batch twice: its exact bits, and a form for the module's first layer.

    Only the model's code knows which it will need.
    """
    layout = _layout(first_layer(module), tuple(x.shape), options)
    balanced = layout and _balanced(options, session, x.reshape(layout[0]), layout[1], report)
    parts = [balanced.encoded] if balanced else []
    with released_on_error([part.operand for part in parts]):
        exact = ExactRows(session, x, options.secrets, report)
    return HeldBatch(model_token, x, [*parts, exact], exact.values, balanced or None)


def _layout(first: nn.Module | None, shape: Shape, options: Options) -> tuple[Shape, int] | None:
    """The shape in which the first layer probably takes the inputs, and its taps."""
    flat = (shape[0], math.prod(shape[1:]))
    if isinstance(first, nn.Linear):
        by_last_axis = (math.prod(shape[:-1]), shape[-1])
        return next(((s, 1) for s in (flat, by_last_axis) if s[1] == first.in_features), None)
    if isinstance(first, nn.Conv1d | nn.Conv2d):
        axes = len(first.kernel_size)
        images = (shape[0], first.in_channels, *shape[-axes:])
        # Checking a convolution's replies needs its geometry, which is not known yet.
        usable = len(shape) > axes and math.prod(images) == math.prod(shape) and not options.secrets
        return (images, math.prod(first.kernel_size)) if usable else None
    return None if isinstance(first, nn.Embedding | nn.EmbeddingBag) else (flat, 1)


def _balanced(
    options: Options, session: Session, x: Tensor, taps: int, report: StepReport
) -> LayerInputs:
    precision, table = options.precision, Table(Rows(x, "inputs"))
    terms = x.shape[1] * taps, len(x) * table.inner
    rms = widths.rms_for(precision, *terms)
    field = widths.field_for(max(terms), rms, precision)
    balanced, rounding = scales.balance(table, rms, options.hides_scales, lasting=True)
    if not options.hides_scales:
        fitting = table.x.without(torch.from_numpy(balanced.rows.outliers)).extremes()
        quantize.warn_of_faint(fitting, "inputs", precision, "Standardise the columns", [1])
    sketches = Sketches(options.secrets, Dense(())) if options.secrets else None
    shape = tuple(x.shape)
    encoded = EncodedRows(session, shape, field, partial(rounding.embed, field), report, sketches)
    return LayerInputs(shape, encoded, balanced, scales.outliers_of(table, balanced))
