"""Every way to install, each followed by the manual's programs outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.helpers import ROOT, blocks, python, run, write_hospitals

README = ROOT / "README.md"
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
    def shell(command):
        variables = {"CLONE": str(source), "REPOSITORY": f"file://localhost{source}"}
        path = f"{environment}:{os.environ['PATH']}"
        return run("bash", "-c", command, cwd=tmp_path, timeout=1400, PATH=path, **variables)

    plain, launch, with_extras, from_git = "".join(blocks(README, "sh")).splitlines()
    # The default build includes CUDA wherever nvcc is; the others switch it off.
    monkeypatch.setenv("TORCH_LCC_CUDA", "AUTO" if way == "folder" else "OFF")
    monkeypatch.setenv("PIP_NO_CACHE_DIR", "1")
    if way == "no_isolation":
        shell("pip install scikit-build-core nanobind cmake ninja")
    if way in ("sdist", "wheel"):
        python("-m", "build", f"--{way}", "--outdir", tmp_path / "dist", source)
    shell("pip uninstall -y torch-lcc")
    installing = {"folder": plain, "no_isolation": f"{with_extras} --no-build-isolation"}
    shell({**installing, "git": from_git}.get(way, 'pip install "$(ls dist/*)[examples,stats]"'))

    files = " ".join(path.name for path in write_hospitals(tmp_path))
    analysis = f"torch-lcc run --local $CLONE/examples/hospitals/plan.toml --data {files} --out out"
    if way == "folder":  # It comes first, so no extra is there yet.
        (tmp_path / "train.py").write_text(blocks(README, "python")[0])
        (correct,) = re.findall(r"of 600: (\d+)", shell(launch))
        assert int(correct) > 500
        assert 'pip install ".[stats]"' in shell(f"! {analysis} 2>&1")
    elif way in ("wheel", "git"):
        output = shell(launch.replace("train.py", "$CLONE/examples/peers.py --steps 40"))
        assert float(re.search(r"3 peers: ([\d.]+)%", output)[1]) > 92
        shell(analysis)
        assert (tmp_path / "out/risk.csv").read_text().count("\n") == 8
    (tmp_path / "owner.py").write_text(blocks(ROOT / "docs/one-owner.md", "python")[0])
    assert float(shell("python owner.py").removeprefix("accuracy")) > 0.8
    with_cuda = way == "folder" and shutil.which("nvcc") is not None
    assert ("not built" not in shell("torch-lcc info")) == with_cuda
    assert list(environment.parent.glob("lib/*/site-packages/torch_lcc/py.typed"))
