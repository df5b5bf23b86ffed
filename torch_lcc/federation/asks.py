"""What the coordinator asks of a site, and the request that both derive from it for the workers."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from torch_lcc.federation.joint import Joint
from torch_lcc.federation.layout import Layout
from torch_lcc.federation.offers import Offer
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.request import SumRequest
from torch_lcc.protocol.text import listed, optionals, typed

MAX_ASK_BYTES = 16 << 20
NONCE_BYTES = 16


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What a site is to compute. With the weights, it decides the values but for the sample.

    `modes` has a 1 for each module in train mode, and is None if there is no model. `trainable`
    indexes the parameters. For a joint polynomial, `name` is its digest and `offers` its arguments.
    """

    purpose: str
    name: str = ""
    modes: str | None = None
    trainable: tuple[int, ...] = ()
    offers: tuple[Offer, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Ask:
    """The same for every listed site. Fields are as in `SumRequest` and `Layout`.

    `again` is the digest of the request that first asked for values which are to be sent once more.
    `salt` keeps workers from guessing what the commitment hides.
    """

    subject: Subject
    sites: tuple[int, ...]
    nonces: tuple[str, ...]
    keys: tuple[str | None, ...]
    tops: tuple[int | None, ...]
    again: str | None
    salt: str
    step: int

    def json(self) -> dict[str, Any]:
        return {**vars(self), "subject": vars(self.subject)}

    @classmethod
    def parse(cls, meta: dict[str, Any]) -> Ask:
        """Raises only `ValueError`, whatever the object."""
        subject = typed(meta.get("subject"), dict)
        modes, again = optionals([subject.get("modes"), meta.get("again")], str)
        return cls(
            subject=Subject(
                purpose=typed(subject.get("purpose"), str),
                name=typed(subject.get("name"), str),
                modes=modes,
                trainable=listed(subject.get("trainable"), int),
                offers=tuple(map(Offer.parse, typed(subject.get("offers"), list))),
            ),
            sites=listed(meta.get("sites"), int),
            nonces=listed(meta.get("nonces"), str),
            keys=optionals(meta.get("keys"), str),
            tops=optionals(meta.get("tops"), int),
            again=again,
            salt=typed(meta.get("salt"), str),
            step=typed(meta.get("step"), int),
        )

    def content(self, weights: str) -> str:
        """A digest of what is computed, by whom, and at the weights with this digest."""
        return _digest([vars(self.subject), self.sites, weights])

    def request(self, agreement: Agreement, layout: Layout | Joint, weights: str) -> SumRequest:
        """Each party makes its own. If any two differ, no worker answers."""
        return SumRequest(
            agreement.fingerprint,
            self.subject.purpose,
            self.sites,
            self.nonces,
            self.keys,
            layout.field.primes,
            layout.shards,
            agreement.plan.privacy,
            layout.length,
            _digest([self.salt, self.content(weights), self.tops, self.again]),
            self.step,
            layout.formula if isinstance(layout, Joint) else None,
        )


def contribution_bytes(request: SumRequest, site: int) -> int:
    """A site's reply: its next nonce, then a sealed share for each worker that has a key."""
    return NONCE_BYTES + max((place.stop for place in request.places(site).values()), default=0)


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()
