"""A site's inputs to a joint polynomial in the field, and the noise that it adds to the results."""

from __future__ import annotations

import hashlib
import math

import numpy as np
import torch

from torch_lcc.field import bigints, masks
from torch_lcc.field.tensor import Field, FieldTensor, pack
from torch_lcc.joint.compiled import HASH, ROWS, Joint
from torch_lcc.joint.offers import Offering
from torch_lcc.protocol.layout import SIGMA

# So many of the noise's first bits are Gaussian. Its unit is the noise floor.
_GAUSSIAN_BITS = 8


def blocks(joint: Joint, offering: Offering, site: int) -> list[FieldTensor]:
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
    return [pack([x[shard] for x in inputs]) for shard in range(joint.shards)]


def noise(joint: Joint, key: bytes) -> FieldTensor:
    """What the site's blinding adds to the results: zero, unless they have a noise floor."""
    noise = joint.field.from_int(torch.zeros(joint.length, dtype=torch.int64, device="cpu"))
    start = 0
    for result in joint.results:
        for floor, entries in result.noise_floors.items():
            own = _noise(joint.field, len(entries), floor, key + b"%d " % (start + entries[0]))
            noise.residues.numpy()[:, start + entries] = own.residues.numpy()
        start += math.prod(result.shape)
    return noise


def _rows(joint: Joint, offering: Offering, entries: int) -> FieldTensor:
    values = offering.values.reshape(-1)
    padded = np.zeros(entries, values.dtype)
    if not offering.offer.dtype.is_floating_point:
        padded[: len(values)] = values
        return joint.field.from_int(torch.from_numpy(padded))
    # To the nearest, so that equal values at two sites stay equal.
    np.ldexp(values, -joint.exponent, out=padded[: len(values)])
    return bigints.embed_floats(joint.field, np.rint(padded, out=padded))


def _noise(field: Field, count: int, floor: int, key: bytes) -> FieldTensor:
    """Gaussian in its first digits, and uniform in the rest."""
    low = max(0, floor.bit_length() - _GAUSSIAN_BITS)
    first = SIGMA * (floor >> low) * masks.normal(hashlib.sha256(key).digest())(count)
    noise = bigints.embed_floats(field, np.rint(first))
    while bits := min(low, 60):
        words = masks.words(count, hashlib.sha256(key + b"%d" % low).digest())
        digits = torch.from_numpy((words >> np.uint64(64 - bits)).astype(np.int64))
        noise, low = noise * (1 << bits) + field.from_int(digits), low - bits
    return noise
