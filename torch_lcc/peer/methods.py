"""What peers sum, and when: the interface, and the default of a gradient in every step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_lcc.errors import UnpooledError
from torch_lcc.peer.pooling import ByName, Pooling
from torch_lcc.peer.sums import Sums


class Method(ABC):
    """Follows one model's passes and its optimizers' steps. `kinds` names the tensors it sums."""

    kinds: tuple[str, ...]

    def __init__(self, sums: Sums, pooling: Pooling) -> None:
        self.sums, self.pooling = sums, pooling

    def on_gradient(self, parameter: Tensor) -> None:  # noqa: B027 - optional
        """A backward pass has added to this parameter's `.grad`."""

    @abstractmethod
    def end_pass(self, weight: float, scale: float | None) -> None:
        """The last backward pass before a step has ended. `scale` is a loss scaler's, if any."""

    @abstractmethod
    def before_step(self, optimizer: Optimizer, own: ByName) -> None:
        """An optimizer is about to step on these of the shared parameters."""

    def after_step(self, optimizer: Optimizer) -> None:  # noqa: B027 - optional
        """An optimizer has stepped."""

    def finish(self) -> None:  # noqa: B027 - optional
        """Nothing more will be pooled."""

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs beside the scales."""
        return {}

    def load(self, state: Mapping[str, Any]) -> None:
        if "every" in state:
            raise ValueError("the state is from a model that was synchronized with every=")


class EveryStep(Method):
    """Turns each site's `.grad` into Σwg/Σw."""

    kinds = ("gradient",)

    def __init__(self, sums: Sums, pooling: Pooling) -> None:
        super().__init__(sums, pooling)
        # The ids of the parameters whose `.grad` holds something of this site's alone.
        self._unpooled: set[int] = set()

    def on_gradient(self, parameter: Tensor) -> None:
        self._unpooled.add(id(parameter))

    def end_pass(self, weight: float, scale: float | None) -> None:
        pooling, factor = self.pooling, 1 if scale is None else scale

        def pool() -> dict[str, ByName] | None:
            pooling.compare_once()
            own = {name: p.grad for name, p in pooling.trained.items() if p.grad is not None}
            return pooling.mean("the backward pass{} in step", {"gradient": own}, weight, factor)

        if (means := self.sums.in_turn(pool)) is None and scale is None:
            raise pooling.not_finite("gradient", "With float16, pass scaler= to synchronize.")
        for name, p in pooling.trained.items():
            if means is None:  # So that every site's scaler skips the step.
                p.grad = torch.full_like(p, math.nan)
            else:
                x = means["gradient"].get(name)
                set_gradient(p, x if x is None or factor == 1 else x * factor)
        self._unpooled.clear()

    def before_step(self, optimizer: Optimizer, own: ByName) -> None:
        self.pooling.model.lookups.undo()  # Of passes since the sum, as for evaluation.
        for name, p in own.items():
            if id(p) in self._unpooled and p.grad is not None and p.grad.to_dense().any():
                raise UnpooledError(
                    f"an optimizer would step on this site's own gradient of {name!r}, which has "
                    "not been pooled, so the sites' weights would differ. The last backward pass "
                    "before a step must succeed, outside no_sync() and with when= true. Add layers "
                    "before calling synchronize."
                )


def set_gradient(p: Tensor, value: Tensor | None) -> None:
    """As in torch, a parameter that no site's loss depends on gets no gradient."""
    if value is None:
        p.grad = None
    elif p.grad is not None and p.grad.is_sparse:
        p.grad = value.to(p).to_sparse(p.grad.sparse_dim())
    else:  # Fused optimizers need the parameter's own strides.
        p.grad = (torch.empty_like(p) if p.grad is None else p.grad.detach()).copy_(value)
