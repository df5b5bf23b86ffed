"""What the two queries behind `Federation.loss` share, with differential privacy and without."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lcc.local.criteria import Criterion
from torch_lcc.local.resources import Local
from torch_lcc.modules import Decoded, dtype_of, standardizes
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.text import optionals, texts_by_name, typed
from torch_lcc.queries.base import Descriptions, SumQuery, Total

if TYPE_CHECKING:
    from torch_lcc.queries.asker import Asker


class LossKind(NamedTuple):
    """A site's loss: whether it is a "mean" or a "sum", and its name if it is one of torch's.

    `public` has its criterion's settings that cannot come from the rows, and `masked` those that
    may, with its model's. See `protocol/equality.py`.
    """

    reduction: str
    criterion: str | None
    public: dict[str, str]
    masked: dict[str, str]


class LossQuery(SumQuery):
    """A gradient at the asker's weights, which it attaches to a loss."""

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self.net, self.data, self.loss = net, _, loss = local.for_training()
        self.model, self.samples = Architecture.of(net), local.agreement.rate < 1
        self.try_out()
        self.description = LossKind("mean", None, {}, {})
        if isinstance(loss, Criterion):
            self.description = LossKind(loss.reduction, loss.description, loss.public_settings, {})
        self.check_inputs: Callable[[Sequence[Tensor]], object] = len
        if standardizes(net):
            from torch_lcc.local.blunders import InputCheck

            self.check_inputs = InputCheck(local).warn_if_odd

    @abstractmethod
    def try_out(self) -> None:
        """Raise `Unfit` if the model and loss cannot take the site's rows."""

    def segments(self, call: QueryCall) -> list[Segment]:
        if call.modes is None or call.details:
            raise ValueError("this site does not offer that")
        return self.segments_of(self.model, call, self.local.agreement)

    def mode_and_size(self, call: QueryCall) -> tuple[str, int]:
        """Whether the model is to train or evaluate, and how many entries its gradient has."""
        shapes = (torch.Size(self.model.parameters[index].shape) for index in call.trainable)
        return "train" if (call.modes or "")[0] == "1" else "eval", sum(x.numel() for x in shapes)

    @classmethod
    @abstractmethod
    def segments_of(
        cls, model: Architecture, call: QueryCall, agreement: Agreement
    ) -> list[Segment]:
        """What each site sends."""

    @classmethod
    @abstractmethod
    def read(
        cls, total: Total, net: nn.Module, call: QueryCall, reduction: str, agreement: Agreement
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The loss, and the gradients by parameter."""

    @classmethod
    def parse(cls, description: object) -> LossKind:
        *names, public, masked = typed(description, list)
        reduction, criterion = optionals(names, str)
        if reduction not in ("mean", "sum"):
            raise ValueError("its reduction is unknown")
        return LossKind(reduction, criterion, texts_by_name(public), texts_by_name(masked))

    @classmethod
    def compare(cls, sites: Descriptions) -> None:
        from torch_lcc.queries.comparison import common  # No site loads it.

        common({name: own and own.criterion for name, own in sites.items()}, "criterion")

    @classmethod
    def run(cls, asker: "Asker", *args: Any) -> Tensor:
        from torch_lcc.queries.comparison import of_all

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
