"""One party's place in a study: the agreement, and its own key."""

from dataclasses import dataclass, field
from functools import cached_property

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from torch_lcc.protocol import document, parties
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import quote


@dataclass(frozen=True)
class Membership:
    """An agreement's text and one party's private key, which can be handed to another process.

    With `hosted`, the key is a site's and the party is the worker that this site hosts.
    """

    terms: str
    private_key: str = field(repr=False)
    hosted: bool = False

    @cached_property
    def agreement(self) -> Agreement:
        return document.parse(self.terms)

    @cached_property
    def key(self) -> Ed25519PrivateKey:
        return parties.parse_private(self.private_key)

    @cached_property
    def rank(self) -> int:
        rank = self.agreement.ranks[parties.identity_of(self.key.public_key())]
        return rank - len(self.agreement.workers) * self.hosted

    @property
    def site_index(self) -> int:
        """A site's place among the agreement's sites."""
        return self.rank - self.agreement.site_rank(0)

    @property
    def party(self) -> Party:
        return self.agreement.parties[self.rank]

    @property
    def title(self) -> str:
        role = self.agreement.role(self.rank)
        return f"worker {self.rank}" if role == "worker" else f"{role} {self.party.name}"

    def disagreement(self, fingerprint: object) -> str | None:
        """Why to refuse a party that holds an agreement with this fingerprint."""
        if fingerprint == self.agreement.fingerprint:
            return None
        return (
            f"the agreements differ: {self.title} has the fingerprint {self.agreement.fingerprint} "
            f"and not {quote(fingerprint)[:60]}. Compare what `torch-lcc explain` says"
        )
