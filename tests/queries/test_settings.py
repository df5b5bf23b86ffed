"""Settings that differ between parties are warned of, and no party sees another's."""

import dataclasses
import os
import warnings
from functools import partial

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.peer.running import Peers, training
from tests.studies.rogue import about, rogue
from tests.studies.running import Files, rows, sites_for, study
from torch_lcc.local import settings
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.equality import SETTINGS, Masked
from torch_lcc.site.session import SiteSession

CE = nn.CrossEntropyLoss()
DP = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=5, rows=100)


@dataclasses.dataclass
class Options:
    scale: float
    data_dir: str = ""


class Tempered(nn.Linear):
    def __init__(self, temperature, unread=0):
        super().__init__(4, 3)
        self.temperature, self.unread, self.calls = temperature, unread, unread
        self.seen = [unread]

    def forward(self, x):
        self.calls += 1
        self.seen.append(len(x) + self.calls)
        return super().forward(x) / self.divisor()

    def divisor(self):
        own = self.temperature
        return own(torch.ones(())) if callable(own) else getattr(own, "scale", own)


class Power(nn.Module):
    def __init__(self, gamma):
        super().__init__()
        self.gamma = gamma

    def forward(self, outputs, y):
        return F.cross_entropy(outputs, y, reduction="none").pow(self.gamma).mean()


