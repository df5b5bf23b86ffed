"""A worker's half of secure aggregation: open the sites' shares and add them."""

import itertools
from functools import partial
from typing import Any

import torch
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from torch import Tensor

from torch_lcc.coding.lagrange import combine_packed, well_formed
from torch_lcc.field import masks
from torch_lcc.field.packed import Packed
from torch_lcc.field.primes import field_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import frames, replies, sealing
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import SumRequest
from torch_lcc.protocol.text import listed, optionals, typed

# So many shares are opened before they are added.
_AT_ONCE = 16


class LinkKey:
    """A worker's key for one link. `notice` is its public half, signed."""

    def __init__(self, worker: Membership) -> None:
        self.worker, self._private = worker, X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        signature = worker.key.sign(sealing.key_statement(worker.agreement.fingerprint, public))
        self.notice = (public + signature).hex()
        self._secrets: dict[int, tuple[bytes, bytes]] = {}

    def open(self, site: int, digest: bytes, sealed: memoryview, share: memoryview) -> None:
        """Fill `share`, or raise `ValueError` unless that site sealed it for this very request."""
        try:
            sealing.decrypt(
                self.secret(site, sealed),
                sealing.SHARE,
                digest,
                sealed[sealing.ENVELOPE_BYTES :],
                share,
            )
        except ValueError:
            name = self.worker.agreement.sites[site].name
            raise ValueError(f"the share of {name} is not for this request") from None

    def secret(self, site: int, sealed: memoryview) -> bytes:
        """The secret in a sealed share's envelope. Raises `ValueError` unless the site sent it."""
        envelope = bytes(sealed[: sealing.ENVELOPE_BYTES])
        if site not in self._secrets or self._secrets[site][0] != envelope:
            agreement, key = self.worker.agreement, self._private.public_key()
            context = sealing.envelope_context(agreement.fingerprint, site, self.worker.rank, key)
            try:
                letter = sealing.HPKE.decrypt(envelope, self._private, context)
                agreement.sites[site].public_key.verify(
                    letter[sealing.KEY_BYTES :], context + letter[: sealing.KEY_BYTES]
                )
            except (InvalidSignature, InvalidTag):
                raise ValueError("an envelope is not its site's") from None
            self._secrets[site] = envelope, letter[: sealing.KEY_BYTES]
        return self._secrets[site][1]


def parse_request(meta: dict[str, Any]) -> SumRequest:
    """Raises only `ValueError`, whatever the object."""
    formula = meta.get("formula")
    if formula is not None:  # A worker that only adds never loads it.
        from torch_lcc.protocol.formula import Formula

        formula = Formula.parse(formula)
    return SumRequest(
        typed(meta.get("agreement"), str),
        typed(meta.get("query"), str),
        listed(meta.get("sites"), int),
        listed(meta.get("nonces"), str),
        optionals(meta.get("keys"), str),
        field_of(listed(meta.get("primes"), int)).primes,
        typed(meta.get("shards"), int),
        typed(meta.get("privacy"), int),
        typed(meta.get("length"), int),
        typed(meta.get("commitment"), str),
        typed(meta.get("step"), int),
        typed(meta.get("piece"), int),
        formula,
    )


def aggregate(key: LinkKey, request: SumRequest, payload: Tensor) -> FieldTensor:
    """The sum of the sites' sealed shares, or their formula's value.

    Raises `ValueError` unless every listed site sealed its share for this very request.
    """
    parts = _sealed_shares(key, request, payload)
    shares = map(partial(open_share, key, request), request.sites, parts)
    if request.formula is not None:
        return request.formula.reply(list(shares))
    total: list[FieldTensor] = []
    while some := list(itertools.islice(shares, _AT_ONCE)):
        ones = torch.ones(
            len(request.primes), 1, len(total + some), dtype=torch.int16, device="cpu"
        )
        total = combine_packed(ones, total + some)
    return total[0]


def open_share(key: LinkKey, request: SumRequest, site: int, sealed: memoryview) -> FieldTensor:
    """Decrypt one site's share, and expand it if it came as a seed."""
    opened = frames.allocate(len(sealed) - sealing.OVERHEAD_BYTES)
    key.open(site, request.digest, sealed, frames.view_of(opened))
    if key.worker.rank in request.seeded:
        seed = bytes(frames.view_of(opened))
        return masks.uniform(request.field, (request.share_length(site),), seed)
    share = Packed(request.field, opened, (request.share_length(site),)).unpacked()
    if not well_formed(share):
        name = key.worker.agreement.sites[site].name
        raise ValueError(f"the share of {name} is not in the field")
    return share


def seal_reply(key: LinkKey, request: SumRequest, payload: Tensor, total: FieldTensor) -> Tensor:
    """A reply to peers, under the secrets that came with their shares."""
    secrets = map(key.secret, request.sites, _sealed_shares(key, request, payload))
    return replies.seal(list(secrets), request, total)


def _sealed_shares(key: LinkKey, request: SumRequest, payload: Tensor) -> list[memoryview]:
    agreement = key.worker.agreement
    if request.agreement != agreement.fingerprint:
        raise ValueError("the request is for another agreement")
    agreement.check_sites(request.query, request.sites)
    sizes = [request.sealed_bytes(site, key.worker.rank) for site in request.sites]
    if payload.nbytes != sum(sizes):
        raise ValueError("it does not have one share from each site that it lists")
    return list(map(frames.view_of, payload.split_with_sizes([size // 2 for size in sizes])))
