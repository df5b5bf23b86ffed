"""A joint polynomial at the coordinator: which offers are for it, and what its outputs mean."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch_lcc.errors import LCCError, SiteError
from torch_lcc.federation.additivity import Additivity
from torch_lcc.federation.coordinator.fit import OPT_IN, require_allowed
from torch_lcc.federation.coordinator.seats import Seat
from torch_lcc.federation.coordinator.summing import Refusal
from torch_lcc.federation.joint import Joint
from torch_lcc.federation.offers import Offer, name_of
from torch_lcc.field import quantize
from torch_lcc.field.tensor import FieldTensor, split
from torch_lcc.program.function import to_real
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.text import quote
from torch_lcc.study.kinds import EVALUATE
from torch_lcc.torch_internals import pytree

_MOST_CANDIDATES = 64


class Evaluator:
    def __init__(self, agreement: Agreement, seats: Sequence[Seat]) -> None:
        self._agreement, self._seats = agreement, seats
        self._additivity = Additivity()

    def evaluate(self, f: Callable[..., Any], ask: Callable[[Joint], FieldTensor]) -> Any:
        """Offers show no function, so those with its name are tried until all sites accept."""
        require_allowed(self._seats, EVALUATE)
        errors: list[Exception] = []
        for offers in itertools.islice(self._candidates(name_of(f)), _MOST_CANDIDATES):
            try:
                joint = self._compile(f, offers)
            except LCCError as error:
                errors.append(error)
                continue
            try:
                return _results(joint, ask(joint))
            except Refusal as error:
                errors.append(error)
        raise errors[0]

    def _candidates(self, name: str) -> Iterator[tuple[Offer, ...]]:
        """The likeliest first: those that were made in one order, and of those the latest."""
        every = [seat.profile.offers[::-1] if seat.profile else () for seat in self._seats]
        named = [tuple(offer for offer in own if offer.name == name) for own in every]
        if all(len(own) == 1 for own in every):  # Then no name is needed to tell them apart.
            named = every
        for seat, own, found in zip(self._seats, every, named, strict=True):
            if not found:
                others = ", ".join(dict.fromkeys(quote(offer.name) for offer in own[:10])) or "none"
                hint = OPT_IN if self._agreement.dp else ". Call its offer before it serves."
                raise SiteError(
                    f"site {seat.name} offers no function named {name!r}; it offers {others}{hint}"
                )
        seen = set()
        for offers in itertools.chain(
            zip(*named, strict=False), itertools.product(*map(dict.fromkeys, named))
        ):
            if offers not in seen:
                seen.add(offers)
                yield offers

    def _compile(self, f: Callable[..., Any], offers: Sequence[Offer]) -> Joint:
        named = list(zip((seat.name for seat in self._seats), offers, strict=True))
        shapes = ", ".join(f"{offer.shape} at {name}" for name, offer in named)
        if any(offer.ids for offer in offers):
            if lacking := [name for name, offer in named if not offer.ids]:
                raise SiteError(f"site {lacking[0]} gives no ids, so its rows cannot be checked")
            if len({offer.shape[0] for offer in offers}) > 1:
                raise SiteError(f"the sites' ids differ, as do their numbers of rows: {shapes}")
        try:
            joint = Joint(f, offers, self._agreement)
            self._additivity.require(joint)
        except LCCError:
            raise
        except Exception as error:
            parts = ", or with additive=True on some of their rows" * all(
                x.additive for x in offers
            )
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
