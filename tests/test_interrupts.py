"""After a `KeyboardInterrupt` at any moment, as in a notebook, the next call works.

Python raises one where a function starts or a built-in returns. These tests do so at a seeded
sample of such places, or at all of them if EVERY_INTERRUPT is set.
"""

import contextlib
import copy
import os
import random
import sys
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job, error, share, wait_until
from tests.peer.running import (
    Peers,
    all_raise,
    identical,
    mlp,
    pooled_gradients,
    training,
    worst_gradient,
)
from tests.studies.running import pooled, rows, sites_for, study
from tests.timing import LONG
from torch_lcc.queries.private_gradient import PrivateGradient

SAMPLE = 10**6 if os.getenv("EVERY_INTERRUPT") else 50
DP = lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=5, rows=10)
# As a notebook does, with all that their frames hold.
_tracebacks = []


@contextlib.contextmanager
def watching(watch):
    def profile(frame, event, _):
        module = frame.f_globals.get("__name__", "")
        if event in ("call", "c_return") and module.startswith(
            ("torch_lcc", "threading", "context")
        ):
            caller = frame.f_back
            watch((frame.f_code, frame.f_lineno, event, caller.f_code, caller.f_lineno))

    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)


def places_in(call):
    seen = {}
    with watching(seen.setdefault):
        call()
    return random.Random(0).sample(list(seen), min(SAMPLE, len(seen)))


def interrupted(call, place, allowed=lambda: True):
    """Whether the call came to that place, and was interrupted there."""

    def watch(here):
        if here == place and allowed():
            raise KeyboardInterrupt

    try:
        with watching(watch):
            call()
    except KeyboardInterrupt as caught:
        _tracebacks[:] = [caught]
        return True
    return False


pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


@pytest.mark.parametrize("absent", [0, 1])
def test_a_coordinator_goes_on(tmp_path, absent):
    net, data, count = nn.Linear(4, 3), rows([5, 7, 9]), 0
    sites = sites_for(net, data, sums={"one": lambda _: 1})
    with study(tmp_path, sites, absent=absent) as federation:
        federation.loss(net)
        for place in places_in(lambda: federation.loss(net)):
            count += interrupted(lambda: federation.loss(net), place)
            nn.init.normal_(net.weight)
            loss = federation.loss(net)
            x, y = pooled({name: data[name] for name in federation.last_step.sites})
            assert error(loss, F.cross_entropy(net(x), y)) < 1e-5, place
        assert federation.sum("one") == 3
    assert count > 20


@pytest.mark.parametrize("call", ["loss", "share", "layers"])
def test_an_owner_goes_on(small, call):
    job, count = Job(small), 0
    model, layered = job.model, lcc.LCCDataParallel(nn.Linear(6, 2), small)
    step = {
        "loss": lambda: model.loss(job.batches[0]),
        "share": lambda: model.loss(share(model, job.pairs[0])[0]),
        "layers": lambda: layered(job.pairs[0][0]).square().sum(),
    }[call]
    expected = step().detach()
    for place in places_in(step):
        count += interrupted(step, place)
        assert error(step(), expected) < 1e-3, place
    assert count > 20


def is_pending(peer, number):
    """Whether the call that began at this sum has yet to hand over its result."""
    return peer._sums.session.history.number == number or bool(peer._sums.journal._sums)


@pytest.mark.parametrize("size", [1, 6000])
def test_a_peer_repeats_all_reduce(tmp_path, small_pieces, size):
    def script(peer):
        def call():
            totals.append(peer.all_reduce(torch.full((size,), len(totals) + 0.5)))

        totals = []
        places = places_in(call)
        for index in range(peer.all_reduce(len(places) * (peer.index == 0))):
            number, done = peer._sums.session.history.number, len(totals)
            if peer.index == 0 or (peer.index == 1 and index % 3 == 0):
                place = places[index % len(places)]
                hits.append(interrupted(call, place, lambda n=number: is_pending(peer, n)))
            if len(totals) == done:
                call()
        return totals

    hits = []
    with Peers(tmp_path) as peers:
        for totals in peers.run(script):
            assert all(x.eq(3 * n + 1.5).all() for n, x in enumerate(totals))
    assert sum(hits) > 20


@contextlib.contextmanager
def stopped_while_waiting(peer):
    """The block is interrupted once this site has sent its shares, and waits for the others."""
    bell, session = peer._sums.session.line.changed, peer._sums.session

    def wait(seconds):
        if all(piece.epoch for piece in session._latest.window.values()):
            del bell.wait
            raise KeyboardInterrupt
        return type(bell).wait(bell, seconds)

    bell.wait = wait
    with pytest.raises(KeyboardInterrupt):
        yield


