import contextlib
import copy
import itertools
import json
import os
import re
import resource
import socket
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import nn

import torch_lcc as lcc
from torch_lcc.net.hub import Hub
from torch_lcc.protocol.programs import read_bundles

ROOT = Path(__file__).parents[1]
FAULTY_BUDGET = {"stragglers": 2, "adversaries": 1}


def error(ours, true):
    """Relative L2 error."""
    return float((ours.detach().double() - true.detach()).norm() / true.detach().norm())


def gradient_error(module, reference):
    pairs = zip(module.parameters(), reference.parameters(), strict=True)
    return max(error(p.grad, q.grad) for p, q in pairs if q.grad is not None)


def twin(module):
    """A float64 copy, for autograd to work on."""
    reference = copy.deepcopy(module).double()
    reference.zero_grad()
    return reference


def exact(tensor):
    """Python integers, which never overflow."""
    return np.array(tensor.tolist(), dtype=object).reshape(tuple(tensor.shape))


def same_weights(a, b):
    return all(p.equal(q) for p, q in zip(a.parameters(), b.parameters(), strict=True))


def share(model, *pairs):
    return model.share(list(pairs), progress=False)


class Job:
    """A small seeded regression, whose weights after n steps are a fingerprint of the run."""

    def __init__(self, cluster, **budget):
        torch.manual_seed(1)
        self.pairs = [(torch.randn(24, 6), torch.randn(24, 2)) for _ in range(3)]
        self.model = lcc.LCCDataParallel(nn.Linear(6, 2), cluster, criterion=nn.MSELoss(), **budget)
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr=0.05)
        self.batches = share(self.model, *self.pairs)
        self.steps = 0

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.model.loss(self.batches[self.steps % 3]).backward()
            self.optimizer.step()
            self.steps += 1
        return self

    def run_until(self, condition):
        wait_until(lambda: condition(self.run(1).model.last_step), pause=0)
        return self

    def matches(self, healthy):
        return same_weights(self.model, Job(healthy).run(self.steps).model)


def watch_shares(monkeypatch, watcher):
    """Show `watcher` the rank, name and residues of each share that is to be stored."""
    store = Hub.store

    def watched(hub, parcels, wanted):
        for rank, parcel in parcels.items():
            meta = json.loads(parcel.meta)
            field, seeded = lcc.Field(primes=meta["primes"]), [0] * ("seed" in meta)
            (share,) = read_bundles(parcel.payload.flatten(), field, [[meta["shape"]]], seeded)()
            watcher(rank, parcel.name, share.flat.clone())
        store(hub, parcels, wanted)

    monkeypatch.setattr(Hub, "store", watched)


def wait_until(condition, seconds=60, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)


def gone(pid):
    try:
        process = psutil.Process(pid)  # Its sockets stay open until its last thread has ended.
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def capped(pids, spare):
    """Let these processes map only `spare` more bytes."""
    for pid in pids:
        limit = psutil.Process(pid).memory_info().vms + spare
        resource.prlimit(pid, resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
    try:
        yield
    finally:
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)


def _own_ports(size=1500):
    """A block for each of pytest's processes, below the ports that the kernel hands out."""
    first = 20_000 + int(os.getenv("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8 * size
    return itertools.islice(itertools.cycle(range(first, first + size)), os.getpid() % size, None)


_PORTS = _own_ports()


def free_port():
    """One that no other call, and no outgoing connection, takes before the test listens on it."""
    for port in itertools.islice(_PORTS, 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


def script(folder, text, name="script.py"):
    path = folder / name
    path.write_text(textwrap.dedent(text))
    return path


def blocks(page, language):
    """The code that a page of the manual shows in that language."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def write_hospitals(folder):
    """Made-up files that fit the plan in examples/hospitals."""
    rng, low, high = (
        np.random.default_rng(0),
        [30, 0, 1, *[100] * 10, 0],
        [80, 2, 5, *[180] * 10, 3],
    )
    names = ("cleveland", "hungarian", "switzerland", "va")
    for path in (paths := [folder / f"processed.{name}.data" for name in names]):
        np.savetxt(path, rng.integers(low, high, (60, 14)), "%d", ",")
    return paths


def python(*args, **options):
    return run(sys.executable, *args, **options)


def run(*command, cwd=None, timeout=200, quiet=False, **environment):
    """Run to completion, and return what it printed. If `quiet`, no party may warn."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    warned = re.search(
        r"UserWarning|PrecisionWarning|site \S+ (has [^l]|loses|changes|tells)", done.stderr
    )
    assert not (quiet and warned), done.stderr
    return done.stdout


def end(process):
    """Kill a process that a test started, with all its descendants."""
    if process.poll() is not None:
        return
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()
