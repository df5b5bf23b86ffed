import itertools

import pytest
import torch

import torch_lcc as lcc
from torch_lcc.coding.lagrange import code_for
from torch_lcc.field import masks

FIELD = lcc.Field(bits=20)
GRID = list(itertools.product(range(1, 13), range(1, 5), range(1, 5), range(3), range(3), range(3)))


def attempt(n, k, d, s, a, t):
    try:
        return lcc.plan(workers=n, shards=k, degree=d, stragglers=s, adversaries=a, privacy=t)
    except lcc.PlanError:
        return None


def test_exactly_the_papers_region_is_accepted():
    for n, k, d, s, a, t in GRID:
        coded = (k + t - 1) * d + s + 2 * a + 1 <= n
        uncoded = k * (s + 2 * a + d * t + 1) <= n
        plan = attempt(n, k, d, s, a, t)
        assert (plan is not None) == (coded or uncoded)
        if plan and k > 1:
            assert (plan.scheme == "repetition") == (t == 0 and n < k * d - 1)


def test_decoding_works_on_the_edge_of_the_region():
    schemes = set()
    for n, k, d, s, a, t in GRID:
        plan = attempt(n, k, d, s, a, t)
        if plan is None or attempt(n, k, d, s + 1, a, t):
            continue
        schemes.add(plan.scheme)
        code, blocks = code_for(plan, FIELD), [masks.uniform(FIELD, (3,)) for _ in range(k)]

        def power(x, d=d):
            return x if d == 1 else x * power(x, d - 1)

        replies = {rank: power(x) for rank, x in enumerate(code.encode(blocks), 1)}
        # The worst case for repetition: every fault falls on the last, smallest group.
        victims = sorted(replies, key=lambda rank: rank % k != 0)
        for rank in victims[:s]:
            del replies[rank]
        for rank in victims[s : s + a]:
            replies[rank] += 1
        agreed = code.agree(replies, d, a)
        results, liars = code.results(agreed, d), replies.keys() - agreed.keys()
        assert all(
            torch.equal(r.residues, power(x).residues) for r, x in zip(results, blocks, strict=True)
        )
        assert liars == set(victims[s : s + a])
    assert schemes == {"lagrange", "repetition"}


def test_the_default_is_the_most_shards_that_fit():
    for n, _, d, s, a, t in GRID:
        if attempt(n, 1, d, s, a, t):
            k = lcc.plan(workers=n, degree=d, stragglers=s, adversaries=a, privacy=t).shards
            assert attempt(n, k, d, s, a, t)
            assert not attempt(n, k + 1, d, s, a, t)


def test_the_papers_experiment_has_threshold_seven():
    plan = lcc.plan(workers=40, degree=2, shards=4)
    assert (plan.scheme, plan.threshold) == ("lagrange", 7)


def test_verification_needs_one_spare_worker_for_each_liar():
    budget = {"workers": 5, "degree": 2, "privacy": 1, "adversaries": 2}
    assert lcc.plan(**budget, verify=True).needed == 5
    with pytest.raises(lcc.PlanError, match="needs 7"):
        lcc.plan(**budget)


def test_an_infeasible_plan_says_what_to_change():
    with pytest.raises(lcc.PlanError) as caught:
        lcc.plan(workers=8, degree=3, privacy=2, stragglers=1, adversaries=1)
    for words in ("needs 10 workers", "has 8", "Add 2 workers", "privacy=1 (needs 7)"):
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("bad", "kind"),
    [({"privacy": -1}, ValueError), ({"shards": 0}, ValueError), ({"stragglers": 1.5}, TypeError)],
)
def test_malformed_counts_are_named(bad, kind):
    with pytest.raises(kind, match=next(iter(bad))):
        lcc.plan(workers=8, degree=2, **bad)
