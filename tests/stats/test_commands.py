"""`check`, `run` and `explain`, and the report that they lead to."""

import base64
import csv
import json
import re
import threading
from html.parser import HTMLParser
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.helpers import python
from tests.peer.running import Peers
from tests.stats.test_plans import STORED, TEXT, VARIABLES
from tests.studies.running import _in_thread
from tests.timing import LONG
from torch_lcc import cli
from torch_lcc.protocol.analysis.plan import parse_plan
from torch_lcc.stats import cleaning, report

PLAN, NAMES = STORED / "plan.toml", ("baseline", "risk", "hazard", "curves")


def main(*words):
    return cli.main(list(map(str, words)))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Three sites' rows: as CSV, as CSV with decimal commas, and as xlsx."""
    folder, rng, n = tmp_path_factory.mktemp("data"), np.random.default_rng(0), 150
    paths = [folder / name for name in ("a.csv", "b.csv", "c.xlsx")]
    for path, options in zip(paths, ({}, {"sep": ";", "decimal": ","}, None), strict=True):
        frame = pd.DataFrame(
            {
                "age": rng.uniform(20, 90, n).round(1),
                "days": rng.exponential(300, n).round(),
                "Gewicht": rng.normal(80, 9, n).round(1) * (rng.random(n) > 0.1),
                "sex": rng.choice(["W", "male"], n),
                "stage": rng.choice(VARIABLES["stage"].levels, n),
                "died": rng.choice(["no", "yes", "?"], n, p=[0.4, 0.5, 0.1]),
            }
        )
        if options is None:  # With a space, openpyxl takes no level for a formula.
            frame.assign(stage=" " + frame.stage).to_excel(path)
        else:
            frame.to_csv(path, **options)
    return paths


