"""The polynomial losses that workers differentiate.

With outputs z and secret-shared targets s, the loss's gradient in z is `slope` times the residual

    degree 1:   z + s
    above:      s·m(s·z), where s = 1 − 2y and m stands in for the sigmoid.

As s² = 1, only the even powers of z carry s, so the targets add nothing to the degree. The loss
itself is one degree higher than the gradient. It is recovered at no cost in workers as
Σ z·residual / (degree + 1), which follows from the gradient, plus a remainder of lower degree.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from torch import Tensor

from torch_lcc.program.value import Value
from torch_lcc.training.one_round.criteria import Criterion, Labels

X = TypeVar("X", Tensor, Value)
Number = TypeVar("Number", Tensor, float)

# Least-squares fits to the sigmoid on an interval, lowest power first, subject to a slope of at
# least 1e-4 on the whole line. A fit that turns back makes the loss unbounded and training diverge.
FIT_INTERVALS = {3: (-10, 2), 5: (-10, 0)}
SIGMOIDS = {
    3: (0.4585149, 0.200867, 0.02907562, 0.001403602),
    5: (0.5143356, 0.319427, 0.07855206, 0.009493711, 0.0005626624, 1.30917e-05),
}


@dataclass(frozen=True)
class Surrogate:
    """The public form of a loss. Its formulas take tensors or symbolic values.

    `centred` means that each row of z has its mean taken off first, as softmax does. A `weighted`
    one takes a secret factor c for each term, which adds 1 to the gradient's degree.
    """

    degree: int = 1
    centred: bool = False
    weighted: bool = False

    def residual(self, z: X, s: X, c: X | None = None) -> X:
        if self.degree == 1:
            return _times(z + s, c)
        terms = [a * _signed(z, s, k, k % 2 == 0) for k, a in enumerate(SIGMOIDS[self.degree])]
        return _times(_total(terms), c)

    def remainder(self, z: X, s: X, residual: X, c: X | None = None) -> X:
        """The rest of the loss, summed over rows only so that it needs no wider a field."""
        if self.degree == 1:
            return (s * residual).sum(0) * 0.5
        terms = [
            a * (1 / k - 1 / (self.degree + 1)) * _signed(z, s, k, k % 2 == 1)
            for k, a in enumerate(SIGMOIDS[self.degree][:-1], 1)
        ]
        return _times(_total(terms), c).sum(0)

    def of(self, z: Tensor, s: Tensor, c: Tensor | None) -> tuple[Tensor, Tensor]:
        """The loss and the residual, in plain torch."""
        residual = self.residual(z, s, c)
        return self.loss((z * residual).sum(), self.remainder(z, s, residual, c)), residual

    def loss(self, moment: Tensor | float, remainder: Tensor) -> Tensor:
        """`moment` is Σ z·residual."""
        return moment / (self.degree + 1) + remainder.sum()


def _times(x: X, c: X | None) -> X:
    return x if c is None else x * c


def _signed(z: X, s: X, power: int, signed: bool) -> X:
    if not signed:
        return z**power
    return s * z**power if power else s


def _total(terms: list[X]) -> X:
    # Highest power first, so that every other term is folded into it.
    return sum(terms[-2::-1], terms[-1])


class Objective(NamedTuple):
    """The owner's side of one batch's loss: (slope · surrogate + constant) / divisor."""

    surrogate: Surrogate
    slope: float
    constant: float
    divisor: float

    def value(self, surrogate_loss: Number) -> Number:
        return (self.slope * surrogate_loss + self.constant) / (self.divisor or math.nan)

    @property
    def gradient_scale(self) -> float:
        return self.slope / (self.divisor or 1)


def objective(criterion: Criterion, degree: int, labels: Labels) -> tuple[Objective, Tensor]:
    """The loss before any recentring, and the targets s. Classes go one against the rest."""
    y, divisor = labels.values, criterion.divisor(labels)
    if criterion.regression:
        return Objective(Surrogate(), 2.0, 0.0, divisor), -y
    weights = labels.weights
    terms = labels.rows * y.shape[1] if weights is None else float(weights.expand_as(y).sum())
    at_zero = math.log(2) * terms
    if degree > 1:
        return Objective(Surrogate(degree), 1.0, at_zero, divisor), blank((-2 * y).add_(1), labels)
    # The tangent 1/2 + z/4.
    s = blank((-4 * y).add_(2), labels)
    energy = float(labels.weighed(s).flatten() @ s.flatten())
    return Objective(Surrogate(), 0.25, at_zero - energy / 8, divisor), s


def recentred(
    criterion: Criterion, labels: Labels, logits: Tensor, slope: float
) -> tuple[Objective, Tensor]:
    """The quadratic with curvature `slope` that touches the true loss at `logits`."""
    if criterion.classes:
        logits = logits - logits.mean(1, keepdim=True)
    losses, gradient = (blank(x, labels) for x in criterion.exact(logits, labels))
    constant = float(labels.weighed(losses - gradient.square() / (2 * slope)).sum())
    result = Objective(Surrogate(1, criterion.classes), slope, constant, criterion.divisor(labels))
    return result, blank(gradient / slope - logits, labels)


def blank(x: Tensor, labels: Labels) -> Tensor:
    """Zero the ignored rows, which then count for as little as the rows that pad a batch."""
    if labels.kept is None:
        return x
    return x * labels.kept.to(x.device).view(-1, *[1] * (x.ndim - 1))


class Slope(NamedTuple):
    """The curvature for recentring. A small one learns fastest but can oscillate."""

    classes: bool
    value: float = 0.1

    def backed_off(self) -> "Slope":
        # At the true loss's largest curvature, the quadratic lies above it everywhere.
        return self._replace(value=min(2 * self.value, 0.5 if self.classes else 0.25))
