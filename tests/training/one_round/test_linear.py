"""Linear models in one round: gradients, hard inputs and the habits of a training loop."""

import copy
import gc
import itertools
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from torch import nn

import torch_lcc as lcc
from tests.helpers import FAULTY_BUDGET, error, gradient_error, same_weights, share, twin
from torch_lcc.cluster.api import pool_of

MSE, BCE, CE = nn.MSELoss, nn.BCEWithLogitsLoss, nn.CrossEntropyLoss


def targets_for(criterion, rows, outputs=3):
    if isinstance(criterion, CE):
        return torch.randint(outputs, (rows,))
    y = torch.randn(rows, outputs)
    return y if isinstance(criterion, MSE) else (y > 0).float()


def step(cluster, net, criterion, x, y, **options):
    """One decoded gradient, and a float64 twin that holds the same polynomial's."""
    model, reference = lcc.LCCDataParallel(net, cluster, criterion=criterion, **options), twin(net)
    net.zero_grad()
    loss = model.loss(share(model, (x, y))[0])
    loss.backward()
    outputs = reference(torch.as_tensor(np.array(x) if isinstance(x, np.ndarray) else x).double())
    expected = model.polynomial_loss(outputs, y)
    expected.backward()
    assert loss.item() == pytest.approx(
        expected.item(), rel=2 ** (7 - options.get("precision", 16))
    )
    return reference


@pytest.mark.parametrize("options", [{}, {"privacy": 0}, {"private_weights": False}], ids=str)
@pytest.mark.parametrize(
    ("criterion", "degree"), [(MSE(), 1), (BCE(), 1), (CE(), 1), (BCE(), 3), (CE(), 3), (BCE(), 5)]
)
def test_the_gradient_is_that_of_the_polynomial_loss(cluster, criterion, degree, options):
    net = nn.Sequential(nn.Flatten(), nn.Linear(20, 3))
    x, y = torch.randn(63, 4, 5), targets_for(criterion, 63)
    assert (
        gradient_error(net, step(cluster, net, criterion, x, y, degree=degree, **options)) < 0.005
    )


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_the_polynomial_losses_are_the_documented_ones(small, reduction):
    z, y = torch.randn(9, 3).double(), torch.randint(3, (9,))
    s, reduce = 1 - 2 * F.one_hot(y, 3).double(), getattr(torch, reduction)
    tangent = np.log(2) + s * z / 2 + z**2 / 8
    for criterion, targets, expected in [
        (MSE(reduction=reduction), s, reduce((z - s) ** 2)),
        (BCE(reduction=reduction), (1 - s) / 2, reduce(tangent)),
        (CE(reduction=reduction), y, reduce(tangent.sum(1))),
    ]:
        model = lcc.LCCDataParallel(nn.Linear(2, 3), small, criterion=criterion)
        assert model.polynomial_loss(z, targets).item() == pytest.approx(expected.item())


def test_the_error_falls_as_precision_rises(small):
    net, x, y = nn.Linear(30, 3).double(), torch.randn(99, 30).double(), torch.randn(99, 3).double()
    errors = [
        gradient_error(net, step(small, net, MSE(), x, y, precision=p)) for p in range(8, 41, 8)
    ]
    assert all(finer < coarser / 50 for coarser, finer in itertools.pairwise(errors))


def test_weights_are_bit_identical_under_faults_and_with_any_sharding(small, faulty):
    def train(cluster, **budget):
        torch.manual_seed(3)
        model = lcc.LCCDataParallel(nn.Linear(5, 3), cluster, criterion=CE(), **budget)
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        batches = share(model, *((torch.randn(21, 5), torch.randint(3, (21,))) for _ in range(3)))
        for _ in range(4):
            batches.shuffle()
            for batch in batches:
                optimizer.zero_grad()
                model.loss(batch).backward()
                optimizer.step()
        return model

    disturbed = train(faulty, **FAULTY_BUDGET)
    assert disturbed.plan.shards == 2
    assert same_weights(disturbed, train(small))


def test_traffic_does_not_grow_with_rows_and_the_owner_keeps_no_inputs(small):
    model, traffic = lcc.LCCDataParallel(nn.Linear(40, 3), small, criterion=MSE()), []
    for rows in (3000, 30_000):
        x = torch.randn(rows, 40)
        (batch,), alive = share(model, (x, torch.randn(rows, 3))), weakref.ref(x)
        del x
        model.loss(batch)
        traffic.append(model.last_step.bytes_sent + model.last_step.bytes_received)
        gc.collect()
        assert alive() is None
        assert not [
            t
            for t in gc.get_objects()
            if type(t) is torch.Tensor and t.numel() >= rows * 40 and rows in t.shape
        ]
    assert traffic[1] <= 6 / 5 * traffic[0]  # Longer sums may need a sixth prime, and no more.


