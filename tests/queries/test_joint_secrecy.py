"""What a joint polynomial shows to a coordinator and workers that deviate."""

import itertools
from collections import Counter, defaultdict
from dataclasses import replace
from fractions import Fraction

import galois
import numpy as np
import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.studies.rogue import about, link_keys, no_reply, opened, pieces, rogue
from tests.studies.running import offering, study
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.field import masks
from torch_lcc.field.tensor import concatenate
from torch_lcc.field.wide import to_big_ints
from torch_lcc.joint import compiled
from torch_lcc.program.format import Program
from torch_lcc.protocol.formula import Formula

NOTHING = nn.Identity()


def product(a, b):
    return a * b


def unblinded(monkeypatch):
    """Sites that add no polynomial, and workers that expect none."""
    reply = Formula.reply

    def bare(formula, shares):
        cut = formula.length
        return reply(formula, [concatenate([x[:-cut], x[-cut:] * 0]) for x in shares])

    monkeypatch.setattr(Formula, "reply", bare)


def run(hq, f, keys):
    """The ask's request, each worker's shares and replies, and the decoded outputs."""
    ask = hq.joint(f)
    request, sealed = hq.request(ask), [hq.ask(site, ask) for site in ask.sites]
    shares = {
        rank: [
            opened(key, site, request, pieces(request, sealed[site], site)[rank - 1])
            for site in ask.sites
        ]
        for rank, key in sorted(keys.items())
    }
    replies = [request.formula.reply(own) for own in shares.values()]
    return shares, replies, hq.relay(request, sealed)


@pytest.mark.parametrize("blinded", [True, False])
def test_the_coordinator_and_a_worker_see_only_the_product(tmp_path, monkeypatch, blinded):
    """Over GF(7), through the real parties, with an entry for each choice of all the masks."""
    field, keys = lcc.Field(primes=[7]), link_keys(monkeypatch)
    every = field.from_int(torch.tensor(list(itertools.product(range(7), repeat=6))).T)
    monkeypatch.setattr(compiled, "field_holding", lambda _: field)
    if not blinded:
        unblinded(monkeypatch)

    def views(folder, a, b):
        # A site draws a seed's share of its input and blinding, then the blinding's other value.
        seeded = defaultdict(iter([every[:2].reshape(-1), every[2:4].reshape(-1)]).__next__)
        fresh = iter([every[4], every[5]])
        monkeypatch.setattr(
            masks, "residues", lambda _, __, seed=None: (seeded[seed] if seed else next(fresh)).flat
        )
        folder.mkdir()
        sites = offering([product], [torch.full((7**6,), value) for value in (a, b)], 3)
        with rogue(folder, NOTHING, sites, workers=3) as hq:
            shares, replies, result = run(hq, product, keys)
        assert set((result.to_int() % 7).tolist()) == {a * b % 7}
        seen = (
            torch.cat([x.to_int().view(-1, 7**6) for x in (*replies, *own)]) + 3
            for own in shares.values()
        )
        return [Counter((7 ** torch.arange(7) @ view).tolist()) for view in seen]

    same = views(tmp_path / "one", 2, 3) == views(tmp_path / "other", -1, 1)
    assert same == blinded


@pytest.mark.parametrize(
    ("workers", "shards", "privacy", "degree"),
    [(5, 2, 1, 2), (9, 2, 2, 2), (8, 2, 1, 3), (4, 3, 1, 1)],
)
def test_a_blinding_is_uniform_but_for_its_sum(monkeypatch, workers, shards, privacy, degree):
    """It is linear in its masks, so their unit vectors must span all such polynomials."""
    field, gf, free = lcc.Field(primes=[31]), galois.GF(31), degree * (shards + privacy - 1)
    code, units = (
        Lagrange(field, workers, shards, privacy),
        iter(field.from_int(torch.eye(free).long())),
    )
    monkeypatch.setattr(masks, "uniform", lambda *_: next(units))
    drawn, ranks = {rank: next(units) for rank in range(2, 2 + privacy)}, range(1, workers + 1)
    total = field.from_int(torch.full((free,), 5))
    shares = dict(zip(ranks, code.blinding(total, degree, drawn, ranks), strict=True))
    assert all(shares[rank].to_int().equal(x.to_int()) for rank, x in drawn.items())
    public = lcc.LagrangeCode(field, workers=workers, shards=shards, privacy=privacy)
    results, liars = public.decode(shares, degree=degree, adversaries=0)
    assert (set(sum(results).to_int().tolist()), liars) == ({5}, set())
    units = iter(field.from_int(torch.eye(free).long()))
    drawn = {rank: next(units) for rank in drawn}
    linear = [x.to_int().numpy() % 31 for x in code.blinding(total * 0, degree, drawn, ranks)]
    assert np.linalg.matrix_rank(gf(np.array(linear))) == free


