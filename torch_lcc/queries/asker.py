"""What a query can have done by whoever runs it."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor, nn

from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import Encoding, QueryCall
from torch_lcc.queries.base import Descriptions, Total


class Asker(Protocol):
    """Whoever runs a query, during one call: a coordinator, or each of the peers.

    A peer speaks only for its `own_site`. `what` names the call in warnings, and `memory` has the
    checks made earlier in the study.
    """

    agreement: Agreement
    own_site: str | None
    what: str
    memory: set[object]

    @property
    def model(self) -> Architecture:
        """That of the `net` which `call` was given."""

    def call(self, name: str = "", net: nn.Module | None = None, trains: bool = True) -> QueryCall:
        """What to ask of the sites. With `net`, they get its weights as they are now."""

    def total(self, call: QueryCall, segments: Callable[[Descriptions], list[Segment]]) -> Total:
        """One secure sum. `segments` checks the sites that take part, and says what they send."""

    def everyone(self) -> Descriptions:
        """Wait until every site can be asked."""

    def present(self) -> Descriptions:
        """The sites that could be asked now."""

    def evaluate(self, call: QueryCall, encoding: Encoding) -> FieldTensor:
        """One round in which the workers compute the encoding's formula."""

    def log(self, net: nn.Module, gradients: dict[str, Tensor], loss: float) -> None:
        """Count a training step, and show it in TensorBoard."""