@pytest.mark.parametrize("bits", [39, 13])
def test_a_peers_step_is_taken_up_with_its_own_batch(tmp_path, small_pieces, bits):
    net = nn.Sequential(nn.Linear(4, 900), nn.Tanh(), nn.Linear(900, 3))
    data, stopped = rows([20, 7, 50]), threading.Event()

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, weight=len(x), bits=bits)
        optimizer = torch.optim.SGD(own.parameters(), 0.1, momentum=0.5)
        for step in range(3):
            optimizer.zero_grad(set_to_none=False)
            if step == 1 and peer.index == 0:
                with stopped_while_waiting(peer):
                    F.cross_entropy(own(x), y).backward()
                optimizer.zero_grad(set_to_none=False)
                stopped.set()
                F.cross_entropy(own(-x), y).backward()
            else:
                assert step == 0 or stopped.wait(LONG)
                F.cross_entropy(own(x), y).backward()
            optimizer.step()
        return own

    with Peers(tmp_path, min_bits=13) as peers:
        assert identical([*peers.run(script), *peers.run(training(net, data, bits=bits))])


def test_a_round_of_local_steps_is_taken_up_after_the_next_step(tmp_path):
    net, data, stopped = mlp(), rows([20, 7, 50]), threading.Event()

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, weight=len(x), every=2)
        optimizer = torch.optim.SGD(own.parameters(), 0.1, momentum=0.5)

        def step():
            optimizer.zero_grad()
            F.cross_entropy(own(x), y).backward()
            optimizer.step()

        step()
        if peer.index == 0:
            with stopped_while_waiting(peer):
                step()
            stopped.set()
        assert stopped.wait(LONG)
        step()
        return own

    with Peers(tmp_path) as peers:
        assert identical([*peers.run(script), *peers.run(training(net, data, 2, every=2))])


def test_a_peers_private_step_is_paid_for_once(tmp_path):
    net, stopped = mlp(), threading.Event()

    def script(peer):
        peer.loss(own := copy.deepcopy(net))
        if peer.index == 0:
            with stopped_while_waiting(peer):
                peer.loss(own)
            stopped.set()
        assert stopped.wait(LONG)
        peer.loss(own).backward()
        return own[0].weight.grad.tolist(), peer.steps_left

    with Peers(tmp_path, dp=DP) as peers:
        first, *others = peers.run(script, site=list(sites_for(net, rows([5, 7, 9])).values()))
    assert others == [first] * 2
    assert first[1] == 3


@pytest.mark.filterwarnings("error:.*that was interrupted")
def test_a_private_step_that_is_interrupted_while_computing_is_paid_for_once(tmp_path, monkeypatch):
    compute, once = PrivateGradient.compute, [KeyboardInterrupt]

    def interrupting(query, *args):
        if query.local.member.site_index == 0 and once:
            raise once.pop()
        return compute(query, *args)

    def script(peer):
        steps = 0
        while peer.steps_left:
            with contextlib.suppress(KeyboardInterrupt):
                peer.loss(copy.deepcopy(net))
                steps += 1
        return steps, peer._sums.ledger.spent

    monkeypatch.setattr(PrivateGradient, "compute", interrupting)
    sites = sites_for(net := mlp(), rows([5, 7, 9]))
    with Peers(tmp_path, dp=DP) as peers:
        assert peers.run(script, site=list(sites.values())) == [(5, 5)] * 3
    assert not once


def test_a_private_update_that_one_site_missed_is_an_error(tmp_path):
    def script(peer):
        optimizer = torch.optim.SGD((own := copy.deepcopy(net)).parameters(), 0.1)
        peer.loss(own).backward()
        if peer.index > 0:
            optimizer.step()
        peer.loss(own)

    sites = sites_for(net := mlp(), rows([5, 7, 9]))
    with Peers(tmp_path, dp=DP) as peers:
        outcomes = peers.outcomes(script, site=list(sites.values()))
    all_raise(outcomes, lcc.ClusterError, "again at the same weights' at zürich")


@pytest.mark.filterwarnings("ignore:.*that was interrupted")
@pytest.mark.parametrize("way", ["loss", "synchronize"])
def test_a_step_is_not_taken_up_at_other_weights(tmp_path, way):
    net, other, data = mlp(), mlp(), rows([20, 7, 50])

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        if way == "synchronize":
            peer.synchronize(own, weight=len(x))

        def step():
            own.zero_grad()
            (peer.loss(own) if way == "loss" else F.cross_entropy(own(x), y)).backward()

        step()
        with stopped_while_waiting(peer):
            step()
        own.load_state_dict(other.state_dict())
        step()
        return worst_gradient(own, pooled_gradients(other, data))

    with Peers(tmp_path) as peers:
        assert max(peers.run(script, site=list(sites_for(net, data).values()))) < 1e-5


@pytest.mark.parametrize("dtype", [torch.int64, torch.float32])
def test_other_values_do_not_replace_those_that_have_left(tmp_path, dtype):
    def script(peer):
        if peer.index > 0:
            wait_until(lambda: stopped)
            return [int(peer.all_reduce(torch.tensor(n, dtype=dtype))) for n in (1, 10)]
        with stopped_while_waiting(peer):
            peer.all_reduce(value := torch.tensor(1, dtype=dtype))
        stopped.append(value.fill_(10))
        with pytest.warns(UserWarning, match="all_reduce that was interrupted.*drops the result"):
            return [int(peer.all_reduce(value))]

    stopped = []
    with Peers(tmp_path) as peers:
        assert peers.run(script) == [[30], [3, 30], [3, 30]]