def test_each_column_is_accurate_whatever_its_scale(small):
    x = torch.randn(200, 6) * torch.tensor([1e-6, 1e6, 1, 0, 0, 1])
    x[:, 4], x[17, 5] = 7, 1000
    for scale in (1, 1 / x.abs().amax(0).clamp(min=1e-6)):
        net = nn.Linear(6, 1)
        net.weight.data *= scale
        # Targets that follow every column keep each column's gradient from cancelling to zero.
        y = net(x).detach() * 2 + (x / x.square().mean(0).sqrt().clamp(min=1e-9)).sum(
            1, keepdim=True
        )
        true = step(small, net, MSE(), x, y).weight.grad
        assert ((net.weight.grad - true).abs() <= 0.01 * true.abs()).all()


@pytest.mark.parametrize("x_scale", [0, 1e-20, 1e6])
@pytest.mark.parametrize("w_scale", [0, 1e-9, 1])
@pytest.mark.parametrize("y_scale", [0, 1e-6, 1e9])
def test_zero_tiny_and_huge_tensors(small, x_scale, w_scale, y_scale):
    net = nn.Linear(4, 3).double()
    net.weight.data *= w_scale
    reference = step(small, net, MSE(), torch.randn(50, 4) * x_scale, torch.randn(50, 3) * y_scale)
    for p, q in zip(net.parameters(), reference.parameters(), strict=True):
        assert (p.grad - q.grad).norm() <= 0.005 * q.grad.norm()


def test_a_column_that_loses_precision_is_named(small):
    x, y = torch.randn(9, 3) * torch.tensor([1, 1e-6, 1]), torch.randn(9, 3)
    model = lcc.LCCDataParallel(nn.Linear(3, 3), small, criterion=MSE(), private_weights=False)
    with pytest.warns(lcc.PrecisionWarning, match="inputs: column 1 "):
        model.loss((x, y))
    with pytest.warns(lcc.PrecisionWarning, match="targets: column 1 "):
        model.loss((y, x))


@pytest.mark.parametrize("rows", [1, 511, 512, 513, 70_000])
def test_every_entry_at_the_extreme(small, rows):
    net, almost = nn.Linear(7, 2), 1 - 2**-24
    nn.init.constant_(net.weight, almost)
    nn.init.constant_(net.bias, almost / 2)
    x, y = torch.full((rows, 7), almost), torch.full((rows, 2), -almost * 2)
    assert gradient_error(net, step(small, net, MSE(), x, y)) < 1e-6


def test_the_sum_over_shards_at_the_extreme(cluster):
    net, almost = nn.Linear(7, 2, bias=False), 1 - 2**-24
    nn.init.constant_(net.weight, almost)
    x, y = torch.full((30, 7), almost), torch.zeros(30, 2)
    for precision in range(8, 21):  # Every remainder of bits in the last prime.
        assert gradient_error(net, step(cluster, net, MSE(), x, y, precision=precision)) < 1e-6


def test_a_diverging_run_blows_up_as_float_training_does(small):
    net, x, y = nn.Linear(5, 1), torch.randn(30, 5), torch.randn(30, 1)
    model = lcc.LCCDataParallel(net, small, criterion=MSE())
    optimizer, (batch,) = torch.optim.SGD(net.parameters(), lr=100), share(model, (x, y))

    def train():
        while True:
            reference = twin(net)
            optimizer.zero_grad()
            model.loss(batch).backward()
            F.mse_loss(reference(x.double()), y.double()).backward()
            assert not net.weight.grad.isfinite().all() or gradient_error(net, reference) < 0.02
            optimizer.step()

    with pytest.raises(lcc.RangeError, match="weight must be finite"):
        train()


@pytest.mark.parametrize("degree", [1, 3, 5])
@pytest.mark.parametrize("logit", [10, 50])
def test_training_from_large_logits_is_stable(cluster, degree, logit):
    x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    x = ((x - x.mean(0)) / x.std(0)).float()
    net = nn.Linear(30, 1)
    net.weight.data *= logit / net(x).abs().max().item()
    model = lcc.LCCDataParallel(net, cluster, criterion=BCE(), degree=degree)
    optimizer, (batch,) = torch.optim.Adam(net.parameters(), 0.1), share(model, (x, y))
    for _ in range(50):
        optimizer.zero_grad()
        model.loss(batch).backward()
        optimizer.step()
    assert ((net(x)[:, 0] > 0) == y).float().mean() > 0.9


@pytest.mark.parametrize("where", ["inputs", "targets", "weight", "bias"])
def test_a_nan_is_located_before_anything_is_sent(small, where, monkeypatch):
    net = nn.Linear(3, 2)
    tensors = {"inputs": torch.ones(4, 3), "targets": torch.ones(4, 2), **net.state_dict()}
    tensors[where][1] = torch.nan
    model = lcc.LCCDataParallel(net, small, criterion=MSE())
    monkeypatch.setattr(pool_of(small).hub, "post", lambda _: pytest.fail("something was sent"))
    with pytest.raises(ValueError, match=rf"{where} must be finite.*\(1,"):
        model.loss((tensors["inputs"], tensors["targets"]))


