"""What a site is told, what it can refuse, and the record that it keeps."""

import hashlib
import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timezone

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import python, script
from tests.privacy.test_privacy import DP, STORED
from tests.studies.rogue import about, rogue
from tests.studies.running import Files, rows, sites_for, study
from torch_lcc.site.audit import Audit
from torch_lcc.site.session import SiteSession

KINDS = ["loss", "moments", "sum", "evaluate"]


def versatile(net, **options):
    """Two sites that could answer every kind of request. Only the first has the options."""
    data, sums = rows([6, 5]), {"one": lambda _: 1}
    sites = sites_for(net, data, sums=sums) | {
        "zürich": sites_for(net, data, sums=sums, **options)["zürich"]
    }
    for site in sites.values():
        site.offer(torch.dot, torch.ones(3).long(), bound=1)
    return sites


def calls(federation, net):
    return {
        "loss": lambda: federation.loss(net),
        "moments": federation.moments,
        "sum": lambda: federation.sum("one"),
        "evaluate": lambda: federation.evaluate(torch.dot),
    }


@pytest.mark.parametrize("barred", KINDS)
def test_a_site_answers_only_the_kinds_that_it_allows(tmp_path, barred):
    net = nn.Linear(4, 3)
    sites = versatile(net, allow=(kind for kind in KINDS if kind != barred))
    with rogue(tmp_path, net, sites, 3) as hq:
        every = calls(hq.federation, net)
        with pytest.raises(lcc.ClusterError, match=f"site zürich does not allow '{barred}'"):
            every.pop(barred)()
        assert not any("was asked" in line for line in hq.files.terminals["basel"])
        assert all(call() is not None for call in every.values())
        for kind in (barred, "rows"):
            refusal = hq.ask(0, about(hq.honest(), kind=kind), sized=False)
            assert f"does not allow '{kind}'" in refusal
        profile = hq.sites[0].profile
    assert set(profile.queries) == set(KINDS) - {barred}


@pytest.mark.parametrize(
    ("allow", "error", "words"),
    [
        ("loss", TypeError, "must be a list"),
        (True, TypeError, "must be a list"),
        (["loss", "moment"], ValueError, "'moments'.*got 'moment'"),
        ([["loss"]], ValueError, r"got \['loss'\]"),
    ],
)
def test_a_mistyped_allow_is_named(allow, error, words):
    with pytest.raises(error, match=words):
        lcc.Site(allow=allow)


def test_the_audit_file_has_each_answer_before_it_is_computed(tmp_path, monkeypatch):
    net, answer, seen = nn.Linear(4, 3), SiteSession.answer, []

    def watched(session, accepted):
        last, reply = (
            hq.files.audit(session._local.member.party.name)[-1],
            answer(session, accepted),
        )
        seen.append((last["request"], last["bytes"]) == (accepted.request.call.kind, reply.nbytes))
        return reply

    monkeypatch.setattr(SiteSession, "answer", watched)
    start = datetime.now(timezone.utc).replace(microsecond=0)
    with rogue(tmp_path, net, versatile(net), 3, recording=True) as hq:
        for call in calls(hq.federation, net).values():
            call()
        hq.ask(0, about(hq.honest(), kind='"}\n\x1b'), sized=False)
    joined, *lines, refusal, _ = hq.files.audit("zürich")
    assert seen == [True] * 10
    assert [(x["request"], x["name"], x["step"], x["repeat"]) for x in (joined, *lines)] == [
        ("description", None, None, False),
        ("loss", None, 1, False),
        ("loss", None, 1, True),
        ("moments", None, 2, False),
        ("sum", "one", 3, False),
        ("evaluate", "dot", 4, False),
    ]
    parts = (hashlib.sha256(p.detach().numpy().tobytes()).hexdigest() for p in net.parameters())
    weights = hashlib.sha256("".join(parts).encode()).hexdigest()
    assert [line["weights"] for line in lines] == [weights] * 2 + [None] * 3
    for line in lines:
        assert (line["sites"], line["workers"]) == (["zürich", "basel"], ["w1", "w2", "w3"])
        assert (line["agreement"], line["spent"]) == (hq.agreement.fingerprint, None)
        assert start <= datetime.fromisoformat(line["time"]) <= datetime.now(timezone.utc)
    assert ("does not allow" in refusal["refused"], refusal["bytes"]) == (True, 0)
    assert refusal["request"] == '"}\n\x1b'