def decoded(folder, f, a, b, bounds=(4, 1e6)):
    """Every integer that the coordinator can decode, and what one of them stands for."""
    folder.mkdir()
    with rogue(folder, NOTHING, offering([f], [a, b], list(bounds)), workers=3) as hq:
        ask = hq.joint(f)
        assert hq.layout(ask).formula.program.output_shapes == [a.shape]
        return to_big_ints(hq.total(ask)), hq.layout(ask).results[0].factor


@pytest.mark.filterwarnings("ignore::torch_lcc.PrecisionWarning")
@pytest.mark.parametrize(
    ("f", "sign"), [(lambda a, b: a + b, -1), (lambda a, b: (a - b) ** 2, 1)], ids=["sum", "square"]
)
def test_a_real_result_shows_no_term(tmp_path, f, sign):
    """Also in its lowest digits, although the bounds are far apart."""
    a, b, shift = torch.randint(-(2**20), 2**20, (3, 100)) / 2**20
    one, factor = decoded(tmp_path / "one", f, a, b)
    other, _ = decoded(tmp_path / "other", f, a + shift, b + sign * shift)
    assert one.tolist() == other.tolist()
    assert [n * factor for n in one] == [
        f(*map(Fraction, pair)) for pair in zip(a.tolist(), b.tolist(), strict=True)
    ]


