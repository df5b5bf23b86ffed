"""The query behind `Federation.evaluate`: a polynomial in one private argument from each site.

Each site traces its own copy of the function, and takes part only if that gives the very program
that the workers will run. `torch_lcc.joint` does the tracing.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.errors import LCCError, Refusal, SiteError
from torch_lcc.field import masks, quantize
from torch_lcc.field.tensor import FieldTensor, joined, split
from torch_lcc.field.wide import from_whole_floats
from torch_lcc.joint.blinding import Blinded
from torch_lcc.joint.compiled import HASH, ROWS, Joint, require_additive, tracing
from torch_lcc.joint.fixed import FixedScope
from torch_lcc.joint.offers import Offer, Offering, name_of
from torch_lcc.local.data import Unfit
from torch_lcc.local.resources import Local
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.program.function import to_real
from torch_lcc.protocol.request import QueryCall, SiteRequest
from torch_lcc.protocol.text import quote, typed
from torch_lcc.queries.asker import Asker
from torch_lcc.queries.base import OPT_IN, Descriptions, Pieces, Query
from torch_lcc.torch_internals import pytree

_MOST_CANDIDATES = 64


class JointPolynomial(Query[Joint]):
    """A function that every site has offered with its own argument."""

    repeatable = False

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        own: list[Offering] = [x for x in local.resources.offerings if local.releases(x.offer.name)]
        self._others = {site.name for site in local.agreement.sites} - {local.member.party.name}
        if strangers := sorted({site for x in own for site in x.pins} - self._others):
            raise Unfit(f"an offer pins {strangers[0]!r}, which is no other site of the agreement")
        self._offerings = [x._replace(offer=x.offer.signed(local.member)) for x in own]
        self.description = [x.offer for x in self._offerings]
        # The programs that were found to be sums over rows, and those that were warned of.
        self._additive: set[object] = set()
        self._warned: set[str] = set()
        scope = FixedScope([torch.float32], [1])
        with tracing:  # Loading what tracing needs takes over a second; better now than later.
            scope.trace(torch.square, scope.declare([()]))

    def encoding(self, request: SiteRequest) -> Joint:
        agreement, call = self.local.agreement, request.call
        offers = self.parse(list(call.details))
        if len(offers) != len(agreement.sites) or call.modes is not None:
            raise ValueError("it does not have one argument from each site")
        for offer, site in zip(offers, agreement.sites, strict=True):
            offer.verify(site, agreement.fingerprint)
        if len({offer.ids for offer in offers}) > 1:
            raise ValueError("only some of the sites have ids")
        own = offers[self.local.member.site_index]
        namesakes = self._named(own.name)
        traced = (self._trace(x, offers, tell=len(namesakes) == 1) for x in namesakes)
        found = [joint for joint in traced if joint and joint.digest == call.name]
        if len(found) > 1:
            raise ValueError(
                f"it has several offers named {own.name!r} for this very function, so it cannot "
                "tell which is meant. Give the functions different names"
            )
        if not found or self._offering(found[0]).offer != own:
            raise ValueError("it is not a function that this site has offered")
        for offer, site in zip(offers, agreement.sites, strict=True):
            self._offering(found[0]).check_pins(site.name, offer)
        try:
            require_additive(found[0], self._additive)
        except Exception as error:
            self.local.tell("cannot confirm that a function it offers is a sum over rows", error)
            raise ValueError("its function is not a sum over rows") from None
        return found[0]

    def admit(self, request: SiteRequest, encoding: Joint, ledger: Ledger) -> None:
        """A retry counts too, since the other sites may have changed their arguments for it."""
        own = self._offering(encoding)
        name = own.offer.name
        number = 1 + [id(x) for x in self._named(name)].index(id(own))
        if own.limit and not ledger.spend(own.limit, f"{name} {number}"):
            raise ValueError(
                f"it has answered all {own.limit} evaluations of {name!r} that it allows"
            )
        results = sum(math.prod(result.shape) for result in encoding.results)
        pinned = all("shape" in own.pins.get(site, ()) for site in self._others)
        if results >= own.values.size and not pinned and encoding.digest not in self._warned:
            self._warned.add(encoding.digest)
            self.local.tell(
                f"may give away all of its argument to {name!r}: that has {own.values.size:,} "
                f"entries, and with the other sites' shapes the result has {results:,}. Pin those "
                "shapes with offer(..., others=...)."
            )

    def words(self, call: QueryCall, encoding: Joint) -> tuple[str, str]:
        name = self._offering(encoding).offer.name
        return name, f"its argument to the function {quote(name)}"

    def compute(self, call: QueryCall, encoding: Joint, weights: Sequence[Tensor]) -> Offering:
        return self._offering(encoding)

    def encode(self, call: QueryCall, encoding: Joint, values: Offering, content: str) -> Pieces:
        key = self.local.keys.derive(encoding.digest, [values.values])
        blocks = _blocks(encoding, values, self.local.member.site_index)
        return lambda _: Blinded(encoding, blocks, key)

    def _named(self, name: str) -> list[Offering]:
        return [x for x in self._offerings if x.offer.name == name]

    def _offering(self, joint: Joint) -> Offering:
        return next(x for x in self._offerings if x.f is joint.f)

    def _trace(self, offering: Offering, offers: Sequence[Offer], tell: bool) -> Joint | None:
        try:
            return Joint(offering.f, offers, self.local.agreement)
        except Exception as error:  # Its text would show this site's paths and code.
            if tell:
                what = "cannot trace a function that it offers, with the others' shapes"
                self.local.tell(what, error)
            return None

    @classmethod
    def parse(cls, description: object) -> tuple[Offer, ...]:
        return tuple(map(Offer.parse, typed(description, list)))

    @classmethod
    def run(cls, asker: Asker, *args: Any) -> Any:
        """Offers show no function, so those with its name are tried until all sites accept."""
        (f,), errors = args, list[Exception]()
        asker.what = f"the function {name_of(f)!r}"
        candidates = _candidates(asker.everyone(), name_of(f), asker.agreement.dp is not None)
        for offers in itertools.islice(candidates, _MOST_CANDIDATES):
            try:
                joint = _compile(f, offers, asker)
            except LCCError as error:
                errors.append(error)
                continue
            call = replace(asker.call(joint.digest), details=joint.offers)
            try:
                return _results(joint, asker.evaluate(call, joint))
            except Refusal as error:
                errors.append(error)
        raise errors[0]


def _candidates(sites: Descriptions, name: str, private: bool) -> Iterator[tuple[Offer, ...]]:
    """One offer from each site. The likeliest first: made in one order, and lately."""
    every = [(own or ())[::-1] for own in sites.values()]
    named = [tuple(offer for offer in own if offer.name == name) for own in every]
    if all(len(own) == 1 for own in every):  # Then no name is needed to tell them apart.
        named = every
    for site, own, found in zip(sites, every, named, strict=True):
        if not found:
            others = ", ".join(dict.fromkeys(quote(offer.name) for offer in own[:10])) or "none"
            hint = OPT_IN if private else ". Call its offer before it serves."
            raise SiteError(
                f"site {site} offers no function named {name!r}; it offers {others}{hint}"
            )
    seen = set()
    for offers in itertools.chain(
        zip(*named, strict=False), itertools.product(*map(dict.fromkeys, named))
    ):
        if offers not in seen:
            seen.add(offers)
            yield offers


def _compile(f: Callable[..., Any], offers: Sequence[Offer], asker: Asker) -> Joint:
    named = list(zip((site.name for site in asker.agreement.sites), offers, strict=True))
    shapes = ", ".join(f"{offer.shape} at {name}" for name, offer in named)
    if any(offer.ids for offer in offers):
        if lacking := [name for name, offer in named if not offer.ids]:
            raise SiteError(f"site {lacking[0]} gives no ids, so its rows cannot be checked")
        if len({offer.shape[0] for offer in offers}) > 1:
            raise SiteError(f"the sites' ids differ, as do their numbers of rows: {shapes}")
    try:
        joint = Joint(f, offers, asker.agreement)
        require_additive(joint, asker.memory)
    except LCCError:
        raise
    except Exception as error:
        parts = ", or with additive=True on some of their rows" * all(x.additive for x in offers)
        raise SiteError(f"f fails on the sites' shapes, {shapes}{parts}: {error}") from error
    return joint


def _results(joint: Joint, vector: FieldTensor) -> Any:
    outputs = split(vector, joint.formula.program.output_shapes)
    if joint.checks_ids and outputs.pop().residues.any():
        raise SiteError(
            "the sites' ids differ: their rows are not the same people in the same order. Have "
            "them agree on the common rows, and sort those by id."
        )
    if joint.surplus.sources:
        surplus = split(joint.surplus.run(joint.field, []), [x.shape for x in outputs])
        outputs = [x - y for x, y in zip(outputs, surplus, strict=True)]
    results = [
        quantize.cast(
            to_real(x, result.factor) if dtype.is_floating_point else x.to_int(), dtype, "offer x"
        )
        for x, result, dtype in zip(outputs, joint.results, joint.dtypes, strict=True)
    ]
    return pytree.tree_unflatten(results, joint.structure)


def _blocks(joint: Joint, offering: Offering, site: int) -> list[FieldTensor]:
    """The inputs of the site with that index, end to end, for each shard."""
    field = joint.field
    roles = [role for own, role in joint.roles if own == site]
    inputs = [field.from_int(torch.zeros(joint.shards, 0, dtype=torch.int64, device="cpu"))]
    for role, shape in zip(roles, joint.formula.shapes_of(site), strict=True):
        size = (joint.shards, math.prod(shape))
        if role == ROWS:
            inputs.append(_rows(joint, offering, math.prod(size)).reshape(*size))
        elif role == HASH:
            inputs.append(masks.uniform(field, size[1:], offering.ids).expand(*size))
        else:
            inputs.append(masks.uniform(field, size))
    return [joined([x[shard] for x in inputs]) for shard in range(joint.shards)]


def _rows(joint: Joint, offering: Offering, entries: int) -> FieldTensor:
    values = offering.values.reshape(-1)
    padded = np.zeros(entries, values.dtype)
    if not offering.offer.dtype.is_floating_point:
        padded[: len(values)] = values
        return joint.field.from_int(torch.from_numpy(padded))
    # To the nearest, so that equal values at two sites stay equal.
    np.ldexp(values, -joint.exponent, out=padded[: len(values)])
    return from_whole_floats(joint.field, np.rint(padded, out=padded))
