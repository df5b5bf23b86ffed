"""Every row and column of a layer's three products, whatever the others hold."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_lcc as lcc
from tests.helpers import error, share
from torch_lcc.cluster.session import Session
from torch_lcc.field.wide import to_big_ints
from torch_lcc.training import scales
from torch_lcc.training.rows import Rows

LAYERS = {
    "dense": (lambda: nn.Linear(24, 12, bias=False), (40, 24)),
    "narrow": (lambda: nn.Linear(3, 1, bias=False), (50, 3)),
    "conv1d": (lambda: nn.Conv1d(5, 6, 3, stride=2, bias=False), (12, 5, 11)),
    "conv2d": (lambda: nn.Conv2d(4, 6, 3, padding=1, groups=2, bias=False), (9, 4, 5, 4)),
    "depthwise": (lambda: nn.Conv2d(5, 5, 2, dilation=2, groups=5, bias=False), (6, 5, 6, 6)),
}
OPTIONS = [{}, {"verify": True}, {"privacy": 0}, {"private_weights": False}]


def uneven(shape, rows, columns, outliers, zeros=0.0):
    """The first three say over how many orders of magnitude each is spread."""

    def sizes(orders, *shape):
        return 10 ** (orders * (torch.rand(shape, dtype=torch.float64) - 0.5))

    rest = [1] * (len(shape) - 2)
    x = torch.randn(shape) * sizes(rows, shape[0], 1, *rest) * sizes(columns, shape[1], *rest)
    x = torch.where(torch.rand(shape) < 0.01, x * sizes(outliers, *shape) * 10 ** (outliers / 2), x)
    return x * (torch.rand(shape) >= zeros)


def worst(ours, true):
    """Over every row and every column, each against its own norm."""
    errors = []
    for axis in (0, 1):
        wrong, size = (
            t.detach().transpose(0, axis).flatten(1).norm(dim=1) for t in (ours - true, true)
        )
        errors.append(float((wrong / size).nan_to_num(0, math.inf).max()))
    return max(errors)


def products(model, layer, x, signal, given=None):
    layer.zero_grad()
    x = x.clone().requires_grad_(given is None)
    y = model(x if given is None else given)
    y.backward(signal.to(y))
    return [t for t in (y, layer.weight.grad, x.grad) if t is not None]


orders = st.sampled_from([0, 0, 4, 20])
spreads = st.tuples(orders, orders, orders, st.sampled_from([0, 0, 0.5]))


@settings(max_examples=40)
@pytest.mark.parametrize("name", LAYERS)
@given(spreads, spreads, spreads, st.sampled_from(OPTIONS), st.booleans(), st.integers(0, 999))
def test_rows_columns_and_entries_of_any_size(
    small, name, of_x, of_w, of_g, options, trained, seed
):
    torch.manual_seed(seed)
    make, shape = LAYERS[name]
    layer, x = make().double().requires_grad_(trained), uneven(shape, *of_x)
    layer.weight.data = uneven(layer.weight.shape, *of_w)
    signal = uneven(layer(x).shape, *of_g)
    true = products(layer, layer, x, signal)
    ours = products(lcc.LCCDataParallel(layer, small, **options), layer, x, signal)
    assert max(map(worst, ours, true)) < 2e-3


@settings(max_examples=25)
@pytest.mark.parametrize("name", ["dense", "conv1d"])
@given(orders, orders, orders, orders, st.booleans(), st.integers(0, 999))
def test_shared_inputs_of_any_size(small, name, rows, columns, outliers, classes, verify, seed):
    torch.manual_seed(seed)
    make, shape = LAYERS[name]
    layer, x = make().double(), uneven(shape, rows, columns, outliers)
    layer.weight.data /= (
        x.abs().transpose(0, 1).flatten(1).median(1).values.view(-1, *[1] * (x.ndim - 2))
    )
    signal = uneven(layer(x).shape, 0, classes, 0) / x.abs().flatten(1).amin(1).view(
        -1, *[1] * (x.ndim - 1)
    )
    model = lcc.LCCDataParallel(layer, small, verify=verify)
    true = products(layer, layer, x, signal, x)
    ours = products(model, layer, x, signal, share(model, (x, None))[0].inputs)
    assert max(map(worst, ours, true)) < 0.02


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["dense", "conv1d"])
def test_rows_and_columns_of_any_size_cost_the_owner_next_to_nothing(small, name, shared):
    make, shape = LAYERS[name]
    layer, x = make(), uneven((200, *shape[1:]), 0, 0, 0).float()
    signal = torch.randn(layer(x).shape)
    sizes = torch.logspace(-5, 5, shape[1]).view(-1, *[1] * (x.ndim - 2))
    layer.weight.data /= sizes
    x[::3], signal[::3] = -1e9, 0
    x *= sizes
    model = lcc.LCCDataParallel(layer, small)
    for kept in (0, 2):
        given = share(model, (x, None))[0].inputs if shared else None
        ours = products(model, layer, x, signal, given)
        assert max(map(worst, ours, products(layer, layer, x, signal, given and x))) < 2e-3
        assert kept <= model.last_step.recomputed <= kept + 3
        x[1].view(-1)[0] *= 1e6


def test_ordinary_training_leaves_every_product_to_the_workers(small):
    net = nn.Sequential(
        *(
            nn.Conv2d(3, 16, 3),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(16, 16, 3),
        ),
        *(nn.GELU(), nn.Flatten(), nn.Linear(144, 64), nn.Tanh(), nn.Linear(64, 10)),
    )
    x, y = torch.randn(64, 3, 12, 12), torch.randint(10, (64,))
    model, optimizer = lcc.LCCDataParallel(net, small), torch.optim.Adam(net.parameters())
    (batch,) = share(model, (x, y))
    for inputs in (x, batch.inputs) * 3:
        optimizer.zero_grad()
        F.cross_entropy(model(inputs), y).backward()
        optimizer.step()
        assert model.last_step.recomputed == 0
    assert len(batch.inputs._held.for_layer.outliers) == 0


@pytest.mark.parametrize("real", [1, 20])
@pytest.mark.parametrize("shared", [False, True])
def test_steps_beside_padding_in_one_sequence_are_right_or_named(small, real, shared):
    layer, x = nn.Conv1d(4, 8, 3), torch.randn(5, 4, 40)
    x[2, :, real + 2 :] = -1e9
    model = lcc.LCCDataParallel(layer, small)
    inputs = share(model, (x, None))[0].inputs if shared else x
    if shared and real == 1:
        with pytest.warns(lcc.PrecisionWarning, match="output of weight: row 2 lost"):
            model(inputs)
    else:
        assert error(model(inputs)[..., :real], layer(x)[..., :real]) < 1e-4


def test_where_the_owner_lacks_the_inputs_a_warning_names_what_is_lost(small):
    layer, x = nn.Linear(8, 6), torch.randn(30, 8)
    layer.weight.data[:, 0], x[7, 0] = 1e9, 0
    model = lcc.LCCDataParallel(layer, small)
    assert worst(model(x), layer(x)) < 1e-3
    with pytest.warns(lcc.PrecisionWarning, match="weight: row 7 lost.*on the tensor"):
        model(share(model, (x, None))[0].inputs)
    model, apart = lcc.LCCDataParallel(nn.Linear(8, 6), small), torch.block_diag(*x.view(2, 30, 4))
    outputs = model(share(model, (apart, None))[0].inputs)
    with pytest.warns(lcc.PrecisionWarning, match="gradient of weight: column 4, 5, 6, 7 lost"):
        outputs.backward(torch.cat([torch.randn(30, 6), 1e-9 * torch.randn(30, 6)]))
    model = lcc.LCCDataParallel(nn.Linear(8, 6), small, private_weights=False)
    with pytest.warns(lcc.PrecisionWarning, match="inputs: column 1 lost.*Standardise"):
        share(model, (x * torch.tensor([1, 1e-3, 1, 1, 1, 1, 1, 1]), None))


def test_operands_that_change_before_the_backward_pass_do_not_change_it(small):
    layer, x = nn.Linear(8, 6), torch.randn(30, 8, requires_grad=True)
    x.data[3, 1], layer.weight.data[2, 5], signal = 1e9, 1e9, torch.randn(30, 6)
    true = torch.autograd.grad(layer(x), (x, layer.weight), signal)
    y = lcc.LCCDataParallel(layer, small)(x)
    with torch.no_grad():
        x.zero_(), layer.weight.zero_()
    assert max(map(worst, torch.autograd.grad(y, (x, layer.weight), signal), true)) < 1e-3


@pytest.mark.parametrize("size", [1e-300, 1e-150, 1e150, 1e300])
def test_the_ends_of_float64(small, size):
    layer, x, signal = nn.Linear(4, 5).double(), torch.randn(20, 4).double(), torch.randn(20, 5)
    for part in (x[3], x[:, 1], layer.weight.data[2]):
        part *= size
        ours = products(lcc.LCCDataParallel(layer, small), layer, x, signal)
        for mine, true in zip(ours, products(layer, layer, x, signal), strict=True):
            assert ((mine - true).abs() <= 0.05 * true.abs()).float().mean() > 0.99
        part /= size


def primes(monkeypatch):
    counts, compute = set(), Session.compute_in_field

    def counting(session, function, *args, **options):
        counts.add(len(function.field().primes))
        return compute(session, function, *args, **options)

    monkeypatch.setattr(Session, "compute_in_field", counting)
    return counts


@pytest.mark.parametrize(("width", "rows"), [(8, 4096), (784, 64), (4096, 16)])
@pytest.mark.parametrize(("precision", "count"), [(16, 3), (9, 2)])
def test_the_primes_of_a_layer(small, monkeypatch, width, rows, precision, count):
    net, counts = nn.Sequential(nn.Linear(width, 16), nn.Linear(16, width)), primes(monkeypatch)
    model, x = lcc.LCCDataParallel(net, small, precision=precision), torch.randn(rows, width)
    for inputs in (x, share(model, (x, None))[0].inputs):
        model(inputs).sum().backward()
    assert counts == {count}


def test_two_primes_are_about_as_accurate_as_bfloat16(small):
    layer, x, signal = nn.Linear(1000, 1000, bias=False), *torch.randn(2, 128, 1000)
    model, half = lcc.LCCDataParallel(layer, small, precision=9), copy.deepcopy(layer).bfloat16()
    true = products(layer, layer, x, signal)
    theirs = products(half, half, x.bfloat16(), signal)
    for ours, other, right in zip(products(model, layer, x, signal), theirs, true, strict=True):
        assert error(ours, right) < error(other, right)
    assert model.last_step.recomputed == 0


@pytest.mark.parametrize("precision", [2, 6, 12, 15, 16, 22, 29, 40, 53])
@pytest.mark.parametrize("width", [16, 2048, 4096, 5000])
def test_it_is_no_less_accurate_than_so_many_bits_below_each_peak(small, precision, width):
    layer, x = (
        nn.Linear(width, 24, False, dtype=torch.float64),
        torch.randn(32, width, dtype=torch.float64),
    )

    def rounded(t):
        step = 2.0 ** (math.frexp(t.abs().max())[1] - precision + 1)
        return (t / step + torch.rand_like(t)).floor() * step

    true, by_peaks = layer(x), rounded(x) @ rounded(layer.weight.detach()).T
    model = lcc.LCCDataParallel(layer, small, precision=precision)
    assert error(model(x), true) < max(error(by_peaks, true), 3e-15)


@pytest.mark.parametrize("precision", [3, 9, 16, 53])
@pytest.mark.parametrize("kind", ["flat", "spike", "halves"])
@pytest.mark.parametrize("name", LAYERS)
def test_operands_that_point_the_same_way_do_not_wrap(small, monkeypatch, name, kind, precision):
    """Cauchy and Schwarz's bound is then reached. The owner mends nothing here."""
    monkeypatch.setattr("torch_lcc.training.layered.accuracy.tolerance", lambda *_: 1e9)
    make, shape = LAYERS[name]
    layer = make().double()
    tensors = [
        torch.ones(s).double()
        for s in (shape, layer.weight.shape, layer(torch.ones(shape).double()).shape)
    ]
    for t in tensors:
        if kind == "spike":
            t[1:], t[:, 1:] = 0, 0
        elif kind == "halves":
            t.view(-1)[::2] = 1.0001
    x, layer.weight.data, signal = tensors
    true = products(layer, layer, x, signal)
    model = lcc.LCCDataParallel(layer, small, precision=precision)
    assert max(map(error, products(model, layer, x, signal), true)) < max(
        2.0 ** (1 - precision), 1e-14
    )


