"""The parties on other machines: without torch, without Linux, and under systemd."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT, free_port, python
from tests.peer.running import Peers
from tests.studies.running import Files
from torch_lcc import worker

TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [+-]\d{4} torch_lcc "
WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["numpy"] = None
from torch_lcc.cli import main
"""
SETTING_UP = """
import contextlib
for name in ("hq", "a", "b", "w1", "w2"):
    assert main(["party", name]) == 0
common = "--address localhost:1 --sites a.pub b.pub --workers w1.pub=x w2.pub=y"
dp = "--epsilon 1 --delta 1e-6 --clip 1 --steps 9 --rows 9"
for name, terms in enumerate(["--coordinator", f"{dp} --coordinator", "--relay"]):
    assert main(f"agree {name}.toml {common} {terms} hq.pub".split()) == 0
    assert main(["explain", f"{name}.toml"]) == 0
with contextlib.suppress(SystemExit):
    main(["--help"])
"""
WITHOUT_LINUX = """
import builtins, ctypes, io, os, select, socket, sys
import psutil, torch  # Other libraries know a Mac when they are on one.
del sys.modules["selectors"]
for module, names in {
    socket: "TCP_INFO TCP_KEEPIDLE TCP_USER_TIMEOUT TCP_CORK TCP_QUICKACK MSG_NOSIGNAL MSG_MORE",
    os: "sched_getaffinity sched_setaffinity getrandom fdatasync pipe2 eventfd memfd_create "
    "pidfd_open posix_fadvise posix_fallocate O_TMPFILE O_DIRECT",
    select: "epoll poll",
}.items():
    for name in names.split():
        vars(module).pop(name, None)

def refusing(function):
    def refuse(path, *args, **kwargs):
        caller = sys._getframe(1)
        while caller.f_globals["__name__"].startswith("pathlib"):
            caller = caller.f_back
        if str(path).startswith(("/proc", "/sys")) and "torch_lcc" in caller.f_globals["__name__"]:
            raise FileNotFoundError(path)
        return function(path, *args, **kwargs)
    return refuse

builtins.open = io.open = refusing(open)
os.readlink = refusing(os.readlink)
load, libc = ctypes.CDLL, ctypes.CDLL(None)
ctypes.CDLL = lambda x, *a, **k: load(x, *a, **k) if x else type("C", (), {"memcmp": libc.memcmp})

import logging, pathlib, torch_lcc as lcc
from tests.peer.running import Peers, identical, mlp, training
from tests.studies.running import Files, rows, sites_for, worst_error
from torch_lcc.launch import limits
from torch_lcc.net import processes
from torch_lcc.worker import shares

net, data, folder = mlp(), rows([5, 7, 9]), pathlib.Path(sys.argv[1])
sites = sites_for(net, data)
with Files(folder, sites, recording=True).running(sites) as federation:
    assert worst_error(federation, net, data) < 1e-5
with Peers(folder / "peers") as peers:
    assert identical(peers.run(training(net, data)))
assert limits.threads_for(1) and shares.spare_memory() and processes.process_space()
sys.stderr = sys.stdout
logging.getLogger("torch_lcc").warning("a warning")
"""


def test_setting_up_a_study_needs_no_torch(tmp_path):
    assert python("-c", WITHOUT_TORCH + SETTING_UP, cwd=tmp_path).count("Fingerprint: ") == 3


def test_the_relay_needs_no_torch_and_its_lines_carry_the_time(tmp_path, capsys):
    study = Peers(tmp_path, address=f"127.0.0.1:{free_port()}")
    command = [sys.executable, "-c", f"{WITHOUT_TORCH}sys.exit(main())", "relay", study.path]
    with subprocess.Popen([*command, "--key", study.key("relay")], stderr=subprocess.PIPE) as relay:
        try:
            assert study.run(lambda peer: peer.all_reduce(1.5)) == [4.5] * 3
        finally:
            relay.terminate()
        lines = relay.stderr.read().decode().splitlines()
    assert (relay.returncode, len(lines) > 6) == (0, True)
    assert all(re.match(TIME, line) for line in lines + capsys.readouterr().err.splitlines())


@pytest.mark.programs
def test_studies_run_without_what_only_linux_has(tmp_path):
    assert re.fullmatch(f"{TIME}a warning\n", python("-c", WITHOUT_LINUX, tmp_path, cwd=ROOT))


def test_a_studys_key_without_its_agreement_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        worker.main(["--keys", str(Files(tmp_path, ["a", "b"]).key("w1"))])
    assert "is a study's key, so --agreement must name" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="it needs systemd")
def test_the_manuals_units_are_valid(tmp_path):
    page = "".join(path.read_text() for path in ROOT.glob("docs/*.md"))
    units = re.findall(r"```ini\n# /etc/systemd/system/(\S+)\n(.*?)```", page, re.S)
    assert len(units) == 3
    for name, text in units:
        (tmp_path / name).write_text(text.replace("/opt/lcc", sys.prefix))
        done = subprocess.run(["systemd-analyze", "verify", tmp_path / name], capture_output=True)
        assert (done.returncode, done.stdout + done.stderr) == (0, b"")
