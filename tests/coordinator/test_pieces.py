"""A large sum under a coordinator goes in pieces, and starts again if a party comes or goes."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import wait_until
from tests.studies.rogue import rogue
from tests.studies.running import Files, rows, sites_for, study, worst_error
from tests.timing import LONG, skip
from torch_lcc.coordinator.dropouts import Deadline
from torch_lcc.protocol import layout
from torch_lcc.protocol.reading import Reading
from torch_lcc.site.session import SiteSession

DATA = rows([9, 5, 7])


def wide():
    return nn.Sequential(nn.Linear(4, 600), nn.Tanh(), nn.Linear(600, 3))


def gradient(federation, net):
    return torch.cat(
        [x.flatten() for x in torch.autograd.grad(federation.loss(net), net.parameters())]
    )


def on_piece(monkeypatch, action):
    """Call `action(index)` when the coordinator has decoded a piece. Returns the indices."""
    take, taken = Reading.take, []

    def taking(self, index, *rest):
        taken.append(index)
        action(index)
        return take(self, index, *rest)

    monkeypatch.setattr(Reading, "take", taking)
    return taken


@pytest.mark.parametrize("victim", ["nobody", "site", "worker"])
def test_pieces_change_no_bit_and_nor_does_a_link_that_breaks_among_them(
    tmp_path, monkeypatch, victim
):
    net = wide()
    with study(tmp_path, sites_for(net, DATA), workers=3) as federation:
        assert worst_error(federation, net, DATA) < 1e-5
        whole, hub = gradient(federation, net), federation._study.hub
        member = hub.roster.members[rank := {"site": 5, "worker": 2}.get(victim, 1)]

        def strike(index):
            if index == 1 and victim != "nobody" and member.joins == 1:
                hub.hang_up(rank)
                wait_until(lambda: member.joins == 2)

        monkeypatch.setattr(layout, "PIECE_RESIDUES", 1)
        taken = on_piece(monkeypatch, strike)
        assert gradient(federation, net).equal(whole)
    assert taken[-6:] == list(range(6))
    assert victim == "site" or (len(taken) > 6) == (victim == "worker")


def test_a_site_that_ends_in_the_middle_is_left_out_of_every_piece(
    tmp_path, monkeypatch, small_pieces
):
    net, next_piece = wide(), SiteSession.next_piece

    def ending(self, *request):
        if self._local.member.party.name == "bern" and self._unsent[0].piece == 3:
            raise lcc.LCCError("it ends")
        return next_piece(self, *request)

    monkeypatch.setattr(SiteSession, "next_piece", ending)
    with study(tmp_path, sites_for(net, DATA), workers=3, absent=1) as federation:
        assert worst_error(federation, net, {k: DATA[k] for k in ("zürich", "basel")}) < 1e-5
        assert federation.last_step.sites == {"zürich", "basel"}


def test_the_timeout_is_for_each_piece_and_a_sum_counts_once(tmp_path, monkeypatch, small_pieces):
    net, dp = wide(), lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=5, rows=21)
    taken, files = (
        on_piece(monkeypatch, lambda _: skip(LONG / 2)),
        Files(tmp_path, DATA, 3, recording=True, dp=dp),
    )
    with files.running(sites_for(net, DATA), timeout=LONG) as federation:
        federation.loss(net)
        assert (len(taken), federation.last_step.rounds, federation.steps_left) == (5, 1, 4)
    (line,) = (line for line in files.audit("bern") if line.get("request") == "loss")
    assert line["bytes"] > sum(p.nbytes for p in net.parameters())


def test_a_site_sends_each_piece_once_and_in_order(tmp_path, small_pieces):
    net = wide()
    with rogue(tmp_path, net, sites_for(net, DATA), workers=3) as hq:
        site, ask = hq.sites[0], hq.honest()
        requests = hq.requests(ask)

        def sent(index):
            site.ask_piece(requests[index])
            assert hq.dropouts.wait(lambda: not site.busy, Deadline.after(LONG))
            return site.shares is not None

        assert not sent(1)
        hq.ask(0, ask)
        assert [sent(index) for index in (0, 2, 1, 1, 2)] == [False, False, True, False, True]
        assert "not the next" in site.refusal
        hq.ask(0, hq.honest())
        assert not sent(3)


@pytest.mark.parametrize("restarts", [1, 99])
def test_a_late_restart_has_time_for_its_pieces_but_not_for_ever(
    tmp_path, monkeypatch, small_pieces, restarts
):
    net = wide()

    def slowly(index):
        skip(LONG / 2)
        if index == 3 and member.joins <= restarts:
            joins = member.joins
            hub.hang_up(2)
            wait_until(lambda: member.joins > joins)

    with Files(tmp_path, DATA, 3).running(sites_for(net, DATA), timeout=LONG) as federation:
        hub = federation._study.hub
        member, taken = hub.roster.members[2], on_piece(monkeypatch, slowly)
        with pytest.raises(lcc.ClusterError, match="timeout") if restarts > 1 else nullcontext():
            assert worst_error(federation, net, DATA) < 1e-5
    assert 3 <= taken.count(0) <= 7
