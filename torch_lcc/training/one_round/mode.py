"""Sharing a batch with its targets, its loss, and recentring."""

import contextlib
import copy
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import EncodedOperand, released_on_error
from torch_lcc.errors import UnsupportedError
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Shape
from torch_lcc.modules import Decoded
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import rows
from torch_lcc.training.encoded import ExactRows, HeldBatch, LayerInputs
from torch_lcc.training.one_round import inspection, sharing, surrogate
from torch_lcc.training.one_round.centres import Centre, Centres, fingerprint
from torch_lcc.training.one_round.criteria import Criterion, Labels
from torch_lcc.training.one_round.gradient import Gradient, Supervision
from torch_lcc.training.one_round.linear import LinearGradient
from torch_lcc.training.one_round.network import NetworkGradient
from torch_lcc.training.one_round.peaks import Inputs
from torch_lcc.training.one_round.surrogate import Objective, Surrogate
from torch_lcc.training.planning import Options


class SupervisedBatch(HeldBatch):
    """A batch whose targets are shared too. One that is to last has a `fingerprint`."""

    def __init__(
        self,
        model_token: object,
        x: Tensor,
        inputs: Inputs,
        supervision: Supervision,
        other: ExactRows | LayerInputs | None,
    ) -> None:
        """`other` serves `model(batch.inputs)`."""
        if isinstance(other, ExactRows):
            super().__init__(model_token, x, [inputs.shared, other], other.values, None)
        else:
            fetch = partial(sharing.fetch_rounded, inputs.shared, other)
            super().__init__(model_token, x, [inputs.shared], fetch, other)
        self.inputs, self.supervision = inputs, supervision
        self.fingerprint = ""
        self.centre: Centre | None = None
        # Whether `centre` is from a loaded state, and the targets have yet to follow it.
        self.stale = False

    @property
    def operands(self) -> list[EncodedOperand]:
        return [*super().operands, *self.supervision.operands]


