"""Plans and agreements as people type them, and formulas as another party may write them."""

import json
import random
import re
from dataclasses import replace

import pytest

from tests.helpers import ROOT
from tests.net.fuzz import damaged, mutated
from tests.peer.running import Peers
from torch_lcc.cli.analysis import read_plan
from torch_lcc.files import read_agreement
from torch_lcc.protocol import document, drafting
from torch_lcc.protocol.analysis.formulas import parse_formula
from torch_lcc.protocol.analysis.plan import AnalysisPlan, parse_plan
from torch_lcc.protocol.mistakes import explained

STORED = ROOT / "tests/protocol/format_2"
BEFORE_TOML_1_1 = pytest.mark.skipif(document.tomllib.__name__ == "tomli", reason="it is valid")
TEXT = (STORED / "plan.toml").read_text("utf-8")
VARIABLES = parse_plan(TEXT).variables


def test_the_stored_plan_and_its_agreement_keep_their_fingerprint():
    agreement = read_agreement(STORED / "planned.toml")
    assert agreement.analyses == read_plan(STORED / "plan.toml").json
    assert agreement.fingerprint == "3623 d449 d013 3495 19da 66fd 9cd7 85bd e059 6c8e"
    assert document.parse(drafting.dump(agreement)) == agreement
    other = parse_plan(TEXT.replace("min_cell = 5", "min_cell = 4")).json
    fingerprints = {replace(agreement, analyses=x).fingerprint for x in (None, other)}
    assert len(fingerprints - {agreement.fingerprint}) == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("min_cell = 5", "min_cell =\u00a05", "non-breaking space"),
        ("min_cell = 5", "min_cell = 5\u200b", "zero width space"),
        ('"binomial"', "“binomial”", "curly quotes"),
        ('"binomial"', "binomial", "must be in quotes"),
        ('"binomial"', '"binomial', "not closed"),
        ("robust = true", "robust = True", "lower case"),
        ("min = 18", "min = 18,5", "decimal comma"),
        ('kind = "cox"', 'kind: "cox"', "in place of the colon"),
        ("min = 18", "min = .5", "a digit before"),
        ('["?"]', "[?]", "must be in quotes"),
        ('["no", "yes"]', '["no", yes]', "must be in quotes"),
        ('["no", "yes"]', '["no" "yes"]', "comma is missing"),
        ("min = 18,", "min = 18", "comma is missing"),
        pytest.param("max = 110", "max = 110,", "a comma too many", marks=BEFORE_TOML_1_1),
        ("max = 110 }", "max = 110", "closed on its own line"),
        ("[180, 365]", "[180, 365", "bracket is not closed"),
        ("[variables]", "[variables", "bracket is not closed"),
        ("[[analyses]]", "[[analyses]", "bracket is not closed"),
        ('"weight (kg)" =', "weight (kg) =", "needs quotes"),
        ("days =", "age =", "there already"),
        ("days =", "Intercept =", "a name that reports use"),
        ('["no", "yes"]', '["no", "(all)"]', "a name that reports use"),
        ("min_cell = 5", "min_cel = 5", "did you mean 'min_cell'"),
        ("min_cell = 5", 'min_cell = "5"', "whole number"),
        ("min_cell = 5", "version = 2", "upgrade"),
        ("min_cell = 5", "dp = { epsilon = 1 }", r"\[dp\] is refused"),
        ('"binomial"', '"binominal"', "did you mean 'binomial'"),
        ("died ~ age", "died ~ Age", "'Age' is not among the variables; did you mean 'age'"),
        ("died ~ age * sex + stage", "stage ~ age", "two levels"),
        ("min = 18", "min = 118", "min must be below max"),
        ('["no", "yes"]', '["no", "No"]', "two meanings"),
        ('name = "hazard"', 'name = "../hazard"', "names a file"),
        ('name = "hazard"', 'name = "RISK"', "two analyses"),
        ("[180, 365]", "[365, 180]", "rise"),
        ('by = "stage"', 'by = "age"', "by must be a category"),
    ],
)
def test_a_mistyped_plan_shows_the_line_and_the_cause(tmp_path, old, new, words):
    (path := tmp_path / "plan.toml").write_text(TEXT.replace(old, new, 1), "utf-8")
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(ValueError, match=f"line {line}, .*: .*{words}"):
        read_plan(path)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("privacy = 1", "privacy\u00a0= 1", "non-breaking space"),
        ("privacy = 1", "privacy = 0", "at least 1"),
        ("stragglers = 0", "straglers = 0", "did you mean"),
        ("rate = 1.0", 'rate = "all"', "rate must be"),
        ('identity = "ed25519:', 'identity = "ed25519:x', "hexadecimal"),
        ('"binomial"', '"logistic"', "family cannot be"),
    ],
)
def test_so_does_a_mistyped_agreement(tmp_path, old, new, words):
    text = (STORED / "planned.toml").read_text("utf-8")
    at = text.rindex(old)
    (path := tmp_path / "a.toml").write_text(text[:at] + new + text[at + len(old) :], "utf-8")
    with pytest.raises(ValueError, match=f"line {text.count(chr(10), 0, at) + 1}, .*{words}"):
        read_agreement(path)


