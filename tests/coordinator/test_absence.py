"""Sites, workers and the coordinator as real processes that are killed, frozen and restarted."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc
from tests.helpers import ROOT, end, error, gone, wait_until
from tests.studies.parties import setting, train
from tests.studies.running import Files, pooled, sites_for, study, worst_error
from tests.timing import LONG, hurried, instances, when, without_the_slow
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.rounds.round import Round
from torch_lcc.worker.process import Assignment


class Processes(contextlib.ExitStack):
    def __init__(self, spawner, folder, **terms):
        super().__init__()
        self.net, self.data = setting()
        self.files, self.spawner, self.pids = (
            Files(folder, self.data, 3, stragglers=1, **terms),
            spawner,
            {},
        )
        self._forker = subprocess.Popen(
            [sys.executable, "-m", "tests.studies.parties", folder],
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.callback(end, self._forker)
        self.callback(lambda: [self.signal(name, signal.SIGKILL) for name in self.files.workers])
        self.start(*self.files.workers, *self.data)

    def start(self, *names):
        for name in names:
            if name in self.files.workers:
                task = Assignment(
                    self.files.member(name), self.files.agreement.address, "tls", 1, wait=99
                )
                self.pids[name] = self.spawner.start(task)
            else:
                print(name, file=self._forker.stdin, flush=True)
                self.pids[name] = int(self._forker.stdout.readline())

    def signal(self, name, number):
        if not gone(self.pids[name]):
            os.kill(self.pids[name], number)

    def kill(self, site):
        """Returns once the coordinator has lost that site's link."""
        self.signal(site.name, signal.SIGKILL)
        wait_until(lambda: site.member.link is None)

    def right_for(self, federation):
        """The sites of one step, whose result must be that of their rows."""
        loss = federation.loss(self.net)
        x, y = pooled({name: self.data[name] for name in federation.last_step.sites})
        assert error(loss, F.cross_entropy(self.net(x), y)) < 1e-5
        return federation.last_step.sites


@pytest.mark.programs
def test_by_default_a_step_waits_for_every_site(spawner, tmp_path):
    with Processes(spawner, tmp_path) as real:
        with real.files.federation() as federation:
            zurich, basel, bern = federation._study.dropouts.sites
            real.signal("basel", signal.SIGSTOP)
            with (
                hurried(lambda: zurich.shares is not None and bern.shares is not None),
                pytest.raises(lcc.ClusterError, match="timeout=300 s: site basel has not answered"),
            ):
                federation.loss(real.net)
            real.signal("basel", signal.SIGCONT)
            assert worst_error(federation, real.net, real.data) < 1e-5
            real.kill(basel)
            federation.timeout = 0.1
            with pytest.raises(lcc.ClusterError, match=r"timeout=0.1 s: site basel lost its link"):
                federation.loss(real.net)
            federation.timeout = 3 * LONG
            real.start("basel")
            assert worst_error(federation, real.net, real.data) < 1e-5
            # Killed with a request open; and all workers replaced, with new keys.
            real.signal("bern", signal.SIGSTOP)
            with when(lambda: bern.busy, lambda: (real.kill(bern), real.start("bern"))):
                assert real.right_for(federation) == set(real.data)
            for name in real.files.workers:
                real.signal(name, signal.SIGSTOP)
            with (
                instances(Round) as rounds,
                when(lambda: rounds, lambda: real.start(*real.files.workers)),
            ):
                assert real.right_for(federation) == set(real.data)
            wait_until(lambda: real.right_for(federation) and not federation.last_step.dead)
        wait_until(lambda: all(map(gone, real.pids.values())))
    log = (tmp_path / "zürich.log").read_text()
    assert log.count("the coordinator can read rows") == 1
    assert (
        "in train mode and the gradient of 15 parameters, with all 3 sites; sent 3 sealed shares"
        in log
    )


