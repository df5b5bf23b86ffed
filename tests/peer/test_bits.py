"""Gradients in 39, 26 and 13 bits, against float64 autograd on the pooled rows."""

import copy
import io
import json
import math

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import error
from tests.peer.rogue import Rogue, tamper
from tests.peer.running import (
    Peers,
    all_raise,
    identical,
    mlp,
    pooled_gradients,
    training,
    worst_gradient,
)
from tests.protocol.plain import read
from tests.studies.running import rows
from tests.timing import SILENT
from torch_lcc.faults import Lie
from torch_lcc.peer import synchronizer
from torch_lcc.protocol import layout
from torch_lcc.protocol.frames import Kind


@pytest.fixture
def study(tmp_path):
    with Peers(tmp_path, min_bits=13) as running:
        yield running


def pooled_steps(peer, steps, bits=13, state=None, **options):
    """The pooled gradients where this site's own are `steps[n][peer.index]`, and the handle."""
    net, got = nn.Linear(steps[0][0].numel(), 1, bias=False, dtype=steps[0][0].dtype), []
    nn.init.ones_(net.weight)
    handle = peer.synchronize(net, bits=bits, **options)
    if state:
        handle.load_state_dict(state)
    for own in steps:
        net.zero_grad()
        net(own[peer.index]).backward()
        got.append(net.weight.grad[0].clone())
    return torch.stack(got), handle


@pytest.mark.parametrize(("bits", "bound"), [(39, 1e-6), (26, 2e-3), (13, 0.1)])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_each_size_has_its_precision_at_any_scale(study, bits, bound, scale):
    net, data = nn.Sequential(nn.Linear(4, 40), nn.Tanh(), nn.Linear(40, 3)), rows([30, 9, 80])

    def loss(outputs, y):
        return scale * nn.functional.cross_entropy(outputs, y)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, len(x), bits=bits)
        for _ in range(2):
            own.zero_grad()
            loss(own(x), y).backward()
        return own

    first, *others = study.run(script)
    assert bound / 1000 < worst_gradient(first, pooled_gradients(net, data, loss)) < bound
    assert all(
        p.grad.equal(q.grad)
        for x in others
        for p, q in zip(first.parameters(), x.parameters(), strict=True)
    )


@pytest.mark.parametrize(("bits", "most"), [(39, 1.9), (26, 1.27), (13, 0.65)])
def test_four_sites_upload_half_as_much_again_as_their_bits(tmp_path, bits, most):
    steps = torch.randn(2, 4, 200_000)
    with Rogue() as relay, Peers(tmp_path, 4, privacy=2, min_bits=13) as study:
        study.run(lambda peer: pooled_steps(peer, steps, bits))
    large = [x for x in relay.received if x.kind in (Kind.SHARES, Kind.RESULT)]
    last = max(json.loads(x.meta["request"])["step"] for x in large if "gradient" in str(x.meta))
    posts = [x for x in relay.posts(5) if json.loads(x.meta["request"])["step"] == last]
    size = sum(len(x.buffers()[0]) + x.meta["reply_bytes"] for x in posts)
    assert 1.5 * bits / 32 < size / steps[0][0].nbytes < most


@pytest.mark.parametrize("bits", [39, 26, 13])
def test_zeros_stay_zero_and_a_tensor_may_begin_late_and_small(study, bits):
    """As in an embedding's unused rows, and in the half of a LoRA adapter that waits a step."""
    x = torch.randn(3, 1000) * (torch.arange(1000) % 2) * 1e-6
    got, _ = study.run(lambda peer: pooled_steps(peer, [0 * x, 0 * x, x, 0 * x, x], bits))[0]
    assert not got[:, ::2].any()
    assert not got[[0, 1, 3]].any()
    assert max(error(got[step], x.mean(0)) for step in (2, 4)) < 0.05


