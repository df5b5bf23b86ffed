"""Polynomials in one argument from each site, against Python's integers and float64."""

import functools
import math
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_lcc as lcc
from tests.helpers import error, exact, wait_until
from tests.studies.running import offering, study
from tests.timing import SILENT, hear


def gram(*columns):
    table = torch.cat([*columns, torch.ones_like(columns[0][:, :1])], 1)
    return table.T @ table


def product(a, b):
    return a.T @ b


REAL = {
    "sum": lambda a, b: a + b,
    "distance": lambda a, b: (a - b) ** 2,
    "weighted": lambda a, b: 0.3 * a + 0.7 * b,
    "mixed degrees": lambda a, b: a * b * a - b / 3 + 1.5,
    "covariance": lambda a, b: (a - a.mean(0)).T @ (b - b.mean(0)) / len(a),
    "constants": lambda a, b: (a @ torch.linspace(-1, 2, 3, dtype=a.dtype)) * b[:, 0],
    "one site": lambda a, b: b.sum(0),
    "several": lambda a, b: {"n": torch.tensor(len(a)), "rest": (a.sum(), (a * b).sum(0), 0 * a)},
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-6), (torch.float64, 1e-10)])
def test_real_results_are_those_of_float64(tmp_path, dtype, tolerance):
    a, b = torch.randn(50, 3, dtype=dtype), 100 * torch.randn(50, 3, dtype=dtype)
    with study(tmp_path, offering(REAL.values(), [a, b], [8, 1000]), workers=4) as federation:
        for name, f in REAL.items():
            ours, true = federation.evaluate(f), f(a.double(), b.double())
            if name == "several":
                assert (ours["n"].dtype, ours["n"], ours["rest"][2].any()) == (torch.int64, 50, 0)
                ours, true = ours["rest"][1], true["rest"][1]
            assert (ours.dtype, error(ours, true) < tolerance) == (dtype, True), name
            assert federation.last_step.sites == {"0", "1"}


@settings(max_examples=8)
@given(st.data())
def test_integers_are_exact_however_the_rows_divide(tmp_path_factory, data):
    def f(a, b, c):
        return gram(a, b), ((a[:, 0] - 7) * (c + 2) + 5).sum()

    rows, workers = data.draw(st.integers(1, 23)), data.draw(st.sampled_from([3, 5, 7, 9]))
    bound = data.draw(st.sampled_from([1, 1000, 2**29]))
    a, b, c = (torch.randint(-bound, bound + 1, (rows, *shape)) for shape in [(2,), (3,), ()])
    a[:, 0] = b[:, 0] = -bound
    sites = offering([f], [a, b.numpy(), pd.Series(c)], bound, additive=True, ids=range(rows))
    with study(tmp_path_factory.mktemp("study"), sites, workers) as federation:
        table, total = federation.evaluate(f)
    whole = np.hstack([exact(a), exact(b), np.ones((rows, 1), object)])
    assert (table.dtype, table.tolist()) == (torch.int64, (whole.T @ whole).tolist())
    assert total == ((exact(a)[:, 0] - 7) * (exact(c) + 2) + 5).sum()


def test_a_sum_over_rows_is_divided_among_the_workers(tmp_path):
    columns, sent = [torch.randn(3001, 4).double() for _ in range(3)], {}

    def shifted(a, b, c):
        return ((a - 1000) * (b + 0.1) + c).sum(0)

    for additive in (False, True):
        sites = offering([gram, shifted], columns, 10, additive=additive)
        with study(tmp_path / str(additive), sites, workers=7) as federation:
            assert error(federation.evaluate(shifted), shifted(*columns)) < 1e-10
            assert error(federation.evaluate(gram), gram(*columns)) < 1e-12
            sent[additive] = federation.last_step.bytes_sent
    assert sent[True] < 0.4 * sent[False]


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: (a * b).mean(),
        lambda a, b: a * b,
        lambda a, b: a.sum() * b.sum(),
        lambda a, b: a.T @ b + 1e-9 * torch.eye(2),
        lambda a, b: (a * b)[:30].sum(),
    ],
)
def test_a_function_that_is_no_sum_over_rows_is_not_taken_for_one(tmp_path, f):
    sites = offering([f], [torch.ones(40, 2)] * 2, 1, additive=True)
    with (
        study(tmp_path, sites, workers=5) as federation,
        pytest.raises(lcc.UnsupportedError, match="not a sum over rows"),
    ):
        federation.evaluate(f)


