"""The commands that set up a study, and the agreement as people save and edit it."""

import shutil
import stat
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torch_lcc as lcc
from torch_lcc import cli
from torch_lcc.cli.explanation import explain
from torch_lcc.cli.study import read_public
from torch_lcc.files import load_membership, read_agreement
from torch_lcc.protocol import document

STORED = Path(__file__).parent / "format_1"
AGREE = (
    "agree study.toml --address 127.0.0.1:7000 --coordinator hq.pub --sites zürich.pub genève.pub"
)


@pytest.fixture
def text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("hq", "zürich", "genève", "w1", "w2"):
        assert cli.main(["party", name]) == 0
    assert (
        cli.main(
            [
                *AGREE.split(),
                "--workers",
                "w1.pub=Zürich",
                "w2.pub=cloud",
                "--columns",
                "größe",
                'a "b"',
            ]
        )
        == 0
    )
    return Path("study.toml").read_text("utf-8")


def test_keys_are_private_and_nothing_is_overwritten(text, capsys):
    assert stat.S_IMODE(Path("hq.key").stat().st_mode) == 0o600
    assert "PRIVATE" not in text + Path("hq.pub").read_text() + capsys.readouterr().out
    key = Path("hq.key").read_bytes()
    for command, words in [
        ("party hq", "never overwritten"),
        ("party ../hq", "names its files"),
        (f"{AGREE} --workers w1.pub=a w2.pub=b", "never overwritten"),
        (f"{AGREE} --workers w1.key=a w2.pub=b", "private key, which must stay"),
        (f"{AGREE} --workers w1.pub w2.pub", "FILE.pub=ORGANISATION"),
        (f"{AGREE} --workers w1.pub=Zürich w2.pub=ZURICH", "'Zürich' would run 2 workers"),
        (f"{AGREE} --workers w1.pub=a hq.pub=b", "used twice"),
        (f"{AGREE} --workers w1.pub=a w2.pub=b --adversaries 1", "needs 4 workers"),
    ]:
        assert cli.main(command.split()) == 1
        assert words in capsys.readouterr().err
    assert (Path("hq.key").read_bytes(), Path("study.toml").read_text("utf-8")) == (key, text)


@pytest.mark.parametrize("comment", [b"\xff", "Москва".encode("cp1251"), "北京".encode("gbk")])
def test_a_code_page_that_cannot_be_guessed_is_refused(text, comment):
    rest = text.encode() if len(comment) == 1 else text.encode("ascii", "ignore")
    Path("saved.toml").write_bytes(b"\n# " + comment + b"\n" + rest)
    with pytest.raises(ValueError, match="line 2 is not in UTF-8"):
        read_agreement("saved.toml")


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "decomposed"]
)
def test_it_reads_the_same_however_it_is_saved(text, encoding):
    agreement = read_agreement("study.toml")
    if encoding == "decomposed":
        text, encoding = unicodedata.normalize("NFD", text), "utf-8"
    Path("saved.toml").write_text(
        "# für\n" + text.replace("rate = 1.0", "rate = 1"), encoding, newline="\r\n"
    )
    assert read_agreement("saved.toml") == agreement
    assert read_agreement("saved.toml").fingerprint == agreement.fingerprint
    assert agreement.columns == ("größe", 'a "b"')


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("7000", "7001"),
        ("rate = 1.0", "rate = 0.5"),
        ("größe", "size"),
        ("cloud", "other"),
        ('"genève"', '"geneva"'),
    ],
)
def test_any_edit_changes_the_fingerprint(text, old, new):
    assert document.parse(text.replace(old, new)).fingerprint != document.parse(text).fingerprint


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("absent = 0", "absent = 0\nepsilon = 3", "unknown key 'epsilon'"),
        ("stragglers", "straglers", "did you mean 'stragglers'"),
        (
            'run_by = "cloud"',
            'run_by = "cloud"\nrate = 0.1',
            "entry 2 of workers has the unknown key 'rate'.*above",
        ),
        ("absent = 0", "", "lacks absent"),
        ('address = "', 'address = "https://', "must be HOST:PORT"),
        ('address = "', 'address = "a..', "must be HOST:PORT"),
        ("absent = 0", "absent = 1", "two sites or more"),
        ("privacy = 1", "privacy = true", "privacy must be an integer"),
        ("privacy = 1", "privacy = 0", "privacy must be at least 1"),
        ("rate = 1.0", 'rate = "0,5"', "rate must be a number"),
        ("rate = 1.0", "rate = nan", "rate must be a number"),
        ("version = 1", "version = 3\nnew = 1", "version 3.*upgrade"),
        ("ed25519:", "ed25519:0", "64 hexadecimal digits"),
        ('"genève"', '"Zurich"', "used twice"),
        ('"genève"', '"a\\u001b[2J"', "printable"),
        ("[coordinator]", "[coordinator", "line 11"),
    ],
)
def test_a_bad_agreement_names_the_file_and_the_cause(text, old, new, words):
    Path("bad.toml").write_text(text.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"bad.toml is not a usable agreement.*{words}"):
        lcc.Federation("bad.toml", key="hq.key")


