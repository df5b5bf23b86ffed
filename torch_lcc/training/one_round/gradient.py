"""What one-round mode asks of a kind of model. See `linear` and `network`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.field import quantize
from torch_lcc.field.primes import Shape
from torch_lcc.program.function import Argument, CompiledFunction
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.encoded import EncodedRows
from torch_lcc.training.one_round.criteria import Labels
from torch_lcc.training.one_round.peaks import Inputs, PeakRows
from torch_lcc.training.one_round.surrogate import Objective, Surrogate


class TermWeights(NamedTuple):
    """A weighted surrogate's factors, as multiples of `unit`. `own` is for the owner's rows."""

    shared: EncodedRows
    own: Tensor
    unit: float


@dataclass
class Supervision:
    """A batch's shared targets, and what the owner keeps with them.

    `own` has the targets of the rows that stay with the owner. `shift` was taken off all of them.
    """

    labels: Labels
    objective: Objective
    targets: PeakRows
    own: Tensor
    shift: Tensor | None
    # Under `verify`: Σ s².
    energy: float = 0.0
    weights: TermWeights | None = None

    @property
    def operands(self) -> list[EncodedOperand]:
        """The targets, then any weights."""
        return [self.targets.operand, *([self.weights.shared.operand] if self.weights else [])]


def weight_limit(precision: int) -> int:
    """The integer that stands for the largest weight. A rare class's may dwarf the others."""
    return quantize.limit(min(53, precision + 10))


def weights_argument(surrogate: Surrogate, shape: Shape, precision: int) -> list[Argument]:
    return [Argument("weights", shape, bound=weight_limit(precision))] * surrogate.weighted


class Gradient(ABC):
    """One model's loss and gradient, for input rows of one shape.

    If it `arranges` them, each column of the inputs has its own scale. If it also `shifts`, it can
    make up for an offset that is taken off a column of the inputs or the targets.
    """

    output: Shape
    arranges = shifts = False

    @abstractmethod
    def function(self, rows: int, surrogate: Surrogate) -> CompiledFunction:
        """The function for shards of `rows`, when every parameter is trained."""

    @abstractmethod
    def suits(self, x: Inputs) -> bool:
        """Whether the inputs are laid out as it needs them."""

    @abstractmethod
    def run(
        self, x: Inputs, supervision: Supervision, report: StepReport
    ) -> tuple[float, dict[str, Tensor]]:
        """The surrogate's sum over the batch, and its float64 gradient by parameter name."""

    @abstractmethod
    def logits(self, x: Inputs, weights: Mapping[str, Tensor], report: StepReport) -> Tensor:
        """The (rows, outputs) float64 outputs at these values of the module's tensors."""
