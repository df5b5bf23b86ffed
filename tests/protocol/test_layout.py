"""Packing and summing vectors, against Python's exact fractions."""

import os
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_lcc.coordinator.study import Scales
from torch_lcc.field import masks
from torch_lcc.field.tensor import FieldTensor, concatenate
from torch_lcc.protocol.layout import NARROW, WIDE, Layout, Segment
from torch_lcc.queries import moments


def summed(layout, contributions):
    dither = masks.normal(os.urandom(32))
    vectors = [concatenate(layout.pack(layout.measure(own), dither)) for own in contributions]
    return layout.unpack(reduce(FieldTensor.__add__, vectors))


@settings(max_examples=150)
@given(st.data(), st.sampled_from([32, 64]), st.integers(2, 5), st.integers(1, 4))
def test_any_finite_values_fit_the_scale_that_their_magnitudes_give(data, width, sites, shards):
    limit = 2.0 ** (127 if width == 32 else 1020)
    numbers = st.lists(st.floats(-limit, limit, width=width), min_size=3, max_size=3)
    own = [data.draw(numbers) for _ in range(sites)]
    contributions = [[torch.tensor(values, dtype=torch.float64)] for values in own]
    segments, scales = [Segment("x", (3,), NARROW if width == 32 else WIDE)], Scales()
    for _ in range(2):
        layout = Layout(segments, scales.exponents(segments), sites, shards)
        reading = summed(layout, contributions)
        fine = scales.learn(layout, reading.magnitudes)
    assert (fine, reading.overflowed, reading.failed) == (True, False, False)
    peak = Fraction(max(abs(value) for values in own for value in values))
    for ours, column in zip(reading.values()[0].tolist(), zip(*own, strict=True), strict=True):
        bound = sites * peak / 2 ** (25 if width == 32 else 46) + Fraction(2) ** -1074
        assert abs(Fraction(ours) - sum(map(Fraction, column))) <= bound


@pytest.mark.parametrize("sites", [2, 3, 16, 31, 32, 100, 1024])
@pytest.mark.parametrize("span", [NARROW, WIDE, None], ids=["narrow", "wide", "exact"])
def test_the_largest_values_at_every_site_do_not_wrap(sites, span):
    x = (
        torch.tensor([1 - 2.0**-53, 2.0**-53 - 1], dtype=torch.float64)
        if span
        else torch.tensor([2**63 - 1, -(2**63)])
    )
    layout = Layout([Segment("x", (2,), span)], [0], sites, 1)
    (vector,) = layout.pack(layout.measure([x]), masks.normal(bytes(32)))
    assert (vector * sites)[-2:].to_float().tolist() == pytest.approx(
        [sites * v for v in vector[-2:].to_float().tolist()]
    )
    assert vector[-2:].to_float().abs().min() > 0.99 * 2 ** (layout.bits if span else 63)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 2.0**200])
def test_what_no_magnitude_can_show_is_a_failure(value):
    layout = Layout([Segment("x", (2,), NARROW)], [0], 2, 1)
    with pytest.raises(ValueError, match="NaN, infinite or too large"):
        layout.measure([torch.tensor([1, value], dtype=torch.float64)])


@pytest.mark.parametrize("sites", [2, 5, 40])
def test_zeros_and_whole_numbers_come_out_exact(sites):
    x = torch.tensor([0.0, 1, -3, 1000]).repeat(5000)
    layout = Layout(
        [Segment("x", x.shape, NARROW), Segment("unused", (9,), NARROW)], [16, 0], sites, 2
    )
    total, unused = summed(layout, [[x, None]] * sites).values()
    assert total.equal(sites * x.double())
    assert unused.tolist() == [0] * 9


def test_the_noise_is_normal():
    draw = masks.normal(bytes(32))
    x = torch.from_numpy(np.concatenate([draw(100_001), draw(99_999)]))
    even = (torch.arange(len(x)) + 0.5) / len(x)
    assert (torch.special.ndtr(x.sort().values) - even).abs().max() < 0.005
    assert abs((x[:50_000] * x[50_001:100_001]).square().mean() - 1) < 0.06  # A pair's halves.


@settings(max_examples=100)
@given(st.lists(st.floats(-1e48, 1e48) | st.just(np.nan), min_size=4, max_size=20), st.data())
def test_the_sums_for_moments_show_nothing_of_how_the_rows_are_split(column, data):
    x, cut = torch.tensor(column, dtype=torch.float64), data.draw(st.integers(1, len(column) - 1))
    layout = Layout(moments._segments((1,)), [0] * 3, 2, 2)
    reading = summed(layout, [moments._power_sums(own.split(3), 1) for own in (x[:cut], x[cut:])])
    whole = [
        int(Fraction(value) * 2**moments._FRACTION_BITS) for value in column if not np.isnan(value)
    ]
    assert [int(total[0]) for total in reading.values()] == [
        sum(value**power for value in whole) for power in range(3)
    ]
    assert reading.magnitudes == [0] * 3
