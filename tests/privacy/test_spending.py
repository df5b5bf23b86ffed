"""The privacy budget through broken links, restarts and lost ledgers."""

import contextlib
import threading
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from torch import nn

import torch_lcc as lcc
from tests.helpers import wait_until
from tests.privacy.test_privacy import gradient
from tests.studies.rogue import rogue
from tests.studies.running import Files, rows, sites_for
from torch_lcc.coordinator import admission
from torch_lcc.protocol.frames import Kind
from torch_lcc.site.link import SiteLink
from torch_lcc.site.session import SiteSession
from torch_lcc.worker.aggregator import Aggregator

DP = lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=40, rows=15)
NET = nn.Linear(4, 3)


def breaking(monkeypatch, where, times):
    """Break a link so many times: bern's after or before it computes, or a worker's."""
    left, answer, receive, add = [times], SiteSession.answer, SiteLink._receive, Aggregator._receive

    def cut(member, name):
        if member.party.name == name and left[0] > 0:
            left[0] -= 1
            raise ConnectionResetError

    def answered(session, accepted):
        reply = answer(session, accepted)
        cut(session._local.member, "bern")
        return reply

    def asked(link, header, *rest):
        if header.kind == Kind.ASK:
            cut(link._member, "bern")
        receive(link, header, *rest)

    monkeypatch.setattr(
        *{
            "answer": (SiteSession, "answer", answered),
            "ask": (SiteLink, "_receive", asked),
            "worker": (
                Aggregator,
                "_receive",
                lambda *args: cut(args[0]._member, "w1") or add(*args),
            ),
        }[where]
    )
    return left


def spent(files, name):
    return files.records(name)["ledger"].spent


@pytest.mark.parametrize("where", ["answer", "worker"])
def test_an_answer_that_is_lost_is_sent_again_for_nothing(tmp_path, monkeypatch, where):
    """Also when it was the last that the budget allows."""
    dp = replace(DP, steps=1)
    sites = sites_for(NET, rows([5, 5, 5]))
    files, left = Files(tmp_path, sites, recording=True, dp=dp), breaking(monkeypatch, where, 3)
    with files.running(sites) as federation:
        assert gradient(federation, NET).isfinite().all()
    assert left == [0]
    for name in sites:
        assert [line["repeat"] for line in files.audit(name) if line["step"]] == [0, 1, 1, 1]
        assert spent(files, name) == 1


def test_a_repeat_decodes_to_the_very_same_noisy_sum(tmp_path):
    with rogue(tmp_path, NET, sites_for(NET, rows([50, 50])), dp=DP, rate=0.5) as hq:
        first = hq.honest(exponent=0)
        totals = [hq.total(first).to_int()]
        for again in (hq.request(first).digest.hex(),) * 2 + (None,):
            totals.append(hq.total(replace(hq.honest(exponent=0), repeats=again)).to_int())
    assert [np.array_equal(total, totals[0]) for total in totals[1:]] == [True, True, False]


def test_a_call_stops_retrying_when_requests_never_arrive(tmp_path, monkeypatch):
    sites = sites_for(NET, rows([5, 5, 5]))
    files, left = Files(tmp_path, sites, recording=True, dp=DP), breaking(monkeypatch, "ask", 0)
    receive = SiteLink._receive  # Only new requests are lost, so that each repeat is refused.

    def unless_repeated(link, header, meta, payload):
        left[0] = meta.get("repeats") is None
        receive(link, header, meta, payload)

    monkeypatch.setattr(SiteLink, "_receive", unless_repeated)
    with files.running(sites) as federation:
        with pytest.raises(lcc.ClusterError, match="has cost 2 steps of the privacy budget"):
            federation.loss(NET)
        assert federation.steps_left == DP.steps - 2
    assert [spent(files, name) for name in sites] == [2, 2, 0]


def test_a_site_that_always_flaps_sits_out_ever_longer(tmp_path, monkeypatch):
    sites = sites_for(NET, rows([5, 5, 5]))
    files = Files(tmp_path, sites, recording=True, dp=DP, absent=1)
    breaking(monkeypatch, "answer", 99)
    with files.running(sites) as federation:
        bern = federation._study.dropouts.sites[2]
        for _ in range(15):
            wait_until(lambda: bern.poll() or bern.ready)
            federation.loss(NET)
            assert federation.last_step.sites == {"zürich", "basel"}
    assert [
        line["step"] for line in files.audit("bern") if line["step"] and not line["repeat"]
    ] == [1, 2, 4, 8]
    assert spent(files, "basel") == 15 + 4


