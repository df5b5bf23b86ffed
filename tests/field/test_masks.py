import random

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

import torch_lcc as lcc
from torch_lcc.field import masks, operators


@pytest.mark.parametrize("p", [3, 11, 7577, 8191])
def test_every_word_maps_to_residues_evenly(device, p):
    """All 65,536 words, with spares that stand out, show that sampling is exactly uniform."""
    rejected = 65536 % p
    words = torch.cat([torch.arange(65536), torch.full((9,), 65535), torch.zeros(rejected)])
    out = torch.empty(1, 65536, dtype=torch.int16)
    assert operators.sample(words.long().to(torch.int16)[None], out, [p])
    counts = torch.bincount(out[0].long() + p // 2)
    counts[0] -= rejected
    assert counts.tolist() == [65536 // p] * p
    assert not operators.sample(words[:-1].long().to(torch.int16)[None], out, [p])


def test_masks_look_uniform_in_every_prime():
    field = lcc.Field(primes=[8191, 7577, 11])
    mask = masks.uniform(field, (500, 1001))
    for p, plane in zip(field.primes, mask.flat, strict=True):
        assert chisquare(torch.bincount(plane.long() + p // 2, minlength=p)).pvalue > 1e-9
    assert abs(np.corrcoef(mask.flat[0], mask.flat[1])[0, 1]) < 0.01
    pieces = mask.flat[0, :500_000].reshape(-1, 8)
    assert len(pieces.unique(dim=0)) == len(pieces)


def test_no_seed_affects_masks():
    def draw():
        torch.manual_seed(0)
        np.random.seed(0)
        random.seed(0)
        return masks.uniform(lcc.Field(51), (64,)).residues

    assert not draw().equal(draw())