def test_the_audit_file_shows_the_budget_and_nothing_of_the_rows(tmp_path, caplog):
    """Its two sites have other rows, of which one site's all fail."""
    net, data = nn.Linear(4, 3), rows([6, 50])
    data["basel"][0].fill_(torch.nan)
    sites = sites_for(net, data, sums={"one": lambda _: 1}, outside_budget=["one", "dot"])
    for site in sites.values():
        site.offer(torch.dot, torch.randint(9, (3,)), bound=9)
    files = Files(tmp_path, sites, 3, recording=True, dp=replace(DP, epsilon=300))
    with files.running(sites) as federation:
        for kind in ("loss", "sum", "loss", "sum", "evaluate"):
            calls(federation, net)[kind]()
    one, other = ([x | {"time": 0, "site": 0} for x in files.audit(name)] for name in sites)
    assert one == other
    assert [(x["spent"], x["budget"], x["outside_budget"]) for x in one[1:]] == [
        (spent, 5, outside) for spent, outside in [(1, 0), (1, 1), (2, 0), (2, 1), (2, 1)]
    ]
    for name in ("one", "dot"):
        assert caplog.text.count(f"'{name}' outside the privacy budget") == 1
        assert (
            sum(
                f"'{name}', outside the privacy budget: epsilon" in x
                for x in files.terminals["basel"]
            )
            == 1
        )


@pytest.mark.parametrize(
    ("name", "words"),
    [("no/audit", "cannot be written: No such"), (".", "Is a directory"), ("a.key", "other than")],
)
def test_a_site_that_cannot_write_its_audit_file_does_not_start(tmp_path, name, words):
    files = Files(tmp_path, "ab")
    key = files.key("a").read_bytes()
    with pytest.raises(lcc.ClusterError, match=f"site a cannot take part: its audit.*{words}"):
        lcc.Site().serve(files.path, key=files.key("a"), wait=0, audit=tmp_path / name)
    assert files.key("a").read_bytes() == key


def test_an_audit_file_of_version_1_is_continued_even_after_a_torn_line(tmp_path):
    member, path = Files(tmp_path, "ab").member("a"), tmp_path / "audit"
    stored = shutil.copyfile(STORED / "a.audit", path).read_text()
    path.write_text(stored + stored[:50])
    Audit(path, member).record(request="loss")
    *old, torn, new = path.read_text().splitlines()
    assert (old, torn) == (stored.splitlines(), stored[:50])
    assert json.loads(new).keys() >= json.loads(old[-1]).keys()
    path.write_text(stored.replace('"version": 1', '"version": 12'))
    with pytest.raises(ValueError, match="upgrade torch_lcc"):
        Audit(path, member)


def products(bank, insurer):
    return bank.T @ insurer.long()


def bank_and_insurer(theirs, bound=100, **options):
    sites = {"bank": lcc.Site(), "insurer": lcc.Site()}
    sites["bank"].offer(products, torch.ones(20, 3).long(), bound=100, **options)
    sites["insurer"].offer(products, theirs, bound=bound)
    return sites


PINS = {"insurer": {"shape": [20, 2], "bound": 100.0, "dtype": torch.int64}}


@pytest.mark.parametrize(
    ("theirs", "bound", "words"),
    [
        (torch.eye(20).long(), 100, r"shape at insurer to \(20, 2\), and that is \(20, 20\)"),
        (torch.ones(20, 2).long(), 10**9, "bound at insurer to 100.0"),
        (torch.ones(20, 2).long(), 1, "bound at insurer"),
        (torch.ones(20, 2).int(), 100, "dtype at insurer"),
    ],
)
def test_an_offer_refuses_other_arguments_than_it_pins(tmp_path, theirs, bound, words):
    with (
        study(tmp_path, bank_and_insurer(theirs, bound, others=PINS), 3) as federation,
        pytest.raises(lcc.ClusterError, match=f"bank refused.*pins the {words}"),
    ):
        federation.evaluate(products)


@pytest.mark.parametrize(
    ("columns", "others", "warned"),
    [
        (20, None, 1),
        (20, {"insurer": {"bound": 100}}, 1),
        (20, {"insurer": {"shape": (20, 20)}}, 0),
        (19, None, 0),
    ],
)
def test_a_site_warns_of_an_unpinned_result_as_large_as_its_table(
    tmp_path, columns, others, warned
):
    sites = bank_and_insurer(torch.eye(20, columns).long(), others=others)
    files = Files(tmp_path, sites, 3)
    with files.running(sites) as federation:
        assert all(federation.evaluate(products).equal(torch.ones(3, columns)) for _ in range(2))
    assert sum("may give away all" in line for line in files.terminals["bank"]) == warned


