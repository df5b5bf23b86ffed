"""Packing and summing vectors, against Python's exact fractions."""

import os
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.protocol.plain import place, read, vectors
from torch_lcc.field.primes import packed_bytes
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.joint.blinding import normal
from torch_lcc.protocol import layout as where
from torch_lcc.protocol import relayed
from torch_lcc.protocol.layout import NARROW, WIDE, Layout, Segment
from torch_lcc.protocol.scales import Scales
from torch_lcc.protocol.terms import Contribution, Term, measure
from torch_lcc.queries import moments


def pieces_of(layout, values, key=None):
    terms = measure(layout.segments, values)
    return vectors(layout, Contribution(layout, terms, key or os.urandom(32)))


def summed(layout, contributions):
    each = zip(*(pieces_of(layout, own) for own in contributions), strict=True)
    return read(layout, *(reduce(FieldTensor.__add__, pieces) for pieces in each))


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
        fine = scales.learn(reading)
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
    own = pieces_of(layout, [x])[0][place(layout, 0)]
    assert (own * sites).to_float().tolist() == pytest.approx((sites * own.to_float()).tolist())
    assert own.to_float().abs().min() > 0.99 * (layout.limit(0, own.field) if span else 2**63)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 2.0**200])
def test_what_no_magnitude_can_show_is_a_failure(value):
    with pytest.raises(ValueError, match=r"is (NaN or infinite|beyond the limit of 2\^160)"):
        measure([Segment("x", (2,), NARROW)], [torch.tensor([1, value], dtype=torch.float64)])


@pytest.mark.parametrize("sites", [2, 5, 40])
def test_zeros_and_whole_numbers_come_out_exact(sites):
    x = torch.tensor([0.0, 1, -3, 1000]).repeat(5000)
    layout = Layout(
        [Segment("x", x.shape, NARROW), Segment("unused", (9,), NARROW)], [16, 0], sites, 2
    )
    total, unused = summed(layout, [[x, None]] * sites).values()
    assert total.equal(sites * x.double())
    assert unused.tolist() == [0] * 9


KINDS = {
    "float32": (NARROW, 63, lambda n: torch.randn(n)),
    "bfloat16": (NARROW, 63, lambda n: torch.randn(2 * n).bfloat16()[::2]),
    "float64": (WIDE, 63, lambda n: torch.randn(n).double()),
    "int64": (None, 63, lambda n: torch.randint(-(2**60), 2**60, (n,))),
    "small": (None, 8, lambda n: torch.randint(256, (n,), dtype=torch.uint8)),
    "wide": (None, 200, lambda n: np.arange(n).astype(object) * -(3**100)),
}


@given(
    st.lists(
        st.tuples(st.sampled_from(list(KINDS)), st.sampled_from([0, 1, 7, 1300, 4099])),
        min_size=1,
        max_size=5,
    ),
    st.integers(1, 3),
)
def test_pieces_and_shards_change_no_bit_of_a_sum(kinds, shards):
    segments = [Segment(k, (n,), KINDS[k][0], width=KINDS[k][1]) for k, n in kinds]
    own = [KINDS[k][2](n) for k, n in kinds]
    given_ = [Term(x, 0.3) if segment.span else x for x, segment in zip(own, segments, strict=True)]

    def total(shards):
        layout = Layout(segments, [4] * len(segments), 3, shards)
        pieces = pieces_of(layout, given_, bytes(32))
        assert all(piece.length * shards < len(piece.entries) + shards for piece in layout.pieces)
        return [x.tolist() for x in read(layout, *pieces).values()], len(pieces)

    with pytest.MonkeyPatch.context() as patch:
        whole, _ = total(1)
        patch.setattr(where, "PIECE_RESIDUES", 1)
        cut, count = total(shards)
    assert cut == whole
    assert count >= sum(n for _, n in kinds) / (512 * shards)
    for ours, x, segment in zip(whole, own, segments, strict=True):
        if segment.span:
            assert ours == pytest.approx((0.3 * x.double()).tolist(), rel=0, abs=1e-10)
        else:
            assert ours == x.tolist()


@pytest.mark.parametrize("values", [None, [torch.full((5000,), 99.0), torch.arange(3000)]])
def test_every_piece_of_a_site_that_fails_or_does_not_fit_is_uniform(monkeypatch, values):
    monkeypatch.setattr(where, "PIECE_RESIDUES", 1)
    layout = Layout([Segment("x", (5000,), NARROW), Segment("n", (3000,), None)], [0, 0], 2, 2)
    terms = values and measure(layout.segments, values)
    pieces = vectors(layout, Contribution(layout, terms, bytes(32)))
    reading = read(layout, *pieces)
    assert (reading.failed, reading.overflowed) == (values is None, True)
    assert len({piece.field for piece in pieces}) == 2
    assert all(0.2 < x.to_float().std() / float(x.field.modulus) < 0.35 for x in pieces)


@pytest.mark.parametrize("other", [Segment("n", (), None), Segment("x", (9,), WIDE)])
def test_one_wide_tensor_does_not_widen_the_rest(other):
    def size(*segments):
        pieces = Layout(segments, [0] * len(segments), 3, 2).pieces
        return sum(len(piece.field.primes) * piece.length for piece in pieces)

    large = Segment("update", (200_000,), NARROW)
    assert size(large, other) < 1.01 * size(large)


@pytest.mark.parametrize("shards", [1, 2, 12, 13, 2000])
@pytest.mark.parametrize("width", [1, 63, 700])
def test_a_share_of_any_sum_stays_within_the_relays_limit(shards, width):
    layout = Layout([Segment("", (10**9,), None, width=width)], [0], 1024, shards)
    largest = max(packed_bytes(piece.field, piece.length) for piece in layout.pieces)
    assert largest + 1024 * relayed.SLIP_BYTES + 32 < relayed.MAX_PIECE_BYTES


def test_a_blindings_noise_is_normal():
    x = torch.from_numpy(normal(200_000, bytes(32)))
    even = (torch.arange(len(x)) + 0.5) / len(x)
    assert (torch.special.ndtr(x.sort().values) - even).abs().max() < 0.005


@settings(max_examples=100)
@given(st.lists(st.floats(-1e48, 1e48) | st.just(np.nan), min_size=4, max_size=20), st.data())
def test_the_sums_for_moments_show_nothing_of_how_the_rows_are_split(column, data):
    x, cut = torch.tensor(column, dtype=torch.float64), data.draw(st.integers(1, len(column) - 1))
    layout = Layout(moments._segments((1,)), [0] * 3, 2, 2)
    parts = [moments._power_sums(own.split(3), 1, None) for own in (x[:cut], x[cut:])]
    reading = summed(layout, parts)
    whole = [
        int(Fraction(value) * 2**moments._FRACTION_BITS) for value in column if not np.isnan(value)
    ]
    assert [int(total[0]) for total in reading.values()] == [
        sum(value**power for value in whole) for power in range(3)
    ]
    assert reading.magnitudes == [0] * 3
