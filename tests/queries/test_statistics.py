"""`sum`, `moments`, `Standardize`, and sampling."""

import copy
import random
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import error
from tests.studies.running import rows, sites_for, study


def constant(value):
    return lambda _: value


def test_integers_are_exact_and_reals_accurate(tmp_path):
    big = 2**62 - 1
    results = [
        {
            "n": torch.tensor([big, -big, 1]),
            "x": torch.tensor(1e-300, dtype=torch.float64),
            "p": 0.1,
        },
        {"p": 0.2, "x": torch.tensor(3e-300, dtype=torch.float64), "n": np.array([big, -3, 0])},
    ]
    sums = [
        {
            "dict": constant(result),
            "flags": constant(torch.tensor([True, False])),
            "half": constant(torch.tensor(60000).half()),
            "none": lambda net: int(net is None),
            "huge": constant(2**62),
            "large": constant(torch.tensor(3e38)),
        }
        for result in results
    ]
    sites = {name: lcc.Site(sums=own) for name, own in zip("ab", sums, strict=True)}
    with study(tmp_path, sites) as federation:
        total = federation.sum("dict")
        assert total["n"].tolist() == [2 * big, -big - 3, 1]
        assert (total["x"].item(), total["p"].item()) == pytest.approx(
            (4e-300, 0.3), rel=1e-14, abs=0
        )
        assert federation.sum("flags").tolist() == [2, 0]
        assert (federation.sum("half"), federation.sum("none")) == (120_000, 2)
        for name, words in (("huge", "int64"), ("large", "float64")):
            with pytest.raises(lcc.RangeError, match=words):
                federation.sum(name)
        with pytest.raises(
            lcc.ClusterError, match="site a offers no sum named 'other'; it offers 'dict'"
        ):
            federation.sum("other")
        with pytest.raises(lcc.ClusterError, match="site a has no model"):
            federation.loss(nn.Linear(2, 2))


def test_federated_averaging_leaves_the_next_step_its_weights(tmp_path):
    net, data = nn.Linear(4, 3), rows([20, 9])

    def averaging(x, y):
        def local_steps(net):
            optimizer = torch.optim.SGD(net.parameters(), 0.5)
            for _ in range(3):
                optimizer.zero_grad()
                nn.functional.cross_entropy(net(x), y).backward()
                optimizer.step()
            return net.state_dict()

        return local_steps

    sites = {
        name: lcc.Site(
            net, pair, criterion=nn.CrossEntropyLoss(), sums={"weights": averaging(*pair)}
        )
        for name, pair in data.items()
    }
    expected = sum(averaging(*pair)(copy.deepcopy(net))["weight"] for pair in data.values())
    with study(tmp_path, sites) as federation:
        before = federation.loss(net)
        assert error(federation.sum("weights", net)["weight"], expected) < 1e-6
        assert error(federation.loss(net), before) < 1e-7


def test_moments_of_awkward_columns_and_the_layer_that_keeps_them(tmp_path):
    x = np.random.default_rng(0).normal(size=(90, 6)) * [1, 1e-9, 1e9, 1, 0, 1] + [
        0,
        0,
        0,
        1.7e9,
        0.1,
        0,
    ]
    x[::4, 0], x[:30, 1], x[:, 5] = np.nan, np.nan, np.nan
    data = {"a": (x[:30], x[:30, 2]), "b": (x[30:89], x[30:89, 2]), "c": (x[89:], x[89:, 2])}
    with study(tmp_path, {name: lcc.Site(data=pair) for name, pair in data.items()}) as federation:
        moments = federation.moments()
    assert moments.count.tolist() == (~np.isnan(x)).sum(0).tolist()
    assert moments.mean[:5].tolist() == pytest.approx(np.nanmean(x[:, :5], 0), rel=1e-12, abs=0)
    assert moments.std[:4].tolist() == pytest.approx(np.nanstd(x[:, :4], 0), rel=1e-9, abs=0)
    assert (moments.std[4], moments.mean[5].isnan()) == (0, True)
    layer = lcc.nn.Standardize(6).double().fit(moments)
    z = layer(torch.tensor(x))
    assert z.mean(0).abs().max() < 1e-6
    assert z.std(0, correction=0)[2:].tolist() == pytest.approx([1, 1, 0, 0], abs=1e-9)
    assert (z[0, 0], layer.state_dict().keys()) == (0, {"mean", "std"})
    with pytest.raises(ValueError, match="has 5 features"):
        lcc.nn.Standardize(5).fit(moments)
    with pytest.raises(ValueError, match="takes 6 columns"):
        layer(torch.ones(2, 1))


