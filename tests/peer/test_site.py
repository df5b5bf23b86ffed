"""A peer with a `Site`: `loss`, `moments`, differential privacy, the ledger and the audit file."""

import copy
import json
import math
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import error, wait_until
from tests.peer.rogue import Rogue, tamper
from tests.peer.running import (
    NAMES,
    Peers,
    all_raise,
    mlp,
    pooled_gradients,
    worst_gradient,
)
from tests.peer.test_outages import SITE, Outage
from tests.studies.running import pooled, rows, sites_for
from torch_lcc.net.link import Mailbox, Prompt
from torch_lcc.peer import asking
from torch_lcc.privacy import accounting
from torch_lcc.protocol.frames import Kind
from torch_lcc.queries.private_gradient import PrivateGradient

DP = lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=4, rows=30)


def sites(net, data, **options):
    return list(sites_for(net, data, **options).values())


def test_loss_and_moments_are_those_of_the_pooled_rows(study):
    net, data = mlp(), rows([1, 30, 500])
    x, y = pooled(data)

    def script(peer):
        own, moments = copy.deepcopy(net), peer.moments()
        with torch.no_grad():
            assert not peer.loss(own).requires_grad
        (loss := peer.loss(own)).backward()
        return own, loss, moments

    for own, loss, moments in study.run(script, site=sites(net, data)):
        assert worst_gradient(own, pooled_gradients(net, data)) < 1e-5
        assert error(loss, F.cross_entropy(net(x), y).double()) < 1e-6
        assert error(moments.std, x.double().std(0, correction=0)) < 1e-12


def test_loss_averages_buffers_and_compares_weights(study):
    net, data = nn.Sequential(nn.BatchNorm1d(4), mlp()), rows([4, 12, 8])

    def script(peer):
        own = copy.deepcopy(net)
        peer.loss(own)
        assert error(own[0].running_mean, 0.1 * pooled(data)[0].double().mean(0)) < 1e-6
        own[1][0].bias.data += peer.index / 100
        for words in ("moved apart", "start from different"):
            with pytest.raises(lcc.ClusterError, match=f"{words}.*'1.0.bias'"):
                peer.loss(own)

    study.run(script, site=sites(net, data))


@pytest.mark.parametrize("odd", ["columns", "criterion", "allow", "mode"])
def test_sites_that_do_not_fit_raise_everywhere(study, odd):
    net, data = mlp(), rows([4, 12, 8])
    tables = [(pd.DataFrame(x.numpy(), columns=list("abcd")), y) for x, y in data.values()]
    given = [lcc.Site(net, table, criterion=nn.CrossEntropyLoss()) for table in tables]
    given[2] = lcc.Site(
        net,
        (tables[2][0][list("abdc" if odd == "columns" else "abcd")], tables[2][1]),
        criterion=nn.CrossEntropyLoss(label_smoothing=0.1 * (odd == "criterion")),
        allow=["moments"] if odd == "allow" else None,
    )

    def script(peer):
        peer.loss(copy.deepcopy(net).train(odd != "mode" or peer.index < 2))

    all_raise(study.outcomes(script, site=given), lcc.ClusterError, "bern", odd)


def test_a_site_that_cannot_take_part_raises_before_it_dials(study):
    site = lcc.Site(nn.Linear(5, 3), rows([4])["zürich"], criterion=nn.CrossEntropyLoss())
    with pytest.raises(lcc.ClusterError, match=r"cannot take part.*4 columns"):
        study.peer(0, site=site)


def test_the_audit_file_has_a_line_before_each_sum_leaves(study, tmp_path):
    path = tmp_path / "audit"

    def script(peer):
        peer.all_reduce({"rows": 4711, "mean": 0.5})
        if peer.index == 0:
            lines.extend(map(json.loads, path.read_text().splitlines()))
            path.unlink()
            path.mkdir()
        peer.all_reduce(1)

    lines = []
    all_raise(study.outcomes(script, audit=[path, None, None]), lcc.ClusterError, "audit file")
    facts = [(x["request"], x["name"], x["step"], x["repeat"]) for x in lines]
    assert facts == [
        ("join", None, 0, False),
        *(("all_reduce", "mean, rows", n, n > 1) for n in (1, 2)),
    ]
    assert (lines[0]["relay"], lines[0]["coordinator"], lines[0]["sites"]) == (
        "relay",
        None,
        [*NAMES[:3]],
    )
    assert not any(4711 in line.values() for line in lines)


def private_steps(net, steps=math.inf):
    def script(peer):
        own, left = copy.deepcopy(net), [peer.steps_left]
        while peer.steps_left and len(left) <= steps:
            loss = peer.loss(own)
            assert loss.isnan()
            loss.backward()
            left.append(peer.steps_left)
        return left, peer.epsilon, own

    return script