@pytest.mark.parametrize("ending", ["ledger", "audit"])
@pytest.mark.parametrize("absent", [0, 1])
def test_a_broken_file_costs_the_others_one_step_and_can_be_mended(
    tmp_path, caplog, ending, absent
):
    sites = sites_for(NET, rows([5, 5, 5]))
    files, path = (
        Files(tmp_path, sites, recording=True, dp=DP, absent=absent),
        tmp_path / f"bern.{ending}",
    )
    with files.running(sites) as federation:
        federation.loss(NET)
        intact = path.read_bytes()
        path.write_text("spoilt")
        for _ in range(4):
            if absent:
                federation.loss(NET)
                assert federation.last_step.sites == {"zürich", "basel"}
            else:
                with pytest.raises(lcc.ClusterError, match=f"bern can answer nothing.*{ending}"):
                    federation.loss(NET)
        assert (spent(files, "basel"), path.read_text()) == (2 + 4 * absent, "spoilt")
        path.write_bytes(intact)
        federation.loss(NET)
        assert federation.last_step.sites == set(sites)
    assert caplog.text.count("site bern can answer nothing") == 1


class Restartable(contextlib.ExitStack):
    """A study whose sites and coordinator can each be stopped and started again."""

    def __init__(self, folder, **terms):
        super().__init__()
        self.sites, self.running = sites_for(NET, rows([5, 5, 5])), {}
        self.files = self.enter_context(Files(folder, self.sites, recording=True, dp=DP, **terms))
        self.callback(lambda: self.stop(*self.running))
        for name in self.files.workers:
            self.files.start_worker(name)
        self.start(*self.sites)

    def start(self, *names):
        for name in names:
            stop = threading.Event()
            self.running[name] = stop, self.files.start_site(name, self.sites[name], stop)

    def stop(self, *names):
        for stop, served in map(self.running.pop, names):
            stop.set()
            served.result(60)

    def lose(self, *names):
        for name in names:
            (self.files.folder / f"{name}.ledger").unlink()

    @contextlib.contextmanager
    def coordinator(self):
        with contextlib.suppress(InterruptedError), self.files.federation() as federation:
            yield federation
            raise InterruptedError  # The others wait for the next run.

    def steps(self, federation, count):
        connected = federation._study.dropouts.sites
        wait_until(
            lambda: all((s.poll() or s.ready) == (s.name in self.running) for s in connected)
        )
        for _ in range(count):
            federation.loss(NET)
        return federation.epsilon, federation.steps_left


def test_epsilon_goes_on_rising_when_every_site_loses_its_ledger(tmp_path, caplog):
    with Restartable(tmp_path) as study:
        with study.coordinator() as federation:
            before = study.steps(federation, 3)
            study.stop(*study.sites), study.lose(*study.sites), study.start(*study.sites)
            after = study.steps(federation, 1)
            assert (after[0] > before[0], after[1]) == (True, DP.steps - 4)
            assert caplog.text.count("has given 3. It has lost its ledger") == 3
            study.stop(*study.sites), study.lose(*study.sites)
        study.start(*study.sites)
        with study.coordinator() as federation:
            assert (federation.epsilon, federation.steps_left) == after
    assert caplog.text.count("has given 4. It has lost its ledger") == 3


@pytest.mark.parametrize("own", ["kept", "lost", "spoilt"])
@pytest.mark.parametrize("site", ["away", "forgetful"])
def test_a_restarted_coordinator_is_right_or_says_that_it_may_be_low(
    tmp_path, monkeypatch, caplog, own, site
):
    with Restartable(tmp_path, absent=1) as study:
        with study.coordinator() as federation:
            study.steps(federation, 0)
            study.stop("bern"), study.steps(federation, 2)
            study.stop("basel"), study.start("bern")
            epsilon, _ = study.steps(federation, 2)
            study.stop("zürich")
        assert Counter(spent(study.files, name) for name in study.sites) == {4: 1, 2: 2}
        assert "epsilon" not in caplog.text
        study.start("basel")
        if site == "forgetful":
            study.lose("zürich"), study.start("zürich")
        else:
            monkeypatch.setattr(admission, "_GRACE_SECONDS", 0)
        if own != "kept":
            study.lose("hq") if own == "lost" else (tmp_path / "hq.ledger").write_text("{")
        with study.coordinator() as federation:
            assert (federation.epsilon == epsilon) == (own == "kept")
    assert own == "kept" or "epsilon may be too low, since site zürich" in caplog.text
    assert ("counts in memory" in caplog.text) == (own == "spoilt")