@pytest.mark.filterwarnings("ignore:site a lacks site b.s columns .id.")
@pytest.mark.parametrize("columns", [None, ["größe", "b", "c"]])
def test_dataframes_are_matched_by_name(columns):
    net = nn.Sequential(lcc.nn.Standardize(3), nn.Linear(3, 1))
    values = {
        "größe": [1.5, None, 3, 4],
        "b": pd.array([1, 2, None, 9], "Int64"),
        "c": [True] * 3 + [False],
    }
    frame, y = pd.DataFrame(values), pd.Series([0, 1, 1, 0])
    # The second has another order, another way to store an accent, and a column more.
    other = frame[2:][["c", "größe", "b"]].rename(columns={"größe": "gro\u0308ße"}).assign(id="x")
    sites = sites_for(
        net, {"a": (frame[:2], y[:2]), "b": (other, y[2:].to_frame())}, nn.BCEWithLogitsLoss()
    )
    with lcc.Federation.local(sites, workers=2, columns=columns) as federation:
        net[0].fit(federation.moments())
        loss = federation.loss(net)
    x = torch.tensor(frame.to_numpy("float32", na_value=np.nan))
    assert net[0].mean.tolist() == pytest.approx([8.5 / 3, 4, 0.75])
    assert error(loss, nn.BCEWithLogitsLoss()(net(x)[:, 0], torch.tensor([0.0, 1, 1, 0]))) < 1e-6


def test_each_row_is_equally_likely_whatever_seeds_are_set(tmp_path):
    """Row i adds to the gradient's entry i. One is so large that its steps are retried."""
    net, x = nn.Linear(10, 1, bias=False), torch.eye(10)
    x[0, 0] = 2**40

    def loss(net, batch):
        return net(batch[0]).sum(), 1 / 2  # Each of two sites, so that nothing is averaged.

    sites = sites_for(net, {"a": (x[:5], x[:5]), "b": (x[5:], x[5:])}, loss=loss)
    counts, samples = torch.zeros(10), Counter()
    with study(tmp_path, sites, rate=0.3) as federation:
        for _ in range(300):
            torch.manual_seed(0)
            random.seed(0)
            np.random.seed(0)
            (gradient,) = torch.autograd.grad(federation.loss(net), net.weight)
            counts[0] += gradient[0, 0] > 2**39
            if gradient[0, 0] < 2**39:
                counts[5:] += gradient[0, 5:].round() / 0.7
                samples[tuple(gradient[0].round().tolist())] += 1
    # Over five standard deviations each. With new samples for a retry, row 0 would get 35.
    assert abs(counts[0] - 90) < 42
    assert (counts[5:] - 90).abs().max() < 57
    assert len(samples) > 50
    assert {sum(sample[5:]) for sample in samples} == {1, 2}


def test_a_step_in_which_nobody_sampled_a_row_moves_nothing(tmp_path):
    net = nn.Linear(4, 3)
    with study(tmp_path, sites_for(net, rows([1, 1])), rate=1e-12) as federation:
        (loss := federation.loss(net)).backward()
    assert (loss.isnan(), net.weight.grad) == (True, None)
