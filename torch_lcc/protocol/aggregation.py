"""A site's half of secure aggregation: share a vector, and seal each share to its worker.

`adding.py` is the workers' half, and `coding.lagrange` decodes. docs/protocol.md gives every byte.
"""

import os
from collections.abc import Sequence
from typing import Protocol

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from torch import Tensor

from torch_lcc.coding.encoding import Drawn, Encoder
from torch_lcc.field import masks
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import SiteRequest, SumRequest


class Blocks(Protocol):
    """A site's secret for one request: a block for each shard."""

    def shares(self, code: Encoder, drawn: Drawn, ranks: Sequence[int]) -> list[Tensor]:
        """The packed shares of `ranks`, given those that T other workers have `drawn`."""


class Sharer:
    """Turns blocks of field elements into a sealed share for each worker."""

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

    def seal(self, request: SumRequest, blocks: Blocks, out: memoryview) -> dict[int, bytes]:
        """Fill `out` with the sealed shares, in the workers' order. Returns each one's secret."""
        site, keys = self._site.site_index, self.check_keys(request)
        shares = _shares(request, site, blocks)
        for rank, place in request.places(site).items():
            if rank not in self._sealers or self._sealers[rank].key != keys[rank]:
                self._sealers[rank] = sealing.Sealer(self._site, rank, keys[rank])
            self._sealers[rank].seal(request.digest, shares[rank], out[place])
        return {rank: self._sealers[rank].secret for rank in keys}


def _shares(request: SumRequest, site: int, blocks: Blocks) -> dict[int, memoryview]:
    """Each worker's share, or the seed that stands for it, by rank."""
    field, length = request.field, request.share_length(site)
    seeds = {rank: os.urandom(masks.SEED_BYTES) for rank in request.seeded}
    drawn = {rank: masks.residues(field, length, seed) for rank, seed in seeds.items()}
    others = [rank for rank in request.places(site) if rank not in seeds]
    code = Encoder(field, len(request.keys), request.shards, request.privacy)
    encoded = map(frames.view_of, blocks.shares(code, drawn, others) if others else ())
    return {r: memoryview(seed) for r, seed in seeds.items()} | dict(
        zip(others, encoded, strict=True)
    )
