"""Reads a torch loss and its targets for one-round mode."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc.errors import UnsupportedError
from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Shape, squeezed


class Link(NamedTuple):
    """The sigmoid or log-softmax in which a model ends, when its loss does not apply one itself.

    `requirement` says how a model must end, and `functions` are the ways to write that.
    """

    requirement: str
    layers: tuple[type, ...]
    functions: frozenset[Any]
    apply: Callable[[Tensor], Tensor]


SIGMOID = Link(
    "nn.BCELoss needs a model that ends in a sigmoid, and has no other",
    (nn.Sigmoid,),
    frozenset(
        {torch.sigmoid, torch.sigmoid_, Tensor.sigmoid, Tensor.sigmoid_, torch.special.expit}
    ),
    torch.sigmoid,
)
LOG_SOFTMAX = Link(
    "nn.NLLLoss needs a model that ends in a log-softmax over the classes, and has no other",
    (nn.LogSoftmax,),
    frozenset({torch.log_softmax, Tensor.log_softmax, F.log_softmax, torch.special.log_softmax}),
    lambda z: z.log_softmax(-1),
)


class _Skipping(TorchFunctionMode):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self._functions = link.functions

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._functions:
            return args[0] if args else kwargs["input"]
        return func(*args, **(kwargs or {}))


def without(link: Link | None) -> contextlib.AbstractContextManager[object]:
    """A context in which a model skips its link function, since one round works on logits."""
    return contextlib.nullcontext() if link is None else _Skipping(link)


LAYERED_ADVICE = (
    "Omit criterion and call your loss on model(inputs): layer-by-layer mode takes any "
    "model and any loss."
)
_LINKS = {nn.BCELoss: SIGMOID, nn.NLLLoss: LOG_SOFTMAX}
_SUPPORTED = (nn.MSELoss, nn.BCEWithLogitsLoss, nn.CrossEntropyLoss, *_LINKS)


class Labels(NamedTuple):
    """Targets as a float64 (rows, outputs) matrix, and the rows that count, if not all do.

    A weighted loss is `weights` times the plain loss at other `values`, which these then are. A
    mean divides by `total`.
    """

    values: Tensor
    kept: Tensor | None
    total: float
    weights: Tensor | None = None

    @property
    def rows(self) -> int:
        return len(self.values) if self.kept is None else int(self.kept.sum())

    def weighed(self, x: Tensor) -> Tensor:
        return x if self.weights is None else x * self.weights


class Criterion:
    """A torch loss that one-round mode supports, with its options read."""

    def __init__(self, loss: nn.Module) -> None:
        if isinstance(loss, type):
            raise TypeError(f"criterion must be an instance; write {loss.__name__}()")
        if type(loss) not in _SUPPORTED:
            name = getattr(loss, "__name__", type(loss).__name__)
            raise UnsupportedError(
                "one-round mode takes nn.MSELoss, BCEWithLogitsLoss, BCELoss, CrossEntropyLoss or "
                f"NLLLoss, got {name}. {LAYERED_ADVICE}"
            )
        if loss.reduction not in ("mean", "sum"):
            raise UnsupportedError(
                f"one-round mode cannot honour {type(loss).__name__}'s "
                f"reduction={loss.reduction!r}. {LAYERED_ADVICE}"
            )
        self.regression = type(loss) is nn.MSELoss
        self.classes = type(loss) in (nn.CrossEntropyLoss, nn.NLLLoss)
        self.link = _LINKS.get(type(loss))
        self._weight, self._positive = (_read(loss, name) for name in ("weight", "pos_weight"))
        self.weighted = self._weight is not None or self._positive is not None
        self.averaged = loss.reduction == "mean"
        self._smoothing: float = getattr(loss, "label_smoothing", 0.0)
        self._ignored: int = getattr(loss, "ignore_index", -100)

    def labels(self, targets: object, outputs: Shape) -> Labels:
        """Check targets against the shape of the model's outputs."""
        y = quantize.as_real(targets, "targets")
        quantize.largest(y, "targets")
        if self.classes:
            return self._class_labels(y.double(), outputs)
        if y.shape[:1] != outputs[:1] or squeezed(y.shape[1:]) != squeezed(outputs[1:]):
            raise ValueError(
                f"targets must have the shape of the model's outputs, {outputs}; "
                f"got {tuple(y.shape)}"
            )
        if not self.regression:
            _require_probabilities(y, "map labels such as -1/+1 or 1/2 to 0/1")
        y = y.reshape(len(y), -1).to(torch.float64, copy=True)
        if not self.weighted:
            return Labels(y, None, y.numel())
        positive = y * _spread(self._positive, "pos_weight", outputs)
        both = positive + (1 - y)
        return _weighted(positive, both, y.numel(), _spread(self._weight, "weight", outputs))

    def logits(self, outputs: Tensor) -> Tensor:
        """For the outputs of a model that may end in this criterion's link."""
        if self.link is LOG_SOFTMAX and outputs.logsumexp(-1).abs().max() < 1e-5:
            raise ValueError(
                "with NLLLoss, polynomial_loss takes the logits from before the log-softmax, which "
                "drops their level"
            )
        if self.link is SIGMOID and ((outputs <= 0) | (outputs >= 1)).any():
            raise ValueError(
                "with BCELoss, polynomial_loss takes probabilities between 0 and 1, and a "
                "saturated one has lost its logit; compute them in float64"
            )
        return outputs.logit() if self.link is SIGMOID else outputs

    def divisor(self, labels: Labels) -> float:
        """What the reduction divides the sum of the losses by."""
        return labels.total if self.averaged else 1

    def exact(self, logits: Tensor, labels: Labels) -> tuple[Tensor, Tensor]:
        """The true loss's terms, in a row for each row, and its gradient. Neither is weighted."""
        y = labels.values
        if self.regression:
            return (logits - y).square(), 2 * (logits - y)
        if self.classes:
            return -y * logits.log_softmax(1), logits.softmax(1) - y
        return F.binary_cross_entropy_with_logits(logits, y, reduction="none"), logits.sigmoid() - y

    def _class_labels(self, y: Tensor, outputs: Shape) -> Labels:
        if len(outputs) != 2 or outputs[1] < 2:
            raise UnsupportedError(
                "in one-round mode a loss over classes needs outputs of shape (rows, classes) with "
                f"at least two classes, got {outputs}. For a single logit use BCEWithLogitsLoss."
            )
        rows, classes = outputs
        kept, total, weight = None, float(rows), self._weight
        if weight is not None and weight.shape != (classes,):
            raise ValueError(
                f"the criterion's weight must have an entry for each of the {classes} classes, got "
                f"shape {tuple(weight.shape)}"
            )
        if y.shape == outputs:
            _require_probabilities(y, "give class indices or probabilities")
            if ((y.sum(1) - 1).abs() > 0.01).any():
                raise ValueError("each row of class probabilities in targets must add up to 1")
            y = y / y.sum(1, keepdim=True)
        elif y.shape in ((rows,), (rows, 1)):
            y = y.flatten()
            counted = y != self._ignored
            bad = counted & ((y < 0) | (y >= classes) | (y != y.round()))
            if bad.any():
                row = int(bad.nonzero()[0])
                raise ValueError(
                    f"targets must be class indices from 0 to {classes - 1}, as the model has "
                    f"{classes} outputs; got {float(y[row]):g} at position {row}"
                )
            kept = None if counted.all() else counted
            y = y.new_zeros(outputs).scatter_(1, (y * counted).long()[:, None], 1)
            total = float((counted if weight is None else y @ weight * counted).sum())
        else:
            raise ValueError(
                f"targets must be {rows} class indices or probabilities of shape {outputs}; "
                f"got shape {tuple(y.shape)}"
            )
        y = y.mul_(1 - self._smoothing).add_(self._smoothing / classes)
        if weight is None:
            return Labels(y, kept, total)
        y *= weight
        return _weighted(y, y.sum(1, keepdim=True), total, 1 if kept is None else kept[:, None])


def _weighted(parts: Tensor, sums: Tensor, total: float, factors: Tensor | int) -> Labels:
    """A loss is linear in its probabilities, so weighted ones are a weight times plain ones."""
    weights = sums * factors
    kept = (weights > 0).any(1)
    return Labels(parts / sums.where(sums > 0, 1), None if kept.all() else kept, total, weights)


def _read(loss: nn.Module, name: str) -> Tensor | None:
    if (given := getattr(loss, name, None)) is None:
        return None
    weight = as_tensor(given, name).to(torch.float64, copy=True)
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ValueError(f"the criterion's {name} must be finite and not negative")
    return weight


def _spread(weight: Tensor | None, name: str, outputs: Shape) -> Tensor | int:
    try:
        return 1 if weight is None else weight.expand(outputs).reshape(outputs[0], -1)
    except RuntimeError:
        raise ValueError(
            f"the criterion's {name} must broadcast to the shape of the model's outputs, {outputs}"
        ) from None


def _require_probabilities(y: Tensor, advice: str) -> None:
    low, high = map(float, torch.aminmax(y))
    if low < 0 or high > 1:
        raise ValueError(f"targets must lie between 0 and 1, got {low:g} to {high:g}; {advice}")
