"""The loss and its gradient, against float64 autograd on the pooled rows."""

import copy
from functools import partial
from random import Random

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import Subset, TensorDataset

import torch_lcc as lcc
from tests.helpers import error, same_weights, wait_until
from tests.studies.running import Files, pooled, rows, sites_for, study, worst_error
from tests.timing import SILENT, hear
from torch_lcc.coordinator import aggregation
from torch_lcc.coordinator.sites import ConnectedSite
from torch_lcc.faults import Crash, Garble, Lie


class Odd(nn.Module):
    """Frozen, tied and unused parameters, and one that only some rows reach."""

    def __init__(self):
        super().__init__()
        self.first, self.tied, self.unused = (nn.Linear(4, 4) for _ in range(3))
        self.tied.weight = self.first.weight
        self.frozen = nn.Linear(4, 3).requires_grad_(False)
        self.rare = nn.Parameter(torch.ones(3))

    def forward(self, x):
        y = self.frozen(self.tied(self.first(x).tanh()))
        return y + (x[:, :1] > 3) * self.rare if (x[:, 0] > 3).any() else y


def test_sites_of_any_size_with_real_workers_and_odd_parameters():
    net, data = Odd(), rows([5000, 1, 40, 300])
    data["bern"][1].fill_(2)
    with lcc.Federation.local(sites_for(net, data), workers=4) as federation:
        assert worst_error(federation, net, data) < 1e-5
        assert (net.unused.weight.grad, net.frozen.weight.grad) == (None, None)
        net.frozen.requires_grad_(True)
        net.first.bias.data += 1  # No version counter sees this.
        assert worst_error(federation, net, data) < 1e-5
        step = federation.last_step
        assert (step.sites, step.used, federation.plan.shards) == (set(data), {1, 2, 3, 4}, 3)
        with torch.no_grad():
            assert not federation.loss(net).requires_grad
        assert federation.global_step == 2
    with pytest.raises(lcc.ClusterError, match="closed"):
        federation.loss(net)


def labels(kind, size):
    classes = torch.randint(3, (size,))
    return {
        "classes": classes,
        "ignored": classes.masked_fill(torch.arange(size) % 2 == 0, -1),
        "probabilities": torch.randn(size, 3).softmax(1),
        "real": torch.randn(size, 3),
    }[kind]