@pytest.mark.programs
def test_absent_sites_are_left_out_and_used_again(spawner, tmp_path):
    with (
        Processes(spawner, tmp_path, absent=1) as real,
        SummaryWriter(tmp_path / "logs") as writer,
        real.files.federation(writer=writer) as federation,
    ):
        everyone = set(real.data)
        assert real.right_for(federation) == everyone
        real.signal("basel", signal.SIGSTOP)
        with without_the_slow(federation):
            assert real.right_for(federation) == everyone - {"basel"}
        # It is not waited for again, which would take LONG each time.
        assert all(real.right_for(federation) == everyone - {"basel"} for _ in range(30))
        federation.timeout = 0.1
        for call in (federation.moments, lambda: federation.sum("one")):
            with pytest.raises(lcc.ClusterError, match=r"needs 3 of the 3 sites.*basel"):
                call()
        real.kill(federation._study.dropouts.sites[2])
        with pytest.raises(lcc.ClusterError, match=r"needs 2 of the 3 sites.*basel.*bern"):
            federation.loss(real.net)
        federation.timeout = 3 * LONG
        real.signal("basel", signal.SIGCONT)
        assert real.right_for(federation) == everyone - {"bern"}
        real.start("bern")
        wait_until(lambda: real.right_for(federation) == everyone)
        assert federation.sum("one") == 3
    logs = EventAccumulator(str(tmp_path / "logs")).Reload()
    present = [event.value for event in logs.Scalars("site_present/basel")]
    assert (present[:3], present[-1], logs.Scalars("1_health/sites")[1].value) == ([1, 0, 0], 1, 2)
    for tag in (
        "loss/true",
        "gradient_norm/weight",
        "site_latency_ms/zürich",
        "worker_latency_ms/worker_1",
    ):
        assert logs.Scalars(tag)[-1].value > 0
    assert logs.Histograms("gradient/bias")
    assert "without basel" in (tmp_path / "zürich.log").read_text()


@pytest.mark.programs
def test_a_restarted_coordinator_resumes_and_nobody_else_is_touched(spawner, tmp_path):
    checkpoint = tmp_path / "checkpoint"
    with Processes(spawner, tmp_path) as real:
        others = dict(real.pids)
        real.start("hq")
        wait_until(lambda: checkpoint.exists() and torch.load(checkpoint)[0] > 3)
        real.signal("hq", signal.SIGKILL)
        wait_until(lambda: gone(real.pids["hq"]))
        steps = torch.load(checkpoint)[0] + 6
        with contextlib.suppress(KeyboardInterrupt), real.files.federation() as federation:
            train(federation.loss, real.net, steps - 3, checkpoint)
            raise KeyboardInterrupt
        with real.files.federation() as federation:
            train(federation.loss, real.net, steps, checkpoint)
            assert not any(map(gone, others.values()))
    plain, (x, y) = setting()[0], pooled(real.data)
    train(lambda net: F.cross_entropy(net(x), y), plain, steps, tmp_path / "plain")
    assert error(real.net.weight, plain.weight) < 1e-5


@pytest.mark.programs
def test_the_privacy_budget_survives_killed_sites_and_coordinators(spawner, tmp_path):
    dp = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=3, rows=60)
    with Processes(spawner, tmp_path, dp=dp) as real:
        with contextlib.suppress(KeyboardInterrupt), real.files.federation() as federation:
            for _ in range(2):
                federation.loss(real.net)
            epsilon = federation.epsilon
            raise KeyboardInterrupt
        for name in real.data:
            real.signal(name, signal.SIGKILL)
        real.start(*real.data)
        with real.files.federation() as federation:
            assert (federation.epsilon, federation.steps_left) == (epsilon, 1)
            federation.loss(real.net)
            with pytest.raises(lcc.LCCError, match="budget is spent"):
                federation.loss(real.net)
    log = (tmp_path / "basel.log").read_text()
    assert "has answered 2 of the budget's 3 requests" in log
    assert "the noisy gradient of 15 parameters in train mode, as request 3 of 3" in log


def test_a_site_that_dials_again_just_as_it_is_asked_keeps_its_nonce(tmp_path, monkeypatch):
    """Were it asked on its new link, the answer with its next nonce would be dropped."""
    (net, data), ask = setting(), ConnectedSite.ask

    def redial_and_ask(site, *args):
        monkeypatch.setattr(ConnectedSite, "ask", ask)
        joins = site.member.joins
        site._hub.hang_up(site._rank)
        wait_until(lambda: site.member.joins > joins)
        sent = ask(site, *args)
        wait_until(lambda: not site._mailbox.events.empty())
        return sent

    with study(tmp_path, sites_for(net, data)) as federation:
        monkeypatch.setattr(ConnectedSite, "ask", redial_and_ask)
        for _ in range(2):
            assert worst_error(federation, net, data) < 1e-5
