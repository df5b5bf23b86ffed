"""Losses and criteria at sites: the pooled result, or a word that names the cause."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import error
from tests.privacy.test_clipping import CLIP, noiseless  # noqa: F401 - a fixture
from tests.studies.running import Files, pooled, rows, said, sites_for, study, worst_error

DP = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=5, rows=100)


def squares(net, batch):
    return (net(batch[0])[:, 0] - batch[1]).square()


def cox(net, batch):
    risk = net(batch[0])[:, 0][batch[1].argsort(descending=True)]
    return (risk.logcumsumexp(0) - risk).sum(), len(risk)


def contrastive(net, batch):
    z = net(batch[0])
    return F.cross_entropy(z @ z.T, torch.arange(len(z)), reduction="sum"), len(z)


def penalised(net, batch):
    return squares(net, batch).sum() + net.weight.square().sum(), len(batch[1])


def noisy(net, batch):
    return squares(net, (batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]))


def micro_batches(net, batch, each=torch.sum, kept=torch.detach):
    total = 0
    for part in zip(batch[0].split(2), batch[1].split(2), strict=True):
        losses = squares(net, part).float()
        each(losses).backward()
        total = total + kept(losses.sum())
    return total, len(batch[1])


LOSSES = {
    "cox": (cox, "rows interact"),
    "contrastive": (contrastive, "rows interact"),
    "penalty": (penalised, "penalty counts once"),
    "mean": (lambda net, b: (squares(net, b).mean(), len(b[1])), "a mean in place of a sum"),
    "mean of one": (lambda net, b: (squares(net, b).mean(), 1), "a mean in place of a sum"),
    "random mean": (lambda net, b: (noisy(net, b).mean(), len(b[1])), "a mean in place of a sum"),
    "no count": (lambda net, b: (squares(net, b).sum(), 1), "weight that is no count"),
    "sum": (lambda net, b: (squares(net, b).sum(), len(b[1])), None),
    "random sum": (lambda net, b: (noisy(net, b).sum(), len(b[1])), None),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_that_is_no_sum_over_rows_is_named_unless_it_is_meant(tmp_path, name):
    (loss, words), net = LOSSES[name], nn.Linear(4, 2)
    data = torch.randn(40, 4), torch.rand(40)
    (line,) = said(tmp_path, lcc.Site(net, data, loss=loss)) or [""]
    assert words in line if words else not line
    assert not said(tmp_path / "meant", lcc.Site(net, data, loss=loss, within_site=True))


@pytest.mark.parametrize("name", ["cox", "contrastive", "mean", "sum"])
def test_under_privacy_made_up_rows_show_that_rows_interact(tmp_path, name):
    seen = []

    def loss(net, batch):
        seen.extend(batch[0].flatten().tolist() if len(batch[0]) > 1 else ())
        return LOSSES[name][0](net, batch)

    site = lcc.Site(nn.Linear(4, 2), (x := torch.randn(1, 4), torch.rand(1)), loss=loss)
    lines = said(tmp_path, site, dp=DP)
    assert ["for each row alone" in line for line in lines] == [True] * (
        name in ("cox", "contrastive")
    )
    assert seen
    assert not set(seen) & set(x.flatten().tolist())


def test_a_loss_that_calls_backward_on_means_is_named(tmp_path):
    def loss(net, batch):
        (losses := squares(net, batch)).mean().backward()
        return losses.sum().detach(), len(losses)

    (line,) = said(
        tmp_path, lcc.Site(nn.Linear(4, 1), (torch.randn(9, 4), torch.rand(9)), loss=loss)
    )
    assert "calls backward" in line


def with_a_last_part(net, batch):
    first = micro_batches(net, [x[:-1] for x in batch])[0]
    return first + squares(net, [x[-1:] for x in batch]).sum(), len(batch[1])


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32], ids=str)
@pytest.mark.parametrize(
    "loss", [micro_batches, partial(micro_batches, kept=torch.clone), with_a_last_part]
)
def test_a_loss_that_calls_backward_itself_gives_the_pooled_gradient(tmp_path, dtype, loss):
    net = nn.Linear(4, 1).to(dtype)
    data = {name: (x.to(dtype), y.float()) for name, (x, y) in rows([30, 7]).items()}
    (wanted,) = torch.autograd.grad(squares(net, pooled(data)).mean(), net.weight)
    with study(tmp_path, sites_for(net, data, loss=loss)) as federation:
        federation.loss(net).backward()
    assert error(net.weight.grad, wanted) < 10 * torch.finfo(dtype).eps


def test_under_privacy_such_a_loss_is_divided_by_its_weight_too(noiseless):  # noqa: F811
    net, data = nn.Linear(4, 1), (1e-3 * torch.randn(5, 4), torch.zeros(5))
    net.bias.data.zero_()
    own = noiseless(net, data, loss=lambda net, b: (micro_batches(net, b)[0], 3))
    assert error(own, noiseless(net, data, loss=lambda net, b: (squares(net, b).sum(), 3))) < 1e-2


def test_a_negative_weight_is_an_error_at_its_site_and_a_flag_elsewhere(tmp_path):
    net, data = nn.Linear(4, 1), rows([9, 7])

    def loss(net, batch):
        return squares(net, batch).sum(), len(batch[1]) * (-1 if len(batch[1]) == 7 else 1)

    files = Files(tmp_path, sites := sites_for(net, data, loss=loss))
    with files.running(sites) as federation, pytest.raises(lcc.RangeError) as caught:
        federation.loss(net)
    assert not any(word in str(caught.value) for word in ("basel", "-7", "negative"))
    assert [any("weight -7" in x for x in files.terminals[name]) for name in data] == [False, True]


class Focal(nn.Module):
    def forward(self, outputs, y):
        each = F.cross_entropy(outputs, y, reduction="none")
        return ((1 - (-each).exp()) ** 2 * each).mean()


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = nn.CrossEntropyLoss(torch.tensor([0.1, 1, 30]))

    def forward(self, outputs, y):
        return 0.5 * self.inner(outputs, y)


class Summed(nn.CrossEntropyLoss):
    """Its inherited `reduction` says "mean"."""

    def forward(self, outputs, y):
        return F.cross_entropy(outputs, y, reduction="none").sum()


def listed(y):
    return torch.stack([y, (y + 1) % 3, torch.full_like(y, -1)], 1)


def with_blanks(y):
    return F.one_hot(y, 3).float().masked_fill((y == 0)[:, None], torch.nan)


def masked_squares(outputs, y):
    return (outputs - y.nan_to_num()).square().mul(y == y).sum() / (y == y).sum()


CRITERIA = {
    "multi-label margin": (nn.MultiLabelMarginLoss(), listed),
    "multi-label soft margin": (nn.MultiLabelSoftMarginLoss(), lambda y: F.one_hot(y, 3).float()),
    "focal": (Focal(), torch.clone),
    "wrapped class weights": (Wrapped(), torch.clone),
    "a sum": (Summed(), torch.clone),
    "ignoring": (lambda outputs, y: F.cross_entropy(outputs, y, ignore_index=0), torch.clone),
    "masked by hand": (masked_squares, with_blanks),
    "a vector for a column": (lambda outputs, y: (outputs[:, 0] - y).square().mean(), torch.clone),
    "selected by hand": (lambda outputs, y: outputs[y > 0].square().mean(), torch.clone),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_any_criterion_that_takes_a_mean_or_a_sum_pools(tmp_path, name):
    (criterion, labels), net, data = CRITERIA[name], nn.Linear(4, 3), rows([31, 2, 8])
    data["basel"][1].zero_()
    data = {site: (x, labels(y)) for site, (x, y) in data.items()}
    files = Files(tmp_path, sites := sites_for(net, data, criterion))
    with files.running(sites) as federation:
        assert worst_error(federation, net, data, criterion) < 1e-5
    assert not files.warnings


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("squeezes", [False, True])
def test_labels_reach_a_criterion_in_the_shape_that_does_not_broadcast(tmp_path, column, squeezes):
    def criterion(outputs, y):
        return ((outputs[:, 0] if squeezes else outputs) - y).square().mean()

    net, data = nn.Linear(4, 1), rows([9, 4])
    given = {name: (x, y[:, None] if column else y) for name, (x, y) in data.items()}
    with study(tmp_path, sites_for(net, given, criterion)) as federation:
        assert error(federation.loss(net), squares(net, pooled(data)).mean()) < 1e-5


def test_a_sum_is_known_for_one_although_the_first_rows_add_nothing(tmp_path):
    def criterion(outputs, y):
        return outputs[y > 0].square().sum()

    net, data = nn.Linear(4, 3), rows([40, 9])
    data["zürich"][1][:24], data["basel"][1][:] = 0, 0
    with study(tmp_path, sites_for(net, data, criterion)) as federation:
        assert worst_error(federation, net, data, criterion) < 1e-5


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("largest", torch.ones(()))

    def forward(self, outputs, y):
        self.largest = self.largest.maximum(1 + y.max().detach())
        return (outputs - y).square().mean() / self.largest


def test_a_criterion_carries_nothing_from_one_row_to_another(tmp_path, noiseless):  # noqa: F811
    net, x, y = nn.Linear(4, 1), torch.randn(20, 4), torch.rand(20, 1)
    more = torch.cat([x[:1], x]), torch.cat([torch.full((1, 1), 1e6), y])
    one, other = (noiseless(net, data, criterion=Counting()) for data in ((x, y), more))
    assert (one - other).norm() <= CLIP * 1.001
    assert (
        "changes its buffer 'largest'"
        in said(tmp_path / "told", lcc.Site(net, more, criterion=Counting()))[0]
    )


@pytest.mark.parametrize("dp", [None, DP], ids=["plain", "private"])
def test_autocast_teachers_and_custom_sums_are_not_warned_of(tmp_path, dp):
    net, teacher, data = nn.Linear(4, 3), nn.Linear(4, 3), rows([60])["zürich"]

    def halved(net, batch):
        with torch.autocast("cpu", torch.bfloat16):
            return F.nll_loss(
                net(batch[0]).log_softmax(1), batch[1], reduction="none"
            ).bfloat16().sum(), len(batch[1])

    def distilled(net, batch):
        return (net(batch[0]) - teacher(batch[0]).detach()).square().sum(), len(batch[1])

    for name, own in enumerate([{"loss": halved}, {"loss": distilled}, {"criterion": Summed()}]):
        assert not said(tmp_path / str(name), lcc.Site(net, data, **own), dp=dp)


def test_a_penalty_is_found_although_the_weights_start_at_zero(tmp_path):
    (net := nn.Linear(4, 2)).weight.data.zero_()
    (line,) = said(tmp_path, lcc.Site(net, (torch.randn(9, 4), torch.rand(9)), loss=penalised))
    assert "penalty" in line


def test_a_criterion_that_is_no_mean_over_rows_is_named(tmp_path):
    def dice(outputs, y):
        return 1 - 2 * (outputs.sigmoid() * y).sum() / (outputs.sigmoid() + y).sum()

    data = torch.randn(40, 4), (torch.arange(40.0) > 29)[:, None]
    (line,) = said(tmp_path, lcc.Site(nn.Linear(4, 1), data, criterion=dice))
    assert "rows interact" in line


class Gaussian(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_variance = nn.Parameter(torch.zeros(()))

    def forward(self, outputs, y):
        return ((outputs - y).square() / self.log_variance.exp() + self.log_variance).mean()


def test_a_criterions_parameter_trains_as_a_layer_of_the_model_and_is_refused_otherwise(tmp_path):
    net, criterion = nn.Linear(4, 1), Gaussian()
    data = {name: (x, y[:, None].float()) for name, (x, y) in rows([9, 4]).items()}
    with pytest.raises(ValueError, match="'log_variance' would not train"):
        sites_for(net, data, criterion)
    with pytest.warns(UserWarning, match="'log_variance' would not train"):
        sites_for(net, data, copy.deepcopy(criterion).eval())
    site = lcc.Site(
        net, data["basel"], loss=lambda net, b: (criterion(net(b[0]), b[1]) * len(b[1]), len(b[1]))
    )
    assert "parameter of shape () that is not in the model" in said(tmp_path / "outside", site)[0]
    net.criterion, (x, y) = criterion, pooled(data)
    with study(tmp_path, sites_for(net, data, criterion)) as federation:
        criterion.log_variance.data += 1
        federation.loss(net).backward()
    (wanted,) = torch.autograd.grad(criterion(net(x), y), criterion.log_variance)
    assert error(criterion.log_variance.grad, wanted) < 1e-5


@pytest.mark.parametrize("dp", [None, DP], ids=["plain", "private"])
def test_a_blank_cell_is_named_by_its_column_unless_the_model_takes_it(tmp_path, dp):
    x, y = pd.DataFrame(np.ones((400, 2)), columns=["age", "pulse"]), pd.Series(np.ones(400))
    x.loc[[333, 399], "pulse"] = np.nan

    def lines(folder, *layers):
        site = lcc.Site(nn.Sequential(*layers, nn.Linear(2, 1)), (x, y), criterion=nn.MSELoss())
        return said(tmp_path / folder, site, dp=dp)

    assert "not finite: 2 in column 'pulse' of its inputs. Fill" in lines("bare")[0]
    assert not lines("standardized", lcc.nn.Standardize(2))


def test_blank_labels_and_items_are_named_too(tmp_path):
    x, y = torch.ones(300, 4), pd.Series([*[1.0] * 299, None], name="days")
    site = lcc.Site(nn.Linear(4, 1), (x, y), loss=LOSSES["sum"][0])
    assert "not finite: 1 in column 'days' of its labels" in said(tmp_path, site)[0]
    x[280, 2] = torch.inf
    site = lcc.Site(nn.Linear(4, 1), [(row, 1.0) for row in x], criterion=nn.MSELoss())
    assert "1 in column 2" in said(tmp_path / "items", site)[0]
    site = lcc.Site(
        nn.Linear(4, 1), [{"x": row} for row in x], loss=lambda net, b: (net(b["x"]).sum(), 1)
    )
    assert "1 in column 2 of its batch['x']" in said(tmp_path / "dicts", site)[0]


@pytest.mark.parametrize("kind", ["float64", "int64"])
def test_timestamps_keep_their_precision_up_to_standardize_and_are_warned_of_without(
    tmp_path, kind
):
    x = pd.DataFrame({"time": 1.7e9 + np.arange(60), "load": np.arange(60) % 7}).astype(kind)
    z, criterion = torch.tensor(((x - x.mean()) / x.std(ddof=0)).to_numpy()), nn.MSELoss()
    net, y = nn.Sequential(lcc.nn.Standardize(2), nn.Linear(2, 1)), z[:, :1].float()
    data = {"a": (x[:20], y[:20]), "b": (x[20:].to_numpy(), y[20:])}
    with study(tmp_path, sites_for(net, data, criterion)) as federation:
        net[0].fit(federation.moments())
        assert error(federation.loss(net), criterion(net[1](z.float()), y)) < 1e-5
    assert not said(tmp_path / "with", lcc.Site(net, (x, y), criterion=criterion))
    lines = said(tmp_path / "without", lcc.Site(net[1], (x, y), criterion=criterion))
    assert "column 'time' of its inputs that vary too little for torch.float32" in lines[0]
    serials = pd.DataFrame({"serial": 10**18 + np.arange(60)})
    assert (
        "float64 blurs its column 'serial'"
        in said(tmp_path / "huge", lcc.Site(data=(serials, y)))[0]
    )
