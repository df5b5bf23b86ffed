"""Weights that are not being trained stay on the workers, with their scales fixed."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_lcc import machine
from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.scales import Balanced


class BalancedWeight(NamedTuple):
    """A weight as shares, with its scales and the rows of it that are outliers."""

    scales: Balanced
    outliers: Tensor
    operand: EncodedOperand


class _Kept(NamedTuple):
    copy: Tensor
    session: Session
    balanced: BalancedWeight


class WeightCache:
    """Remembers which frozen weights the workers hold, so that each is sent only once.

    A change is found by comparing with a copy, since `.data` and fused optimizers count none.
    """

    def __init__(self) -> None:
        # By the parameter's name, then by the way in which a product uses it.
        self._kept: dict[str, dict[object, _Kept]] = {}

    def get(
        self,
        name: str,
        use: object,
        weight: Tensor,
        session: Session,
        report: StepReport,
        encode: Callable[[Tensor], BalancedWeight],
    ) -> BalancedWeight | None:
        """The weight as workers hold it, sent now if need be. None while they have no room."""
        caches, uses = session.pool.caches, self._kept.setdefault(name, {})
        key = use, weight.shape, weight.stride(), weight.storage_offset()
        kept = uses.get(key)
        if (
            kept is not None
            and kept.session is session
            and session.uploader.can_use(kept.balanced.operand)
            and _same(kept.copy, weight)
        ):
            return kept.balanced
        del kept
        uses.pop(key, None)
        if not caches.allowed:
            return None
        caches.members.add(self)
        # What is encoded is the copy, as another thread may write to the weight meanwhile.
        with torch.inference_mode(False):
            copy = weight.detach().clone()
        balanced = encode(copy)
        shares = balanced.operand.shares
        session.uploader.keep([balanced.operand], report)
        if session.plan.verify:  # Replies are checked against each worker's own share.
            balanced.operand.shares = shares
        uses[key] = _Kept(copy, session, balanced)
        return balanced

    def forget(self, name: str) -> None:
        self._kept.pop(name, None)

    def clear(self) -> None:
        self._kept = {}


def _same(copy: Tensor, weight: Tensor) -> bool:
    if (copy.dtype, copy.device) != (weight.dtype, weight.device):
        return False
    if copy.is_cpu and copy.stride() == weight.stride():  # A copy has no gaps.
        return machine.same_bytes(copy.data_ptr(), weight.data_ptr(), copy.nbytes)
    return copy.equal(weight)
