"""Secure aggregation: a site shares and seals its vector, and each worker opens and adds.

The coordinator relays the sealed shares, and decodes the workers' replies with
`coding.lagrange`. docs/protocol.md gives every byte.
"""

import os
from functools import partial, reduce

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from torch import Tensor

from torch_lcc.coding.encoding import Encoder, well_formed
from torch_lcc.field import masks
from torch_lcc.field.masks import SEED_BYTES
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import SiteRequest, SumRequest


class Sharer:
    """A site's side: it turns blocks of field elements into a sealed share for each worker."""

    def __init__(self, site: Membership) -> None:
        self._site = site
        self._sealers: dict[int, sealing.Sealer] = {}

    def check_keys(self, request: SumRequest | SiteRequest) -> dict[int, X25519PublicKey]:
        """The listed workers' link keys by rank. Raises `ValueError` for one that is forged."""
        agreement = self._site.agreement
        pairs = enumerate(zip(agreement.workers, request.keys, strict=True), 1)
        return {
            rank: sealing.link_key(worker, agreement.fingerprint, notice)
            for rank, (worker, notice) in pairs
            if notice is not None
        }

    def seal(
        self,
        request: SumRequest,
        blocks: list[FieldTensor],
        blinding_sum: FieldTensor | None,
        degree: int,
        out: memoryview,
    ) -> None:
        """Fill `out` with the sealed shares, in the order of the workers."""
        site, keys = self._site.site_index, self.check_keys(request)
        shares = _shares(request, site, blocks, blinding_sum, degree)
        for rank, place in request.places(site).items():
            if rank not in self._sealers or self._sealers[rank].key != keys[rank]:
                self._sealers[rank] = sealing.Sealer(self._site, rank, keys[rank])
            self._sealers[rank].seal(request.digest, shares[rank], out[place])


def aggregate(key: sealing.LinkKey, request: SumRequest, payload: Tensor) -> FieldTensor:
    """A worker's side: the sum of the sites' sealed shares, or their formula's value.

    Raises `ValueError` unless every listed site sealed its share for this very request.
    """
    agreement = key.worker.agreement
    if request.agreement != agreement.fingerprint:
        raise ValueError("the request is for another agreement")
    agreement.check_sites(request.query, request.sites)
    sizes = [request.sealed_bytes(site, key.worker.rank) for site in request.sites]
    if payload.nbytes != sum(sizes):
        raise ValueError("it does not have one share from each site that it lists")
    parts = map(frames.view_of, payload.split_with_sizes([size // 2 for size in sizes]))
    shares = map(partial(open_share, key, request), request.sites, parts)
    if request.formula is None:
        return reduce(FieldTensor.__add__, shares)
    return request.formula.reply(list(shares))


def open_share(
    key: sealing.LinkKey, request: SumRequest, site: int, sealed: memoryview
) -> FieldTensor:
    """Decrypt one site's share, and expand it if it came as a seed."""
    opened = frames.allocate(len(sealed) - sealing.OVERHEAD_BYTES)
    key.open(site, request.digest, sealed, frames.view_of(opened))
    if key.worker.rank in request.seeded:
        seed = bytes(frames.view_of(opened))
        return masks.uniform(request.field, (request.share_length(site),), seed)
    share = FieldTensor(request.field, opened.view(len(request.primes), -1))
    if not well_formed(share):
        name = key.worker.agreement.sites[site].name
        raise ValueError(f"the share of {name} is not in the field")
    return share


def _shares(
    request: SumRequest,
    site: int,
    blocks: list[FieldTensor],
    blinding_sum: FieldTensor | None,
    degree: int,
) -> dict[int, memoryview]:
    """Each worker's share, or the seed that stands for it, by rank.

    For a joint polynomial each share ends in a mask. Decoded, the masks add up to `blinding_sum`.
    """
    field, (length,) = request.field, blocks[0].shape
    seeds = {rank: os.urandom(SEED_BYTES) for rank in request.seeded}
    whole = (request.share_length(site),)
    drawn = {rank: masks.uniform(field, whole, seed) for rank, seed in seeds.items()}
    sent = {rank: memoryview(seed) for rank, seed in seeds.items()}
    if not (others := [rank for rank in request.places(site) if rank not in seeds]):
        return sent
    code = Encoder(field, len(request.keys), request.shards, request.privacy)
    encoded = code.encode_around(blocks, {rank: x[:length] for rank, x in drawn.items()}, others)
    if blinding_sum is not None:
        ends = {rank: x[length:] for rank, x in drawn.items()}
        blinding = code.blinding(blinding_sum, degree, ends, others)
        encoded = [concatenate(parts) for parts in zip(encoded, blinding, strict=True)]
    return sent | {r: frames.view_of(x.residues) for r, x in zip(others, encoded, strict=True)}
