"""Named sums and `all_reduce` keep small entries or say so, and take integers beside reals."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.peer.running import Peers, all_raise, training
from tests.studies.running import Files, rows, sites_for, study
from torch_lcc.protocol.layout import WIDE, Layout, Segment
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.terms import measure


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    with Peers(tmp_path_factory.mktemp("peers")) as running:
        yield running


def in_both(folder, peers, parts):
    """The sum under a coordinator and among peers, each with the warnings that were given."""
    sites = {f"s{i}": lcc.Site(sums={"x": lambda _, x=x: x}) for i, x in enumerate(parts)}
    with (files := Files(folder, sites)).running(sites) as federation:
        yield federation.sum("x"), files.warnings
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        total = peers.run(lambda peer: peer.all_reduce(parts[peer.index]))[0]
    yield total, [str(x.message) for x in caught]


def beside(large, small, size=2, dtype=torch.float64):
    x = large * (1 + torch.rand(size, dtype=torch.float64))
    x[-1] = small
    return x.to(dtype)


SMALL = {
    "a count": (lambda: [beside(1e21, 401)] * 3, True),
    "one among many": (lambda: [beside(1e12, 401, 5000, torch.float32)] * 3, True),
    "at another site": (lambda: [beside(1e21, 0), beside(0, 401), beside(0, 802)], True),
    "a whole number in float32": (lambda: [beside(1e12, 401, 2, torch.float32)] * 3, False),
    "a fraction in float32": (lambda: [beside(1e3, 0.1, 2, torch.float32)] * 3, False),
    "a large random tensor": (lambda: [torch.randn(200_000) for _ in range(3)], False),
}


@pytest.mark.parametrize("name", SMALL)
def test_a_small_entry_is_kept_or_warned_of(tmp_path, peers, name):
    parts, lost = SMALL[name][0](), SMALL[name][1]
    for total, lines in in_both(tmp_path, peers, parts):
        assert bool(lines) == lost
        assert all("loses small entries" in line for line in lines)
        assert lost or float(total[-1]) == pytest.approx(sum(float(x[-1]) for x in parts), rel=1e-6)


@pytest.mark.parametrize("exponent", [-2048, 2048])
def test_no_scale_makes_that_check_raise(exponent):
    """A coordinator would see the site end, and only for some values."""
    segments, told = [Segment("x", (2,), WIDE)], []
    terms = measure(segments, [torch.tensor([1e300, 1e-300], dtype=torch.float64)])
    RoundingCheck(told.append).in_result("x", Layout(segments, [exponent], 2, 1), terms)
    assert bool(told) == (exponent > 0)


def test_a_gradient_whose_small_entries_matter_is_warned_of(tmp_path, peers):
    units = torch.tensor([1e12, 1, 1, 1])
    net, data = nn.Linear(4, 3), {k: (x * units, y) for k, (x, y) in rows([9, 9, 9]).items()}
    with (files := Files(tmp_path, sites := sites_for(net, data))).running(sites) as federation:
        federation.loss(net)
    assert ["in 'gradient weight'" in line for line in files.warnings] == [True] * 3
    with pytest.warns(lcc.PrecisionWarning, match="Standardise the inputs"):
        peers.run(training(net, data, steps=1))


MIXED = {
    "an empty sum": ([0, 2.5, 1e6], torch.float64),
    "a large integer": ([2**40 + 1, 0.5, 0.25], torch.float64),
    "real zeros": ([3, 0.0, 4], torch.float64),
    "widths": (
        [torch.tensor(0.5).half(), torch.tensor(2), torch.tensor(0.1).double()],
        torch.float64,
    ),
    "many": ([torch.arange(2000), torch.ones(2000), torch.ones(2000).bool()], torch.float32),
    "many integers": ([torch.arange(2000) << 40] * 3, torch.int64),
}


@pytest.mark.parametrize("name", MIXED)
def test_a_sum_is_real_if_any_sites_part_is(tmp_path, peers, name):
    parts, dtype = MIXED[name]
    wanted = sum(torch.as_tensor(np.asarray(x)).to(dtype) for x in parts)
    for total, lines in in_both(tmp_path, peers, parts):
        total = torch.as_tensor(np.asarray(total))
        assert (total.dtype, lines) == (dtype, [])
        assert total.allclose(wanted, rtol=1e-12)


def test_peers_never_sum_the_integers_apart_from_the_reals(peers):
    def script(peer):
        readings, once = [], peer._sums.once
        peer._sums.once = lambda *args, **entry: (
            readings.append(once(*args, **entry)) or readings[-1]
        )
        return peer.all_reduce([7351, 0.5, 0.25][peer.index]), readings[0]

    total, survey = peers.run(script)[1]
    assert total == 7351.75
    with pytest.raises(lcc.RangeError):  # It is random in a field far beyond int64.
        survey.values()


def test_a_lone_zero_stands_for_any_shape_and_a_later_real_is_named(tmp_path):
    later = iter([0, 0.5])
    own = {"x": lambda _: sum([]), "one": lambda _: 1, "later": lambda _: next(later)}
    other = {"x": lambda _: torch.ones(3), "one": lambda _: torch.ones(3), "later": lambda _: 1}
    files = Files(tmp_path, sites := {"a": lcc.Site(sums=own), "b": lcc.Site(sums=other)})
    with files.running(sites) as federation:
        assert federation.sum("x").tolist() == [1, 1, 1]
        for name, words in {
            "one": "other sites have the shape",
            "later": "sum(values, 0.0)",
        }.items():
            with pytest.raises(lcc.RangeError, match="some site"):
                federation.sum(name)
            assert words in files.warnings[-1]


def test_a_limit_that_is_passed_names_the_tensor_and_the_limit(tmp_path, peers):
    parts = {"'cents'.*2\\^63": {"cents": 2**62}, "'mass'.*3.4e\\+38": {"mass": torch.tensor(2e38)}}
    sums = {words: lambda _, x=x: x for words, x in parts.items()}
    with study(tmp_path, {name: lcc.Site(sums=sums) for name in "ab"}) as federation:
        for words, part in parts.items():
            with pytest.raises(lcc.RangeError, match=words) as caught:
                federation.sum(words)
            outcomes = peers.outcomes(lambda peer, part=part: peer.all_reduce(part))
            all_raise(outcomes, lcc.RangeError, *part, "limit")
            assert "limit" in str(caught.value)
    (net := nn.Module()).deep = nn.Parameter(torch.ones([1] * 17))
    with pytest.raises(lcc.UnsupportedError, match=r"deep has shape.*16 axes"):
        lcc.Site(net)
