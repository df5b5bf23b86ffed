"""What is public about a site's argument to a joint polynomial."""

from __future__ import annotations

import json
import math
from typing import NamedTuple

import torch
from cryptography.exceptions import InvalidSignature

from torch_lcc.federation.architecture import DTYPES, TensorSpec
from torch_lcc.field.tensor import Shape
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.text import typed

MAX_OFFER_ENTRIES = 1 << 27


class Offer(NamedTuple):
    """Its site signs it, so that the coordinator cannot make others trace with shapes of its own.

    `name` is the function's, and only helps the coordinator to find the offers that go together.
    """

    name: str
    kind: str
    shape: Shape
    bound: float
    ids: bool
    additive: bool
    signature: str = ""

    @classmethod
    def parse(cls, data: object) -> Offer:
        """Raises only `ValueError`, whatever the object."""
        name, kind, shape, bound, ids, additive, signature = typed(data, list)
        spec = TensorSpec.parse([name, kind, shape])
        bound = typed(bound, float if spec.dtype.is_floating_point else int)
        if not 0 < bound < math.inf or not 0 < math.prod(spec.shape) <= MAX_OFFER_ENTRIES:
            raise ValueError("an offer's bound or size is out of range")
        if typed(ids, bool) | typed(additive, bool) and not spec.shape:
            raise ValueError("an offer has no rows")
        return cls(name, kind, spec.shape, bound, ids, additive, typed(signature, str))

    @property
    def dtype(self) -> torch.dtype:
        return DTYPES[self.kind]

    def signed(self, site: Membership) -> Offer:
        signature = site.key.sign(self._statement(site.agreement.fingerprint))
        return self._replace(signature=signature.hex())

    def verify(self, site: Party, fingerprint: str) -> None:
        try:
            site.public_key.verify(bytes.fromhex(self.signature), self._statement(fingerprint))
        except (InvalidSignature, ValueError):
            raise ValueError(f"the offer of {site.name} is not one that it signed") from None

    def _statement(self, fingerprint: str) -> bytes:
        return b"torch_lcc offer 1\0" + json.dumps([fingerprint, self[:-1]]).encode()


def name_of(f: object) -> str:
    """That of a function, of the one inside a `partial`, or of a module's class."""
    f = getattr(f, "func", f)
    return str(getattr(f, "__name__", type(f).__name__))[:200]
