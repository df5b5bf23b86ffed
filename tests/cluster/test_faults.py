"""Real workers that are slow, dead or lying, on both carriers."""

import os
import signal
from dataclasses import replace

import psutil
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, gone, share, wait_until, watch_shares
from tests.remotes import status
from tests.timing import LONG, SILENT, hurried, instances, when
from torch_lcc.cluster.api import pool_of
from torch_lcc.faults import Crash, Garble, Hold, Lie, Slow
from torch_lcc.rounds.round import Round

pytestmark = pytest.mark.filterwarnings("ignore:with transport='gloo'")
both = pytest.mark.parametrize("transport", ["tls", "gloo"])


@both
def test_every_kind_of_liar_is_corrected_named_and_logged_once(small, transport, caplog):
    garbles = ["short", "long", "duplicate", "replay", "out_of_range", "huge"]
    liars = [Lie("random"), Lie("one_entry"), Lie("random", 0.3), Lie("collude"), Lie("collude")]
    faults = dict(enumerate([*liars, *map(Garble, garbles)], 2))
    with lcc.Cluster(4 + 2 * len(faults), faults=faults, transport=transport) as cluster:
        job = Job(cluster, adversaries=len(faults))
        job.run_until(lambda step: step.liars >= faults.keys()).run(5)
        assert job.model.last_step.liars == faults.keys()
        assert not job.model.last_step.dead
        assert job.model.last_step.used.isdisjoint(faults)
        with pytest.raises(lcc.ClusterError, match="its key is refused"):
            cluster.restart(2)
    assert job.matches(small)
    assert sorted(record.args[0] for record in caplog.records) == sorted(faults)


@both
def test_crashes_and_sleep_change_nothing(small, transport):
    faults = {
        1: Crash(after=0),
        3: Crash(after=4, mid_message=True),
        4: SILENT,
        6: Crash(after=7),
    }
    with lcc.Cluster(9, faults=faults, transport=transport) as cluster:
        os.kill(cluster.pids[8], signal.SIGKILL)
        job = Job(cluster, stragglers=5).run(12)
        # Gloo cannot tell a peer that died in the middle of a message from a silent one.
        job.run_until(
            lambda step: step.dead >= {1, 6, 8} and (3 in step.dead or transport == "gloo")
        )
        step = job.model.last_step
        assert (step.used, step.late | step.dead, step.liars) == (
            {2, 5, 7, 9},
            {1, 3, 4, 6, 8},
            set(),
        )
        assert 4 in step.late
    assert job.matches(small)


@both
def test_a_job_outlives_more_crashes_than_its_budget(small, transport):
    """Each worker is frozen, thawed, killed and replaced in turn; the loader is long gone."""
    with lcc.Cluster(5, transport=transport) as cluster:
        job = Job(cluster, stragglers=1)
        for rank in range(1, 6):
            os.kill(cluster.pids[rank], signal.SIGSTOP)
            assert rank in job.run(3).model.last_step.late
            os.kill(cluster.pids[rank], signal.SIGCONT)
            job.run_until(lambda step, rank=rank: rank in step.used)
            os.kill(cluster.pids[rank], signal.SIGKILL)
            job.run(2)
            cluster.restart(rank)
        assert not job.run(3).model.last_step.liars
    assert job.matches(small)


def test_late_replies_never_enter_a_later_step(small):
    with lcc.Cluster(5, faults={r: Slow(0.02, 0.3) for r in range(1, 6)}) as cluster:
        job = Job(cluster, stragglers=1).run(60)
        assert not job.model.last_step.liars
    assert job.matches(small)


@both
def test_a_worker_frozen_during_large_uploads_costs_no_memory_and_is_repaired(transport):
    with lcc.Cluster(4, transport=transport) as cluster:
        net = nn.Linear(2500, 1)
        model = lcc.LCCDataParallel(net, cluster, stragglers=1)
        x = torch.rand(2000, 2500)  # 60 MB for each worker.
        os.kill(cluster.pids[2], signal.SIGSTOP)
        memory, batches = [], []
        for _ in range(6):
            batches += share(model, (x, None))
            memory.append(psutil.Process().memory_info().rss)
        assert memory[-1] - memory[2] < 100e6
        with torch.no_grad():
            batch = batches.pop()
            before = model(batch.inputs)
            batches.clear()
            os.kill(cluster.pids[2], signal.SIGCONT)
            os.kill(cluster.pids[1], signal.SIGKILL)
            assert model(batch.inputs).equal(before)
        assert model.last_step.used == {2, 3, 4}


