"""The README, the manual and the examples run as written."""

import contextlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_lcc as lcc
from tests.helpers import ROOT, end, free_port, python
from torch_lcc import cli
from torch_lcc.protocol.analysis.plan import parse_plan

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    assert names["lcc"] is lcc


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve_and_commands_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for block in blocks(page, "console"):
        command, shown = block.split("\n", 1)
        assert cli.main(shlex.split(command)[2:]) == 0
        assert capsys.readouterr().out == shown


def test_the_reference_covers_exactly_the_public_names():
    documented = re.findall(
        r"^(?:### |\| )`lcc\.([\w.]+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    nested = {
        f"{module}.{name}"
        for module in ("faults", "nn", "stats")
        for name in getattr(lcc, module).__all__
    }
    assert set(documented) == set(lcc.__all__) - {"faults", "nn"} | nested


def test_the_readmes_first_example_takes_the_workers_that_the_guide_makes_keys_for():
    keys = "".join(blocks(ROOT / "docs/multi-node.md", "console")).count("/worker-")
    assert f"Cluster(workers={keys})" in blocks(ROOT / "README.md", "python")[0]


@pytest.mark.programs
def test_the_demo(tmp_path):
    output = python(ROOT / "examples/digits.py", "--logs", tmp_path)
    assert "liars caught: [5]" in output
    assert float(re.search(r"([\d.]+)% coded", output)[1]) > 92
    assert list(tmp_path.glob("events.out.*"))


@pytest.mark.programs
def test_the_polynomial_example():
    assert re.findall(r"exact = (\w+)", python(ROOT / "examples/polynomials.py")) == ["True"] * 7


@pytest.mark.programs
@pytest.mark.parametrize("model", ["mlp", "lenet"])
def test_the_mnist_example_on_enlarged_digits(tmp_path, model):
    digits = load_digits()
    x = torch.nn.functional.interpolate(torch.tensor(digits.images[:700])[:, None] * 15, 28)
    x, y = x[:, 0].byte().numpy(), digits.target[:700]
    np.savez(tmp_path / "d.npz", x_train=x[:500], y_train=y[:500], x_test=x[500:], y_test=y[500:])
    output = python(ROOT / "examples/mnist.py", tmp_path / "d.npz", "--model", model, "--epochs", 4)
    plain, coded = map(float, re.findall(r"([\d.]+)%", output))
    assert coded > 25
    assert abs(plain - coded) < 5


@pytest.mark.programs
def test_the_demo_of_sites(tmp_path):
    output = python(ROOT / "examples/sites.py", "--logs", tmp_path, "--steps", 40, quiet=True)
    *alone, together, pooled = map(float, re.findall(r"([\d.]+)%", output))
    assert (len(alone), max(alone) < 50, together > 92) == (3, True, True)
    assert abs(together - pooled) < 1


@pytest.mark.programs
@pytest.mark.parametrize(("page", "ending"), [("sites.md", 8), ("peers.md", 3)])
def test_the_hospitals_guide_on_generated_files(tmp_path, monkeypatch, page, ending):
    monkeypatch.chdir(tmp_path)
    rng, train, test = np.random.default_rng(0), [], []
    for shift, name in enumerate(("cleveland", "hungarian", "switzerland", "va")):
        x = rng.normal(100 + 5 * shift, 10, (60 + 30 * shift, 13)).round(1)
        table = np.column_stack([x, 2 * (x[:, 0] - x[:, 4] + rng.normal(0, 9, len(x)) > 0)])
        lines = [",".join(map(str, row)) for row in table]
        (tmp_path / f"processed.{name}.data").write_text("\n".join(["?," * 13 + "1", *lines]))
        test.append(table[2::3])
        train.append(np.delete(table, slice(2, None, 3), 0))
    commands = "".join(blocks(ROOT / "docs" / page, "sh")).replace("\\\n", " ")
    names = {
        "$COORDINATOR": f"127.0.0.1:{free_port()}",
        "$RELAY": f"127.0.0.1:{free_port()}",
        "$DATA": tmp_path,
        "examples/": f"{ROOT}/examples/",
    }
    for name, value in names.items():
        commands = commands.replace(name, str(value))
    with contextlib.ExitStack() as stack:
        others = []
        for program, *words in map(shlex.split, commands.splitlines()):
            if words[0] == "relay":
                relay = subprocess.Popen([Path(sys.executable).with_name(program), *words[:-1]])
                stack.callback(end, relay)
            elif program == "torch-lcc":
                assert cli.main(words) == 0
            elif words[-1] == "&":
                others.append(subprocess.Popen([sys.executable, *words[:-1]]))
                stack.callback(end, others[-1])
            else:
                output = python(*words, quiet=True)
        assert [process.wait(60) for process in others] == [0] * ending
    train, test = np.concatenate(train), np.concatenate(test)
    reference = make_pipeline(StandardScaler(), LogisticRegression(C=1e6)).fit(
        train[:, :10], train[:, -1]
    )
    correct, rows = map(int, re.search(r"(\d+) of (\d+)", output).groups())
    assert rows == len(test)
    assert abs(correct / rows - reference.score(test[:, :10], test[:, -1])) <= 0.01


@pytest.mark.programs
def test_the_guide_to_analyses_on_generated_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, page, sites = np.random.default_rng(0), ROOT / "docs/analysis.md", []
    for name in ("cleveland", "hungarian", "switzerland", "va"):
        low, high = [30, 0, 1, *[100] * 10, 0], [80, 2, 5, *[180] * 10, 3]
        np.savetxt(f"processed.{name}.data", rng.integers(low, high, (60, 14)), "%d", ",")
    commands = "".join(blocks(page, "sh")).replace("\\\n", " ").replace("$DATA/", "")
    commands = commands.replace("$RELAY", f"127.0.0.1:{free_port()}")
    with contextlib.ExitStack() as stack:
        for program, *words in map(
            shlex.split, commands.replace("examples/", f"{ROOT}/examples/").splitlines()
        ):
            if words[-1] == "&":
                sites.append(
                    subprocess.Popen([Path(sys.executable).with_name(program), *words[:-1]])
                )
                stack.callback(end, sites[-1])
            else:
                assert cli.main(words) == 0
        assert [site.wait(100) for site in sites[1:]] == [0] * 3
    assert Path("va/index.html").read_bytes() == Path("cleveland/index.html").read_bytes()
    assert Path("va/risk.csv").read_text().count("\n") == 8
    assert parse_plan(blocks(page, "toml")[0]).analyses[0].name == "risk"


@pytest.mark.programs
def test_the_housing_example_on_generated_columns(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(700, 8)) * 10.0 ** np.arange(8)
    y = x / x.std(0) @ rng.normal(size=8) + rng.normal(size=700)
    np.savez(tmp_path / "d.npz", x_train=x[:501], y_train=y[:501], x_test=x[501:], y_test=y[501:])
    output = python(ROOT / "examples/housing.py", tmp_path / "d.npz", quiet=True)
    reference = make_pipeline(StandardScaler(), Ridge()).fit(x[:501], y[:501])
    joint = float(re.search(r"joint: test R² (.*)", output)[1])
    assert joint == pytest.approx(reference.score(x[501:], y[501:]), abs=1e-4)
