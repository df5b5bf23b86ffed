"""What real studies get wrong. Each error names the site and the cause, and no value from a row."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_lcc as lcc
from tests.studies.running import Files, rows, sites_for, study
from tests.timing import hurried

SECRET = 7351
CE = nn.CrossEntropyLoss()


def net(activation=nn.ReLU, hidden=5, stride=1):
    pool = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.AvgPool1d(1, stride), nn.Flatten())
    return nn.Sequential(pool, nn.Linear(4, hidden), activation(), nn.Linear(hidden, 3))


def frame(x, columns="abcd"):
    return pd.DataFrame(x.numpy(), columns=list(columns))


def late(y, value):
    """Far beyond the rows that a trial batch takes."""
    return torch.cat([y[:-1].double(), torch.tensor([value])])


def capturing(x, y, in_model):
    outer = net().requires_grad_(in_model)
    if not in_model:
        return lcc.Site(outer, (x, y), loss=lambda _, batch: (outer(batch[0]).sum(), 1))
    outer[2].forward = lambda hidden: hidden + outer[1].bias
    return lcc.Site(outer, (x, y), criterion=CE)


MISTAKES = {
    "outer": (lambda x, y: capturing(x, y, False), "reaches the model that Site was given"),
    "lambda": (lambda x, y: capturing(x, y, True), "reaches the model that Site was given"),
    "width": (
        lambda x, y: lcc.Site(net(hidden=6), (x, y), criterion=CE),
        "architecture.*'1.weight'",
    ),
    "activation": (
        lambda x, y: lcc.Site(net(nn.Tanh), (x, y), criterion=CE),
        "architecture.*Tanh.*ReLU",
    ),
    "setting": (lambda x, y: lcc.Site(net(stride=2)), "architecture.*stride=2"),
    "dtype": (lambda x, y: lcc.Site(net().double()), "architecture.*float64"),
    "column": (
        lambda x, y: lcc.Site(net(), (frame(x, "abxd"), y), criterion=CE),
        "lacks the column 'c'",
    ),
    "twice": (
        lambda x, y: lcc.Site(net(), (frame(x[:, [0, 1, 2, 3, 3]], "abcdd"), y), criterion=CE),
        "more than one column 'd'",
    ),
    "array": (lambda x, y: lcc.Site(net(), (x[:, :3], y), criterion=CE), "names 4 columns"),
    "text": (
        lambda x, y: lcc.Site(net(), (frame(x).assign(b=f"x{SECRET}"), y), criterion=CE),
        "column 'b' is a number",
    ),
    "words": (
        lambda x, y: lcc.Site(net(), (x, np.array([f"x{SECRET}"] * len(x))), criterion=CE),
        "labels is a number",
    ),
    "class": (
        lambda x, y: lcc.Site(net(), (x, late(y, SECRET)), criterion=CE),
        "labels are out of range.*0 to 2",
    ),
    "first": (
        lambda x, y: lcc.Site(net(), (x, y + SECRET), criterion=CE),
        "labels are out of range",
    ),
    "items": (
        lambda x, y: lcc.Site(net(), list(zip(x, late(y, -1), strict=True)), criterion=CE),
        "out of range",
    ),
    "missing": (
        lambda x, y: lcc.Site(net(), (x, late(y, np.nan)), criterion=CE),
        "labels are missing",
    ),
    "binary": (
        lambda x, y: lcc.Site(net(), (x, x[:, :3] + SECRET), criterion=nn.BCEWithLogitsLoss()),
        "between 0 and 1",
    ),
    "broadcast": (
        lambda x, y: lcc.Site(net(), (x, y), criterion=nn.MSELoss()),
        r"labels have shape \(\)",
    ),
    "criterion": (
        lambda x, y: lcc.Site(net(), (x, y), criterion=lambda outputs, _: outputs),
        "must return one number.*give loss=",
    ),
    "objective": (
        lambda x, y: lcc.Site(net(), (x, y), criterion=nn.NLLLoss()),
        "another criterion: 'nll'.*'crossentropy'",
    ),
    "smoothing": (
        lambda x, y: lcc.Site(net(), (x, y), criterion=nn.CrossEntropyLoss(label_smoothing=0.1)),
        "another criterion.*label_smoothing=0.1",
    ),
    "loss": (
        lambda x, y: lcc.Site(net(), (x, y), loss=lambda net, b: net(b[0]).sum()),
        "two numbers",
    ),
    "raises": (
        lambda x, y: lcc.Site(net(), (x, y), loss=lambda *_: {}[SECRET]),
        "KeyError; its own terminal",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_caught_when_the_site_joins(tmp_path, name):
    make, words = MISTAKES[name]
    data = rows([9, 600, 9])
    sites = {**sites_for(net(), data), "basel": make(*data["basel"])}
    with pytest.raises(lcc.ClusterError, match=f"^site basel .*{words}") as caught:
        study(tmp_path, sites, columns=tuple("abcd")).__enter__()
    assert str(SECRET) not in str(caught.value)
    assert "600" not in str(caught.value)


def test_a_local_federation_raises_the_same():
    sites = sites_for(
        nn.Linear(4, 3), {"a": rows([5])["zürich"], "b": (torch.ones(5, 3), torch.ones(5))}
    )
    with pytest.raises(ValueError, match=r"site b .* 3 columns and its first layer 4"):
        lcc.Federation.local(sites, workers=2)


def test_what_only_a_call_can_show_names_the_site_too(tmp_path):
    data = rows([9, 9, 9])
    sums = {"shape": lambda _: torch.ones(2), "broken": lambda _: torch.ones(2)}
    odd = {"shape": lambda _: torch.ones(3), "broken": lambda _: {}[SECRET]}
    sites = sites_for(net(), data, sums=sums)
    sites["bern"] = lcc.Site(
        net(), data["bern"], criterion=nn.CrossEntropyLoss(reduction="sum"), sums=odd
    )
    with study(tmp_path, sites) as federation:
        for call, words in [
            (
                lambda: federation.loss(net(hidden=6)),
                "site zürich has another architecture.*the coordinator has",
            ),
            (lambda: federation.loss(net()), "site bern has another reduction: 'sum'"),
            (lambda: federation.sum("shape"), r"site bern has another result.*\(3,\)"),
            (lambda: federation.sum("broken"), "site bern has no result.*own terminal"),
        ]:
            with pytest.raises(lcc.ClusterError, match=words):
                call()


@pytest.mark.parametrize("part", ["inputs", "labels", "label"])
def test_a_first_row_that_was_read_as_the_header_stays_at_the_site(tmp_path, part):
    table = pd.read_csv(io.StringIO(f"{SECRET},?,-.5,{SECRET},{SECRET}\n1,2,3,4,1\n"))
    x, y = table.iloc[:, :4], table.iloc[:, 2:]
    data = {"inputs": (x, y.values), "labels": (x.values, y), "label": (x.values, y.iloc[:, 2:])}
    sites = sites_for(net(), dict.fromkeys("ab", data[part]), loss=lambda n, b: (n(b[0]).sum(), 1))
    if part == "label":
        with study(tmp_path, sites) as federation:
            assert str(SECRET) not in str(federation._study.dropouts.sites[0].profile)
        return
    with pytest.raises(lcc.ClusterError, match=f"its {part} have numbers for names") as caught:
        study(tmp_path, sites).__enter__()
    assert str(SECRET) not in str(caught.value)


def test_a_sum_that_is_keyed_by_the_rows_is_refused(tmp_path):
    def site(labels):
        counts = pd.Series(labels).value_counts()
        return lcc.Site(sums={"series": lambda _: counts, "dict": lambda _: counts.to_dict()})

    with study(tmp_path, {"a": site([f"x{SECRET}", "b"]), "b": site(["b", "c"])}) as federation:
        for name, words in (("series", "site a has no result"), ("dict", "site b .*keys differ")):
            with pytest.raises(lcc.ClusterError, match=words) as caught:
                federation.sum(name)
            assert str(SECRET) not in str(caught.value)


def test_a_site_is_warned_if_its_samples_are_too_small_for_batchnorm(tmp_path):
    sites = sites_for(nn.BatchNorm1d(4), rows([15, 40]))
    files = Files(tmp_path, sites, rate=0.1)
    with files.running(sites):
        warned = [any("single rows" in line for line in files.terminals[name]) for name in sites]
    assert warned == [True, False]


def test_columns_in_another_order_need_the_agreement_to_name_them(tmp_path):
    x, y = rows([5])["zürich"]
    sites = sites_for(net(), {"a": (frame(x), y), "b": (frame(x, "abdc"), y)})
    with pytest.raises(lcc.ClusterError, match=r"site b has another list of columns.*agreement"):
        study(tmp_path, sites).__enter__()


def test_parties_whose_agreements_differ_refuse_each_other(tmp_path):
    sites = sites_for(net(), rows([5, 5]))
    with Files(tmp_path, sites, rate=0.5) as files:
        site = files.start_site("basel", sites["basel"], rate=1.0)
        with pytest.raises(
            lcc.ClusterError, match=r"site basel cannot take part: the agreements differ"
        ):
            files.federation()
        with pytest.raises(lcc.ClusterError, match=r"site basel stopped.*the agreements differ"):
            site.result(30)
        worker = files.start_worker("w1", rate=0.4)
        with (
            hurried(worker.done),
            pytest.raises(
                lcc.ClusterError, match=r"worker 1 is dead \(refused: the agreements differ"
            ),
        ):
            files.federation()
        assert worker.result(30) != 0
        assert "the agreements differ" in files.terminals["w1"][-1]


def test_a_site_with_bad_data_says_so_although_nobody_listens(tmp_path):
    files = Files(tmp_path, ["a", "b"])
    site = lcc.Site(net(), (torch.ones(2, 4), torch.tensor([0, 3])), criterion=CE)
    with pytest.raises(ValueError, match=r"site a cannot take part.*out of range"):
        site.serve(files.path, key=files.key("a"), wait=0)
    with pytest.raises(lcc.ClusterError, match="key of worker 1, and this needs a site's"):
        site.serve(files.path, key=files.key("w1"))
    with pytest.raises(lcc.ClusterError, match="not the key of any party"):
        lcc.Federation(files.path, key=Files(tmp_path / "other", ["a", "b"]).key("hq"))


def test_malformed_arguments_are_named():
    pair, sites = (torch.ones(3, 4), torch.ones(3)), sites_for(net(), rows([2, 2]))
    for call, kind, words in [
        (
            lambda: lcc.Site(net(), DataLoader(TensorDataset(*pair))),
            TypeError,
            "draws its own batches",
        ),
        (lambda: lcc.Site(net(), frame(pair[0])), TypeError, "a pair"),
        (lambda: lcc.Site(net(), (pair[0], pair[1][:2])), ValueError, "a row each"),
        (lambda: lcc.Site(net(), (pair[0][:0], pair[1][:0])), ValueError, "at least one row"),
        (lambda: lcc.Site(net(), pair, criterion=nn.MSELoss), TypeError, r"MSELoss\(\)"),
        (
            lambda: lcc.Site(net(), pair, criterion=nn.MSELoss(reduction="none")),
            ValueError,
            "'mean' or 'sum'",
        ),
        (lambda: lcc.Site(net(), pair, loss=CE), TypeError, "criterion="),
        (lambda: lcc.Site(net(), pair, criterion=CE, loss=min), ValueError, "not both"),
        (lambda: lcc.Site(net(), criterion=CE), ValueError, "both net and data"),
        (lambda: lcc.Site(sums={"n": 3}), TypeError, "must be a function"),
        (lambda: lcc.Site(nn.LazyLinear(2)), ValueError, "lazy"),
        (lambda: lcc.Federation.local(list(sites), workers=2), TypeError, "dict"),
        (
            lambda: lcc.Federation.local({"a": sites["basel"]}, workers=2),
            ValueError,
            "number of sites",
        ),
        (lambda: lcc.Federation.local(sites, workers=2, absent=1), ValueError, "two sites or more"),
        (lambda: lcc.Federation.local(sites, workers=2, rate=0), ValueError, "rate"),
        (lambda: lcc.Federation.local(sites, workers=2, privacy=0), ValueError, "privacy"),
        (lambda: lcc.Federation.local(sites, workers=3, adversaries=1), lcc.PlanError, "needs 4"),
    ]:
        with pytest.raises(kind, match=words):
            call()
