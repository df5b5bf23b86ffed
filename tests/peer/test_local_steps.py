"""`every=`, `outer=` and `correct_drift=`, against a plain simulation of each method."""

import copy
import io
import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_lcc as lcc
from benchmarks.local_steps import simulate
from tests.helpers import error
from tests.peer.running import all_raise, identical, mlp, training
from tests.studies.running import rows

pytestmark = pytest.mark.filterwarnings("error")
NESTEROV = partial(torch.optim.SGD, lr=0.7, momentum=0.9, nesterov=True)
METHODS = [
    {},
    {"outer": NESTEROV},
    {"correct_drift": True},
    {"outer": NESTEROV, "correct_drift": True},
]
methods = pytest.mark.parametrize("method", METHODS, ids=lambda method: "+".join(method) or "plain")
INNER = partial(torch.optim.SGD, lr=0.1, momentum=0.5)


def unlike_rows():
    return {name: (x + n, y) for n, (name, (x, y)) in enumerate(rows([20, 7, 50]).items())}


def simulated(net, data, steps, every, inner=INNER, **method):
    pairs = [(x.double(), y) for x, y in data.values()]
    weights = [len(x) for x, _ in pairs]
    return simulate(
        copy.deepcopy(net).double(),
        lambda site, _: pairs[site],
        weights,
        steps,
        inner,
        every,
        **method,
    )


def gap(ours, true, start):
    """Relative to how far training has gone."""
    start = parameters_to_vector(start.parameters()).double()
    return error(*(parameters_to_vector(net.parameters()) - start for net in (ours, true)))


@methods
@pytest.mark.parametrize(("every", "steps"), [(1, 3), (4, 14)])
def test_each_method_matches_its_simulation_and_closing_ends_a_round(study, method, every, steps):
    net, data = mlp(), unlike_rows()
    nets = study.run(training(net, data, steps, every=every, **method))
    assert identical(nets)
    assert gap(nets[0], simulated(net, data, steps, every, **method), net) < 1e-5


def test_there_is_one_sum_a_round_and_remove_ends_the_last(study):
    net, data = mlp(), unlike_rows()

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        handle, optimizer, rounds = (
            peer.synchronize(own, len(x), every=3),
            INNER(own.parameters()),
            [],
        )
        for _ in range(7):
            optimizer.zero_grad()
            for _ in range(1 + peer.index):  # Accumulating needs no no_sync here.
                (F.cross_entropy(own(x), y) / (1 + peer.index)).backward()
            gradient = own[0].bias.grad.clone()
            optimizer.step()
            assert own[0].bias.grad.equal(gradient)
            rounds.append(handle.state_dict()["step"])
        handle.remove()
        assert rounds == [0, 0, 1, 1, 1, 2, 2]
        return copy.deepcopy(own)

    nets = study.run(script)
    assert identical(nets)
    assert gap(nets[0], simulated(net, data, 7, 3), net) < 1e-5


def test_two_optimizers_that_take_turns_make_one_step(study):
    net, data = mlp(), unlike_rows()

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, len(x), every=3, correct_drift=True)
        both = [INNER(own[layer].parameters()) for layer in (0, 2)]
        for _ in range(7):
            own.requires_grad_().zero_grad()
            F.cross_entropy(own(x), y).backward()
            both[0].step()
            own[0].requires_grad_(False)
            both[1].step()
        return own

    nets = study.run(script)
    assert identical(nets)
    assert gap(nets[0], simulated(net, data, 7, 3, correct_drift=True), net) < 1e-5


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("skipped", [(1,), (2,), (3, 4, 5)])
def test_steps_that_one_sites_scaler_skips_count_too(study, fused, skipped):
    net, data, inner = mlp(), unlike_rows(), partial(torch.optim.SGD, lr=0.1)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        scaler = torch.amp.GradScaler("cpu", init_scale=4.0 ** (3 + peer.index))
        peer.synchronize(own, len(x), scaler=scaler, every=3, correct_drift=True)
        optimizer = inner(own.parameters(), fused=fused)
        for step in range(9):
            optimizer.zero_grad()
            for _ in range(2):
                spoilt = torch.inf if peer.index == 1 and step in skipped else 0.5
                scaler.scale(spoilt * F.cross_entropy(own(x), y)).backward()
            scaler.step(optimizer)
            scaler.update()
        return own

    nets, skips = study.run(script), {(1, step) for step in skipped}
    assert identical(nets)
    assert (
        gap(nets[0], simulated(net, data, 9, 3, inner, correct_drift=True, skipped=skips), net)
        < 1e-5
    )


