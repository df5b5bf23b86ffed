"""The query behind `Federation.loss` without differential privacy: a loss and its gradient.

Each site sends its summed loss, that loss's weight, such as a count of rows, and the summed loss's
gradient. The coordinator divides by the total weight. Buffers are averaged by rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lcc.field.arrays import as_tensor
from torch_lcc.local.blunders import GradientCheck, InputCheck
from torch_lcc.local.model import with_weights
from torch_lcc.local.objective import Criterion, checked, prepared
from torch_lcc.local.resources import Local
from torch_lcc.modules import Decoded, dtype_of
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.layout import ABSENT, ZERO, Layout, Segment, span_of
from torch_lcc.protocol.profile import Architecture, common, of_all
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.text import optionals
from torch_lcc.queries.base import Asker, Blocks, Descriptions, Summand, SumQuery, Total, Values


class LossKind(NamedTuple):
    """A site's loss: whether it is a "mean" or a "sum", and its name if it is one of torch's."""

    reduction: str
    criterion: str | None


class Gradient(SumQuery):
    """The pooled loss and gradient at the coordinator's weights."""

    releases = (
        "the loss and its gradient on the sampled rows, for any weights that the coordinator "
        "chooses, with the number of those rows and the changes to the model's buffers"
    )

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self.net, self.data, self.loss = net, _, loss = local.for_training()
        self.model = Architecture.of(net)
        self.samples = local.agreement.rate < 1
        own = isinstance(loss, Criterion) and LossKind(loss.reduction, loss.description)
        self.description = own or LossKind("mean", None)
        self.try_out()
        self.inputs = InputCheck(net, self.data if local.row else None, local.tell)
        self._check = GradientCheck(local.tell)

    def try_out(self) -> None:
        """Raise `Unfit` if the model and loss cannot take the site's rows."""
        self.local.try_loss(self.data)

    def segments(self, call: QueryCall) -> list[Segment]:
        if call.modes is None:
            raise ValueError("this site does not offer that")
        return self.segments_of(self.model, call, self.local.agreement)

    def words(self, call: QueryCall, encoding: Layout) -> tuple[None, str]:
        mode, entries = self.mode_and_size(call)
        return None, f"its loss in {mode} mode and the gradient of {entries:,} parameters"

    def mode_and_size(self, call: QueryCall) -> tuple[str, int]:
        """Whether the model is to train or evaluate, and how many entries its gradient has."""
        shapes = (torch.Size(self.model.parameters[index].shape) for index in call.trainable)
        return "train" if (call.modes or "")[0] == "1" else "eval", sum(x.numel() for x in shapes)

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        self.inputs.warn_if_odd(weights)
        net = with_weights(self.net, call, weights)
        rows, parameters = self.data.sample(self.local.agreement.rate), list(net.parameters())
        totals: list[Tensor | None] = [None, None]
        # The gradient of a sum over rows may overflow float16 where that of their mean does not.
        half = any(p.dtype == torch.float16 for p in parameters)
        divisor = 2 ** len(rows).bit_length() if half else 1
        if rows:
            total, weight = checked(self.loss(net, prepared(self.data.batch(rows), net)))
            if total.requires_grad:
                (total / divisor).backward()
            totals = [total, weight]
        found = (parameters[index].grad for index in call.trainable)
        gradients = [None if g is None else g.to_dense() for g in found]
        if half:
            gradients = [None if g is None else g.double() * divisor for g in gradients]
        pairs = zip(net.buffers(), weights[len(parameters) :], strict=True)
        changes = [_change(now.detach().cpu(), before, len(rows)) for now, before in pairs]
        count = [as_tensor(len(rows), "rows")] if changes else []
        return [*totals, *gradients, *count, *changes]

    def encode(self, call: QueryCall, encoding: Layout, values: Summand, content: str) -> Blocks:
        if values.measured and not self.spends_budget:
            self._check.warn_if_odd(values.measured, encoding.exponents, len(call.trainable))
        return super().encode(call, encoding, values, content)

    @classmethod
    def segments_of(
        cls, model: Architecture, call: QueryCall, agreement: Agreement
    ) -> list[Segment]:
        """The loss, its weight and the gradients; with buffers, the rows and each one's change."""
        wide = any(x.dtype == torch.float64 for x in model.tensors)
        span = span_of(torch.float64 if wide else torch.float32)
        segments = [Segment("loss", (), span), Segment("weight", (), span)]
        for x in (model.parameters[index] for index in call.trainable):
            segments.append(Segment(f"gradient {x.name}", x.shape, span_of(x.dtype)))
        if model.buffers:
            segments.append(Segment("rows", (), span))
        return segments + [
            Segment(f"buffer {x.name}", x.shape, span_of(x.dtype), True) for x in model.buffers
        ]

    @classmethod
    def parse(cls, description: object) -> LossKind:
        reduction, criterion = optionals(description, str)
        if reduction not in ("mean", "sum"):
            raise ValueError("its reduction is unknown")
        return LossKind(reduction, criterion)

    @classmethod
    def compare(cls, sites: Descriptions) -> None:
        common({name: own and own.criterion for name, own in sites.items()}, "criterion")

    @classmethod
    def run(cls, asker: Asker, *args: Any) -> Tensor:
        (net,) = args
        call, reduction = asker.call(net=net, trains=torch.is_grad_enabled()), ""

        def segments(sites: Descriptions) -> list[Segment]:
            nonlocal reduction
            cls.compare(sites)
            each = {name: own and own.reduction for name, own in sites.items()}
            reduction = of_all(each, "reduction", "no loss; give its Site data and a criterion")
            return cls.segments_of(asker.model, call, asker.agreement)

        # Under differential privacy the sites would send nothing but gradients.
        asked = call.trainable or not cls.spends_budget
        total = asker.total(call, segments) if asked else Total([], [])
        loss, gradients = cls.read(total, net, call, reduction, asker.agreement)
        named = list(net.named_parameters())
        by_name = {named[index][0]: x.to(named[index][1]) for index, x in gradients.items()}
        loss = loss.to(next(net.parameters(), loss).device, dtype_of(net))
        if call.trainable:
            asker.log(net, by_name, loss.item())
        if not gradients:
            return loss.requires_grad_(bool(call.trainable))
        # The result's `backward()` adds the decoded gradients to each parameter's `.grad`.
        parameters = (named[index][1] for index in gradients)
        attached: Tensor = Decoded.apply(loss, list(by_name.values()), *parameters)
        return attached

    @classmethod
    def read(
        cls, total: Total, net: nn.Module, call: QueryCall, reduction: str, agreement: Agreement
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The loss, and the gradients by parameter. It also averages the buffers into `net`."""
        loss, weight, *rest = total.values
        divisor = 1.0 if reduction == "sum" else float(weight)
        if buffers := list(net.buffers()):
            rows, *changes = rest[len(call.trainable) :]
            sizes = total.magnitudes[-len(buffers) :]
            for buffer, change, size in zip(buffers, changes, sizes, strict=True):
                if size > ZERO and rows > 0:
                    new = buffer.detach().cpu().double() + change / rows
                    buffer.detach().copy_(new if buffer.is_floating_point() else new.round())
        # As in torch, a parameter that no site's loss depends on gets no gradient. With nothing to
        # average over, the loss is NaN, as in torch, and no parameter moves.
        each = zip(call.trainable, rest, total.magnitudes[2:], strict=False)
        factor = divisor and 1 / divisor
        return loss / divisor, {index: x * factor for index, x, size in each if size != ABSENT}


def _change(now: Tensor, before: Tensor, rows: int) -> Tensor | None:
    """A buffer's change times the rows that made it, or None if there is none."""
    if now.shape != before.shape:
        raise ValueError("a buffer changed its shape")
    same = now == before  # A mask may hold infinities.
    return None if same.all() else (now.double() - before.double()).masked_fill_(same, 0) * rows
