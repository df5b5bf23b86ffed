"""Wrong units or a wrongly scaled loss at one site are warned of, and ordinary differences not."""

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.studies.running import Files, sites_for


def warned(folder, net, sites, words, steps=1, fit=False, **terms):
    """The sites whose terminals have these words after some training."""
    files, optimizer = Files(folder, sites, **terms), torch.optim.Adam(net.parameters(), 0.05)
    with files.running(sites) as federation:
        if fit:
            net[0].fit(federation.moments())
        for _ in range(steps):
            optimizer.zero_grad()
            federation.loss(net).backward()
            optimizer.step()
    return [name for name in sites for line in files.terminals[name] if words in line]


@pytest.mark.parametrize("size", [1e-9, 1, 3, 7, 1e9])
@pytest.mark.parametrize(("inputs", "labels", "factor"), [(1e3, 1, 1), (1, 1e3, 1), (1, 1, 1e6)])
def test_the_other_sites_see_a_blunder_in_the_scales(tmp_path, size, inputs, labels, factor):
    def site(rows, inputs=1, labels=1, factor=1):
        def loss(net, batch):
            return size * factor * F.mse_loss(net(batch[0]), batch[1], reduction="sum"), rows

        x = torch.randn(rows, 8)
        return lcc.Site(net, (x * inputs, x[:, :1] * labels), loss=loss)

    net = nn.Linear(8, 1)
    sites = {"a": site(70), "b": site(130), "odd": site(100, inputs, labels, factor)}
    assert warned(tmp_path, net, sites, "alone steers the model", steps=2) == ["a", "b"]


@pytest.mark.parametrize("fit", [False, True])
def test_a_column_in_other_units_is_named(tmp_path, fit):
    """Fitted figures hide the odd site's values from it, and flatten the others'."""
    net = nn.Sequential(lcc.nn.Standardize(2), nn.Linear(2, 2))
    data = {
        name: (pd.DataFrame({"age": x[0], "height": x[1] * unit}), torch.zeros(50).long())
        for name, unit in {"a": 1, "b": 1, "odd": 1000}.items()
        for x in [1.5 + torch.rand(2, 50).numpy() / 2]
    }
    found = warned(tmp_path, net, sites_for(net, data), "column 'height'", steps=2, fit=fit)
    assert found == (["a", "b"] if fit else ["odd"])


@pytest.mark.parametrize("rate", [1.0, 0.02])
@pytest.mark.parametrize("sizes", [(1, 20, 3000), (17, 17, 4000), (500, 500, 500)])
def test_sites_of_unlike_sizes_and_classes_hear_nothing(tmp_path, sizes, rate):
    net = nn.Sequential(lcc.nn.Standardize(4), nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 3))
    data = {
        str(label): (100 + 20 * label + 10 * torch.randn(size, 4), torch.full((size,), label))
        for label, size in enumerate(sizes)
    }
    assert warned(tmp_path, net, sites_for(net, data), "Compare", 40, True, rate=rate) == []