@methods
@pytest.mark.parametrize("at", [4, 6])
def test_a_run_resumes_bit_for_bit_between_rounds_and_within_one(study, method, at):
    warnings.filterwarnings("ignore", ".*in the BatchNorm layer")
    net, data, saved = nn.Sequential(nn.BatchNorm1d(4), mlp()), unlike_rows(), {}

    def script(peer):
        own, (x, y), first = copy.deepcopy(net), list(data.values())[peer.index], 0
        handle = peer.synchronize(own, len(x), every=4, **method)
        parts = (handle, own, optimizer := torch.optim.Adam(own.parameters(), 0.01))
        if peer.index in saved:
            first, states = at, torch.load(io.BytesIO(saved[peer.index]), weights_only=True)
            for part, state in zip(parts, states, strict=True):
                part.load_state_dict(state)
        for step in range(first, 11):
            if step == at:
                torch.save([part.state_dict() for part in parts], file := io.BytesIO())
                saved[peer.index] = file.getvalue()
            optimizer.zero_grad()
            F.cross_entropy(own(x), y).backward()
            optimizer.step()
        return own

    nets = [*study.run(script), *study.run(script)]
    assert identical(nets)
    assert nets[0][0].num_batches_tracked == 11


@pytest.mark.parametrize("event", ["freeze", "drop an optimizer", "stale infinity", "subclass"])
def test_rounds_go_on_whatever_becomes_of_layers_and_optimizers(study, event):
    net, data = mlp(), unlike_rows()

    class Subclass(torch.optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        scaler = torch.amp.GradScaler("cpu", enabled=event == "stale infinity")
        handle = peer.synchronize(
            own, len(x), scaler=scaler, every=3, outer=NESTEROV, correct_drift=True
        )
        steppers = {
            "drop an optimizer": [INNER(own[0].parameters()), INNER(own[2].parameters())],
            "stale infinity": [INNER(own[2].parameters())],
            "subclass": [Subclass(own.parameters(), lr=0.1, momentum=0.5)],
        }.get(event, [INNER(own.parameters())])
        for step in range(15):
            if step == 4:
                own[0].requires_grad_(event != "freeze")
                steppers = steppers[-1:]
            if step == 6:
                frozen = own[0].weight.clone()
            for optimizer in steppers:
                optimizer.zero_grad()
            spoilt = event == "stale infinity" and (peer.index, step) == (1, 2)
            scaler.scale(F.cross_entropy(own(x), y) * (torch.inf if spoilt else 1)).backward()
            for optimizer in steppers:
                scaler.step(optimizer)
            scaler.update()
        assert handle.state_dict()["step"] == 5
        assert event != "freeze" or own[0].weight.equal(frozen)
        return own

    INNER(net.parameters())  # Torch hooks a class's step when the first of it is made.
    nets = study.run(script)
    assert identical(nets)
    true = simulated(net, data, 15, 3, outer=NESTEROV, correct_drift=True)
    assert event != "subclass" or gap(nets[0], true, net) < 1e-5


def test_a_state_must_fit_the_method_and_the_model(study):
    net = mlp()

    def script(peer):
        handle = peer.synchronize(own := copy.deepcopy(net), every=4)
        own(torch.ones(4)).sum().backward()
        state = handle.state_dict()
        for other, options, words in [
            (mlp(), {}, "every="),
            (mlp(), {"every": 5}, "every=4"),
            (nn.Linear(4, 3), {"every": 4}, "does not fit"),
            (nn.Sequential(nn.Linear(4, 2)), {"every": 4}, "another shape"),
        ]:
            with pytest.raises(ValueError, match=words):
                peer.synchronize(other, **options).load_state_dict(state)

    study.run(script)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([{"every": 2}, {"every": 2}, {"every": 3}], "'3 local steps in round 1' at bern"),
        ([{"every": 2}, {"every": 2}, {}], "different calls"),
        ([{"every": 2}, {"every": 2}, {"every": 2, "correct_drift": True}], "mean gradient of"),
        ([{"every": 2}, {"every": 2}, {"every": 2, "outer": NESTEROV}], "moved apart"),
        ([{"every": 4, "steps": steps} for steps in (6, 6, 7)], "max_steps"),
        ([{"every": 2, "lr": lr} for lr in (0.1, torch.inf, 0.1)], "change of weights"),
        ([{"outer": NESTEROV}] * 3, "need every="),
        ([{"every": 0}] * 3, "every must be at least 1"),
        ([{"every": 2, "outer": 3}] * 3, "a function from parameters"),
        ([{"every": 2, "outer": len}] * 3, "must return an optimizer"),
    ],
)
def test_mistakes_raise_at_every_site(study, options, words):
    net, data = mlp(), unlike_rows()
    outcomes = study.outcomes(
        lambda peer: training(net, data, **{"steps": 6, **options[peer.index]})(peer)
    )
    all_raise(outcomes, (lcc.LCCError, ValueError, TypeError), words)


def test_steps_that_no_optimizer_takes_are_warned_of(study):
    net = mlp()

    def script(peer):
        peer.synchronize(own := copy.deepcopy(net), every=2)
        for _ in range(4):
            own(torch.ones(1, 4)).sum().backward()
            own[0].bias.data -= own[0].bias.grad

    with pytest.warns(UserWarning, match="no torch.optim.Optimizer has stepped") as caught:
        study.run(script)
    assert len(caught) == 3