WEIGHTS = torch.tensor([0.1, 1, 30])
CRITERIA = {
    "weights": (nn.CrossEntropyLoss(WEIGHTS, ignore_index=-1, label_smoothing=0.1), "ignored"),
    "soft": (nn.CrossEntropyLoss(WEIGHTS), "probabilities"),
    "nll": (nn.NLLLoss(WEIGHTS), "classes"),
    "sum": (nn.CrossEntropyLoss(reduction="sum"), "classes"),
    "function": (partial(F.cross_entropy, ignore_index=-1), "ignored"),
    "pos_weight": (nn.BCEWithLogitsLoss(pos_weight=WEIGHTS), "probabilities"),
    "batchmean": (nn.KLDivLoss(reduction="batchmean"), "probabilities"),
    "margin": (nn.MultiMarginLoss(), "classes"),
    "huber": (nn.HuberLoss(), "real"),
    "l1": (F.l1_loss, "real"),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_every_criterion_pools_as_in_torch(tmp_path, name):
    criterion, kind = CRITERIA[name]
    net = nn.Linear(4, 3)
    data = {site: (x, labels(kind, len(x))) for site, (x, _) in rows([31, 1, 8]).items()}
    with study(tmp_path, sites_for(net, data, criterion)) as federation:
        assert worst_error(federation, net, data, criterion) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_gradients_of_any_size_side_by_side_and_from_step_to_step(tmp_path, dtype):
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b = nn.Linear(4, 3), nn.Linear(4, 3)
            self.register_buffer("scales", torch.ones(2))

        def forward(self, x):
            return self.a(x) * self.scales[0] + self.b(x) * self.scales[1]

    net, criterion = Scaled().to(dtype), nn.L1Loss()
    data = {
        site: (x.to(dtype), labels("real", len(x)).to(dtype))
        for site, (x, _) in rows([50, 3]).items()
    }
    with study(tmp_path, sites_for(net, data, criterion)) as federation:
        for scales in [(1e9, 1e-9), (1e-9, 1e9), (1e-9, 1e-9), (1e30, 1e-30), (1, 1), (3, 0.3)]:
            net.scales.copy_(torch.tensor(scales))
            bound = 1e-5 if dtype == torch.float32 else 1e-12
            assert worst_error(federation, net, data, criterion) < bound
            assert federation.last_step.rounds == (1 if scales[0] == 3 else 2)


def test_gradients_that_cancel_between_sites_do_not_chase_the_scale(tmp_path):
    net, x = nn.Linear(4, 1), torch.randn(9, 4)
    data = {name: (x, net(x).detach() + offset) for name, offset in (("a", 1e3), ("b", -1e3))}
    with study(tmp_path, sites_for(net, data, nn.L1Loss())) as federation:
        for rounds in (2, 1):
            federation.loss(net).backward()
            assert federation.last_step.rounds == rounds
    assert net.weight.grad.abs().max() < 1e-6


def test_a_custom_loss_over_a_dataset_of_ragged_items(tmp_path):
    net = nn.Sequential(nn.Embedding(9, 4, sparse=True), nn.Linear(4, 9))
    data = {
        site: [torch.randint(9, (n,)) for n in sizes]
        for site, sizes in (("a", [2, 7, 4, 3, 6]), ("b", [3] * 5))
    }

    def loss(net, batch):
        padded = nn.utils.rnn.pad_sequence(batch["tokens"], True, -100)
        logits, targets = net(padded[:, :-1].clamp(min=0)), padded[:, 1:]
        return F.cross_entropy(logits.mT, targets, reduction="sum"), (targets >= 0).sum()

    sites = sites_for(net, data, loss=loss, collate_fn=lambda items: {"tokens": items})
    reference = copy.deepcopy(net).double()
    true = torch.div(*loss(reference, {"tokens": data["a"] + data["b"]}))
    with study(tmp_path, sites) as federation:
        ours = federation.loss(net)
        with pytest.raises(lcc.ClusterError, match="site a has no input rows of one shape"):
            federation.moments()
    (ours + true).backward()
    assert error(ours, true) < 1e-5
    assert error(net[0].weight.grad, reference[0].weight.grad.to_dense()) < 1e-5


def test_every_form_of_data_gives_the_same_gradient(tmp_path):
    net, data = nn.Linear(4, 3), rows([9, 9, 9, 9])
    forms = [
        lambda x, y: TensorDataset(x, y),
        lambda x, y: Subset(TensorDataset(x, y), range(9)),
        lambda x, y: [x.double().numpy(), y.float().numpy()[:, None]],
        lambda x, y: list(zip(x, y.tolist(), strict=True)),
    ]
    given = {name: form(*pair) for (name, pair), form in zip(data.items(), forms, strict=True)}
    with study(tmp_path, sites_for(net, given)) as federation:
        assert worst_error(federation, net, data) < 1e-5


def test_buffers_are_averaged_and_modes_follow_the_coordinators(tmp_path):
    net, data = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 3)), rows([30, 10])
    net.register_buffer("mask", torch.full((500,), -torch.inf), persistent=False)
    plain = [copy.deepcopy(net) for _ in data]
    for module, (x, _) in zip(plain, data.values(), strict=True):
        module(x)
    with study(tmp_path, sites_for(net, data)) as federation:
        federation.loss(net)
        for name in ("running_mean", "running_var"):
            own = [getattr(module[0], name) for module in plain]
            assert error(getattr(net[0], name), 0.75 * own[0] + 0.25 * own[1]) < 1e-6
        assert net[0].num_batches_tracked == 1
        before = copy.deepcopy(net.state_dict())
        assert worst_error(federation, net.eval(), data) < 1e-5
    assert all(x.equal(before[name]) for name, x in net.state_dict().items())
    assert net.mask.isneginf().all()