class Holding(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.inner = nn.CrossEntropyLoss(**options)

    def forward(self, outputs, y):
        return self.inner(outputs, y)


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        call()
    return [str(x.message) for x in found]


def two_steps(folder, sites, net, **terms):
    with study(folder, sites, **terms) as federation:
        return caught(lambda: [federation.loss(net) for _ in range(2)])


ATTRIBUTES = {
    "numbers": (1.0, 0.1),
    "tensors": (torch.ones(3), torch.tensor([1, 1, 2.0])),
    "functions": (torch.exp, torch.tanh),
    "lambdas": (lambda x: 2 * x, lambda x: 3 * x),
    "options": (Options(1), Options(2)),
}


@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_a_plain_attribute_that_differs_is_named_in_every_kind_of_study(tmp_path, kind):
    (usual, odd), data = ATTRIBUTES[kind], rows([5, 5, 5])
    nets = [Tempered(x) for x in (usual, usual, odd)]
    for net in nets:
        net.load_state_dict(nets[0].state_dict())
    sites = {
        k: lcc.Site(net, x, criterion=CE) for net, (k, x) in zip(nets, data.items(), strict=True)
    }
    lines = two_steps(tmp_path, sites, nets[0])
    with Peers(tmp_path / "peers") as peers:
        lines += caught(lambda: peers.run(lambda peer: training(nets[peer.index], data)(peer)))
        lines += caught(lambda: peers.run(lambda p: p.loss(nets[p.index]), site=[*sites.values()]))
    assert len(lines) == 7
    assert all("basel and bern differ in the model's" in x and "temperature" in x for x in lines)


def test_what_means_the_same_or_is_not_read_is_no_difference(tmp_path):
    data = rows([5, 5, 5])
    for folder, values in enumerate([(2, 2.0, torch.tensor(2)), [Options(2, x) for x in "abc"]]):
        nets = [Tempered(x, unread) for unread, x in enumerate(values)]
        sites = {
            k: lcc.Site(n, x, criterion=CE) for n, (k, x) in zip(nets, data.items(), strict=True)
        }
        assert two_steps(tmp_path / str(folder), sites, nets[0]) == []


def test_the_coordinators_own_attribute_is_compared_also_when_it_changes(tmp_path):
    net, sites = Tempered(1), sites_for(Tempered(1), rows([5, 5]))
    (line,) = two_steps(tmp_path / "other", sites, Tempered(3))
    assert "net differs from site zürich in the model's temperature" in line
    with study(tmp_path, sites) as federation:
        assert caught(lambda: federation.loss(net)) == []
        net.temperature = 0.5
        with pytest.warns(UserWarning, match="temperature has changed in net.*make it a buffer"):
            federation.loss(net)


WEIGHTS = torch.tensor([1.0, 2, 3])
CRITERIA = {
    "weight": (nn.CrossEntropyLoss(WEIGHTS), partial(F.cross_entropy, weight=WEIGHTS.flip(0))),
    "'weight'": (CE, nn.CrossEntropyLoss(WEIGHTS)),
    "ignore_index": (nn.CrossEntropyLoss(ignore_index=0), nn.CrossEntropyLoss(ignore_index=1)),
    "gamma": (Power(1), Power(3)),
    "inner.label_smoothing": (Holding(), Holding(label_smoothing=0.1)),
    "inner.weight": (Holding(), Holding(weight=WEIGHTS)),
    "'kind'": (CE, Power(1)),
    None: (nn.CrossEntropyLoss(WEIGHTS), partial(F.cross_entropy, weight=WEIGHTS)),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_a_criterions_setting_that_differs_is_named(tmp_path, name):
    net, pairs = nn.Linear(4, 3), zip(rows([5, 5]).items(), CRITERIA[name], strict=True)
    sites = {site: lcc.Site(net, data, criterion=own) for (site, data), own in pairs}
    assert [name in line for line in two_steps(tmp_path, sites, net)] == [True] * bool(name)


def test_lone_labels_of_different_names_are_warned_of_without_showing_them(tmp_path):
    net, criterion = nn.Linear(4, 1), nn.BCEWithLogitsLoss()
    labels = [pd.DataFrame({"relapsed": [0, 1]}), pd.Series([0, 1], name="cured")]
    sites = sites_for(
        net, {f"s{i}": (torch.ones(2, 4), y) for i, y in enumerate(labels)}, criterion
    )
    files = Files(tmp_path, sites, recording=True)
    with files.running(sites) as federation:
        (line,) = caught(lambda: federation.loss(net))
        assert "relapsed" not in str(federation._study.dropouts.sites[0].profile)
    assert "differ in the name of the labels" in line
    assert next(x["name"] for x in files.audit("s0") if x.get("request") == "loss") == SETTINGS


def test_under_privacy_only_what_cannot_come_from_the_rows_is_compared(tmp_path):
    def profile(folder, secret):
        criterion = nn.CrossEntropyLoss(WEIGHTS * secret, ignore_index=-secret)
        site = lcc.Site(
            Tempered(secret),
            (torch.ones(2, 4), pd.Series([0, 1], name=f"n{secret}")),
            criterion=criterion,
        )
        folder.mkdir()
        local = Files(folder, ["a", "b"], dp=DP).local("a", site)
        return SiteSession(local, Ledger()).profile.encode()

    assert profile(tmp_path / "one", 2) == profile(tmp_path / "other", 3)
    net, data = nn.Linear(4, 1), (torch.ones(2, 4), torch.ones(2))
    sites = {
        f"s{x}": lcc.Site(net, data, criterion=nn.PoissonNLLLoss(full=x)) for x in (False, True)
    }
    (line,) = two_steps(tmp_path, sites, net, dp=DP)
    assert "criteria differ in 'full'" in line


def test_masked_values_match_just_if_they_are_equal_and_show_nothing():
    one, same, other = (Masked(value, os.urandom(32)) for value in "aab")
    assert one.tag(same.shown) == same.tag(one.shown)
    assert one.tag(other.shown) != other.tag(one.shown)
    assert one.shown != same.shown


@pytest.mark.parametrize(
    "details",
    [
        [],
        [["model's temperature"], {"zürich": ["00"], "basel": ["ff" * 32]}, []],
        [["model's temperature"], {"zürich": [], "basel": []}, []],
        [["model's secret"], {}, []],
        [["model's temperature"] * 2, {}, []],
        [1, 2, 3],
    ],
)
def test_a_site_refuses_a_malformed_comparison(tmp_path, details):
    net = Tempered(1)
    with rogue(tmp_path, net, sites_for(net, rows([5, 7]))) as hq:
        request = about(hq.honest(), name=SETTINGS, details=tuple(details))
        assert isinstance(hq.ask(0, request, sized=False), str)


def test_a_pretrained_architecture_has_settings_but_not_where_it_was_loaded_from():
    from transformers import BertConfig, BertModel

    def of(**options):
        sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
        return settings.of_model(
            BertModel(BertConfig(vocab_size=9, num_hidden_layers=1, **sizes, **options))
        )

    same = of(name_or_path="/other", architectures=["BertModel"], dtype="float32")
    assert of(name_or_path="/one") == same != of(is_decoder=True)
