"""A site's blocks as one share for each worker."""

from __future__ import annotations

import os

from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.coding.plan import Plan
from torch_lcc.field import masks
from torch_lcc.field.masks import SEED_BYTES
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.protocol import frames
from torch_lcc.protocol.request import SumRequest


def shares(
    plan: Plan, request: SumRequest, site: int, blocks: list[FieldTensor], noise: FieldTensor | None
) -> dict[int, memoryview]:
    """By rank: a share, or the seed that it grows from.

    With `noise`, each share ends in one of a blinding whose results add up to that.
    """
    field, (length,) = request.field, blocks[0].shape
    seeds = {rank: os.urandom(SEED_BYTES) for rank in request.seeded}
    whole = (request.share_length(site),)
    drawn = {rank: masks.uniform(field, whole, seed) for rank, seed in seeds.items()}
    sent = {rank: memoryview(seed) for rank, seed in seeds.items()}
    if not (others := [rank for rank in request.places(site) if rank not in seeds]):
        return sent
    code = Lagrange(field, plan.workers, plan.shards, plan.privacy)
    encoded = code.encode_around(blocks, {rank: x[:length] for rank, x in drawn.items()}, others)
    if noise is not None:
        ends = {rank: x[length:] for rank, x in drawn.items()}
        blinding = code.blinding(noise, plan.degree, ends, others)
        encoded = [concatenate(parts) for parts in zip(encoded, blinding, strict=True)]
    return sent | {r: frames.view_of(x.residues) for r, x in zip(others, encoded, strict=True)}
