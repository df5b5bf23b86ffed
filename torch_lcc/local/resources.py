"""What a site brings to a study, and the checks that it passes when it starts."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn

from torch_lcc.field.tensor import Shape
from torch_lcc.local.data import Collate, Data, Unfit, read
from torch_lcc.local.model import Avoiding, NoiseKeys, copy_of
from torch_lcc.local.objective import EMBEDDINGS, Criterion, Loss, checked, prepared
from torch_lcc.modules import first_layer
from torch_lcc.protocol.membership import Membership

_TRIAL_ROWS = 8


class Tell(Protocol):
    """Puts a warning on the site's own terminal, with the `error` behind it."""

    def __call__(self, what: str, error: Exception | None = None, /) -> None: ...


@dataclass(frozen=True)
class Resources:
    """The arguments of `Site`, checked.

    `net` is a copy of the user's model, whose tensors are the `originals`.
    """

    net: nn.Module | None
    data: Any
    loss: Criterion | Loss | None
    collate: Collate | None
    sums: Mapping[str, Callable[[Any], Any]]
    originals: Sequence[Tensor]
    outside_budget: frozenset[str]
    allow: tuple[str, ...]
    offerings: tuple[Any, ...] = ()

    def has(self, name: str) -> bool:
        """Whether the site was given anything under this name."""
        given = getattr(self, name)
        return given is not None and not (type(given) in (dict, tuple) and len(given) == 0)


class Local:
    """A site's resources under one agreement, as its queries get them.

    Raises `Unfit` if the rows cannot be read. `row` is the shape of an input row, if all have one.
    """

    def __init__(
        self, resources: Resources, member: Membership, tell: Tell, keys: NoiseKeys
    ) -> None:
        self.resources, self.member, self.tell, self.keys = resources, member, tell, keys
        self.agreement, net = member.agreement, resources.net
        self.data: Data | None = None
        self.row: Shape | None = None
        if resources.data is not None:
            indices = net is not None and any(isinstance(x, EMBEDDINGS) for x in net.modules())
            with self.checking("its data cannot be read"):
                self.data = read(resources.data, self.agreement, resources.collate, indices)
            if self.agreement.dp is None:  # With it, nothing that is refused may depend on a row.
                self.check_rows(self.data)

    def releases(self, name: str) -> bool:
        """Whether the sum or function of this name may leave the site, without noise."""
        return self.agreement.dp is None or name in self.resources.outside_budget

    def for_training(self) -> tuple[nn.Module, Data, Criterion | Loss]:
        """The model, rows and loss of a site that has a loss, and so has all three."""
        parts: Any = self.resources.net, self.data, self.resources.loss
        return cast("tuple[nn.Module, Data, Criterion | Loss]", parts)

    def check_rows(self, data: Data) -> None:
        """Set `row`. Raises `Unfit` unless it has the agreement's columns."""
        with self.checking("its data cannot be read"):
            self.row = row = data.row_shape()
        if (columns := self.agreement.columns) and row not in (None, (len(columns),)):
            raise Unfit(
                f"its rows have shape {row}, and the agreement names {len(columns)} columns"
            )

    def try_loss(self, data: Data) -> None:
        """Raise `Unfit` unless the model and the loss can take these rows."""
        (net, _, loss), row = self.for_training(), self.row
        net = copy_of(net)
        net.eval()
        first, hint = first_layer(net), ""
        if (
            row
            and isinstance(first, nn.Linear)
            and first.in_features not in (row[-1], math.prod(row))
        ):
            hint = f": they have {math.prod(row)} columns and its first layer {first.in_features}"
        with self.checking(f"its model and loss cannot take its rows{hint}"), torch.enable_grad():
            batch = prepared(data.batch(next(data.chunks(_TRIAL_ROWS))), net)
            with Avoiding(self.resources.originals):
                check_labels = loss.check(net, batch) if isinstance(loss, Criterion) else None
                if check_labels is None:
                    checked(loss(net, batch))
            if check_labels is not None:
                for rows in data.chunks():
                    check_labels(data.batch(rows))
        self._try_smallest(self.for_training()[0], data, loss)

    def _try_smallest(self, net: nn.Module, data: Data, loss: Criterion | Loss) -> None:
        """BatchNorm cannot train on one row. Only a warning, since the mode is not known yet."""
        if self.agreement.rate * len(data) < 2:
            net = copy_of(net)
            try:
                net.train()
                loss(net, prepared(data.batch(range(1)), net))
            except Exception as error:
                self.tell("will sample single rows, on which its model fails in train mode", error)

    @contextmanager
    def checking(self, trouble: str) -> Iterator[None]:
        """Turn an error in the block into `Unfit`. Its text may quote values, so it stays here."""
        try:
            yield
        except Unfit:
            raise
        except Exception as error:
            self.tell(f"found that {trouble}", error)
            raise Unfit(f"{trouble} ({type(error).__name__}; its own terminal says more)") from None