def test_results_are_the_same_past_slow_lying_and_dead_workers(monkeypatch):
    columns = [torch.randn(101, 3) for _ in range(2)]
    functions = [gram, lambda a, b: (0.3 * a + b).sum(0)]

    def federation_with(faults):
        sites = offering(functions, columns, 8, additive=True, ids=range(101))
        return lcc.Federation.local(sites, workers=9, stragglers=2, adversaries=1, faults=faults)

    with federation_with(None) as federation:
        healthy = {f: federation.evaluate(f) for f in functions}
        assert not federation.last_step.liars
    assert error(healthy[gram], gram(*columns).double()) < 1e-6

    hear(monkeypatch, [3])
    faults = {1: SILENT, 3: lcc.faults.Lie("one_entry"), 8: lcc.faults.Crash(after=0)}
    with federation_with(faults) as federation:
        for f in functions * 2:
            assert federation.evaluate(f).equal(healthy[f])
            step = federation.last_step
            assert (step.liars, step.used.isdisjoint({1, 3, 8})) == ({3}, True)
        wait_until(lambda: federation.evaluate(f) is None or federation.last_step.dead == {8})


def test_arguments_of_any_size_and_dtype_meet_exactly(tmp_path):
    def f(a, b, c):
        return torch.stack([a.double() * c, b * b, a.double()])

    parts = [torch.tensor([3e-9, -1e-9]), np.array([1e15, -2.5e15]), torch.tensor([True, False])]
    with study(tmp_path, offering([f], parts, [1e-8, 1e16, 1]), workers=3) as federation:
        true = f(*map(torch.as_tensor, parts))
        assert federation.evaluate(f).allclose(true, rtol=1e-8, atol=0)


def test_a_result_that_its_dtype_cannot_hold_is_an_error(tmp_path):
    for dtype, value in [(torch.int32, 2**20), (torch.int64, 2**40), (torch.float16, 1000)]:
        sites = offering([product], [torch.full((2, 1), value, dtype=dtype)] * 2, value)
        with (
            study(tmp_path / str(dtype), sites, workers=3) as federation,
            pytest.raises(lcc.RangeError, match=f"does not fit {dtype}"),
        ):
            federation.evaluate(product)


def test_each_function_finds_its_own_offers_and_the_latest_argument(tmp_path):
    def power(n):
        return lambda a, b: (a * b**n).sum()

    sites = {name: lcc.Site() for name in "ab"}
    for site, order in zip(sites.values(), ([1, 2], [2, 1]), strict=True):
        for n in order:
            site.offer(power(n), torch.full((n + 1,), 3), bound=5)
        site.offer(product, torch.ones(9, 9), bound=1)
        site.offer(product, x := torch.ones(2, 1), bound=1)
        x.zero_()
    with study(tmp_path, sites, workers=4) as federation:
        assert [federation.evaluate(power(n)) for n in (1, 2)] == [18, 81]
        assert federation.evaluate(product) == 2
        assert federation.evaluate(functools.partial(product)) == 2


def test_another_offer_of_the_same_program_never_stands_in(tmp_path):
    def made(name):
        def f(a, b):
            return a @ b

        f.__name__ = name
        return f

    sites = {name: lcc.Site() for name in "ab"}
    for short, site in enumerate(sites.values()):
        site.offer(made("train"), torch.ones(9 - short).long(), bound=1, ids=range(9 - short))
        site.offer(made("test"), torch.ones(5).long(), bound=1, ids=range(5))
        for rows in (2, 3):
            site.offer(made("twice"), torch.ones(rows).long(), bound=1)
    sites["a"].offer(made("lone"), torch.ones(5).long(), bound=1, ids=range(5))
    with study(tmp_path, sites, workers=3) as federation:
        assert federation.evaluate(made("test")) == 5
        for name, words in {
            "train": "ids differ",
            "twice": "several offers named .*twice",
            "lone": "b offers no function named 'lone'; it offers 'twice', 'test'",
        }.items():
            with pytest.raises(lcc.ClusterError, match=words):
                federation.evaluate(made(name))


def test_each_part_of_a_stacked_result_has_its_own_accuracy(tmp_path):
    def moments(a, b):
        d = a - 0.3 * b
        return torch.stack([d.mean(), (d**2).mean(), ((d - d.mean()) ** 3).mean()])

    a, b = 1e5 * torch.rand(2, 100)
    with study(tmp_path, offering([moments], [a, b], 1e5), workers=4) as federation:
        assert federation.evaluate(moments).double().allclose(moments(a.double(), b.double()))


@pytest.mark.parametrize(
    ("theirs", "same"),
    [
        (np.array([7.0, 8.0, 2.0**40]), True),
        (pd.Index(["7", "8 ", str(2**40)]), True),
        (pd.DataFrame({"id": [7, 8, 2**40]}), True),
        (torch.tensor([8, 7, 2**40]), False),
        ([7, 8, 2**40 + 1], False),
        (["78", "", 2**40], False),
    ],
)
def test_ids_must_be_the_same_people_in_the_same_order(tmp_path, theirs, same):
    sites = offering([gram], [torch.ones(3, 1)] * 3, 1, ids=[7, 8, 2**40])
    sites["2"].offer(gram, torch.ones(3, 1), bound=1, ids=theirs)
    with study(tmp_path, sites, workers=3) as federation:
        if same:
            assert federation.evaluate(gram).equal(torch.full((4, 4), 3.0))
        else:
            with pytest.raises(lcc.ClusterError, match="not the same people in the same order"):
                federation.evaluate(gram)