def test_a_limit_on_evaluations_outlasts_the_sites_process(tmp_path):
    sites = bank_and_insurer(torch.ones(20, 2).long(), others=PINS, limit=3)
    files, outcomes = Files(tmp_path, sites, 3), []
    for _ in range(2):
        served = [files.start_worker(name) for name in files.workers]
        served.append(files.start_site("insurer", sites["insurer"]))
        with ThreadPoolExecutor() as pool, torch.random.fork_rng():
            served.append(pool.submit(sites["bank"].serve, files.path, key=files.key("bank")))
            with files.federation() as federation:
                for _ in range(2):
                    try:
                        outcomes.append(int(federation.evaluate(products)[0, 0]))
                    except lcc.ClusterError as error:
                        outcomes.append(str(error))
        for party in served:
            party.result(60)
    assert outcomes[:3] == [20] * 3
    assert "has answered all 3 evaluations of 'products'" in outcomes[3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"others": [(20, 2)]}, "dict by site"),
        ({"others": {"insurer": (20, 2)}}, "shape, bound and dtype"),
        ({"others": {"insurer": {"shapes": (20, 2)}}}, "got {'shapes'"),
        ({"others": {"insurer": {"shape": 20}}}, "must be a tuple"),
        ({"others": {"insurer": {"shape": (20, -1)}}}, "at least 1"),
        ({"others": {"insurer": {"bound": 0}}}, "above 0"),
        ({"others": {"insurer": {"dtype": "int64"}}}, "must be torch's"),
        ({"others": {"Insurer": {}}}, "bank cannot take part.*'Insurer', which is no other site"),
        ({"limit": 0}, "limit must be at least 1"),
    ],
)
def test_a_mistyped_pin_is_never_ignored(tmp_path, options, words):
    with (
        pytest.raises((TypeError, ValueError), match=words),
        study(tmp_path, bank_and_insurer(torch.ones(20, 2).long(), **options), 3),
    ):
        pass


@pytest.mark.programs
def test_a_served_sites_dropout_follows_from_no_seed_of_32_bits(tmp_path):
    program = """
        import sys
        import warnings

        import torch

        import torch_lcc as lcc
        from torch_lcc.local.model import copy_of

        def report(generator, mask):
            start, low = generator.get_state(), generator.initial_seed() % 2**32
            first = mask()
            generator.set_state(start)
            again = torch.bernoulli(torch.full((256,), 0.5).double(), generator=generator) > 0
            generator.manual_seed(low)
            print(first.equal(again), first.equal(mask()))

        warnings.simplefilter("error")
        try:
            lcc.Site().serve(sys.argv[1], key=sys.argv[2], wait=0)
        except lcc.ClusterError:
            report(torch.default_generator, lambda: torch.dropout(torch.ones(256), 0.5, True) > 0)
        net = torch.nn.Identity()
        net.own = torch.Generator()
        own = copy_of(net).own
        report(own, lambda: torch.empty(256).bernoulli_(0.5, generator=own) > 0)
    """
    files = Files(tmp_path, "ab")
    assert python(script(tmp_path, program), files.path, files.key("a")) == "True False\n" * 2


def test_an_evaluation_that_cannot_be_audited_is_not_counted(tmp_path):
    sites = bank_and_insurer(torch.ones(20, 2).long(), others=PINS, limit=1)
    with Files(tmp_path, sites, 3, recording=True).running(sites) as federation:
        (tmp_path / "bank.audit").write_text("spoilt")
        with pytest.raises(lcc.ClusterError, match="its audit file"):
            federation.evaluate(products)
        (tmp_path / "bank.audit").unlink()
        assert federation.evaluate(products).equal(torch.full((3, 2), 20))


def test_a_release_outside_the_budget_is_warned_of_although_it_fails(tmp_path, caplog):
    sites = {name: lcc.Site(sums={"x": lambda _: math.nan}, outside_budget=["x"]) for name in "ab"}
    with study(tmp_path, sites, dp=DP) as federation, pytest.raises(lcc.RangeError):
        federation.sum("x")
    assert "'x' outside the privacy budget" in caplog.text
