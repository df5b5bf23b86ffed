"""What a site brings to a study, and that under one agreement."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn

from torch_lcc.field.primes import Shape
from torch_lcc.local.criteria import Criterion
from torch_lcc.local.data import Collate, Data, Extent, Unfit, read
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.objective import EMBEDDINGS, Loss, prepared
from torch_lcc.protocol.membership import Membership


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
    within_site: bool
    offerings: tuple[Any, ...] = ()

    def has(self, name: str) -> bool:
        """Whether the site was given anything under this name."""
        given = getattr(self, name)
        return given is not None and not (type(given) in (dict, tuple) and len(given) == 0)


class Local:
    """A site's resources under one agreement, as its queries get them.

    Raises `Unfit` if the rows cannot be read. `extent` describes the input rows, if all have one
    shape, and `dtype` is what the model gets them in, if not its own. A `narrow` model computes
    in 16 bits.
    """

    def __init__(
        self, resources: Resources, member: Membership, tell: Tell, keys: NoiseKeys
    ) -> None:
        self.resources, self.member, self.tell, self.keys = resources, member, tell, keys
        self.agreement, net = member.agreement, resources.net
        self.data: Data | None = None
        self.extent: Extent | None = None
        self.dtype: torch.dtype | None = None
        self.narrow = False
        if resources.data is not None:
            indices = net is not None and any(isinstance(x, EMBEDDINGS) for x in net.modules())
            with self.checking("its data cannot be read"):
                self.data = read(resources.data, self.agreement, resources.collate, indices)
            if self.data.notes:
                tell(f"notes, on this terminal only, that {'; '.join(self.data.notes)}")
            if self.agreement.dp is None:  # With it, nothing that is refused may depend on a row.
                self.check_rows(self.data)

    @property
    def row(self) -> Shape | None:
        """The shape of an input row, if all have one."""
        return self.extent and self.extent.shape

    def releases(self, name: str) -> bool:
        """Whether the sum or function of this name may leave the site, without noise."""
        return self.agreement.dp is None or name in self.resources.outside_budget

    def for_training(self) -> tuple[nn.Module, Data, Criterion | Loss]:
        """The model, rows and loss of a site that has a loss, and so has all three."""
        parts: Any = self.resources.net, self.data, self.resources.loss
        return cast("tuple[nn.Module, Data, Criterion | Loss]", parts)

    def prepared(self, batch: Any, net: nn.Module) -> Any:
        """A batch as the model takes it."""
        return prepared(batch, net, self.dtype)

    def check_rows(self, data: Data) -> None:
        """Set `extent`. Raises `Unfit` unless its rows have the agreement's columns."""
        with self.checking("its data cannot be read"):
            self.extent = Extent.of(data.inputs())
        if (columns := self.agreement.columns) and self.row not in (None, (len(columns),)):
            raise Unfit(
                f"its rows have shape {self.row}, and the agreement names {len(columns)} columns"
            )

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
