"""What decides how a model is encoded: its options, and the plan of its code."""

from dataclasses import dataclass
from typing import NamedTuple

from torch_lcc.cluster.pool import WorkerPool
from torch_lcc.cluster.session import Session
from torch_lcc.coding.budget import Budget
from torch_lcc.coding.plan import Plan
from torch_lcc.errors import PlanError
from torch_lcc.training.freivalds import Secrets


class Options(NamedTuple):
    """A model's settings for encoding. It has `secrets` if replies are verified."""

    precision: int
    privacy: int
    private_weights: bool
    secrets: Secrets | None

    @property
    def hides_scales(self) -> bool:
        """Whether the data's scales may be moved into the weights. Public ones would show them."""
        return self.private_weights or not self.privacy

    @property
    def multiplier_degree(self) -> int | None:
        return int(self.privacy > 0) if self.hides_scales else None


_LAYER_DEGREE = 2


@dataclass(frozen=True, kw_only=True)
class ModelPlan(Plan):
    """A plan, with the layers that have run coded and those that have not.

    `coded_share` is the part of all forward passes' multiply-adds that workers did. Until the
    first it is None, and the layers are listed by what their classes suggest.
    """

    mode: str
    coded_layers: tuple[str, ...]
    owner_layers: tuple[str, ...]
    coded_share: float | None = None

    def __str__(self) -> str:
        lines = [f"{self.mode} mode, {super().__str__()}"]
        if self.mode == "layer-by-layer":
            lines.append(f"coded: {', '.join(self.coded_layers) or 'nothing'}")
            lines.append(
                f"on the owner: {', '.join(self.owner_layers) or 'only biases and the loss'}"
            )
            lines.append(
                "that is a forecast, as nothing has run yet"
                if self.coded_share is None
                else f"{self.coded_share:.0%} of the multiply-adds ran coded"
            )
        return "\n".join(lines)


class Sessions:
    """Chooses a model's plan: for layers at first, and for its one-round gradient once known."""

    def __init__(self, pool: WorkerPool, budget: Budget, measure: bool) -> None:
        self._pool, self._budget, self._measure = pool, budget, measure
        self._session: Session | None = None
        self.one_round = False

    def current(self) -> Session:
        return self._session or self._open(self._budget.plan(_LAYER_DEGREE))

    def for_gradient(self, degree: int) -> Session:
        if self.one_round and self.current().plan.degree >= degree:
            return self.current()
        try:
            chosen = self._budget.plan(max(degree, _LAYER_DEGREE))
        except PlanError as error:
            layered = Plan(**{**vars(self._budget), "shards": 1}, degree=_LAYER_DEGREE)
            raise PlanError(
                f"{str(error).replace('polynomial', 'gradient', 1)} Layer-by-layer mode, "
                f"model(inputs) without a criterion, needs {layered.needed} at any depth."
            ) from None
        session = self._open(chosen)
        self.one_round = True
        return session

    def _open(self, chosen: Plan) -> Session:
        self._session = Session(self._pool, chosen)
        self._session.measures_headroom = self._measure
        return self._session
