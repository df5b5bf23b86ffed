"""A site's part in a joint polynomial: find its own offer for a request, and lay out its inputs."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_lcc.federation.additivity import Additivity
from torch_lcc.federation.asks import Subject
from torch_lcc.federation.joint import HASH, ROWS, Joint, tracing
from torch_lcc.federation.layout import SIGMA
from torch_lcc.federation.ledger import Ledger
from torch_lcc.federation.site.contributor import Tell
from torch_lcc.federation.site.data import Unfit
from torch_lcc.federation.site.offering import Offering
from torch_lcc.field import bigints, masks
from torch_lcc.field.tensor import Field, FieldTensor, pack
from torch_lcc.program.fixed import FixedScope
from torch_lcc.protocol.membership import Membership

# So many of the noise's first bits are Gaussian. Its unit is a grain.
_GAUSSIAN_BITS = 8


class Part(NamedTuple):
    """A request that matches this `offering` of the `site` with that index."""

    joint: Joint
    offering: Offering
    site: int

    def blocks(self) -> list[FieldTensor]:
        """The site's inputs end to end, for each shard."""
        joint, field = self.joint, self.joint.field
        roles = [role for site, role in joint.roles if site == self.site]
        inputs = [field.from_int(torch.zeros(joint.shards, 0, dtype=torch.int64, device="cpu"))]
        for role, shape in zip(roles, joint.formula.shapes_of(self.site), strict=True):
            size = (joint.shards, math.prod(shape))
            if role == ROWS:
                inputs.append(self._rows(math.prod(size)).reshape(*size))
            elif role == HASH:
                inputs.append(masks.uniform(field, size[1:], self.offering.ids).expand(*size))
            else:
                inputs.append(masks.uniform(field, size))
        return [pack([x[shard] for x in inputs]) for shard in range(joint.shards)]

    def noise(self, key: bytes) -> FieldTensor:
        """What the site's blinding adds to the results: zero, unless they have a grain."""
        joint = self.joint
        noise = joint.field.from_int(torch.zeros(joint.length, dtype=torch.int64, device="cpu"))
        start = 0
        for result in joint.results:
            for grain, entries in result.grains.items():
                own = _noise(joint.field, len(entries), grain, key + b"%d " % (start + entries[0]))
                noise.residues.numpy()[:, start + entries] = own.residues.numpy()
            start += math.prod(result.shape)
        return noise

    def _rows(self, entries: int) -> FieldTensor:
        values = self.offering.values.reshape(-1)
        padded = np.zeros(entries, values.dtype)
        if not self.offering.offer.dtype.is_floating_point:
            padded[: len(values)] = values
            return self.joint.field.from_int(torch.from_numpy(padded))
        # To the nearest, so that equal values at two sites stay equal.
        np.ldexp(values, -self.joint.exponent, out=padded[: len(values)])
        return bigints.embed_floats(self.joint.field, np.rint(padded, out=padded))


class Offerings:
    """A site's offers in one study. Raises `Unfit` if one pins a site that is not there."""

    def __init__(self, member: Membership, offerings: Sequence[Offering], tell: Tell) -> None:
        self._others = {site.name for site in member.agreement.sites} - {member.party.name}
        if strangers := sorted({site for x in offerings for site in x.pins} - self._others):
            raise Unfit(f"an offer pins {strangers[0]!r}, which is no other site of the agreement")
        self._warned: set[str] = set()
        self._agreement, self._tell, self._additivity = member.agreement, tell, Additivity()
        self._index = member.rank - member.agreement.site_rank(0)
        self._offerings = [x._replace(offer=x.offer.signed(member)) for x in offerings]
        self.offers = tuple(x.offer for x in self._offerings)
        if offerings:  # Loading what tracing needs takes over a second; better now than later.
            scope = FixedScope([torch.float32], [1])
            with tracing:
                scope.trace(torch.square, scope.declare([()]))

    def match(self, subject: Subject) -> Part:
        """Raises `ValueError` unless its own trace of something it offered is that very program."""
        agreement, offers = self._agreement, subject.offers
        if len(offers) != len(agreement.sites) or subject.modes is not None:
            raise ValueError("it does not have one argument from each site")
        for offer, site in zip(offers, agreement.sites, strict=True):
            offer.verify(site, agreement.fingerprint)
        if len({offer.ids for offer in offers}) > 1:
            raise ValueError("only some of the sites have ids")
        own = offers[self._index]
        namesakes = [x for x in self._offerings if x.offer.name == own.name]
        parts = [part for x in namesakes if (part := self._traced(x, subject, len(namesakes) == 1))]
        if len(parts) > 1:
            raise ValueError(
                f"it has several offers named {own.name!r} for this very function, so it cannot "
                "tell which is meant. Give the functions different names"
            )
        if not parts or parts[0].offering.offer != own:
            raise ValueError("it is not a function that this site has offered")
        for offer, site in zip(offers, agreement.sites, strict=True):
            parts[0].offering.check_pins(site.name, offer)
        try:
            self._additivity.require(parts[0].joint)
        except Exception as error:
            self._tell("cannot confirm that a function it offers is a sum over rows", error)
            raise ValueError("its function is not a sum over rows") from None
        return parts[0]

    def admit(self, part: Part, ledger: Ledger) -> None:
        """Count an evaluation that is about to be answered, or raise `ValueError`.

        A retry counts too, since the other sites may have changed their arguments for it.
        """
        own, name = part.offering, part.offering.offer.name
        namesakes = [id(x) for x in self._offerings if x.offer.name == name]
        entry = f"{name} {namesakes.index(id(own)) + 1}"
        if own.limit and not ledger.spend(own.limit, entry):
            raise ValueError(
                f"it has answered all {own.limit} evaluations of {name!r} that it allows"
            )
        results = sum(math.prod(result.shape) for result in part.joint.results)
        pinned = all("shape" in own.pins.get(site, ()) for site in self._others)
        if results >= own.values.size and not pinned and part.joint.digest not in self._warned:
            self._warned.add(part.joint.digest)
            self._tell(
                f"may give away all of its argument to {name!r}: that has {own.values.size:,} "
                f"entries, and with the other sites' shapes the result has {results:,}. Pin those "
                "shapes with offer(..., others=...)."
            )

    def _traced(self, offering: Offering, subject: Subject, tell: bool) -> Part | None:
        try:
            joint = Joint(offering.f, subject.offers, self._agreement)
        except Exception as error:  # Its text would show this site's paths and code.
            if tell:
                self._tell("cannot trace a function that it offers, with the others' shapes", error)
            return None
        return Part(joint, offering, self._index) if joint.digest == subject.name else None


def _noise(field: Field, count: int, grain: int, key: bytes) -> FieldTensor:
    """Gaussian in its first digits, and uniform in the rest."""
    low = max(0, grain.bit_length() - _GAUSSIAN_BITS)
    first = SIGMA * (grain >> low) * masks.normal(hashlib.sha256(key).digest())(count)
    noise = bigints.embed_floats(field, np.rint(first))
    while bits := min(low, 60):
        words = masks.words(count, hashlib.sha256(key + b"%d" % low).digest())
        digits = torch.from_numpy((words >> np.uint64(64 - bits)).astype(np.int64))
        noise, low = noise * (1 << bits) + field.from_int(digits), low - bits
    return noise