def test_private_gradients_have_the_clipped_sum_and_the_agreed_noise(tmp_path):
    net, data = nn.Linear(4, 500), rows([5, 10, 15])
    with Peers(tmp_path, dp=DP) as study:
        results = study.run(private_steps(net), site=sites(net, data))
    clipped = torch.zeros(500, 4)
    for x, y in zip(*pooled(data), strict=True):
        weight, bias = torch.autograd.grad(F.cross_entropy(net(x), y), list(net.parameters()))
        clipped += weight / max(1, math.hypot(weight.norm(), bias.norm()))
    accountant, first = accounting.accountant(DP, 1.0), results[0][2].weight.grad
    noise = 30 * first - 4 * clipped
    # Three sites add noise where two must be enough, in each of four steps.
    assert noise.std() == pytest.approx(accountant.sigma * math.sqrt(4 * 3 / 2), rel=0.1)
    assert noise[:3].abs().max() < 7 * noise.std() < (4 * clipped).abs().max()
    for left, epsilon, own in results:
        assert (left, epsilon) == ([4, 3, 2, 1, 0], accountant.epsilon(4))
        assert own.weight.grad.equal(first)


def test_only_loss_spends_and_nothing_else_goes_out(tmp_path, capsys):
    net, data = nn.Sequential(nn.Dropout(), mlp()), rows([5, 10, 15])
    data["basel"][0][0] = math.nan

    def script(peer):
        decoded, own = tamper(peer, lambda *_: None), copy.deepcopy(net)
        for refused in (
            peer.moments,
            lambda: peer.synchronize(own),
            lambda: peer.all_reduce(1),
            lambda: peer.all_reduce({"correct": 1, "rows": 2}),
        ):
            with pytest.raises(lcc.UnsupportedError, match="privacy budget"):
                refused()
        assert not decoded
        assert peer.all_reduce({"correct": 1}) == {"correct": 3}
        for _ in range(4):
            peer.loss(own)
        with pytest.raises(lcc.LCCError, match="budget is spent"):
            peer.loss(own)
        return decoded[3:7]

    with Rogue() as relay, Peers(tmp_path, dp=DP, outside_budget=("correct",)) as study:
        audits = [tmp_path / f"{name}.audit" for name in study.names]
        decoded = study.run(script, site=sites(net, data), audit=audits)[0]
    kinds = [json.loads(post.meta["request"])["query"] for post in relay.posts(SITE)]
    assert kinds == ["join", "all_reduce", *["description"] * 2, *["loss"] * 4, "close"]
    for layout, vector in decoded:
        assert all(segment.name.startswith("gradient") for segment in layout.segments)
        assert not vector.residues[:, :4].any()
    lines = study.audit("basel")
    assert [line["spent"] for line in lines] == [0, 0, 0, 0, 1, 2, 3, 4, 4]
    assert [line["request"] for line in lines if line["outside_budget"]] == ["all_reduce"]
    assert capsys.readouterr().err.count("releases 'correct' outside the privacy budget") == 3


def test_a_redo_neither_samples_nor_spends_and_ledgers_outlast_a_run(tmp_path, monkeypatch):
    net, data, samples, values = mlp(), rows([5, 10, 15]), [], PrivateGradient.values
    monkeypatch.setattr(PrivateGradient, "values", lambda *args: samples.append(1) or values(*args))
    with (
        Outage("one apart", 3, lambda: study.hub.hang_up(SITE)) as relay,
        Peers(tmp_path, dp=DP) as study,
    ):
        results = study.run(private_steps(net, 2), site=sites(net, data))
        assert [post.meta["number"] for post in relay.posts(SITE - 1)].count(3) == 2
        assert (len(samples), [left for left, *_ in results]) == (6, [[4, 3, 2]] * 3)
        (tmp_path / "bern.ledger").unlink()
        results = study.run(private_steps(net), site=sites(net, data))
    assert [left for left, *_ in results] == [[2, 1, 0]] * 3
    assert len({epsilon for _, epsilon, _ in results}) == 1
    assert json.loads((tmp_path / "basel.ledger").read_text())["answered"] == {
        study.agreement.fingerprint: 4
    }


def test_under_privacy_dropout_does_not_follow_the_scripts_seed():
    def draw():
        return torch.rand(1).item(), np.random.rand(), random.random()

    def seeded():
        torch.manual_seed(0), np.random.seed(0), random.seed(0)

    seeded()
    expected, inside = draw(), []
    for _ in range(2):
        seeded()
        with asking.generators_apart(secret=True):
            inside += draw()
        assert draw() == expected
    assert len({*inside, *expected}) == 9


def test_under_a_delay_the_hosted_worker_answers_nothing_while_the_site_computes(
    tmp_path, monkeypatch
):
    """How fast it answered would show the relay how large the sample is."""
    net, probes, values = mlp(), [], PrivateGradient.values

    def computing(self, *args):
        if self.local.member.site_index == 0:
            request = relay.posts(SITE)[0].meta["request"].encode()
            probes.append(Mailbox(Prompt(Kind.SUM, request, 2)))
            study.hub.ask(probes[0], {1: []})
            # Both of its threads come to rest, with the probe unanswered.
            wait_until(lambda: len(lines[0].awake._cond._waiters) == 2)
            probes.append(probes[0].events.empty())
        return values(self, *args)

    def script(peer):
        lines[peer.index] = peer._sums.session.line
        peer.loss(copy.deepcopy(net))

    lines = {}
    monkeypatch.setattr(PrivateGradient, "values", computing)
    with Rogue() as relay, Peers(tmp_path, dp=replace(DP, delay=0.01)) as study:
        study.run(script, site=sites(net, rows([5, 5, 5])))
    assert probes[1]
    assert "one share from each site" in probes[0].events.get().reason