@settings(max_examples=60)
@given(
    spreads,
    st.sampled_from([1.98, 90.5, 8191.3, 2.0**50]),
    st.sampled_from([None, 1, 2]),
    st.booleans(),
)
def test_no_rounded_vector_exceeds_its_public_norm(spread, rms, groups, by_column):
    field, x = lcc.Field(80), uneven((6, 4, 3), *spread)
    table = scales.Table(Rows(x, "x"), groups)

    def squares(rounding):
        return to_big_ints(rounding.embed(field, 0, 6).reshape(-1)).reshape(6, 4, 3) ** 2

    own = squares(scales.balance(table, rms, by_column)[1])
    assert own.sum(1 if groups is None else (1, 2)).max() <= rms**2 * (12 if groups else 4)
    columns = own.reshape(groups or 1, -1, 4, 3).sum((1, 3))
    assert columns.max() <= rms**2 * 18 / (groups or 1)
    steps = uneven((1, 4 * (groups or 1)), 0, 20, 0).abs().numpy()
    own = squares(scales.fit_rows(table, steps, 5 * rms)[1])
    assert own.sum(1 if groups is None else (1, 2)).max() <= (5 * rms) ** 2
    steps = uneven((1, 6), 0, 20, 0).abs().numpy()[0]
    own = squares(scales.fit_columns(scales.Table(table.x), steps, 5 * rms)[1])
    assert 4 * rms**2 < own.sum((0, 2)).max() <= (5 * rms) ** 2


def test_one_record_moves_opacuss_clipped_sum_by_one_norm(small):
    from opacus import GradSampleModule

    net, sums = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 3)), []
    x, y = torch.randn(129, 8), torch.randint(3, (129,))
    x[0] = 1e7
    for start in (0, 1):
        model = GradSampleModule(
            lcc.LCCDataParallel(copy.deepcopy(net), small), loss_reduction="sum"
        )
        F.cross_entropy(
            model(x[start:].clone().requires_grad_()), y[start:], reduction="sum"
        ).backward()
        each = torch.cat([p.grad_sample.flatten(1) for p in model.parameters()], 1)
        sums.append((each / each.norm(dim=1, keepdim=True).clamp(min=1)).sum(0))
    assert (sums[0] - sums[1]).norm() < 1.002