def test_the_explanation_says_who_learns_what_and_what_remains(text, capsys):
    capsys.readouterr()
    assert cli.main(["explain", "study.toml"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    for words in (
        read_agreement("study.toml").fingerprint,
        *(
            "Sites: zürich, genève",
            "w1 (run by Zürich)",
            "Every sum needs every site",
            "crafts weights",
        ),
        *("With two sites", "Reply times", "poison", "trusted to apply", "rounding"),
    ):
        assert words in said
    assert "with and without" not in said
    assert "can read the sites' rows" in said[:100]
    assert all(party.identity in said for party in read_agreement("study.toml").parties)
    assert all(f"- {kind}: " in said for kind in ("loss", "moments", "sum", "evaluate"))
    cli.main(["explain", str(STORED / "study.toml")])
    assert "any site's gradient" in " ".join(capsys.readouterr().out.split())


def test_an_agreement_and_a_key_of_format_1_still_open(tmp_path):
    """The stored key is for this test alone and guards nothing."""
    Path(shutil.copy(STORED / "a.key", tmp_path)).chmod(0o600)
    member = load_membership(STORED / "study.toml", tmp_path / "a.key", "site")
    assert (member.title, member.agreement.absent) == ("site a", 1)
    assert member.agreement.fingerprint == "6eac 0813 53d5 3b4f 5b64 697d 776a 6afd 75d9 0019"
    assert "PRIVATE" not in repr(member)
    assert read_public(STORED / "a.pub") == member.party


@pytest.mark.parametrize("honest", [1, 2])
def test_the_explanation_lists_the_conditions_beside_epsilon(honest):
    agreement = read_agreement(STORED / "private.toml")
    agreement = replace(agreement, dp=replace(agreement.dp, honest_sites=honest))
    (section,) = (part for part in explain(agreement).split("\n\n") if "epsilon=" in part)
    said = " ".join(section.split())
    for words in ("several rows", "ledger", "outside the budget", "each row by itself", "reply"):
        assert words in said
    assert ("at most 1 of the" in said, "1 more in each sum" in said) == (honest == 2,) * 2


def test_an_agreement_with_differential_privacy_keeps_its_fingerprint():
    """A ledger counts under it, so another would start a new budget."""
    agreement = read_agreement(STORED / "private.toml")
    assert (agreement.dp.clip, agreement.dp.delay) == (0.5, 2)
    assert agreement.fingerprint == "f560 f8ff 1d47 aeb7 64cd 81e8 3c56 f237 a3a1 1e70"


DP = "--epsilon 3 --delta 1e-5 --clip 1 --steps 500 --rows 60000 --delay 2"


@pytest.fixture
def private(text):
    Path("study.toml").unlink()
    assert cli.main(f"{AGREE} --workers w1.pub=a w2.pub=b {DP}".split()) == 0
    return Path("study.toml").read_text("utf-8")


def test_differential_privacy_is_part_of_the_agreement(private, capsys):
    agreement = document.parse(private)
    terms = {"epsilon": 3, "delta": 1e-5, "clip": 1, "steps": 500, "rows": 60000, "delay": 2}
    assert (agreement.dp, agreement.honest_sites) == (lcc.DifferentialPrivacy(**terms), 1)
    assert document.parse(private.replace("3.0", "3")).fingerprint == agreement.fingerprint
    assert document.parse(private.replace("3.0", "4")).fingerprint != agreement.fingerprint
    assert cli.main(["explain", "study.toml"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert all(words in said for words in ("epsilon=3", "500 requests", "after 2 s", "outside"))
    assert not any(words in said for words in ("no differential privacy", "moments"))
    assert cli.main(f"{AGREE} --workers w1.pub=a w2.pub=b --epsilon 3".split()) == 1
    assert "differential privacy lacks delta, clip, steps, rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("epsilon = 3.0", "epsilon = inf", "epsilon must be above 0"),
        ("epsilon = 3.0", "epsilon = nan", "epsilon must be above 0"),
        ("epsilon = 3.0", "epsilom = 3", "did you mean 'epsilon'"),
        ("delta = 1e-05", "delta = 1", "delta must be above 0 and below 1"),
        ("clip = 1.0", 'clip = "1"', "clip must be a number"),
        ("steps = 500", "steps = 5e2", "steps must be an integer"),
        ("steps = 500", "steps = 500\nhonest_sites = 3", "at most the 2 sites"),
        ("rate = 1.0", "rate = 1e-9", "would need no noise"),
        ("[dp]", "", r"belongs in a table headed \[dp\]"),
    ],
)
def test_bad_terms_of_privacy_are_named(private, old, new, words):
    with pytest.raises(ValueError, match=words):
        document.parse(private.replace(old, new))


def test_an_identity_is_not_taken_for_a_key(text):
    with pytest.raises(lcc.ClusterError, match=r"public identity; give this party's \.key"):
        lcc.Federation("study.toml", key="hq.pub", timeout=np.int64(30))