def test_unlike_factors_do_not_let_the_digits_show_a_term(tmp_path):
    """Without noise the result is α A + β B, and so α A modulo β."""
    a, b = torch.rand(2, 2000)
    total, factor = decoded(tmp_path / "study", lambda a, b: 0.3 * a + 0.7 * b, a, b, (1, 1))
    alpha, beta = (int(Fraction(x) * Fraction(2) ** -31 / factor) for x in (0.3, 0.7))
    own = [round(x * 2**31) for x in a.tolist()]
    rests = [(n - alpha * x) % beta for n, x in zip(total, own, strict=True)]
    for digits in ([16 * rest // beta for rest in rests], [rest % 16 for rest in rests]):
        assert 60 < min(Counter(digits).values()) <= max(Counter(digits).values()) < 200
    true = 0.3 * a.double() + 0.7 * b.double()
    assert np.abs((total * factor).astype(float) - true.numpy()).max() < 2.0**-27


@pytest.mark.parametrize("f", [product, lambda a, b: a * a + b * b], ids=["product", "squares"])
def test_a_real_product_cannot_be_factored(tmp_path, f):
    a, b = torch.rand(2, 300)
    total, _ = decoded(tmp_path / "study", f, a, b, (1, 1))
    exact = (
        f(round(x * 2**31), round(y * 2**31)) for x, y in zip(a.tolist(), b.tolist(), strict=True)
    )
    assert 2**32 < np.std([float(n - m) for n, m in zip(total, exact, strict=True)]) < 2**35


@pytest.mark.parametrize(
    "f", [lambda a, b, c: a * b + c, lambda a, b, c: 0.3 * a + 0.7 * b + c], ids=["product", "sum"]
)
def test_no_site_can_shrink_the_noise_on_anothers_values(tmp_path, f):
    """The first site's is 1.5 · √3 steps of 2⁻³¹, times a factor of 0.3 or more."""
    a, b = torch.randint(1, 2**20, (2, 300)) / 2**20
    zeros = torch.zeros(300, dtype=torch.float64)
    declared = {
        "tiny": (b, 1, zeros, 1e-12),
        "finer": (b.double(), 1, zeros, 1),
        "whole": ((b * 2**20).long(), 2**20, zeros, 1),
    }
    for name, (b, b_bound, c, c_bound) in declared.items():
        sites = offering([f], [a, b, c], [1, b_bound, c_bound])
        with study(tmp_path / name, sites, workers=3) as federation:
            noise = federation.evaluate(f) - f(a.double(), b.double(), c)
        assert 0.6 < noise.std() * 2**31 < 8 * b_bound, name


@pytest.mark.parametrize(
    ("f", "shapes"),
    [
        (lambda a, b, c: (a * b + c).sum(1), [(300, 1), (300, 1), (300, 16)]),
        (lambda a, b, c: ((a + c) * (b + c)).sum(1), [(300, 1), (300, 1), (300, 16)]),
        (lambda a, b, c: torch.cat([a * b, c], 1).sum(1), [(300, 1), (300, 1), (300, 20)]),
        (lambda a, b, c: (a @ b).sum(1) + c, [(300, 1), (1, 16), (300,)]),
    ],
)
def test_nor_can_its_shape_make_one_product_pass_for_a_long_sum(tmp_path, f, shapes):
    arguments = [torch.zeros(shape, dtype=torch.float64) for shape in shapes]
    with study(tmp_path, offering([f], arguments, 1), workers=3) as federation:
        assert federation.evaluate(f).std() > 2.0**-47


def test_only_a_site_can_work_out_its_noise(tmp_path):
    """Two studies that differ in nothing but the parties' keys."""
    a, b = torch.rand(2, 300)
    one, other = (decoded(tmp_path / name, product, a, b, (1, 1))[0] for name in "xy")
    assert np.std((one - other).astype(float)) > 2**32


def test_integers_do_not_show_in_the_last_digits_of_a_real_factor(tmp_path):
    a, b = torch.randint(1000, (2, 300))
    total, factor = decoded(tmp_path / "study", lambda a, b: 0.3 * a + 0.7 * b, a, b, (1000, 1000))
    ideal = [Fraction(3 * x + 7 * y, 10) for x, y in zip(a.tolist(), b.tolist(), strict=True)]
    errors = [float(n * factor - value) for n, value in zip(total, ideal, strict=True)]
    assert 30 * 1000 * 2.0**-53 < np.std(errors) < 1e-10


def test_a_site_checks_for_itself_that_a_function_is_a_sum_over_rows(tmp_path):
    def f(a, b):
        return a.sum() * b.sum()

    with rogue(tmp_path, NOTHING, offering([f], [torch.ones(4)] * 2, 1, additive=True), 5) as hq:
        assert "not a sum over rows" in hq.ask(0, hq.joint(f))


def test_ids_that_differ_show_only_fresh_uniform_numbers(tmp_path):
    sites = offering([product], [torch.ones(2).long()] * 2, 1, ids=["ann", "bob"])
    sites["1"].offer(product, torch.ones(2).long(), bound=1, ids=["ann", "eve"])
    with rogue(tmp_path, NOTHING, sites, workers=3) as hq:
        checks = [hq.total(hq.joint(product))[2:].to_int().tolist() for _ in range(12)]
        profiles = [site.profile.queries["evaluate"][0][:-1] for site in hq.sites]
    assert np.linalg.matrix_rank(galois.GF(8191)(np.array(checks) % 8191)) == 4
    assert profiles[0] == profiles[1]


@pytest.fixture
def hq(tmp_path):
    sites = offering([product], [torch.ones(3).long()] * 2, 1)
    with rogue(tmp_path, NOTHING, sites, workers=3) as running:
        yield running


@pytest.mark.parametrize(
    "f", [lambda a, b: a, lambda a, b: (a * b, a), lambda a, b: a * b + a, lambda a, b: a * b * 2]
)
def test_a_site_takes_part_only_in_its_own_program(hq, f):
    assert "not a function that this site has offered" in hq.ask(0, hq.joint(f))


def test_a_worker_runs_only_the_program_that_every_site_bound(hq):
    ask = hq.joint(product)
    request, sealed = hq.request(ask), [hq.ask(site, ask) for site in (0, 1)]
    identity = replace(request.formula, program=Program(((3,), (3,)), (), (0,)))
    for formula in (identity, replace(request.formula, sources=(1, 0))):
        with no_reply():
            hq.relay(replace(request, formula=formula), sealed)
    assert hq.relay(request, sealed).to_int().tolist() == [1] * 3


@pytest.mark.parametrize("change", [{"shape": (2**20, 3)}, {"bound": 2}, {"kind": "torch.int32"}])
@pytest.mark.parametrize("site", [0, 1])
def test_nobody_but_a_site_says_what_its_argument_is(hq, change, site):
    offers = [site.profile.queries["evaluate"][0] for site in hq.sites]
    offers[site] = offers[site]._replace(**change)
    assert f"offer of {site} is not one that it signed" in hq.ask(0, hq.joint(product, offers))


def test_a_joint_polynomial_needs_every_site(tmp_path):
    def f(a, b, c):
        return a + b + c

    with rogue(tmp_path, NOTHING, offering([f], [torch.ones(1)] * 3, 1), absent=1) as hq:
        ask = hq.joint(f)
        assert "needs 3" in hq.ask(0, replace(ask, sites=(0, 1), nonces=ask.nonces[:2]))
        assert "one argument from each" in hq.ask(0, about(ask, details=ask.call.details[:2]))