def test_the_range_is_64_times_the_pooled_root_mean_square(study):
    x = torch.randn(3, 5000) * torch.tensor([[1], [3], [0.01]])
    handles = study.run(lambda peer: pooled_steps(peer, [x], weight=peer.index + 1)[1])
    pooled = (x * torch.tensor([[1], [2], [3]])).square().mean().sqrt()
    (exponent,) = {handle.state_dict()["scales"]["gradient weight"] for handle in handles}
    assert 0 <= exponent - math.log2(64 * pooled) <= 1 / 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_what_is_clamped_arrives_in_later_steps_with_no_retry(study, dtype):
    steps = torch.randn(12, 3, 50_000).to(dtype)
    steps[1, 0, 7], steps[2, 2, 9] = 1500, -900

    def script(peer):
        got, handle = pooled_steps(peer, steps)
        return got.double(), handle.state_dict()["carried"], peer._sums.session.history.number

    got, carried, sums = study.run(script)[0]
    assert got[1, 7] < 30
    assert (got.sum(0) - steps.double().mean(1).sum(0)).abs().max() < 3
    assert (carried, sums) == ({}, 5 + len(steps))


@pytest.mark.parametrize("factor", [1e-8, 50, 3000, 1e9])
def test_a_gradient_that_leaps_is_summed_again_at_a_range_that_fits(study, factor):
    x = torch.randn(3, 1000)
    got, _ = study.run(lambda peer: pooled_steps(peer, [x, x * factor, x, x]))[0]
    assert max(error(got[1], x.mean(0) * factor), error(got[3], x.mean(0))) < 0.05


def test_no_sum_opens_in_which_a_sites_part_is_little_but_signs(study, monkeypatch):
    monkeypatch.setattr(layout, "SECTION_RESIDUES", math.inf)
    x = torch.randn(3, 1000)

    def script(peer):
        decoded = tamper(peer, lambda *_: None)
        pooled_steps(peer, [0 * x, x, 100 * x])
        return [read(*own).overflowed for own in decoded if len(own[0].segments) == 4]

    # The first sum only finds scales. Each of the leaps is flagged, and then made again.
    assert study.run(script)[0][2:] == [True, False, True, False]


def test_an_embeddings_few_rows_are_not_clamped(study):
    steps = torch.randn(4, 3, 100_000) * (torch.rand(4, 3, 100_000) < 1e-4)
    got, handle = study.run(lambda peer: pooled_steps(peer, steps))[0]
    assert max(map(error, got, steps.mean(1))) < 0.05
    assert handle.state_dict()["carried"] == {}


@pytest.mark.parametrize("size", [1, 1e35])
def test_a_remainder_is_not_magnified_by_a_step_with_less_weight(study, size):
    steps = size * torch.randn(6, 3, 20_000)
    steps[1, 0, 7] = size * 300

    def script(peer):
        net = nn.Linear(20_000, 1, bias=False)
        nn.init.zeros_(net.weight)
        handle, total = peer.synchronize(net, bits=13), 0
        for step, own in enumerate(steps):
            handle.weight = 2000 if step < 2 else 500
            net(own[peer.index]).backward()
            total, net.weight.grad = net.weight.grad + total, None
        return total[0, 7] / size

    assert study.run(script)[0] == pytest.approx(steps[:, :, 7].mean(1).sum() / size, abs=1)


def test_a_change_that_the_last_round_cuts_off_is_warned_of_and_frozen_state_loads(study):
    steps = torch.randn(2, 3, 20_000)
    steps[1, 1, 7] = 2000

    def script(peer):
        net = nn.Linear(20_000, 1)
        nn.init.zeros_(net.weight), nn.init.zeros_(net.bias)
        handle, optimizer = (
            peer.synchronize(net, bits=13, every=1),
            torch.optim.SGD([net.weight], 1),
        )
        for own in steps:
            optimizer.zero_grad()
            net(own[peer.index]).backward()
            optimizer.step()
        handle.remove()
        net.weight.requires_grad_(False)
        handle.load_state_dict(state := handle.state_dict())
        return handle.state_dict()["scales"] == state["scales"], list(
            handle.state_dict()["carried"]
        )

    with pytest.warns(UserWarning, match="cut much off this site's last change of weight"):
        assert study.run(script) == [(True, []), (True, ["change of weight"]), (True, [])]


