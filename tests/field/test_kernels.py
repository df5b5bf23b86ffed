import math

import galois
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_lcc as lcc
from tests.helpers import exact
from torch_lcc.field import ops
from torch_lcc.field.primes import field_holding
from torch_lcc.field.tensor import FieldTensor

FIELD = lcc.Field(primes=[8191, 7577, 11, 3])
sizes = st.sampled_from([0, 1, 2, 3, 5, 7, 12, 13, 16, 17, 33, 64, 65, 127, 128, 129, 257])
kinds = st.sampled_from(["random", "highest", "lowest", "extremes"])


def residues(shape, kind="random", device="cpu", field=FIELD):
    planes = []
    for p in field.primes:
        signs = {"highest": 1, "lowest": -1}.get(kind) or torch.randint(2, shape) * 2 - 1
        random = torch.randint(-(p // 2), p // 2 + 1, shape)
        planes.append(random if kind == "random" else torch.full(shape, p // 2) * signs)
    return FieldTensor(field, torch.stack(planes).to(device, torch.int16))


def agrees(result, function, *operands):
    """Compare with exact float64 arithmetic, prime by prime."""
    for i, p in enumerate(result.field.primes):
        expected = function(*(x.residues[i].cpu().double() for x in operands)).long()
        if not result.residues[i].cpu().long().equal((expected + p // 2) % p - p // 2):
            return False
    return True


@settings(max_examples=150)
@given(
    sizes,
    sizes | st.sampled_from([1023, 1025, 2100]),
    sizes,
    kinds,
    st.integers(0, 2),
    st.integers(0, 2),
)
def test_products_of_any_shape_and_layout(device, rows, depth, columns, kind, left, right):
    def laid_out(height, width, layout):
        if layout == 1:
            return residues((width, height), kind, device).mT
        if layout == 2:
            return residues((height + 1, 2 * width), kind, device)[1:, ::2]
        return residues((height, width), kind, device)

    a, b = laid_out(rows, depth, left), laid_out(depth, columns, right)
    assert agrees(a @ b, torch.matmul, a, b)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", ["random", "highest"])
def test_large_products_on_several_threads(device, threads, kind):
    field = lcc.Field(primes=[8191, 11])
    a, b = (residues(shape, kind, device, field) for shape in [(1030, 514), (516, 514)])
    torch.set_num_threads(threads)
    assert agrees(a @ b.mT, torch.matmul, a, b.mT)
    assert agrees(a.mT @ a, torch.matmul, a.mT, a)
    assert agrees(a * a, torch.mul, a, a)


def test_products_agree_with_galois(device):
    a, b = residues((19, 300), device=device), residues((300, 23), device=device)
    gf = galois.GF(8191, compile="python-calculate")
    x, y, z = (gf(t.residues[0].cpu().long().numpy() % 8191) for t in (a, b, a @ b))
    assert np.array_equal(x @ y, z)


@pytest.mark.parametrize(
    ("left", "right"), [((5,), (5,)), ((5,), (2, 5, 3)), ((4, 5), (5,)), ((2, 1, 4, 5), (3, 5, 2))]
)
def test_vectors_and_batches_follow_torch(device, left, right):
    a, b = residues(left, device=device), residues(right, device=device)
    assert agrees(a @ b, torch.matmul, a, b)


@given(sizes, sizes, kinds, st.sampled_from(["same", "row", "column", "scalar"]))
def test_elementwise_arithmetic_and_sums(device, rows, columns, kind, other):
    shape = {"same": (rows, columns), "row": (columns,), "column": (rows, 1), "scalar": ()}[other]
    a, b = residues((columns, rows), kind, device).mT, residues(shape, kind, device)
    assert agrees(a + b, torch.add, a, b)
    assert agrees(b - a, torch.sub, b, a)
    assert agrees(a * b, torch.mul, a, b)
    assert agrees(7 - 3 * -a, lambda x: 7 + 3 * x, a)
    for dim in (0, -1, None):
        assert agrees(a.sum(dim), lambda x, dim=dim: x.sum(dim), a)


@pytest.mark.parametrize("shape", [(600_000,), (600_000, 2)])
def test_long_sums_of_the_largest_residue(device, shape):
    a = residues(shape, "highest", device)
    assert agrees(a.sum(0), lambda x: x.sum(0), a)


@settings(max_examples=40)
@given(
    st.tuples(*[st.integers(1, 3)] * 4, *[st.integers(0, 2)] * 2, *[st.integers(1, 2)] * 2), kinds
)
def test_patches_follow_torch(device, window, kind):
    options = dict(
        zip(
            ("kernel_size", "stride", "padding", "dilation"),
            zip(window[::2], window[1::2], strict=True),
            strict=True,
        )
    )
    images = residues((2, 3, 6, 7), kind, device)
    patches = images.unfold(window)
    as_torch = patches.permute(2, 0, 1, 3, 4).reshape(2, 3 * window[0] * window[1], -1)
    assert agrees(as_torch, lambda x: F.unfold(x, **options), images)
    assert agrees(patches.fold(window, (6, 7)), lambda x: F.fold(x, (6, 7), **options), as_torch)


@settings(max_examples=40)
@given(sizes, sizes, st.sampled_from([1, 2, 3, 10, 17]), kinds)
def test_the_fused_gradient(device, rows, depth, outputs, kind):
    x, w, t = (residues(s, kind) for s in [(rows, depth), (depth, outputs), (rows, outputs)])
    r, g = (
        FieldTensor(FIELD, y) for y in ops.gram(x.residues, w.residues, t.residues, FIELD.primes)
    )
    assert agrees(r, lambda x, w, t: x @ w + t, x, w, t)
    assert agrees(g, torch.matmul, r.mT, x)


@settings(max_examples=40)
@given(sizes.filter(bool), st.sampled_from([1, 15, 64, 81, 2049]), kinds, st.data())
def test_combinations_and_the_first_that_is_not_zero(device, count, length, kind, data):
    weights, sources = residues((3, count), kind, device), residues((count, length), kind, device)
    rows = [sources[k].residues for k in range(count)]
    results = torch.stack(ops.combine(weights.residues, rows, FIELD.primes), 1)
    assert agrees(FieldTensor(FIELD, results), torch.matmul, weights, sources)
    start = data.draw(st.integers(0, 4 * length))
    later = [i for i in results.ne(0).any(1).flatten().nonzero().flatten().tolist() if i >= start]
    assert ops.first_nonzero(weights.residues, rows, start, FIELD.primes) == min(later, default=-1)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), max_size=40), st.integers(64, 828))
def test_integers_round_trip(device, values, bits):
    x = torch.tensor([*values, 2**24 + 1, -(2**24) - 1, 2**63 - 1, -(2**63)], device=device)
    embedded = lcc.Field(bits).from_int(x)
    assert embedded.to_int().equal(x)
    for p, plane in zip(embedded.field.primes, embedded.residues.tolist(), strict=True):
        assert plane == [(v + p // 2) % p - p // 2 for v in x.tolist()]


def test_wide_results_match_python_integers(device):
    x = torch.randint(-(2**62), 2**62, (9, 9))
    a = lcc.Field(300).from_int(x.to(device))
    expected = exact(x) @ exact(x) * exact(x) ** 2
    ours = (a @ a * a * a).to_float().flatten().tolist()
    assert all(math.isclose(u, v, rel_tol=1e-14) for u, v in zip(ours, expected.flat, strict=True))


@pytest.mark.parametrize("value", [2**63, -(2**63) - 1, 2**64, 2**64 + 5, -(2**200)])
def test_a_value_beyond_int64_is_refused(value):
    with pytest.raises(lcc.RangeError, match="int64"):
        (lcc.Field(300).from_int(torch.tensor([0])) + value).to_int()


def test_the_ends_of_a_field_round_trip():
    field = lcc.Field(bits=51)
    x = torch.tensor([field.modulus // 2, -(field.modulus // 2)])
    assert field.from_int(x).to_int().equal(x)


@given(st.integers(1, 2**820))
def test_a_field_for_a_bound_holds_it_with_no_prime_to_spare(bound):
    primes = field_holding(bound).primes
    assert math.prod(primes[:-1]) <= 2 * bound < math.prod(primes)


@pytest.mark.parametrize(
    ("make", "kind", "words"),
    [
        (lambda: lcc.Field(), ValueError, "either bits or primes"),
        (lambda: lcc.Field(bits=829), lcc.RangeError, "widest has 828"),
        (lambda: lcc.Field(primes=[15]), ValueError, "prime"),
        (lambda: lcc.Field(primes=[11, 11]), ValueError, "distinct"),
        (lambda: lcc.Field(primes=[8209]), ValueError, "8191"),
        (lambda: FIELD.from_int(torch.ones(2)), TypeError, "integers"),
        (lambda: residues((2,)) + torch.ones(2), TypeError, "from_int"),
        (lambda: residues((2,)) + residues((3,)), ValueError, "broadcast"),
        (lambda: residues((2, 3)) @ residues((2, 3)), ValueError, "inner sizes"),
        (lambda: residues((2,)) * lcc.Field(20).from_int([1, 2]), ValueError, "share a field"),
    ],
)
def test_mistakes_are_named(make, kind, words):
    with pytest.raises(kind, match=words):
        make()
