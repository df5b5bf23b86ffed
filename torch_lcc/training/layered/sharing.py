"""Sharing a batch for layer-by-layer mode: its exact bits, and a form for its first layer."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import released_on_error
from torch_lcc.field import quantize
from torch_lcc.field.tensor import Shape
from torch_lcc.modules import first_layer
from torch_lcc.program.products import Dense
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import scales
from torch_lcc.training.encoded import EncodedRows, ExactRows, HeldBatch, LayerInputs
from torch_lcc.training.freivalds import Sketches
from torch_lcc.training.layered import widths
from torch_lcc.training.planning import Options
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Table


def share(
    model_token: object,
    module: nn.Module,
    options: Options,
    session: Session,
    x: Tensor,
    report: StepReport,
) -> HeldBatch:
    """Share a batch in both forms, since only the model's code knows which it will need."""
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
