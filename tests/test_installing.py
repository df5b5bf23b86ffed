"""Every way to install, each followed by the README's examples outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.helpers import ROOT, python
from tests.test_docs import blocks

slow = [pytest.mark.installing, pytest.mark.timeout(1500)]


@pytest.mark.programs
def test_a_checkout_without_the_extension_says_how_to_build(tmp_path):
    shutil.copytree(ROOT / "torch_lcc", tmp_path / "torch_lcc")
    # -S keeps an editable install from redirecting the import.
    code = f"import sys; sys.path.append({sysconfig.get_path('purelib')!r})\n"
    code += "from torch_lcc import Field"
    done = subprocess.run(
        [sys.executable, "-Sc", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert "pip install -e ." in done.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository with the working tree's files."""
    folder = tmp_path_factory.mktemp("source")
    listing = subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True
    )
    for name in listing.splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    for command in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@localhost commit -qm all",
    ):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """A clean virtual environment with the pinned torch, which keeps the download small."""
    folder = tmp_path_factory.mktemp("venv")
    venv.create(folder, with_pip=True)
    pin = next(
        line for line in (ROOT / "requirements-dev.txt").read_text().split() if "torch==" in line
    )
    subprocess.run([folder / "bin/pip", "install", "-q", pin], check=True)
    return folder / "bin"


@pytest.mark.parametrize(
    "way",
    [pytest.param(way, marks=slow) for way in ("folder", "no_isolation", "sdist", "wheel", "git")],
)
def test_the_readmes_examples_run_after_installing(source, environment, tmp_path, monkeypatch, way):
    def run(program, *args):
        return subprocess.check_output(
            [environment / program, *map(str, args)], cwd=tmp_path, text=True
        )

    # The default build includes CUDA wherever nvcc is; the others switch it off.
    monkeypatch.setenv("TORCH_LCC_CUDA", "AUTO" if way == "folder" else "OFF")
    target = {
        "git": [f"torch-lcc[examples] @ git+file://localhost{source}"],
        "no_isolation": ["--no-build-isolation", source],
    }.get(way, [source])
    if way == "no_isolation":
        run("pip", "install", "-q", "scikit-build-core", "nanobind", "cmake", "ninja")
    if way in ("sdist", "wheel"):
        python("-m", "build", f"--{way}", "--outdir", tmp_path / "dist", source)
        target = list((tmp_path / "dist").iterdir())
    run("pip", "uninstall", "-qy", "torch-lcc")
    run("pip", "install", "-q", "--no-cache-dir", *target)
    for example in blocks(ROOT / "README.md", "python"):
        assert float(run("python", "-c", example).removeprefix("accuracy")) > 0.8
    if way == "git":
        assert "% coded" in run("python", source / "examples/digits.py", "--epochs", 1)
    with_cuda = way == "folder" and shutil.which("nvcc") is not None
    assert ("not built" not in run("torch-lcc", "info")) == with_cuda
    assert list(environment.parent.glob("lib/*/site-packages/torch_lcc/py.typed"))
