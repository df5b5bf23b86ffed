import math

import numpy as np
import pandas as pd
import pytest
import torch

import torch_lcc as lcc
from tests.peer.running import NAMES, Peers, all_raise


def test_every_site_gets_the_sum_as_the_kind_of_thing_that_it_gave(study):
    def script(peer):
        n = peer.index + 1
        given = {
            "z": torch.full((2, 3), n / 4, requires_grad=True),
            "count": n,
            "mean": n / 3,
            "array": np.arange(3, dtype=np.float32) * n,
            "list": [0.1 * n, torch.ones((), requires_grad=True)],
            "flags": torch.tensor([True, n == 1]),
            "half": torch.tensor(60000, dtype=torch.float16),
            "numpy": np.int32(n),
            "empty": torch.zeros(0),
        }
        return peer.all_reduce(given), peer.all_reduce(2.5), (peer.name, peer.index, peer.sites)

    for index, (total, bare, who) in enumerate(study.run(script)):
        assert who == (NAMES[index], index, NAMES[:3])
        assert (type(bare), bare) == (float, 7.5)
        assert list(total)[:3] == ["z", "count", "mean"]
        assert total["z"].equal(torch.full((2, 3), 1.5))
        assert [(type(total[key]), total[key]) for key in ("count", "numpy")] == [(int, 6)] * 2
        assert total["mean"] == pytest.approx(2, rel=1e-13)
        assert (total["array"].dtype, total["array"].tolist()) == (np.float32, [0, 6, 12])
        assert total["list"] == pytest.approx([0.6, 3], rel=1e-13)
        assert (total["flags"].tolist(), total["half"].item()) == ([3, 1], 180000)
        assert total["empty"].shape == (0,)


@pytest.mark.parametrize("sites", [2, 5])
def test_integers_are_exact_and_reals_of_any_size_close(tmp_path, sites):
    integers = torch.randint(-(2**60), 2**60, (sites, 7))
    reals = [torch.randn(sites, 9, dtype=torch.float64) * 10.0**k for k in (-200, 9, -9, 200, 0)]

    def script(peer):
        return [peer.all_reduce(x[peer.index]) for x in (integers, *reals)]

    with Peers(tmp_path, sites, privacy=sites // 2) as study:
        first, *others = study.run(script)
    assert first[0].tolist() == [sum(column) for column in integers.T.tolist()]
    for total, x in zip(first[1:], reals, strict=True):
        assert (total - x.sum(0)).abs().max() < 1e-12 * x.abs().max()
    assert all(a.equal(b) for other in others for a, b in zip(first, other, strict=True))


def test_floats_with_few_bits_add_up_exactly(study):
    x = torch.randint(-99, 99, (3, 500)).double() / 8
    for total in study.run(lambda peer: peer.all_reduce(x[peer.index])):
        assert total.equal(x.sum(0))


def test_a_sum_that_fails_raises_at_every_site_and_the_next_works(study):
    def script(peer):
        with pytest.raises(lcc.RangeError, match="NaN or infinity") as caught:
            peer.all_reduce({"loss": math.nan if peer.index == 1 else 1.0})
        with pytest.raises(lcc.RangeError, match="int64"):
            peer.all_reduce(2**62)
        with pytest.raises(lcc.RangeError, match="float64"):
            peer.all_reduce(torch.tensor(3e38))
        for bad in ("text", {}, {1: 2}, {"a": {"b": 1}}, None, pd.Series([1]), 1j):
            with pytest.raises(TypeError):
                peer.all_reduce(bad)
        return "'loss'" in str(caught.value), peer.all_reduce(1)

    assert study.run(script) == [(False, 3), (True, 3), (False, 3)]


def test_a_closed_peer_and_one_without_a_site_say_so(study):
    def script(peer):
        with pytest.raises(ValueError, match="give the peer site="):
            peer.moments()
        assert (peer.epsilon, peer.steps_left) == (math.inf, None)
        peer.all_reduce(1)
        peer.close()
        assert (peer.last_step.sites, peer.last_step.used) == (set(NAMES[:3]), {1, 2, 3})
        peer.all_reduce(1)

    all_raise(study.outcomes(script), lcc.ClusterError, "closed")
