"""The README, the manual and the examples run as written."""

import re
import shlex

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_lcc as lcc
from tests.helpers import ROOT, blocks, python
from torch_lcc import cli

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
# The README's program needs torchrun, which peer/test_examples.py gives it.
PROGRAMS = [page for page in PAGES if blocks(page, "python") and page.name != "README.md"]


@pytest.mark.parametrize("page", PROGRAMS, ids=lambda p: p.name)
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


def test_every_other_block_has_a_test_that_runs_it():
    """A page that gains a kind of block needs one too."""
    found = {
        (page.name, language)
        for page in PAGES
        for language in re.findall(r"^ *```(\w+)", page.read_text(), re.MULTILINE)
        if language not in ("python", "console", "text")
    }
    assert found == {
        ("README.md", "sh"),  # test_installing.py
        *((f"{name}.md", "sh") for name in ("analysis", "clusters", "peers", "setup", "sites")),
        *(("analysis.md", "py"), ("analysis.md", "toml")),  # These and those above: test_guides.py
        *(("peers.md", "diff"), ("differential-privacy.md", "py")),  # peer/test_examples.py
        ("peers.md", "py"),  # peer/test_trainers.py
        *(("setup.md", "ini"), ("clusters.md", "ini")),  # test_machines.py
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_targets_benchmarks_and_examples_in_the_text_exist_and_have_those_flags(page):
    for command in re.findall(r"`([^`\n]+)`", page.read_text()):
        if target := re.fullmatch(r"make (\w+)", command):
            assert f"\n{target[1]}:" in (ROOT / "Makefile").read_text()
        if name := re.search(r"(?<=-m )benchmarks\.\w+|examples/[\w/]+(?=\.py)", command):
            source = (ROOT / f"{name[0].replace('.', '/')}.py").read_text()
            flags = re.findall(r"--[\w-]+", command[name.end() :])
            assert [flag for flag in flags if f'"{flag}"' not in source] == []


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
def test_the_housing_example_on_generated_columns(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(700, 8)) * 10.0 ** np.arange(8)
    y = x / x.std(0) @ rng.normal(size=8) + rng.normal(size=700)
    np.savez(tmp_path / "d.npz", x_train=x[:501], y_train=y[:501], x_test=x[501:], y_test=y[501:])
    output = python(ROOT / "examples/housing.py", tmp_path / "d.npz", quiet=True)
    reference = make_pipeline(StandardScaler(), Ridge()).fit(x[:501], y[:501])
    joint = float(re.search(r"joint: test R² (.*)", output)[1])
    assert joint == pytest.approx(reference.score(x[501:], y[501:]), abs=1e-4)