FORMS = {
    **{
        str(d): lambda x, d=d: x.to(d)
        for d in (
            torch.uint8,
            torch.bool,
            torch.int64,
            torch.float16,
            torch.bfloat16,
            torch.float64,
        )
    },
    "numpy": lambda x: x.numpy()[::-1][::-1],
    "transposed": lambda x: x.T.contiguous().T,
    "strided": lambda x: x.repeat_interleave(2, 1)[:, ::2],
}


@pytest.mark.parametrize("form", FORMS)
def test_any_dtype_and_layout_acts_as_the_float_copy(small, form):
    net, x, y = nn.Linear(5, 3), torch.randint(2, (11, 5)).float(), torch.randn(11, 3)
    model = lcc.LCCDataParallel(net, small, criterion=MSE())
    assert model.loss((FORMS[form](x), y)).equal(model.loss((x, y)))
    assert model(FORMS[form](x)).equal(model(x))


def test_every_form_of_targets_gives_the_same_gradient(small):
    x, binary, classes = torch.randn(8, 4), torch.randint(2, (8,)), torch.randint(3, (8,))
    for criterion, outputs, forms in [
        (
            BCE(),
            1,
            [
                y.to(d)
                for y in (binary, binary[:, None])
                for d in (torch.float32, torch.int64, torch.bool)
            ],
        ),
        (MSE(), 1, [binary.float(), binary[:, None].numpy()]),
        (CE(), 3, [classes, classes.byte(), classes.tolist(), F.one_hot(classes, 3).float()]),
    ]:
        model = lcc.LCCDataParallel(nn.Linear(4, outputs), small, criterion=criterion)
        first, *rest = (
            torch.autograd.grad(model.loss((x, y)), model.module.weight)[0] for y in forms
        )
        assert all(first.equal(other) for other in rest)


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 63])
def test_the_mean_is_over_the_true_row_count(cluster, rows):
    net, x, y = nn.Linear(4, 3), torch.randn(rows, 4), torch.randn(rows, 3)
    reference = twin(net)
    model = lcc.LCCDataParallel(net, cluster, criterion=MSE())
    model.loss((x, y)).backward()
    F.mse_loss(reference(x.double()), y.double()).backward()
    assert model.plan.shards == 3
    assert gradient_error(net, reference) < 0.005