def test_lbfgs_and_a_scheduler_follow_plain_pytorch(tmp_path):
    net, data = (
        nn.Linear(4, 3).double(),
        {k: (x.double(), y) for k, (x, y) in rows([60, 25]).items()},
    )
    plain, (x, y) = copy.deepcopy(net), pooled(data)
    with study(tmp_path, sites_for(net, data)) as federation:
        for module, loss in ((net, federation.loss), (plain, lambda m: F.cross_entropy(m(x), y))):
            optimizer = torch.optim.LBFGS(
                module.parameters(), max_iter=4, line_search_fn="strong_wolfe"
            )
            schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)

            def closure(module=module, loss=loss):
                module.zero_grad()
                (value := loss(module)).backward()
                return value

            for _ in range(2):
                optimizer.step(closure)
                schedule.step()
    assert error(net.weight, plain.weight) < 1e-8


def test_weights_are_bit_identical_under_worker_faults(monkeypatch):
    start, data = (
        nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3)).double(),
        rows([40, 7, 1]),
    )
    sites = sites_for(start, data)

    def train(settled, **options):
        net, liars = copy.deepcopy(start), set()
        optimizer = torch.optim.Adam(net.parameters(), 0.1)
        with lcc.Federation.local(sites, **options) as federation:
            for _ in range(25):
                optimizer.zero_grad()
                federation.loss(net).backward()
                optimizer.step()
                liars |= federation.last_step.liars
            wait_until(lambda: federation.loss(net) is None or settled(federation.last_step))
        return net, liars

    healthy, _ = train(bool, workers=2)
    hear(monkeypatch, [3, 4])
    faults = {
        1: SILENT,
        2: Crash(after=3),
        3: Lie("one_entry"),
        4: Lie("collude"),
        5: Garble("short"),
    }
    net, liars = train(
        lambda step: (step.liars, step.dead, 1 in step.late) == ({3, 4, 5}, {2}, True),
        workers=11,
        stragglers=2,
        adversaries=3,
        faults=faults,
    )
    assert {3, 4} <= liars <= {3, 4, 5}
    assert same_weights(net, healthy)


def test_lora_on_a_hugging_face_model_sends_no_large_frozen_weight(tmp_path):
    from peft import LoraConfig, get_peft_model
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 2}
    base = LlamaForCausalLM(LlamaConfig(vocab_size=4000, num_hidden_layers=2, **sizes))
    net = get_peft_model(base, LoraConfig(r=2, target_modules=["q_proj", "v_proj"]))
    data = {
        site: [{"input_ids": row} for row in torch.randint(9, (n, 6))]
        for site, n in (("a", 5), ("b", 2))
    }

    def loss(net, batch):
        tokens = batch["input_ids"][:, 1:].numel()
        return net(**batch, labels=batch["input_ids"]).loss * tokens, tokens

    everything = torch.stack([item["input_ids"] for items in data.values() for item in items])
    optimizer, losses, sent = torch.optim.Adam(net.parameters(), 0.02), [], []
    with study(tmp_path, sites_for(net, data, loss=loss)) as federation:
        for _ in range(8):
            optimizer.zero_grad()
            losses.append(federation.loss(net))
            losses[-1].backward()
            assert error(losses[-1], net(everything, labels=everything).loss) < 1e-5
            optimizer.step()
            sent.append(federation.last_step.bytes_sent)
    frozen = sum(p.nbytes for p in net.parameters() if not p.requires_grad)
    assert 5 * sent[0] < frozen > 10 * max(sent[1:])
    assert losses[-1] < losses[0] - 0.01


class Merging(nn.Linear):
    """As loralib's layers do, it adds its adapter to its weight for eval mode."""

    def __init__(self):
        super().__init__(4, 3)
        self.adapter, self.merged = nn.Parameter(torch.randn(3, 4)), False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += self.adapter.data * (-1 if mode else 1)
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ self.adapter.T)


def test_a_layer_that_overrides_train_follows_the_coordinators_mode(tmp_path):
    net, data = nn.Sequential(Merging()), rows([9, 5])
    with study(tmp_path, sites_for(net, data)) as federation:
        for mode in (True, False, True):
            assert worst_error(federation, net.train(mode), data) < 1e-5