def test_repair_restores_the_very_same_share_past_a_liar(monkeypatch, tmp_path):
    sent = {}
    watch_shares(monkeypatch, lambda rank, name, x: sent.setdefault((rank, name), []).append(x))
    # The honest are held, so that the liar answers first.
    (held := tmp_path / "held").touch()
    faults = {1: Lie("collude"), **dict.fromkeys(range(2, 8), Hold(str(held)))}
    with lcc.Cluster(7, faults=faults) as cluster:
        job = Job(cluster, stragglers=1, adversaries=1)
        # A share that still lacks its receipt would be sent again from the owner's copy.
        wait_until(lambda: not pool_of(cluster).hub.roster.members[4].holdings.backlog)
        with instances(Round) as rounds, when(lambda: any(r.replies for r in rounds), held.unlink):
            cluster.restart(4)
        assert job.run(1).model.last_step.liars == {1}
    for (rank, _), shares in sent.items():
        assert len(shares) == (2 if rank == 4 else 1)
        assert shares[0].equal(shares[-1])


@both
def test_past_the_budget_the_error_names_everyone_and_training_resumes(small, transport):
    with lcc.Cluster(7, timeout=LONG, transport=transport) as cluster:
        job = Job(cluster, stragglers=1, adversaries=1).run(4)
        gradients = [p.grad.clone() for p in job.model.parameters()]
        os.kill(cluster.pids[2], signal.SIGKILL)
        for rank in (5, 6):
            os.kill(cluster.pids[rank], signal.SIGSTOP)
        wait_until(lambda: "is dead" in status(cluster, 2))
        with (
            instances(Round) as rounds,
            hurried(lambda: any(len(r.replies) == 4 for r in rounds)),
            pytest.raises(lcc.ClusterError) as caught,
        ):
            job.model.loss(job.batches[0])
        for words in ("1, 3, 4, 7: replied", "2: is dead", "5, 6: has not answered", "timeout=100"):
            assert words in str(caught.value)
        assert all(p.grad.equal(g) for p, g in zip(job.model.parameters(), gradients, strict=True))
        pids = cluster.pids.values()
    assert all(map(gone, pids))
    resumed = Job(small)
    resumed.model.load_state_dict(job.model.state_dict())
    resumed.steps = job.steps
    assert resumed.run(4).matches(small)


def test_too_many_liars_and_lost_shares_are_errors():
    with lcc.Cluster(6, faults={1: Lie(), 2: Lie()}) as cluster:
        job = Job(cluster, adversaries=1)
        with pytest.raises(
            lcc.DecodeError, match=r"too few replies agree.*1, 2, 3, 4, 5, 6: replied"
        ):
            job.run(1)
        for rank in range(1, 6):
            os.kill(cluster.pids[rank], signal.SIGKILL)
        wait_until(lambda: all(gone(cluster.pids[rank]) for rank in range(1, 6)))
        for rank in range(1, 6):
            cluster.restart(rank)
        with pytest.raises(lcc.ClusterError, match="1, 2, 3, 4, 5: lacks a share"):
            job.run(1)


def test_gloo_warns_of_adversaries(small, monkeypatch):
    monkeypatch.setattr(
        pool_of(small), "settings", replace(pool_of(small).settings, transport="gloo")
    )
    with pytest.warns(UserWarning, match="can stop the job"):
        lcc.LCCDataParallel(nn.Linear(2, 2), small, adversaries=1)


@pytest.mark.parametrize(
    "make", [lambda: Slow(-1), lambda: Slow(1, 2), lambda: Lie("politely"), lambda: Crash(after=-1)]
)
def test_malformed_faults_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