def test_a_plan_goes_neither_with_differential_privacy_nor_with_a_coordinator(tmp_path):
    agreement = Peers(tmp_path, address="host:1", analyses=parse_plan(TEXT).json).agreement
    dp = "[dp]\nepsilon = 1\ndelta = 1e-6\nclip = 1\nsteps = 9\nrows = 9\n"
    with pytest.raises(ValueError, match=re.escape("a plan cannot go with [dp]")):
        document.parse(drafting.dump(agreement) + dp)
    with pytest.raises(ValueError, match="needs a relay"):
        replace(read_agreement(STORED.parent / "format_1/study.toml"), analyses=agreement.analyses)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("died~age*sex", "1 age sex age:sex"),
        ("died ~ (age + days):C(sex) + age:age - 1", "age age:sex days:sex"),
        ("log(days) ~ 0 + I(age**2) + `weight (kg)`", "I(age ** 2) weight (kg)"),
        ("died ~ 1", "1"),
    ],
)
def test_the_grammar(formula, terms):
    parsed = parse_formula(formula, VARIABLES, response=True).terms
    assert " ".join(":".join(map(str, term)) or "1" for term in parsed) == terms


@pytest.mark.parametrize(
    "right",
    [
        "__import__('os').system('true')",
        "I(age + 1)",
        "I(age.__class__)",
        "{age}",
        "np.log(age)",
        "center(age)",
        "bs(age, df=3)",
        "C(age)",
        "log(sex)",
        "log(log(age))",
        "age - sex",
        "age / sex",
        "age ** 2",
        ".",
        "age +",
        "died",
        "(" * 900 + "age" + ")" * 900,
        "*".join(f"I(age^{n})*I(days^{n})" for n in range(2, 10)),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(right):
    with pytest.raises(ValueError, match=r"^(it |'|\w+\(\) cannot)"):
        parse_formula(f"died ~ {right}", VARIABLES, response=True)


def test_a_transform_is_not_mixed_up_with_a_variable_of_its_name():
    plan = AnalysisPlan({"variables": {name: {"type": "number"} for name in ("t", "log(t)")}})
    assert len(parse_formula("`log(t)` + sqrt(t)", plan.variables, response=False).terms) == 3
    with pytest.raises(ValueError, match=r"'log\(t\)' is also a variable's name"):
        parse_formula("`log(t)` + log(t)", plan.variables, response=False)


def test_a_damaged_plan_is_read_or_refused_and_an_agreement_keeps_what_is_read():
    agreement, accepted = read_agreement(STORED / "planned.toml"), 0
    for seed in range(600):
        rng, text = random.Random(seed), ""
        try:
            if seed % 2:
                plan = parse_plan(text := damaged(TEXT.encode(), rng).decode(errors="replace"))
            else:
                plan = AnalysisPlan(mutated(json.loads(agreement.analyses), rng))
        except ValueError as error:
            assert explained(text, error).isprintable()  # noqa: PT017
            continue
        if seed % 2:
            own = replace(agreement, analyses=plan.json)
            assert document.parse(drafting.dump(own)) == own
        accepted += 1
    assert 10 < accepted < 500