def test_ids_match_however_their_accents_are_stored(tmp_path):
    sites = offering([product], [torch.ones(1, 1)] * 2, 1, ids=[("Zoë", 1)])
    name = unicodedata.normalize("NFD", "Zoë").encode()
    sites["1"].offer(product, torch.ones(1, 1), bound=1, ids=[(name, np.int32(1))])
    with study(tmp_path, sites, workers=3) as federation:
        assert federation.evaluate(product) == 1


@pytest.mark.parametrize(
    ("second", "f", "error_type", "words"),
    [
        (None, product, lcc.ClusterError, "site b offers no function.*before it serves"),
        ({"ids": None}, product, lcc.ClusterError, "site b gives no ids"),
        ({"x": torch.ones(3, 2), "ids": [1, 2, 3]}, product, ValueError, "ids differ"),
        ({}, gram, lcc.ClusterError, "refused.*not a function that this site has offered"),
        ({}, lambda a, b: 2 * a.T @ b, lcc.ClusterError, "not a function that this site"),
        ({}, lambda a: a, ValueError, r"f fails on the sites' shapes, \(4, 2\) at a"),
        ({}, lambda a, b: (a * b).relu(), lcc.UnsupportedError, "relu is not a supported"),
        ({}, lambda a, b: torch.ones(2), lcc.UnsupportedError, "nothing that depends"),
        ({}, lambda a, b: a * a * b, lcc.PlanError, "degree-3.*needs 4 workers"),
        ({}, "product", TypeError, "f must be the function"),
    ],
)
def test_mistakes_are_named_and_the_study_goes_on(tmp_path, second, f, error_type, words):
    sites = {name: lcc.Site(sums={"n": lambda _: 1}) for name in "ab"}
    offer = {"x": torch.ones(4, 2), "bound": 1, "ids": range(4)}
    sites["a"].offer(product, **offer)
    if second is not None:
        sites["b"].offer(product, **offer | second)
    with study(tmp_path, sites, workers=3) as federation:
        with pytest.raises(error_type, match=words):
            federation.evaluate(f)
        assert federation.sum("n") == 2


def test_ids_need_workers_for_a_product(tmp_path):
    sites = offering([torch.add], [torch.ones(2)] * 2, 1, ids=[1, 2])
    with (
        study(tmp_path, sites) as federation,
        pytest.raises(lcc.PlanError, match=r"comparing ids.*needs 3 workers"),
    ):
        federation.evaluate(torch.add)


@pytest.mark.parametrize(
    ("changes", "error_type", "words"),
    [
        ({"x": torch.tensor([1.0, -2.5])}, lcc.RangeError, r"-2.5 at position \(1,\), beyond"),
        ({"x": torch.tensor([-(2**63), 0]), "bound": 2**62}, ValueError, "beyond bound"),
        ({"x": [0, math.nan]}, ValueError, "must be finite"),
        ({"x": pd.DataFrame({"name": ["a", "b"]})}, TypeError, "column 'name' is a number"),
        ({"x": torch.ones(0, 2)}, ValueError, "must have 1 to"),
        ({"x": 1.0, "additive": True}, ValueError, "must have rows"),
        ({"bound": math.inf}, ValueError, "bound must be above 0"),
        ({"bound": [1, 2]}, TypeError, "one number"),
        ({"ids": [1]}, ValueError, "2 rows, and there are 1 ids"),
        ({"ids": pd.Series([1, None])}, ValueError, "ids are missing"),
        ({"ids": {1, 2}}, TypeError, "must be a list"),
        ({"f": "gram"}, TypeError, "f must be a function"),
        ({"x": torch.tensor([[1, 1e-6]])}, lcc.PrecisionWarning, "column 1 keeps under half"),
    ],
)
def test_a_bad_offer_is_refused_at_once(changes, error_type, words):
    with pytest.raises(error_type, match=words):
        lcc.Site().offer(**{"f": gram, "x": torch.ones(2), "bound": 2} | changes)


def test_values_that_were_clipped_to_the_bound_are_within_it(tmp_path):
    x = torch.tensor([5.0, -5.0]).clamp(-0.1, 0.1)
    with study(tmp_path, offering([torch.add], [x, x], 0.1)) as federation:
        assert federation.evaluate(torch.add).equal(2 * x)


def test_under_differential_privacy_only_named_functions_are_released(tmp_path):
    dp = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=5, rows=9)
    sites = {name: lcc.Site(outside_budget=["product"]) for name in "ab"}
    for site in sites.values():
        for f in (product, gram):
            site.offer(f, torch.ones(2, 1), bound=1)
    with study(tmp_path, sites, workers=3, dp=dp) as federation:
        assert (federation.evaluate(product), federation.epsilon) == (pytest.approx(2), 0)
        with pytest.raises(lcc.ClusterError, match="not a function that this site has offered"):
            federation.evaluate(gram)
