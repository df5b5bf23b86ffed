"""The usual mistakes raise at every site, with the cure, and without waiting for a timeout."""

import copy
import re
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.peer.running import Peers, all_raise, mlp, training
from tests.studies.running import Files, rows

DATA = rows([6, 9, 4])


def with_models(study, nets, **options):
    return study.outcomes(lambda peer: training(nets[peer.index], DATA, **options)(peer))


@pytest.mark.parametrize("odd", ["0.weight", "2.bias", "frozen", "mask", "scale"])
def test_other_starting_weights_raise_before_any_gradient_leaves(study, tmp_path, odd):
    net = mlp()
    net.register_parameter("frozen", nn.Parameter(torch.randn(300, 40), requires_grad=False))
    net.register_buffer("mask", torch.full((3,), 1e9))
    net.register_parameter("scale", nn.Parameter(torch.ones(()), requires_grad=False))
    other, audit = copy.deepcopy(net), tmp_path / "audit"
    other.state_dict()[odd].view(-1)[-1] += other.state_dict()[odd].norm() / 50
    script = lambda peer: training([net, other, net][peer.index], DATA)(peer)  # noqa: E731
    outcomes = study.outcomes(script, audit=[audit, None, None])
    all_raise(outcomes, lcc.ClusterError, "start from different", repr(odd), "manual_seed")
    assert '"weights"' in audit.read_text()
    assert '"gradient"' not in audit.read_text()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)), "(6, 4)"),
        (nn.Sequential(nn.Linear(4, 5), nn.ReLU(), nn.Linear(5, 3)), "ReLU"),
        (nn.Linear(4, 3), "'weight'"),
    ],
)
def test_another_model(study, other, words):
    net = mlp()
    outcomes = with_models(study, [net, net, other])
    all_raise(outcomes, lcc.ClusterError, "site bern has another", words, "the same model")


def test_other_frozen_parameters(study):
    other = copy.deepcopy(net := mlp())
    other[0].bias.requires_grad_(False)
    outcomes = with_models(study, [net, other, net])
    all_raise(outcomes, lcc.ClusterError, "gradient 0.bias", "at zürich, bern", "that train")


@pytest.mark.parametrize("rates", [[0.1, 0.1, 0.2], [0.1, 0.15, 0.2], [1e-3, 1.5e-3, 1e-3]])
def test_another_learning_rate_is_told_in_the_next_step(study, rates):
    steps = []
    outcomes = with_models(study, [mlp()] * 3, lr=rates, after=lambda _, step: steps.append(step))
    all_raise(outcomes, lcc.ClusterError, "moved apart", "learning rate")
    assert steps == [0, 0, 0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_last_bits_may_differ_at_the_start_and_in_every_step(study, dtype):
    net = mlp().to(dtype)
    nn.init.zeros_(net[2].bias)

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(DATA.values())[peer.index]
        peer.synchronize(own, len(x))
        optimizer = torch.optim.Adam(own.parameters(), 0.01)
        for step in range(60):
            flips = peer.index == 1 and (dtype != torch.bfloat16 or step == 0)
            for p in own.parameters() if flips else ():
                p.data = p.data.nextafter(torch.ones_like(p) * 9)
            optimizer.zero_grad()
            F.cross_entropy(own(x.to(dtype)), y).backward()
            optimizer.step()
        return own[0].weight

    first, second, _ = study.run(script)
    assert not first.equal(second)


def test_16_bit_weights_that_move_apart_are_told_too(study):
    data = {name: (x.bfloat16(), y) for name, (x, y) in DATA.items()}
    outcomes = study.outcomes(training(mlp().bfloat16(), data, 40, lr=[0.01, 0.03, 0.01]))
    all_raise(outcomes, lcc.ClusterError, "moved apart")


def test_a_buffer_that_changes_outside_forward_is_named(study):
    net = mlp()
    net.register_buffer("centre", torch.zeros(3))

    def script(peer):
        peer.synchronize(own := copy.deepcopy(net))
        for _ in range(2):
            own(torch.ones(4)).sum().backward()
            own.centre += peer.index

    all_raise(study.outcomes(script), lcc.ClusterError, "'centre'", "outside forward")


def warnings_of(study, script):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study.run(script)
    return sorted(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ("head outside", "in no synchronized model"),
        ("another model", "each site trains alone"),
        ("own best", "end with different weights"),
        ("removed at one site", None),
        ("a reference beside it", None),
    ],
)
def test_what_sets_the_sites_apart_without_an_error_is_warned_of(study, mistake, words):
    net = mlp()

    def script(peer):
        own, other = copy.deepcopy(net), copy.deepcopy(net)
        handle = peer.synchronize(own[:2] if mistake == "head outside" else own)
        trained = {"another model": [other], "a reference beside it": [other, own]}
        for model in trained.get(mistake, [own]):
            model(torch.ones(4)).sum().backward()
            torch.optim.SGD(model.parameters(), 0.1).step()
        if peer.index == 1 and mistake == "removed at one site":
            handle.remove()
        if peer.index == 1 and mistake in ("own best", "removed at one site"):
            own.load_state_dict(net.state_dict())

    said = warnings_of(study, script)
    assert [words in line for line in said] == [True] * 3 * bool(words)


