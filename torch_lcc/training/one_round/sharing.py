"""Encoding a batch for one round: which rows stay with the owner, what is shifted, what is lost."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import released_on_error
from torch_lcc.errors import PrecisionWarning
from torch_lcc.field import quantize
from torch_lcc.field.primes import Field, field_holding
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.products import Dense
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import scales
from torch_lcc.training.encoded import EncodedRows, LayerInputs
from torch_lcc.training.freivalds import Sketches
from torch_lcc.training.one_round import peaks
from torch_lcc.training.one_round.criteria import Labels
from torch_lcc.training.one_round.gradient import Gradient, Supervision, TermWeights, weight_limit
from torch_lcc.training.one_round.peaks import Inputs, PeakRows
from torch_lcc.training.one_round.surrogate import Objective
from torch_lcc.training.planning import Options
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Table

# Fewer rows than these may be alike by chance.
_FEWEST_ALIKE = 8


def roots_of(labels: Labels) -> Tensor | None:
    """A linear model's c · (z + s)² is the plain square for √c times the row and its targets.

    So one weight for each row costs neither a share nor a degree.
    """
    weights = labels.weights
    return None if weights is None else weights.where(weights > 0, 1).sqrt().flatten()


def odd_rows(
    gradient: Gradient, x: Tensor, labels: Labels, regression: bool, roots: Tensor | None
) -> Tensor:
    source = Rows(x, "inputs", flat=True, kept=labels.kept, factors=roots)
    odd = peaks.odd_rows(source, gradient.arranges)
    if regression:
        # About the median, or an offset would hide them.
        targets = Rows(labels.values, "targets", shift=labels.values.median(0).values)
        odd |= peaks.odd_rows(targets, gradient.arranges, faint=False)
    return odd


def inputs(
    gradient: Gradient,
    options: Options,
    session: Session,
    x: Tensor,
    labels: Labels,
    odd: Tensor,
    roots: Tensor | None,
    field: Field,
    report: StepReport,
) -> Inputs:
    """Ignored rows and odd ones are blank."""
    source = Rows(x, "inputs", flat=True, kept=labels.kept).without(odd)
    shift = peaks.offsets(source) if gradient.shifts else None
    if not gradient.shifts:
        _warn(source, tuple(x.shape[1:]), options.precision, gradient.arranges)
    source = replace(source, shift=shift, ones=gradient.shifts, factors=roots)
    sketches = Sketches(options.secrets, Dense(()), gram=True) if options.secrets else None
    shared = PeakRows(
        session, source, options.precision, field, report, gradient.arranges, sketches
    )
    return Inputs(shared, odd, replace(source, kept=None).pick(odd), shift, roots)


def supervision(
    gradient: Gradient,
    options: Options,
    x: Inputs,
    labels: Labels,
    objective: Objective,
    s: Tensor,
    regression: bool,
    report: StepReport,
) -> Supervision:
    precision, secrets, shared = options.precision, options.secrets, x.shared
    source = Rows(s, "targets", factors=x.roots).without(x.odd)
    shift = peaks.offsets(source) if regression and gradient.shifts else None
    if regression and not gradient.shifts:
        _warn(source, tuple(s.shape[1:]), precision, gradient.arranges)
    source = replace(source, shift=shift)
    by_column = gradient.arranges and objective.surrogate.degree == 1
    sketches = Sketches(secrets, against=shared.sketches) if secrets else None
    targets = PeakRows(shared.session, source, precision, shared.field, report, by_column, sketches)
    result = Supervision(labels, objective, targets, replace(source, kept=None).pick(x.odd), shift)
    if secrets is not None:
        assert targets.exponents is not None
        narrow = field_holding(quantize.limit(precision))
        integers = quantize.quantize(source.read(0, len(s)), targets.exponents, precision, narrow)
        result.energy = float(targets.scaled(integers.to_float()).square_().sum())
    if objective.surrogate.weighted:
        assert labels.weights is not None
        with released_on_error([targets.operand]):
            result.weights = _term_weights(x, labels.weights.expand_as(s), precision, report)
    return result


def _term_weights(x: Inputs, weights: Tensor, precision: int, report: StepReport) -> TermWeights:
    unit, field = float(weights.max()) or 1.0, x.shared.field
    source = Rows(weights / unit, "weights").without(x.odd)

    def embed(start: int, stop: int) -> FieldTensor:
        return field.from_int((source.read(start, stop) * weight_limit(precision)).round().long())

    shared = EncodedRows(x.shared.session, tuple(weights.shape), field, embed, report)
    return TermWeights(shared, source.values[x.odd], unit)


def for_layer(x: Tensor, encoded: Inputs, labels: Labels, ones: bool) -> LayerInputs:
    """A linear model's inputs as its layer takes them. Every blank row is then an outlier."""
    shared = encoded.shared
    assert shared.scales is not None
    blank = encoded.odd if labels.kept is None else encoded.odd | ~labels.kept
    source = Rows(x, "inputs", flat=True, ones=ones, shift=encoded.shift)
    rms = quantize.limit(shared.precision)
    table = Table(replace(source, factors=encoded.roots).without(blank))
    balanced = scales.measure(table, shared.scales.numpy(), rms, blank.numpy())
    if encoded.roots is not None:
        balanced.rows.steps[:] /= encoded.roots.numpy()
    return LayerInputs(
        (len(x), shared.width), shared, balanced, source.pick(blank), ones, encoded.shift
    )


def fetch_rounded(x: PeakRows, view: LayerInputs | None, report: StepReport) -> Tensor:
    """A linear model's inputs are shared for its layer alone, so only a hook can come to ask."""
    assert view is not None
    warnings.warn(
        "a hook sees batch.inputs as they were rounded for the linear model. Add the hook before "
        "sharing, or call the model on the tensor.",
        PrecisionWarning,
        stacklevel=2,
    )
    values = x.rounded(report) * torch.from_numpy(view.scales.rows.steps)[:, None]
    values[torch.from_numpy(view.scales.rows.outliers)] = view.outliers.double()
    values = values[:, : x.width - view.ones]
    return values if view.shift is None else values + view.shift


def _warn(x: Rows, row: tuple[int, ...], precision: int, by_column: bool) -> None:
    extremes = x.extremes().view(2, *row)
    if not by_column:
        quantize.warn_of_faint(
            extremes, x.name, precision, "Standardise them", range(1, extremes.ndim)
        )
    if len(x) >= _FEWEST_ALIKE:
        quantize.warn_of_offsets(extremes, x.name, precision)
