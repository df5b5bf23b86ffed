"""The kernels that make and decode packed shares, against Python's integers and SciPy."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_lcc as lcc
from torch_lcc.field import operators, packed
from torch_lcc.field.primes import big_residues
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.field.wide import to_big_ints

WIDE = lcc.Field(100)


def rounded(x, run, device, field=WIDE, words=None):
    """The integers that `share` makes of one run, read back through a code of one block."""
    primes, size = field.primes, len(x)
    if words is None:
        words = torch.randint(-(2**31), 2**31, (size + size % 2,), dtype=torch.int32)
    one, none = (torch.ones(len(primes), *s, dtype=torch.int16) for s in [(1, 1), (0,)])
    one, none, x, words = (tensor.to(device) for tensor in (one, none, x, words))
    (share,) = operators.share(one, none, x, [size, *run], words, [], size, primes)
    return to_big_ints(FieldTensor(field, packed.unpack(share, size, primes).cpu()))


@given(st.sampled_from([0, 1, 511, 512, 513, 1024, 5000]), st.sampled_from([8191, 7577, 3]))
def test_packing_takes_13_bits_and_loses_nothing(device, length, p):
    x = torch.randint(-(p // 2), p // 2 + 1, (2, length), dtype=torch.int16, device=device)
    words = packed.pack(x, [p, p])
    assert 13 * length <= 16 * words.shape[1] < 13 * length + 3 * 512
    assert packed.unpack(words, length, [p, p]).equal(x)
    assert packed.in_range(words.cpu(), length, [p, p])


@pytest.mark.parametrize("place", [0, 415, 416, 511, 1030, 1100])
def test_a_number_outside_the_field_is_found_wherever_it_is_packed(place):
    x = torch.zeros(2, 1101, dtype=torch.int16)
    x[1, place] = -4096
    assert not packed.in_range(packed.pack(x, [8191, 8191]), 1101, [8191, 8191])


def test_the_noise_is_box_and_mullers_even_for_the_rarest_words(device):
    ends = torch.tensor([-(2**31), -(2**31) + 1, -1, 0, 2**30, 2**31 - 1], dtype=torch.int32)
    words = torch.randint(-(2**31), 2**31, (100_000,), dtype=torch.int32)
    words = torch.cat([torch.cartesian_prod(ends, ends).flatten(), words])
    first, second = ((words.double() + 0.5) / 2**32).view(-1, 2).T
    radius, angle = (-2 * (first + 0.5).log()).sqrt(), 2 * math.pi * second
    normal = torch.stack([radius * angle.cos(), radius * angle.sin()], 1).flatten()
    # Each entry is put 10⁻⁹ deviations to one side of where its rounding would tip.
    for side in (0, 1):
        x = 0.5 - 1000 * normal + (2 * side - 1) * 1e-6
        assert (rounded(x, [1, 1, 1000, 2**20], device, words=words) == side).all()
    assert normal.abs().max() < 6.8


def test_the_noise_is_gaussian_whatever_the_value(device):
    for value in (0.0, 0.3, 2.0**60):
        x = torch.full((200_000,), value, dtype=torch.float64)
        noise = (rounded(x, [1, 1, 1.5, 2**62], device) - int(value)).astype(int)
        edges = np.array([-np.inf, *np.arange(-4.5, 5), np.inf])
        expected = len(x) * np.diff(stats.norm.cdf(edges, value % 1, 1.5))
        assert stats.chisquare(np.histogram(noise, edges)[0], expected).pvalue > 1e-4


def test_without_noise_it_rounds_at_random_without_bias_and_clamps(device):
    x = torch.tensor([0, 0.25, -7.9, 3, 818.5, 1e30, -math.inf]).repeat(20_000)
    got = rounded(x, [1, 1, 0, 819], device, lcc.Field(12)).astype(float).reshape(-1, 7)
    wanted = x[:7].clamp(-819, 819).numpy()
    assert np.abs(got - wanted).max() < 1
    assert np.abs(got.mean(0) - wanted).max() < 0.015


@pytest.mark.parametrize("exponent", [-1070, -300, 0, 960])
def test_a_scale_may_lie_beyond_what_a_double_holds(device, exponent):
    whole = torch.tensor([1, -3, 15], dtype=torch.float64)
    halves = [2.0 ** ((50 - exponent) // 2)] * 2
    got = rounded(torch.from_numpy(np.ldexp(whole.numpy(), exponent)), [*halves, 0, 2**62], device)
    assert got.tolist() == [int(x) << 50 for x in whole]


@given(st.sampled_from([12, 25, 38, 51, 64, 77, 200]), st.data())
def test_recovered_numbers_are_rounded_once(device, bits, data):
    field, most = lcc.Field(bits), 2 ** (min(bits, 74) - 1) - 1
    integers = data.draw(st.lists(st.integers(-most, most), min_size=1, max_size=20)) * 40
    unit, floor = data.draw(st.sampled_from([(1, 0), (64, 0), (1, 22)]))
    vector = big_residues(field, np.array(integers, object)).to(device)
    one, size = vector.new_ones((len(field.primes), 1, 1)), len(integers)
    reals, run = torch.empty(size, dtype=torch.float64, device=device), [size, 0.25, 2, unit, floor]
    words = packed.pack(vector, field.primes)
    assert packed.recover(one, [words], size, 0, run, reals, field.primes).equal(vector)
    assert reals.tolist() == [
        float(round(Fraction(x, unit)) * unit) / 2 * (abs(x) >= floor) for x in integers
    ]


@pytest.mark.parametrize(
    "runs", [[4, 1, 1, 0], [3, 1, 1, 0, 1], [5, 1, 1, 0, 1], [math.nan, 1, 1, 0, 1]]
)
def test_runs_must_cover_the_numbers(runs):
    one, x = torch.ones(1, 1, 1, dtype=torch.int16), torch.zeros(4)
    with pytest.raises(ValueError, match="expected"):
        operators.share(one, one[0, :, :0], x, runs, x.int(), [], 4, [11])
    with pytest.raises(ValueError, match="expected"):
        packed.recover(one, [x[None].short()], 4, 0, runs, x, [11])