@pytest.mark.parametrize("degree", [1, 3])
def test_smoothing_and_ignored_rows_are_honoured(cluster, degree):
    net, x, y = nn.Linear(4, 3), torch.randn(10, 4), torch.tensor([0, 1, 2, 9, 9, 1, 9, 0, 2, 2])
    ours = lcc.LCCDataParallel(
        net, cluster, criterion=CE(ignore_index=9, label_smoothing=0.3), degree=degree
    )
    plain, kept = lcc.LCCDataParallel(net, cluster, criterion=CE(), degree=degree), y != 9
    losses = ours.loss((x, y)), plain.loss((x[kept], F.one_hot(y[kept]) * 0.7 + 0.1))
    assert error(*losses) < 1e-3
    assert error(*(torch.autograd.grad(loss, net.bias)[0] for loss in losses)) < 1e-3


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        (nn.BCELoss(), "ends in a sigmoid"),
        (nn.NLLLoss(), "ends in a log-softmax"),
        (MSE(reduction="none"), "reduction='none'"),
        (nn.L1Loss(), "L1Loss"),
        (F.cross_entropy, "cross_entropy"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(small, criterion, words):
    with pytest.raises(lcc.UnsupportedError, match=f"{words}.*layer-by-layer"):
        lcc.LCCDataParallel(nn.Linear(2, 3), small, criterion=criterion)


@pytest.mark.parametrize(
    ("criterion", "x", "y", "words"),
    [
        (BCE(), torch.ones(2, 4), torch.tensor([[-1, 1, 1]] * 2), "between 0 and 1, got -1"),
        (BCE(), torch.ones(2, 4), torch.tensor([[1, 2, 1]] * 2), "between 0 and 1, got 1 to 2"),
        (CE(), torch.ones(2, 4), torch.tensor([0, 3]), "0 to 2.*got 3 at position 1"),
        (CE(), torch.ones(2, 4), torch.ones(2, 3), "add up to 1"),
        (CE(), torch.ones(2, 4), torch.tensor([0, 1, 2]), "2 class indices"),
        (MSE(), torch.ones(3, 4), torch.ones(3), "shape of the model's outputs"),
        (MSE(), torch.ones(2, 5), torch.ones(2, 3), "number of features"),
        (MSE(), torch.ones(0, 4), torch.ones(0, 3), "at least one row"),
    ],
)
def test_bad_batches_are_named(small, criterion, x, y, words):
    with pytest.raises(ValueError, match=words):
        share(lcc.LCCDataParallel(nn.Linear(4, 3), small, criterion=criterion), (x, y))


def test_misuse_is_named(small):
    model, other = (lcc.LCCDataParallel(nn.Linear(2, 1), small, criterion=MSE()) for _ in range(2))
    x, y = torch.ones(3, 2), torch.ones(3)
    (batch,) = share(model, (x, y))
    for mistake, kind, words in [
        (lambda: model.share([]), ValueError, "empty"),
        (lambda: model.share((x, y)), TypeError, r"\[\(inputs, targets\)\]"),
        (lambda: model.share(["xy"]), TypeError, "pair"),
        (lambda: other.loss(batch), ValueError, "another model"),
        (lambda: other(batch.inputs), ValueError, "another model"),
        (lambda: model(batch), TypeError, "batch.inputs"),
        (lambda: model.module(batch.inputs), TypeError, "handle"),
        (lambda: batch.inputs / 255, TypeError, "before sharing"),
        (lambda: batch.inputs.view(-1), AttributeError, "before sharing"),
        (lambda: model.share(torch.utils.data.TensorDataset(x, y)), TypeError, "DataLoader"),
        (lambda: model.loss((batch.inputs, y * 2)), ValueError, "keeps its targets"),
        (lambda: model.loss((x.clone().requires_grad_(), y)), lcc.UnsupportedError, "Detach"),
        (
            lambda: lcc.LCCDataParallel(model.module, small).loss(batch),
            lcc.UnsupportedError,
            "criterion=",
        ),
        (lambda: lcc.LCCDataParallel(model, small), ValueError, "already wrapped"),
        (lambda: lcc.LCCDataParallel(model.module, small, criterion=MSE), TypeError, "MSELoss()"),
        (lambda: lcc.LCCDataParallel(model.module, small, degree=2), ValueError, "1, 3 or 5"),
        (lambda: lcc.LCCDataParallel(model.module, small, precision=99), ValueError, "precision"),
        (
            lambda: lcc.LCCDataParallel(model.module, small, criterion=MSE(), privacy=2),
            lcc.PlanError,
            "needs 7 workers.*privacy=1",
        ),
        (lambda: batch.release() or model.loss(batch), ValueError, "released"),
    ]:
        with pytest.raises(kind, match=words):
            mistake()


@pytest.mark.parametrize("mode", ["one_round", "layered"])
@pytest.mark.parametrize("variant", ["plain", "no_bias", "frozen"])
def test_loops_behave_as_in_plain_pytorch(small, mode, variant):
    net = nn.Linear(4, 2, bias=variant != "no_bias")
    net.weight.requires_grad_(variant != "frozen")
    plain, x, y = copy.deepcopy(net), torch.randn(20, 4), torch.randn(20, 2)
    optimizers = [torch.optim.SGD(m.parameters(), 0.1, momentum=0.9) for m in (net, plain)]
    model = lcc.LCCDataParallel(net, small, criterion=MSE())
    ((inputs, targets),) = share(model, (x, y))
    ours = (
        (lambda: model.loss((inputs, targets)))
        if mode == "one_round"
        else lambda: F.mse_loss(model(inputs), y)
    )
    for module, loss, optimizer in zip(
        (net, plain), (ours, lambda: F.mse_loss(plain(x), y)), optimizers, strict=True
    ):
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)
        for _ in range(3):
            optimizer.zero_grad()
            loss().backward()
            (0.5 * loss() + sum(p.square().sum() for p in module.parameters())).backward()
            nn.utils.clip_grad_norm_(module.parameters(), 1)
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            assert not loss().requires_grad
    assert all(
        error(p, q) < 1e-3 for p, q in zip(net.parameters(), plain.parameters(), strict=True)
    )
    assert (net.weight.grad is None) == (variant == "frozen")


def test_lbfgs_finds_least_squares_and_a_tiny_loss_is_still_accurate(small):
    x = torch.randn(100, 4)
    y = x @ torch.arange(4.0)[:, None] + 1e-2 * torch.randn(100, 1)
    model = lcc.LCCDataParallel(nn.Linear(4, 1, bias=False), small, criterion=MSE())
    optimizer, (batch,) = (
        torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"),
        share(model, (x, y)),
    )

    def closure():
        optimizer.zero_grad()
        loss = model.loss(batch)
        loss.backward()
        return loss

    optimizer.step(closure)
    assert error(model.module.weight, torch.linalg.lstsq(x, y).solution.T) < 1e-3
    assert error(closure(), F.mse_loss(model.module(x), y)) < 0.02
