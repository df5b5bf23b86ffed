"""What a site is told, what it can refuse, and the record that it keeps."""

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.federation.rogue import about, rogue
from tests.federation.studies import rows, sites_for

KINDS = ["loss", "moments", "sum", "evaluate"]


def versatile(net, **options):
    """Two sites that could answer every kind of request. Only the first has the options."""
    data, sums = rows([6, 5]), {"one": lambda _: 1}
    sites = sites_for(net, data, sums=sums) | {
        "zürich": sites_for(net, data, sums=sums, **options)["zürich"]
    }
    for site in sites.values():
        site.offer(torch.dot, torch.ones(3).long(), bound=1)
    return sites


def calls(federation, net):
    return {
        "loss": lambda: federation.loss(net),
        "moments": federation.moments,
        "sum": lambda: federation.sum("one"),
        "evaluate": lambda: federation.evaluate(torch.dot),
    }


@pytest.mark.parametrize("barred", KINDS)
def test_a_site_answers_only_the_kinds_that_it_allows(tmp_path, barred):
    net = nn.Linear(4, 3)
    sites = versatile(net, allow=(kind for kind in KINDS if kind != barred))
    with rogue(tmp_path, net, sites, 3) as hq:
        every = calls(hq.federation, net)
        with pytest.raises(lcc.ClusterError, match=f"site zürich does not allow '{barred}'"):
            every.pop(barred)()
        assert not any("was asked" in line for line in hq.files.terminals["basel"])
        assert all(call() is not None for call in every.values())
        for kind in (barred, "rows"):
            refusal = hq.ask(0, about(hq.honest(), purpose=kind), sized=False)
            assert f"does not allow '{kind}'" in refusal
        profile = hq.seats[0].profile
    assert (bool(profile.sums), bool(profile.offers)) == (barred != "sum", barred != "evaluate")


@pytest.mark.parametrize(
    ("allow", "error", "words"),
    [
        ("loss", TypeError, "must be a list"),
        (True, TypeError, "must be a list"),
        (["loss", "moment"], ValueError, "'moments'.*got 'moment'"),
        ([["loss"]], ValueError, r"got \['loss'\]"),
    ],
)
def test_a_mistyped_allow_is_named(allow, error, words):
    with pytest.raises(error, match=words):
        lcc.Site(allow=allow)
