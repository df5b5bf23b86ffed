"""Version 2 of the agreement, which is for peers."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import pytest

from torch_lcc import cli
from torch_lcc.cli.explanation import explain
from torch_lcc.files import read_agreement
from torch_lcc.protocol import document

STORED = Path(__file__).parent / "format_2"
DP = "--epsilon 3 --delta 1e-5 --clip 1 --steps 500 --rows 60000"


@pytest.fixture
def agree(tmp_path, monkeypatch, capsys):
    """Runs the command for so many sites, and returns the agreement or the error."""
    monkeypatch.chdir(tmp_path)
    for name in ("r", "w1", "w2", *"abcde"):
        cli.main(["party", name])

    def run(sites, flags="", listener="--relay"):
        public = " ".join(f"{name}.pub" for name in "abcde"[:sites])
        words = f"agree s.toml --address h:1 {listener} r.pub --sites {public} {flags}"
        return capsys.readouterr().err if cli.main(words.split()) else read_agreement("s.toml")

    return run


@pytest.mark.parametrize(("sites", "privacy"), [(2, 1), (3, 1), (4, 2), (5, 2)])
def test_by_default_each_site_hosts_a_worker_and_half_may_collude(agree, sites, privacy):
    agreement = agree(sites)
    assert (agreement.version, agreement.plan.workers, agreement.privacy) == (2, sites, privacy)
    assert "[[workers]]" not in Path("s.toml").read_text()
    said = " ".join(explain(agreement).split())
    assert "Another site can read this site's rows" in said[:100]
    assert f"at most {privacy} of the sites may collude" in said
    assert ("exactly the other's part" in said) == (sites == 2)
    assert all(party.identity in said for party in agreement.parties)
    assert all(f"- {call}: " in said for call in ("synchronize", "all_reduce", "loss", "moments"))
    assert said.count("coordinator") == 1  # That there is none.


def test_workers_may_be_named(agree):
    agreement = agree(4, "--workers w1.pub=x w2.pub=y")
    assert (agreement.hosted, agreement.privacy) == (False, 1)
    assert "w2 (run by y)" in explain(agreement)


def test_13_bits_are_a_term_and_their_risk_is_explained(agree):
    agreement = agree(3, "--min-bits 13")
    usual, stated = (replace(agreement, min_bits=bits) for bits in (None, 26))
    assert agreement.fingerprint != usual.fingerprint == stated.fingerprint
    said, usually = (" ".join(explain(x).split()) for x in (agreement, usual))
    assert said.index("count how many sites' entries") < said.index("Who takes part")
    assert ("26 bits or more" in usually, "13 bits" in usually) == (True, False)


def test_the_sums_outside_the_budget_are_terms_and_are_explained(agree):
    agreement = agree(3, f"{DP} --outside-budget rows correct")
    assert (agreement.outside_budget, agreement.honest_sites) == (("correct", "rows"), 2)
    assert replace(agreement, outside_budget=None).fingerprint != agreement.fingerprint
    said = " ".join(explain(agreement).split())
    assert "all_reduce: only 'correct', 'rows', with no noise" in said
    assert "only if at most 1 of the sites cheat" in said
    assert "refuses synchronize, moments and any other all_reduce" in said
    assert said.count("coordinator") == 1


@pytest.mark.parametrize(
    ("flags", "listener", "words"),
    [
        ("--absent 1", "--relay", "absent must be 0"),
        (f"{DP} --honest-sites 3", "--relay", "subtract its own noise"),
        ("--outside-budget rows", "--relay", "only for peers under differential privacy"),
        ("--workers w1.pub=x w2.pub=y --min-bits 13", "--coordinator", "for peers"),
        ("--adversaries 1", "--relay", "needs 4 workers"),
        ("--workers a.pub=x w1.pub=y", "--relay", "is used twice"),
        ("", "--coordinator", "needs --workers"),
        (f"--workers w1.pub=x w2.pub=y {DP} --outside-budget n", "--coordinator", "only for peers"),
    ],
)
def test_terms_that_do_not_go_together_are_refused(agree, flags, listener, words):
    assert words in agree(3, flags, listener)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 2", "version = 1", "version 1 has a coordinator"),
        ("[relay]", "[coordinator]", "version 2 a relay"),
        ('outside_budget = ["correct", "rows"]', 'outside_budget = "rows"', "list of names"),
        ("[dp]", "min_bits = 16\n[dp]", "13, 26 or 39"),
        ("[dp]", "min_bits = 13.0\n[dp]", "13, 26 or 39"),
        ("[dp]", "[dp]\nmin_bits = 13", "above the first table"),
        ("[dp]", '[dp]\noutside_budget = ["x"]', "above the first table"),
    ],
)
def test_a_mistyped_agreement_names_the_cause(old, new, words):
    with pytest.raises(ValueError, match=words):
        document.parse((STORED / "private.toml").read_text().replace(old, new))


def test_stored_agreements_keep_their_fingerprints():
    peers, private = (read_agreement(STORED / f"{name}.toml") for name in ("peers", "private"))
    assert peers.fingerprint == "31c0 7132 eac1 a4de df0a e410 c40f 0ea9 d1ba a6a9"
    assert private.fingerprint == "f89c 371f fdeb 79a3 e201 dd76 64a6 88d5 ef17 d092"


def test_the_fingerprint_is_what_the_protocols_page_says():
    terms = document.tomllib.loads((STORED / "peers.toml").read_text())
    version, sites = terms.pop("version"), terms["sites"]
    terms |= {
        "columns": None,
        "relay": {**terms["relay"], "run_by": ""},
        "sites": [{**site, "run_by": ""} for site in sites],
        "workers": [{**site, "run_by": site["name"]} for site in sites],
    }
    digest = hashlib.sha256(json.dumps([version, terms], sort_keys=True).encode()).hexdigest()
    assert read_agreement(STORED / "peers.toml").fingerprint.replace(" ", "") == digest[:40]
