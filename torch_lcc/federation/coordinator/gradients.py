"""From a decoded sum to a loss with its gradients attached."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_lcc.federation.coordinator.summing import Total
from torch_lcc.federation.layout import ABSENT, ZERO
from torch_lcc.federation.profile import CLIP_UNITS
from torch_lcc.modules import Decoded, dtype_of
from torch_lcc.protocol.agreement import DifferentialPrivacy

# The loss, and its gradients by the parameters' names.
Step = tuple[Tensor, dict[str, Tensor]]


def pooled(net: nn.Module, trainable: Sequence[int], total: Total, reduction: str) -> Step:
    """It also averages the buffers into `net`."""
    loss, weight, *rest = total.values
    divisor = 1.0 if reduction == "sum" else float(weight)
    if buffers := list(net.buffers()):
        rows, *changes = rest[len(trainable) :]
        with torch.no_grad():
            for buffer, change, level in zip(
                buffers, changes, total.levels[-len(buffers) :], strict=True
            ):
                if level > ZERO and rows > 0:
                    new = buffer.cpu().double() + change / rows
                    buffer.copy_(new if buffer.is_floating_point() else new.round())
    # As in torch, a parameter that no site's loss depends on gets no gradient. With nothing to
    # average over, the loss is NaN, as in torch, and no parameter moves.
    gradients = {
        index: value * (divisor and 1 / divisor)
        for index, value, level in zip(trainable, rest, total.levels[2:], strict=False)
        if level != ABSENT
    }
    return _attached(net, loss / divisor, gradients, bool(trainable))


def private(
    net: nn.Module,
    trainable: Sequence[int],
    sums: Sequence[Tensor],
    dp: DifferentialPrivacy,
    rate: float,
) -> Step:
    """The loss is not released, so it is NaN."""
    step = dp.clip / CLIP_UNITS / (rate * dp.rows)
    gradients = {index: x.double() * step for index, x in zip(trainable, sums, strict=True)}
    unknown = torch.full((), math.nan, dtype=torch.float64, device="cpu")
    return _attached(net, unknown, gradients, bool(trainable))


def _attached(net: nn.Module, loss: Tensor, by_index: dict[int, Tensor], trains: bool) -> Step:
    named = list(net.named_parameters())
    gradients = {named[i][0]: value.to(named[i][1]) for i, value in by_index.items()}
    loss = loss.to(next(net.parameters(), loss).device, dtype_of(net))
    if not gradients:
        return loss.requires_grad_(trains), gradients
    parameters = (named[index][1] for index in by_index)
    return Decoded.apply(loss, list(gradients.values()), *parameters), gradients