def test_no_seed_predicts_a_sites_random_numbers(tmp_path):
    net = nn.Linear(1, 1)
    net.nested = [torch.Generator(), np.random.default_rng(0), np.random.RandomState(0), Random(0)]

    def draws(net):
        own, *others = net.nested
        return torch.tensor([torch.rand((), generator=own), *(g.random() for g in others)])

    with study(tmp_path, {name: lcc.Site(net, sums={"x": draws}) for name in "ab"}) as federation:
        assert (federation.sum("x", net) != federation.sum("x", net)).all()
    files, after = Files(tmp_path / "unanswered", ["a", "b"]), []
    for _ in range(2):
        torch.manual_seed(0)
        with pytest.raises(lcc.ClusterError):
            lcc.Site(net).serve(files.path, key=files.key("a"), wait=0)
        after.append(torch.rand(4))
    assert not torch.equal(*after)


def test_half_precision_changes_no_class_and_overflows_no_sum(tmp_path):
    net, x = nn.Linear(1, 800).bfloat16(), torch.ones(3, 1)
    labels = pd.DataFrame({"y": [301.0, 303, 777]})
    with study(tmp_path / "a", sites_for(net, dict.fromkeys("ab", (x, labels)))) as federation:
        federation.loss(net).backward()
    assert (net.bias.grad < -0.1).nonzero()[:, 0].tolist() == [301, 303, 777]
    net, x = nn.Linear(1, 1).half(), torch.full((1000, 1), 8.0)
    sites = sites_for(net, dict.fromkeys("ab", (x, x + 20)), nn.MSELoss())
    plain = nn.MSELoss()(net(x.half()), x.half() + 20)
    with study(tmp_path / "b", sites) as federation:
        loss = federation.loss(net)
    for ours, theirs in zip(
        *([z, *torch.autograd.grad(z, net.parameters())] for z in (loss, plain)), strict=True
    ):
        assert ours.item() == pytest.approx(theirs.item(), rel=5e-3)


class Squeezed(nn.Sequential):
    def forward(self, x):
        return super().forward(x).squeeze()


@pytest.mark.parametrize("classes", [1, 3])
def test_a_frame_of_indices_and_a_model_that_squeezes_a_lone_row(tmp_path, classes):
    net = Squeezed(nn.Embedding(9, 2), nn.Flatten(), nn.Linear(4, classes))
    x, y = torch.randint(9, (6, 2)), torch.randint(2, (6,))
    criterion, y = (nn.MSELoss(), y.float()) if classes == 1 else (nn.CrossEntropyLoss(), y)
    data = {"a": (x[:5], y[:5]), "b": (x[5:], y[5:])}
    frames = {name: (pd.DataFrame(x.numpy()), y) for name, (x, y) in data.items()}
    with study(tmp_path, sites_for(net, frames, criterion)) as federation:
        assert worst_error(federation, net, data, criterion) < 1e-5


def test_a_large_frozen_parameter_travels_only_to_a_site_that_has_another(tmp_path, monkeypatch):
    base = nn.Sequential(nn.Linear(4, 128), nn.Linear(128, 128)).requires_grad_(False)
    net, data = nn.Sequential(base, nn.Linear(128, 3)), rows([5, 9, 7])
    net.register_buffer("table", torch.zeros(128, 128))
    sites, other = sites_for(net, data), copy.deepcopy(net)
    other[0][1].weight[0, 0] += 1
    sites["bern"] = lcc.Site(other, data["bern"], criterion=nn.CrossEntropyLoss())
    sent, copied, ask, bytes_of = [], [], ConnectedSite.ask, aggregation.bytes_of
    monkeypatch.setattr(
        ConnectedSite, "ask", lambda *args: sent.append(args[1]["sent"]) or ask(*args)
    )
    monkeypatch.setattr(aggregation, "bytes_of", lambda x: copied.append(x) or bytes_of(x))
    with study(tmp_path, sites) as federation:
        shown = federation._study.dropouts.sites[0].profile.held
        assert [index for index, digest in enumerate(shown) if digest] == [2]
        assert worst_error(federation, net, data) < 1e-5
        assert sent[:3] == [[0, 1, 3, 4, 5, 6], [0, 1, 3, 4, 5, 6], list(range(7))]
        del sent[:], copied[:]
        assert worst_error(federation, net, data) < 1e-5
        assert (sent, copied) == ([[]] * 3, [])
        base[1].weight.data[5] *= 2
        assert worst_error(federation, net, data) < 1e-5
        assert sent[3:6] == [[2]] * 3