def test_another_number_of_steps(study):
    outcomes = with_models(study, [mlp()] * 3, steps=[3, 2, 3])
    all_raise(outcomes, lcc.ClusterError, "site basel has finished", "step 3", "max_steps")


def test_another_order_of_calls(study):
    def after(peer, step):
        if step == peer.index // 2:
            peer.all_reduce(1)

    outcomes = with_models(study, [mlp()] * 3, after=after)
    words = "'all_reduce' at zürich, basel", "step 2' at bern", "same order"
    all_raise(outcomes, lcc.ClusterError, *words)


@pytest.mark.parametrize(
    ("value", "words"),
    [({"b": 1}, "b of shape ()"), ({"a": [1, 2]}, "(2,)"), ({"a": 1, "\x1b[2J": 1}, "\\x1b[2J")],
)
def test_other_keys_or_shapes_end_the_run(study, value, words):
    def script(peer):
        with pytest.raises(lcc.ClusterError) as caught:
            peer.all_reduce(value if peer.index == 0 else {"a": 1})
        with pytest.raises(lcc.ClusterError, match="is over"):
            peer.all_reduce(1)
        return caught.value

    all_raise(study.outcomes(script), ValueError, words, "at zürich;", "at basel, bern")


def test_an_error_in_one_script_reaches_the_others_without_its_text(study):
    def script(peer):
        if peer.index == 2:
            raise KeyError("patient 4711")
        peer.all_reduce(1)

    *others, own = study.outcomes(script)
    assert isinstance(own, KeyError)
    all_raise(others, lcc.ClusterError, "site bern has stopped", "its own terminal")
    assert not any("4711" in str(other) for other in others)


@pytest.mark.parametrize("first", [False, True])
def test_an_edited_agreement_stops_this_run_and_not_the_next(tmp_path, first):
    with Peers(tmp_path) as study:
        edited = tmp_path / "edited.toml"
        edited.write_text(
            study.path.read_text("utf-8").replace("rate = 1.0", "rate = 0.5"), "utf-8"
        )
        futures = [study.start(repr, 1, agreement=edited)]
        if first:
            futures[0].exception()
        futures += [study.start(repr, index) for index in (0, 2)]
        outcomes = [future.exception() for future in futures]
        all_raise(outcomes, lcc.ClusterError, "the agreements differ", "torch-lcc explain")
        all_raise(outcomes[1:], lcc.ClusterError, "site basel", "unedited")
        assert study.run(lambda peer: peer.all_reduce(1)) == [3] * 3


def test_each_kind_of_study_refuses_the_others_agreement_and_keys(study, tmp_path):
    files = Files(tmp_path, ["a", "b"])
    with pytest.raises(lcc.ClusterError, match="made with --relay"):
        lcc.Peer(files.path, key=files.key("a"))
    with pytest.raises(lcc.ClusterError, match=r"Use lcc\.Peer"):
        lcc.Site().serve(study.path, key=study.key("bern"))
    with pytest.raises(lcc.ClusterError, match=r"Use lcc\.Peer"):
        lcc.Federation(study.path, key=study.key("relay"))
    with pytest.raises(lcc.ClusterError, match="needs a site's"):
        lcc.Peer(study.path, key=study.key("relay"))
    with pytest.raises(lcc.ClusterError, match="torchrun --nproc-per-node"):
        lcc.Peer.local()


@pytest.mark.parametrize("call", ["model", "layers"])
def test_a_process_group_raises_before_any_gradient_could_travel(study, monkeypatch, call):
    net = mlp()

    def script(peer):
        peer.synchronize(own := copy.deepcopy(net))
        peer.all_reduce(1)
        monkeypatch.setattr(dist, "is_initialized", lambda: True)
        return own(torch.ones(4)) if call == "model" else own[0](torch.ones(4)).sum().backward()

    all_raise(study.outcomes(script), lcc.ClusterError, "in the clear", "init_process_group")
    with pytest.raises(lcc.ClusterError, match="in the clear"):
        lcc.Peer.local()


@pytest.mark.parametrize(
    ("factors", "sizes", "warned"),
    [
        (
            [1, 1000, 1],
            [30, 30, 30],
            ["basel .* this site alone", "bern .* smaller", "zürich .* smaller"],
        ),
        ([1, 1, 1e-3], [30, 30, 30], ["bern .* smaller"]),
        ([1, 1, 1], [1, 30, 5000], []),
    ],
)
def test_a_part_out_of_proportion_is_warned_of_once(study, factors, sizes, warned):
    net, data = mlp(), list(rows(sizes).values())

    def script(peer):
        own, (x, y) = copy.deepcopy(net), data[peer.index]
        peer.synchronize(own, len(x))
        optimizer = torch.optim.Adam(own.parameters(), 0.01)
        for _ in range(30):
            optimizer.zero_grad()
            (factors[peer.index] * F.cross_entropy(own(x), y)).backward()
            optimizer.step()

    said = warnings_of(study, script)
    assert len(said) == len(warned)
    assert all(map(re.search, warned, said))
