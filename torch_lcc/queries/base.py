"""What a query is: the site's half of a kind of request, and the asker's, side by side."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Local
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.aggregation import Blocks
from torch_lcc.protocol.layout import ABSENT, Layout, Segment
from torch_lcc.protocol.request import Encoding, QueryCall, SiteRequest
from torch_lcc.protocol.terms import Contribution, Term, Values, measure

if TYPE_CHECKING:
    from torch_lcc.queries.asker import Asker

E = TypeVar("E", bound=Encoding)
# By site, its description of a query as `parse` gave it, or None if it has nothing for that query.
Descriptions = Mapping[str, Any]
# Gives each piece of a site's answer.
Pieces = Callable[[int], Blocks]
OPT_IN = ". Under differential privacy a site releases only what its outside_budget names."


class Total(NamedTuple):
    """A decoded sum: each segment's values, and the largest site's magnitude in it."""

    values: list[Any]
    magnitudes: list[int]
    layout: Layout | None = None


class Query(ABC, Generic[E]):
    """A kind of request. An instance is a site's half, and the class methods are an `Asker`'s.

    A site calls `encoding`, `admit`, `compute` and `encode` in turn. The first two refuse with
    `ValueError`, and must not read a row. The last two must not raise because of one.
    Making an instance raises `Unfit` for what is wrong whichever request comes.
    """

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
    def encode(self, call: QueryCall, encoding: E, values: Any, content: str) -> Pieces:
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
    def run(cls, asker: "Asker", *args: Any) -> Any:
        """Ask the sites, and turn the result into what `Federation` returns."""


class Summand(NamedTuple):
    """A site's part of a sum, or None if it failed; and whether chance had a part in it."""

    terms: list[Term] | None
    random: bool

    def contribution(self, layout: Layout, keys: NoiseKeys, content: str) -> Contribution:
        """Values that are not random reuse their noise in a retry.

        Random ones get new noise, or repeats would show how many sites' values stayed the same.
        """
        key = os.urandom(32)
        if not self.random:
            terms = self.terms or ()
            scales = layout.exponents, [x.bits for x in layout.segments], layout.pieces[0].field
            asked = f"{content} {scales} {[(x.factor, x.magnitude) for x in terms]}"
            sent = zip(terms, layout.exponents, strict=False)
            reals = (x for x, exponent in sent if x.magnitude != ABSENT and exponent is not None)
            key = keys.derive(asked, (x.read(part) for x in reals for part in x.stretches()))
        return Contribution(layout, self.terms, key)


class SumQuery(Query[Layout]):
    """A query whose answer is a list of tensors, of which the asker learns the sums."""

    # Whether the values come from a secret sample of the rows.
    samples = False

    @abstractmethod
    def segments(self, call: QueryCall) -> list[Segment]:
        """The tensors that the site would send. Raises `ValueError` if it has no such thing."""

    @abstractmethod
    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        """Those tensors. If it raises, the site sends an anonymous flag."""

    def encoding(self, request: SiteRequest) -> Layout:
        agreement, segments = self.local.agreement, self.segments(request.call)
        return Layout(segments, request.exponents, len(agreement.sites), agreement.plan.shards)

    def compute(self, call: QueryCall, encoding: Layout, weights: Sequence[Tensor]) -> Summand:
        """Run `values`. Errors stay here, since crafted weights can make them reveal a row."""
        keys, terms = self.local.keys, None
        before = keys.generator_state()
        try:
            with torch.enable_grad():
                values = keys.computing(call, lambda: self.values(call, weights))
                terms = measure(encoding.segments, values)
        except Exception as error:
            self.local.tell("failed, and sends only an anonymous flag", error)
        return Summand(terms, self.samples or keys.generator_state() != before)

    def encode(self, call: QueryCall, encoding: Layout, values: Summand, content: str) -> Pieces:
        return values.contribution(encoding, self.local.keys, content).piece
