"""Sites that are slow, flap or stay away, and workers that restart. Tests move the clock."""

import logging
import re
import threading

import pytest
from torch import nn

import torch_lcc as lcc
from tests.helpers import wait_until
from tests.studies.running import Files, _in_thread, rows, sites_for, study, worst_error
from tests.timing import LONG, hurried, instances, skip, when, without_the_slow
from torch_lcc.coordinator import sites
from torch_lcc.queries.gradient import Gradient
from torch_lcc.rounds.round import Round
from torch_lcc.site.session import SiteSession
from torch_lcc.worker.aggregator import Aggregator
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState

NET, DATA = nn.Linear(4, 3), rows([5, 7, 9])
OTHERS = {"zürich", "basel"}


@pytest.fixture
def gate(monkeypatch):
    """Bern computes only while this is set."""
    opened, values = threading.Event(), Gradient.values

    def held(query, *args):
        assert query.local.member.party.name != "bern" or opened.wait(LONG)
        return values(query, *args)

    monkeypatch.setattr(Gradient, "values", held)
    opened.set()
    yield opened
    opened.set()


def test_a_site_that_flaps_in_every_step_gets_two_tries_and_then_sits_out(tmp_path, monkeypatch):
    monkeypatch.setattr(sites, "_RETURN_SECONDS", LONG)
    answer, asked = SiteSession.answer, []

    def flapping(session, accepted):
        reply = answer(session, accepted)
        if session._local.member.party.name == "bern":
            asked.append(accepted.request.step)
            raise ConnectionResetError
        return reply

    with study(tmp_path, sites_for(NET, DATA), absent=1) as federation:
        federation.loss(NET)
        monkeypatch.setattr(SiteSession, "answer", flapping)
        bern = federation._study.dropouts.sites[2]
        for _ in range(8):
            wait_until(lambda: bern.poll() or bern.ready)
            assert worst_error(federation, NET, {x: DATA[x] for x in OTHERS}) < 1e-5
    assert asked == [2, 2, 3, 3, 5, 5, 9, 9]


def test_a_site_that_is_steadily_slow_comes_to_be_waited_for(tmp_path, gate):
    """It takes more than the third of the timeout that a site gets for being late once."""
    timeout = 100 * LONG
    with Files(tmp_path, DATA, absent=1).running(sites_for(NET, DATA), timeout=timeout) as study_:
        waiting = study_._study.dropouts
        study_.loss(NET)
        for _ in range(3):
            gate.clear()
            with without_the_slow(study_):
                study_.loss(NET)
            assert study_.last_step.sites == OTHERS
            skip(0.4 * timeout)
            gate.set()
            wait_until(lambda: waiting.sites[2].poll() or waiting.sites[2].ready)
        gate.clear()
        waiting._pace, looks, awaited = 0, [], waiting._awaited
        waiting._awaited = lambda *x, **y: looks.append(awaited(*x, **y)) or looks[-1]

        def finish():
            skip(0.4 * timeout)
            seen = len(looks)
            wait_until(lambda: len(looks) > seen + 3)
            gate.set()

        with when(lambda: waiting._pace, finish):
            assert worst_error(study_, NET, DATA) < 1e-5
        assert study_.participation == {"zürich": 1, "basel": 1, "bern": 2 / 5}


def test_a_site_that_is_too_slow_for_the_timeout_gets_no_more_than_a_third_of_it(tmp_path, gate):
    timeout = 100 * LONG
    with Files(tmp_path, DATA, absent=1).running(sites_for(NET, DATA), timeout=timeout) as study_:
        waiting = study_._study.dropouts
        study_.loss(NET)
        waiting.sites[2]._latencies += [0.9 * timeout] * 5
        gate.clear()
        waiting._pace = 0
        with when(lambda: waiting._pace, lambda: skip(0.34 * timeout)):
            study_.loss(NET)
        for _ in range(3):  # Its late answer is not waited for.
            assert study_.last_step.sites == OTHERS
            study_.loss(NET)


def test_a_site_whose_rows_have_stopped_training_is_named_now_and_again(tmp_path, gate, caplog):
    caplog.set_level(logging.WARNING)
    with study(tmp_path, sites_for(NET, DATA), absent=1) as federation:
        federation.loss(NET)
        gate.clear()
        with without_the_slow(federation):
            federation.loss(NET)
        for _ in range(9):
            skip(LONG)
            federation.loss(NET)
        gate.set()
        wait_until(lambda: federation.loss(NET) and len(federation.last_step.sites) == 3)
    first, *more, back, last = caplog.messages
    assert re.match(r"the model has not trained on site bern's rows for 3 steps and 2\d\d s", first)
    assert "zürich in 4, basel in 4, bern in 1" in first
    assert 1 <= len(more) <= 2
    assert "bern takes part again" in back
    assert last.endswith("bern in 2.")


def test_a_step_waits_for_a_worker_that_was_told_to_stop(tmp_path):
    files, stop = Files(tmp_path, DATA), threading.Event()
    task = Assignment(files.member("w2"), files.agreement.address, "tls", 1, wait=LONG)
    _in_thread(dialer_for(task, JobState(), stop.is_set, len).run)
    files.workers.remove("w2")
    with files.running(sites_for(NET, DATA)) as federation:
        worker = federation._study.hub.roster.members[2]
        stop.set()
        wait_until(lambda: "told to stop" in str(worker))
        with when(lambda: federation.last_step, lambda: files.start_worker("w2")):
            assert worker.may_answer
            assert worst_error(federation, NET, DATA) < 1e-5


@pytest.mark.parametrize("trouble", ["silent", "failing"])
def test_a_studys_errors_speak_of_no_owner_or_cluster(tmp_path, monkeypatch, caplog, trouble):
    with study(tmp_path, sites_for(NET, DATA)) as federation, instances(Round) as rounds:
        if trouble == "silent":
            monkeypatch.setattr(Aggregator, "_enqueue", lambda *_: None)
        else:
            monkeypatch.setattr(Aggregator, "_add", lambda *_: int("x"))
        with hurried(lambda: rounds), pytest.raises(lcc.ClusterError, match="too few") as caught:
            federation.loss(NET)
    with pytest.raises(lcc.PlanError) as refused:
        Files(tmp_path / "few", DATA, privacy=2)
    assert not re.search("owner|cluster", f"{caught.value} {refused.value} {caplog.text}")
