"""What a query is: the site's half of a kind of request, and the coordinator's, side by side."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torch_lcc.field import masks
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.local.resources import Local
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.layout import ABSENT, Array, Layout, Measured, Segment
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import Encoding, QueryCall, SiteRequest

E = TypeVar("E", bound=Encoding)
# By site, its description of a query as `parse` gave it, or None if it has nothing for that query.
Descriptions = Mapping[str, Any]
# A site's tensors for a sum, with None for one that it does not have.
Values = Sequence[Tensor | Array | None]
# A site's block for each shard, and what its blinding adds to a polynomial's value.
Blocks = tuple[list[FieldTensor], FieldTensor | None]
OPT_IN = ". Under differential privacy a site releases only what its outside_budget names."


class Total(NamedTuple):
    """A decoded sum: each segment's values, and the largest site's magnitude in it."""

    values: list[Any]
    magnitudes: list[int]


class Asker(Protocol):
    """The coordinator during one call, as a query sees it. `coordinator.study.Step` is one.

    `what` names the call in warnings, and `memory` has the checks that passed earlier in the study.
    """

    agreement: Agreement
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

    def evaluate(self, call: QueryCall, encoding: Encoding) -> FieldTensor:
        """One round in which the workers compute the encoding's formula."""

    def log(self, net: nn.Module, gradients: dict[str, Tensor], loss: float) -> None:
        """Count a training step, and show it in TensorBoard."""


class Query(ABC, Generic[E]):
    """A kind of request. An instance is a site's half, and the class methods are the coordinator's.

    A site calls `encoding`, `admit`, `compute` and `encode` in turn. The first two refuse with
    `ValueError`, and must not read a row. The last two must not raise because of one.
    Making an instance raises `Unfit` for what is wrong whichever request comes.
    """

    # What an answer releases, in the words of `torch-lcc explain`.
    releases: ClassVar[str]
    # Whether an answer has noise and counts against the privacy budget. If not, it is outside that.
    spends_budget: ClassVar[bool] = False
    # Whether a site will send its last values again, in place of computing new ones.
    repeatable: ClassVar[bool] = True
    # What the site says about this query when it joins, as JSON. It holds nothing of the rows.
    description: Any = None

    def __init__(self, local: Local) -> None:
        self.local = local

    @abstractmethod
    def encoding(self, request: SiteRequest) -> E:
        """How the answer to this request is laid out in the field."""

    def admit(self, request: SiteRequest, encoding: E, ledger: Ledger) -> None:
        """The last check of a request, after which it is answered."""

    @abstractmethod
    def words(self, call: QueryCall, encoding: E) -> tuple[str | None, str]:
        """The name for the audit file, if there is one, and what the site's terminal calls it."""

    @abstractmethod
    def compute(self, call: QueryCall, encoding: E, weights: Sequence[Tensor]) -> Any:
        """The site's secret values."""

    @abstractmethod
    def encode(self, call: QueryCall, encoding: E, values: Any, content: str) -> Blocks:
        """Those values in the field. `content` is a digest of the call and its weights."""

    @classmethod
    @abstractmethod
    def parse(cls, description: object) -> Any:
        """Read a site's description. Raises only `ValueError`, whatever the object."""

    @classmethod
    def compare(cls, sites: Descriptions) -> None:
        """Raise `SiteError` for what shows, when the sites join, that they do not fit together."""

    @classmethod
    @abstractmethod
    def run(cls, asker: Asker, *args: Any) -> Any:
        """Ask the sites, and turn the result into what `Federation` returns."""


class Summand(NamedTuple):
    """A site's part of a sum, or None if it failed; and whether chance had a part in it."""

    measured: Measured | None
    random: bool


class SumQuery(Query[Layout]):
    """A query whose answer is a list of tensors, of which the coordinator learns the sums."""

    # Whether the values come from a secret sample of the rows.
    samples = False

    @abstractmethod
    def segments(self, call: QueryCall) -> list[Segment]:
        """The tensors that the site would send. Raises `ValueError` if it has no such thing."""

    @abstractmethod
    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        """Those tensors. If it raises, the site sends an anonymous flag."""

    def encoding(self, request: SiteRequest) -> Layout:
        if request.call.details:
            raise ValueError("this site does not offer that")
        agreement, segments = self.local.agreement, self.segments(request.call)
        return Layout(segments, request.exponents, len(agreement.sites), agreement.plan.shards)

    def compute(self, call: QueryCall, encoding: Layout, weights: Sequence[Tensor]) -> Summand:
        """Run `values`. Errors stay here, since crafted weights can make them reveal a row."""
        keys, measured = self.local.keys, None
        before = keys.generator_state()
        try:
            with torch.enable_grad():
                measured = encoding.measure(self.values(call, weights))
        except Exception as error:
            self.local.tell("failed, and sends only an anonymous flag", error)
        return Summand(measured, self.samples or keys.generator_state() != before)

    def encode(self, call: QueryCall, encoding: Layout, values: Summand, content: str) -> Blocks:
        """Add noise, round and pack. Values that are not random reuse their noise in a retry.

        Random ones get new noise, or repeats would show how many sites' values stayed the same.
        """
        key = os.urandom(32)
        if not values.random:
            reals = [x for x, size in values.measured or () if x is not None and size != ABSENT]
            key = self.local.keys.derive(f"{content} {encoding.exponents} {encoding.bits}", reals)
        return encoding.pack(values.measured, masks.normal(key)), None