class OneRound:
    """Trains a module in one-round mode, in which workers return a batch's whole gradient.

    `session_for(degree)` gives a session that can run a gradient of that degree.
    """

    def __init__(
        self,
        module: nn.Module,
        criterion: nn.Module,
        degree: int,
        options: Options,
        session_for: Callable[[int], Session],
    ) -> None:
        self._module, self._options, self._session_for = module, options, session_for
        self._criterion = Criterion(criterion)
        self._degree = 1 if self._criterion.regression else degree
        self._centres = Centres(self._criterion.classes)
        self._batches: weakref.WeakSet[SupervisedBatch] = weakref.WeakSet()
        self._gradients: dict[Shape, tuple[Gradient, Session]] = {}
        self._structure: list[object] = []
        self._settings: list[object] = []
        self._traced, self._probes = False, list[inspection.Probe]()
        self._may_be_linear = True
        self._notice_changes()
        if not list(module.parameters()):
            raise ValueError("the module has no parameters to train")

    def copy_for(self, module: nn.Module, session_for: Callable[[int], Session]) -> "OneRound":
        """For a copy of the module, which is traced anew."""
        twin, centres = copy.copy(self), copy.deepcopy(self._centres)
        vars(twin).update(_module=module, _session_for=session_for, _centres=centres)
        vars(twin).update(_batches=weakref.WeakSet(), _gradients={}, _structure=[], _probes=[])
        return twin

    def prepare(self) -> None:
        """Settle the plan before any data comes, if the shape of a row can be guessed."""
        for row in inspection.likely_shapes(self._module):
            with contextlib.suppress(ValueError):
                self._gradient(row)
                return

    def encode(
        self, model_token: object, x: Tensor, targets: object, lasting: bool, report: StepReport
    ) -> SupervisedBatch:
        """Check, quantize and encode a batch. Only a large one is sent yet."""
        gradient, session = self._gradient(row := tuple(x.shape[1:]))
        if gradient.arranges and not all(probe.is_linear_for(len(x)) for probe in self._probes):
            self._may_be_linear = False  # Its code goes by the size of the batch.
            self._gradients.clear()
            gradient, session = self._gradient(row)
        labels = self._criterion.labels(targets, (len(x), *gradient.output))
        objective, s = surrogate.objective(self._criterion, self._degree, labels)
        forms = {objective.surrogate}
        if lasting and not self._criterion.regression:
            forms.add(Surrogate(1, self._criterion.classes))  # What recentring will need.
        height, weighted = rows.per_shard(session, len(x)), self._shares_weights(gradient)
        functions = [gradient.function(height, replace(form, weighted=weighted)) for form in forms]
        field = max(functions, key=lambda function: function.bound).field(session.plan.shards)
        roots = None if weighted else sharing.roots_of(labels)
        odd = sharing.odd_rows(gradient, x, labels, self._criterion.regression, roots)
        inputs = sharing.inputs(
            gradient, self._options, session, x, labels, odd, roots, field, report
        )
        other: ExactRows | LayerInputs | None = None
        with released_on_error(sent := [inputs.shared.operand]):
            supervision = self._supervise(gradient, inputs, labels, objective, s, report)
            sent += supervision.operands
            if lasting and gradient.arranges:
                other = sharing.for_layer(x, inputs, labels, gradient.shifts)
            elif lasting:
                other = ExactRows(session, x, self._options.secrets, report)
        batch = SupervisedBatch(model_token, x, inputs, supervision, other)
        if lasting and not self._criterion.regression:
            others = [part for part in (labels.kept, labels.weights) if part is not None]
            batch.fingerprint = fingerprint(x, labels.values, *others)
            batch.centre = self._centres.claim(batch.fingerprint)
            batch.stale = batch.centre is not None
            self._batches.add(batch)
        return batch

    def loss(self, batch: SupervisedBatch, report: StepReport) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, ready for `backward`, and the gradients that it will accumulate."""
        if batch.stale:
            self._catch_up(batch, report)
        objective, weights = batch.supervision.objective, batch.supervision.weights
        objective = objective._replace(slope=objective.slope * (weights.unit if weights else 1))
        total, raw = self._gradient_for(batch).run(batch.inputs, batch.supervision, report)
        named = dict(self._module.named_parameters())
        trained = {name: p for name, p in named.items() if p.requires_grad and name in raw}
        gradients = {
            name: (raw[name] * objective.gradient_scale).to(p) for name, p in trained.items()
        }
        like = next(iter(named.values()))
        value = torch.tensor(objective.value(total), dtype=torch.float64, device="cpu").to(like)
        return Decoded.apply(value, list(gradients.values()), *trained.values()), gradients

    def recenter(self, batches: Sequence[SupervisedBatch], report: StepReport) -> float:
        """Returns the true loss."""
        criterion = self._criterion
        weights = {
            name: as_tensor(x, name).clone()
            for name, x in inspection.named_tensors(self._module).items()
        }
        logits = [self._gradient_for(b).logits(b.inputs, weights, report) for b in batches]
        labels = [batch.supervision.labels for batch in batches]
        losses = [
            float(y.weighed(surrogate.blank(criterion.exact(z, y)[0], y)).sum())
            for z, y in zip(logits, labels, strict=True)
        ]
        if not criterion.regression:
            by_batch = [
                (batch.fingerprint, loss) for batch, loss in zip(batches, losses, strict=True)
            ]
            slope = self._centres.next_slope(by_batch)
            self._retarget(
                batches,
                (
                    surrogate.recentred(criterion, y, z, slope)
                    for z, y in zip(logits, labels, strict=True)
                ),
                report,
            )
            centre = Centre(weights, slope)
            for batch in batches:
                batch.centre = centre
                self._batches.add(batch)  # A copy of the model may have shared it.
            self._centres.note(slope, by_batch, {batch.fingerprint for batch in self._live()})
        return sum(losses) / (
            (sum(map(criterion.divisor, labels)) or 1) if criterion.averaged else 1
        )

    def save(self) -> dict[str, Any]:
        """What recentring remembers."""
        return self._centres.save((batch.fingerprint, batch.centre) for batch in self._live())

    def load(self, saved: Mapping[str, Any]) -> None:
        self._centres.load(saved, inspection.named_tensors(self._module))
        for batch in self._live():
            batch.centre, batch.stale = self._centres.claim(batch.fingerprint), True

    def polynomial_loss(self, outputs: Tensor, targets: object) -> Tensor:
        labels = self._criterion.labels(targets, tuple(outputs.shape))
        objective, s = surrogate.objective(self._criterion, self._degree, labels)
        z = surrogate.blank(self._criterion.logits(outputs).reshape(len(outputs), -1), labels)
        weights = None if labels.weights is None else labels.weights.to(outputs)
        return objective.value(objective.surrogate.of(z, s.to(outputs), weights)[0])

    def _shares_weights(self, gradient: Gradient) -> bool:
        """Whether the loss has weights that cannot go into the rows; see `sharing.roots_of`."""
        by_row = self._criterion.classes or math.prod(gradient.output) == 1
        return self._criterion.weighted and not (gradient.arranges and self._degree == 1 and by_row)

    def _live(self) -> list[SupervisedBatch]:
        """In the order of sharing."""
        return sorted(
            (batch for batch in self._batches if not batch.released), key=lambda batch: batch.number
        )

    def _catch_up(self, batch: SupervisedBatch, report: StepReport) -> None:
        """Give a batch the targets that it had when the loaded state was saved."""
        criterion, labels = self._criterion, batch.supervision.labels
        if (centre := batch.centre) is None:
            targets = surrogate.objective(criterion, self._degree, labels)
        else:
            logits = self._gradient_for(batch).logits(batch.inputs, centre.weights, report)
            targets = surrogate.recentred(criterion, labels, logits, centre.slope)
        self._retarget([batch], [targets], report)

    def _retarget(
        self,
        batches: Sequence[SupervisedBatch],
        targets: Iterable[tuple[Objective, Tensor]],
        report: StepReport,
    ) -> None:
        """No batch changes until the new targets of all are stored."""
        new, stored = [], list[EncodedOperand]()
        with released_on_error(stored):
            for batch, (objective, s) in zip(batches, targets, strict=True):
                gradient, labels = self._gradient_for(batch), batch.supervision.labels
                new.append(self._supervise(gradient, batch.inputs, labels, objective, s, report))
                stored += new[-1].operands
                batch.session.uploader.keep(new[-1].operands, report)
        for batch, supervision in zip(batches, new, strict=True):
            batch.supervision, batch.stale = supervision, False

    def _supervise(
        self,
        gradient: Gradient,
        x: Inputs,
        labels: Labels,
        objective: Objective,
        s: Tensor,
        report: StepReport,
    ) -> Supervision:
        regression = self._criterion.regression
        form = replace(objective.surrogate, weighted=self._shares_weights(gradient))
        objective = objective._replace(surrogate=form)
        return sharing.supervision(
            gradient, self._options, x, labels, objective, s, regression, report
        )

    def _notice_changes(self) -> None:
        """Forget what was traced if layers, parameters, hooks or Python values have changed."""
        structure = inspection.structure(self._module)
        settings = inspection.settings(self._module) if self._traced else []
        if (
            len(structure) != len(self._structure)
            or any(map(operator.is_not, structure, self._structure))
            or settings != self._settings
            or not all(probe.unchanged() for probe in self._probes)
        ):
            inspection.require_polynomial_layers(self._module, self._criterion.link)
            self._gradients.clear()
            self._structure, self._settings, self._traced, self._probes = structure, [], False, []

    def _gradient_for(self, batch: SupervisedBatch) -> Gradient:
        gradient, _ = self._gradient(tuple(batch.shape[1:]))
        if not gradient.suits(batch.inputs):
            raise ValueError("the model has changed since this batch was shared; share it again")
        return gradient

    def _gradient(self, row: Shape) -> tuple[Gradient, Session]:
        self._notice_changes()
        if row not in self._gradients:
            gradient = self._choose(row)
            form = Surrogate(self._degree, weighted=self._shares_weights(gradient))
            degree = gradient.function(2, form).degree
            self._gradients[row] = gradient, self._session_for(degree)
        return self._gradients[row]

    def _choose(self, row: Shape) -> Gradient:
        module, options = self._module, self._options
        if not row:
            raise ValueError(
                "inputs need an axis of rows and one of features, got a vector. Share batches and "
                "not single samples; for a single feature use x[:, None]."
            )
        link = self._criterion.link
        probe = inspection.Probe(module, row, link)
        layer = probe.sole_linear() if options.hides_scales and self._may_be_linear else None
        gradient: Gradient
        if layer is not None:
            gradient = LinearGradient(module, layer, probe.output, options)
        else:
            gradient = NetworkGradient(module, row, probe.output, probe.head(), options, link)
        if options.secrets and (
            layer is None or self._degree > 1 or self._shares_weights(gradient)
        ):
            raise UnsupportedError(
                "in one-round mode verify=True needs a linear model (one nn.Linear, with nothing "
                "but reshapes around it) with degree=1, private weights, and no weights in a "
                "binary loss of several outputs. Use adversaries=... without verify, or "
                "layer-by-layer mode."
            )
        if layer is None:
            gradient.function(2, Surrogate(self._degree))  # Raises unless it is polynomial.
            probe.require_independent_rows()
        if layer is None or inspection.has_own_code(module):
            self._traced, self._settings = True, inspection.settings(module)
            self._probes += [probe] * inspection.has_own_code(module)
        return gradient