@pytest.fixture(scope="module")
def trial(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    assert main("run", "--local", PLAN, "--data", *files, "--out", folder) == 0
    return folder


def test_every_site_gets_the_trials_report_and_an_audit_file(tmp_path, files, trial, monkeypatch):
    write, lock = report.write, threading.Lock()

    def one_at_a_time(*args):
        with lock:  # The sites are threads here, and matplotlib's settings are global.
            return write(*args)

    monkeypatch.setattr(report, "write", one_at_a_time)
    with Peers(tmp_path, analyses=parse_plan(TEXT).json) as study:

        def run(name, data):
            options = ["--key", study.key(name), "--data", data, "--out", tmp_path / name]
            return _in_thread(lambda: main("run", study.path, *options))

        assert [x.result(LONG) for x in list(map(run, study.names, files))] == [0] * 3
    (page,) = {(tmp_path / name / "index.html").read_text("utf-8") for name in study.names}
    assert study.agreement.fingerprint in page
    for name in NAMES:
        (text,) = {(tmp_path / site / f"{name}.csv").read_bytes() for site in study.names}
        ours, tried = (pd.read_csv(x / f"{name}.csv") for x in (tmp_path / "bern", trial))
        pd.testing.assert_frame_equal(ours, tried, rtol=1e-8)
        assert len(text) > 200
    audit = map(json.loads, (tmp_path / "bern/audit.jsonl").read_text().splitlines())
    assert {line["name"].split(":")[0] for line in audit if line["name"]} == set(NAMES)


def test_text_stays_text_and_the_page_loads_nothing(trial):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    tags, sources, texts = set(), [], []
    Page().feed((trial / "index.html").read_text("utf-8"))
    assert "script" not in tags
    assert "stage: <script>alert(1)</script>" in texts
    assert re.search("stratified by site.*Methods.*guards only the report", "".join(texts), re.S)
    assert len(sources) == 4
    curves = ElementTree.fromstring(
        base64.b64decode(sources[-1].removeprefix("data:image/svg+xml;base64,"))
    )
    assert set(VARIABLES["stage"].levels) <= {text.strip() for text in curves.itertext()}
    for name in NAMES:
        with open(trial / f"{name}.csv", encoding="utf-8") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert not any(cell.startswith("=") for cell in cells)
    assert "'=1+1" in cells


def test_a_site_with_problems_lists_them_all_and_sends_nothing(tmp_path, files, capsys):
    study = Peers(tmp_path, analyses=parse_plan(TEXT).json)
    bad = tmp_path / "bad.csv"
    bad.write_text(files[0].read_text() + "0,7,1,-1,male,,no\n" * 40)
    assert main("check", study.path, files[2]) == 0
    assert "It has 150 rows" in capsys.readouterr().out
    run = ["run", study.path, "--key", study.key("bern"), "--data", bad, "--out", tmp_path / "out"]
    for command in (["check", PLAN, bad], run):
        assert main(*command) == 1
        out, err = capsys.readouterr()
        assert (len(out.splitlines()), "80 problems" in err) == (80, True)
        assert "row 191, column 'Gewicht': '-1' must be above 0, for the analysis 'hazard'" in out
    study.listener.setblocking(False)
    with study.listener, pytest.raises(BlockingIOError):
        study.listener.accept()


def test_a_failure_is_named_and_replaces_an_earlier_result(tmp_path, files, capsys):
    short = TEXT[: TEXT.index("[[analyses]]")] + '[[analyses]]\nname = "a"\nkind = "glm"\n'
    command = ["run", "--local", tmp_path / "plan", "--data", *files[:2], "--out", tmp_path]
    for formula, status in (("age ~ sex", 0), ("age ~ sex + I(days^2) + days:days + twin", 1)):
        text = short.replace("days =", 'twin = { type = "number", column = "days" }\ndays =')
        (tmp_path / "plan").write_text(f'{text}family = "gaussian"\nformula = "{formula}"', "utf-8")
        assert main(*command) == status
    err = capsys.readouterr().err
    assert "a has no result: collinearity" in err
    assert "With two sites" in err
    assert pd.read_csv(tmp_path / "a.csv").empty
    assert "There is no result. Cause: collinearity" in (tmp_path / "index.html").read_text("utf-8")
    (tmp_path / "Methods.csv").write_text("mine")
    for name in ("b", "Methods"):
        text = short.replace('name = "a"', f'name = "{name}"')
        (tmp_path / "plan").write_text(f'{text}family = "gaussian"\nformula = "age ~ 1"', "utf-8")
        assert main(*command) == (name == "Methods")
    assert "Methods.csv is not from an earlier report" in capsys.readouterr().err
    assert {path.name for path in tmp_path.glob("*.csv")} == {"b.csv", "Methods.csv"}


def test_an_interrupt_ends_a_command_in_one_line(files, capsys, monkeypatch):
    monkeypatch.setattr(cleaning, "read_sheet", Mock(side_effect=KeyboardInterrupt))
    assert main("check", PLAN, files[0]) == 130
    assert capsys.readouterr().err == "torch-lcc: interrupted\n"


def test_a_plan_in_place_of_an_agreement_is_named(capsys):
    assert main("explain", PLAN) == 1
    assert "it is a plan. Put it in an agreement" in capsys.readouterr().err


def test_a_cell_is_no_formula_where_a_semicolon_starts_one():
    assert report._inert("a;=1+1; @b;c") == "a;'=1+1;' @b;c"


def test_explain_says_what_each_analysis_releases(tmp_path, capsys):
    study = Peers(tmp_path, address="host:1")
    keys = [
        "--relay",
        tmp_path / "relay.pub",
        "--sites",
        tmp_path / "bern.pub",
        tmp_path / "basel.pub",
    ]
    agree = ["agree", tmp_path / "new.toml", "--address", "host:1", *keys, "--plan", PLAN]
    assert (
        main(
            *agree,
            *["--epsilon", "1", "--delta", "1e-6", "--clip", "1", "--steps", "9", "--rows", "9"],
        )
        == 1
    )
    assert main("run", study.path, "--key", study.key("bern"), "--data", "x", "--out", "y") == 1
    assert re.search(r"cannot go with \[dp\].*has no plan", capsys.readouterr().err, re.S)
    assert main(*agree) == main("explain", tmp_path / "new.toml") == 0
    said = " ".join(capsys.readouterr().out.split())
    assert all(re.search(f"{name} is [^-]* It releases", said) for name in NAMES)
    assert re.search("With two sites, each can subtract.*guards only the report", said)


WITHOUT_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["torch", "numpy", "pandas", "statsmodels"]))
sys.stderr = sys.stdout
from torch_lcc.cli import main
assert (main(["explain", sys.argv[1]]), main(["check", *sys.argv[1:]])) == (0, 1)
"""


def test_without_the_extra_a_plan_is_read_and_check_names_what_to_install(files):
    said = python("-c", WITHOUT_EXTRA, STORED / "planned.toml", files[0])
    assert 'pip install ".[stats]"' in said
    assert "pip install formulaic matplotlib openpyxl pandas statsmodels" in said
