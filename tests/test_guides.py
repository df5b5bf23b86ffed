"""The shell commands of the manual's guides run as written, with all parties on this machine."""

import contextlib
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.helpers import ROOT, blocks, end, free_port, run, wait_until, write_hospitals
from tests.studies.running import _in_thread
from tests.timing import LONG

pytestmark = pytest.mark.programs
DOCS = ROOT / "docs"


def commands(page):
    lines = "".join(blocks(DOCS / page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if not line.startswith("#")]


class Shell(contextlib.ExitStack):
    """Runs a command with bash, and returns what it printed. One that ends in & goes to `jobs`."""

    def __init__(self):
        super().__init__()
        self.jobs, self.port = [], free_port()
        self._variables = {
            **dict.fromkeys(["RELAY", "COORDINATOR"], f"127.0.0.1:{self.port}"),
            "OWNER": "127.0.0.1",
            "DATA": ".",
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PET_MASTER_PORT": str(free_port()),
            "PET_LOCAL_ADDR": "127.0.0.1",
        }

    def __call__(self, command):
        command = command.replace(":7000", f":{self.port}")
        if not command.endswith("&"):
            return run("bash", "-c", command, quiet=True, **self._variables)
        job = subprocess.Popen(["bash", "-c", command[:-1]], env=os.environ | self._variables)
        self.callback(end, job)
        if not command.startswith("torch-lcc relay"):  # That one serves until it is stopped.
            self.jobs.append(job)
        return ""

    def statuses(self):
        return [job.wait(LONG) for job in self.jobs]

    def listens(self):
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    with Shell() as running:
        yield running


@pytest.mark.parametrize(("page", "others"), [("sites.md", 8), ("peers.md", 3)])
def test_four_hospitals_train(shell, page, others):
    rng, train, test = np.random.default_rng(0), [], []
    for shift, name in enumerate(("cleveland", "hungarian", "switzerland", "va")):
        x = rng.normal(100 + 5 * shift, 10, (60 + 30 * shift, 13)).round(1)
        table = np.column_stack([x, 2 * (x[:, 0] - x[:, 4] + rng.normal(0, 9, len(x)) > 0)])
        lines = [",".join(map(str, row)) for row in table]
        Path(f"processed.{name}.data").write_text("\n".join(["?," * 13 + "1", *lines]))
        test.append(table[2::3])
        train.append(np.delete(table, slice(2, None, 3), 0))
    *_, output = map(shell, commands(page))
    assert shell.statuses() == [0] * others
    train, test = np.concatenate(train), np.concatenate(test)
    reference = make_pipeline(StandardScaler(), LogisticRegression(C=1e6))
    reference.fit(train[:, :10], train[:, -1])
    correct, rows = map(int, re.search(r"(\d+) of (\d+)", output).groups())
    assert rows == len(test)
    assert abs(correct / rows - reference.score(test[:, :10], test[:, -1])) <= 0.01


def test_four_hospitals_run_their_analyses(shell, tmp_path):
    write_hospitals(tmp_path)
    for command in commands("analysis.md"):
        shell(command)
    assert shell.statuses() == [0] * 3
    assert Path("va/index.html").read_bytes() == Path("cleveland/index.html").read_bytes()
    assert Path("va/risk.csv").read_text().count("\n") == 8


def test_a_study_is_set_up_pinged_and_then_used_from_python(shell):
    *setting_up, ping = commands("setup.md")
    for command in setting_up:
        shell(command)
    wait_until(shell.listens)
    assert "This machine reaches the relay" in shell(ping)

    rng, sites = np.random.default_rng(0), {name: {} for name in ("basel", "bern", "zurich")}
    rows = pd.DataFrame({"age": rng.integers(18, 99, 300), "Follow-up (days)": 1})
    rows = rows.assign(sex=rng.choice(["f", "m"], 300), died=rng.choice(["no", "yes"], 300))
    (plan,), (program,) = (blocks(DOCS / "analysis.md", kind) for kind in ("toml", "py"))
    Path("plan.toml").write_text(plan)
    running = []
    for index, (name, names) in enumerate(sites.items()):
        rows[index::3].to_csv(f"{name}.csv", index=False)
        own = re.sub("patients|basel", name, program)
        running.append(_in_thread(lambda own=own, names=names: exec(own, names)))
    for site in running:
        site.result(LONG)
    pooled = smf.logit("y ~ age * sex", rows.assign(y=1 * (rows.died == "yes"))).fit(disp=False)
    ours = sites["bern"]["risk"].table.estimate
    assert sorted(ours) == pytest.approx(sorted(pooled.params), abs=1e-6)


def test_an_owner_and_its_workers_on_one_host(shell):
    assert "liars caught: [5]" in shell(commands("clusters.md")[0])


@pytest.mark.parametrize("first", [1, 3], ids=["by hand", "torchrun"])
def test_an_owner_and_four_hosts(shell, first):
    owner, alpha = commands("clusters.md")[first : first + 2]
    Path("train.py").write_text(blocks(DOCS / "one-owner.md", "python")[0])
    shell(blocks(DOCS / "clusters.md", "console")[0].splitlines()[0].removeprefix("$ "))
    for rank, host in enumerate(("alpha", "beta", "gamma", "delta"), 1):
        shell(alpha.replace("alpha", host).replace("rank 1", f"rank {rank}") + " &")
    assert float(shell(owner).removeprefix("accuracy")) > 0.8
    assert shell.statuses() == [0] * 4