def test_a_second_model_of_a_peer_resumes_as_a_first_would(study):
    steps = torch.randn(3, 3, 50)

    def script(peer):
        whole, _ = pooled_steps(peer, steps, 39)
        state = pooled_steps(peer, steps[:1], 39)[1].state_dict()
        return pooled_steps(peer, steps[1:], 39, state)[0].equal(whole[1:])

    assert all(study.run(script))


def test_a_run_in_13_bits_resumes_bit_for_bit_and_a_failed_step_changes_nothing(study):
    steps = torch.randn(5, 3, 20_000)
    steps[1, 1, 3] = 1000
    spoilt = steps[2].clone()
    spoilt[0, 0] = math.nan

    def interrupted(peer):
        _, handle = pooled_steps(peer, steps[:2])
        torch.save(handle.state_dict(), saved := io.BytesIO())
        with pytest.raises(lcc.RangeError):
            handle._own.model.net(spoilt[peer.index]).backward()
        state = torch.load(io.BytesIO(saved.getvalue()))
        torch.testing.assert_close(handle.state_dict()["carried"], state["carried"], rtol=0, atol=0)
        assert (handle.state_dict()["scales"], bool(state["carried"])) == (
            state["scales"],
            peer.index == 1,
        )
        return state

    whole, _ = study.run(lambda peer: pooled_steps(peer, steps))[0]
    states = study.run(interrupted)
    rest, _ = study.run(lambda peer: pooled_steps(peer, steps[2:], state=states[peer.index]))[0]
    assert rest.equal(whole[2:])
    wider = study.outcomes(lambda peer: pooled_steps(peer, steps, 39, states[1]))
    all_raise(wider, ValueError, "remainders from bits=13")
    other = study.outcomes(lambda peer: pooled_steps(peer, steps[..., :9], state=states[1]))
    all_raise(other, ValueError, "does not fit this model")


@pytest.mark.parametrize(
    "options", [{"bits": 26}, {"bits": 13}, {"bits": 13, "every": 2, "correct_drift": True}]
)
def test_pieces_workers_and_faults_change_no_bit(tmp_path, monkeypatch, options):
    net = nn.Sequential(nn.Linear(4, 900), nn.BatchNorm1d(900), nn.Linear(900, 3))
    script = training(net, rows([20, 7, 50]), steps=4, lr=1e-3, **options)
    with Peers(tmp_path, workers=6, stragglers=1, adversaries=1, min_bits=13) as study:
        whole = study.run(script)
    monkeypatch.setattr(layout, "PIECE_RESIDUES", 1)
    study.faults = {2: SILENT, 5: Lie()}
    with study:
        assert identical([*study.run(script), *whole])


def test_13_bits_need_the_agreement_and_sites_must_choose_alike(tmp_path, monkeypatch):
    def start(bits):
        return lambda peer: peer.synchronize(mlp(), bits=bits)

    def different(peer):
        pooled_steps(peer, torch.ones(1, 3, 2), 26 if peer.index else 39)

    with Peers(tmp_path) as study:
        all_raise(study.outcomes(start(13)), lcc.UnsupportedError, "agree --min-bits 13")
        all_raise(study.outcomes(start(32)), ValueError, "39, 26 or 13")
        all_raise(study.outcomes(start("13")), TypeError, "bits")
        all_raise(study.outcomes(different), lcc.ClusterError, "bits=39' at zürich", "bits=26")
        monkeypatch.setattr(synchronizer, "_MOST_SITES", {26: 2})
        all_raise(study.outcomes(start(26)), lcc.UnsupportedError, "up to 2 sites")
    with Peers(tmp_path / "strict", min_bits=39) as study:
        all_raise(study.outcomes(start(26)), lcc.UnsupportedError, "fewer than the 39")
