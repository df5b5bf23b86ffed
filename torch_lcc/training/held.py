"""What the owner keeps about a batch that the workers hold. `SharedInputs` is its face."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_lcc.cluster.operands import EncodedOperand
from torch_lcc.field.tensor import Shape
from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import change_count
from torch_lcc.training.encoded import EncodedRows
from torch_lcc.training.scales import Balanced

_numbers = itertools.count()


class LayerInputs(NamedTuple):
    """Inputs of `shape`, encoded so that a coded layer can use them. `misfits` are those rows.

    With `ones`, a matrix ends in a column of ones, and `shift` has been taken off the others.
    """

    shape: Shape
    encoded: EncodedRows
    scales: Balanced
    misfits: Tensor
    ones: bool = False
    shift: Tensor | None = None


class HeldBatch:
    """`parts` are all that the workers hold of it, and `fetch` gets its rows back from those.

    `model_token` stands for the model that shared it, which a batch must not keep alive.
    """

    def __init__(
        self,
        model_token: object,
        x: Tensor,
        parts: list[EncodedRows],
        fetch: Callable[[StepReport], Tensor],
        for_layer: LayerInputs | None,
    ) -> None:
        self.shape, self.dtype, self.fetch, self.for_layer = x.shape, x.dtype, fetch, for_layer
        self.session, self.number = parts[0].session, next(_numbers)
        self._parts, self._model_token = parts, model_token
        self.remember_targets(None)

    @property
    def operands(self) -> list[EncodedOperand]:
        return [part.operand for part in self._parts]

    @property
    def released(self) -> bool:
        sharing = self._parts[0].operand.sharing
        return sharing is not None and not sharing.release.alive

    def remember_targets(self, targets: object) -> None:
        self._targets, self._changes = targets, change_count(targets)

    def has_targets(self, targets: object) -> bool:
        """Whether these are the very targets that it was shared with, unchanged."""
        return targets is self._targets and change_count(targets) == self._changes

    def require_usable(self, model_token: object) -> None:
        if model_token is not self._model_token:
            raise ValueError("this batch was shared by another model; call share on this one")
        if (sharing := self._parts[0].operand.sharing) is not None:
            self.session.require_usable(sharing)
