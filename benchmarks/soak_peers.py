"""`python -m benchmarks.soak_peers`: a long study among peers under random faults.

Three sites, five workers and the relay are processes. One worker lies in a fifth of its replies.
Every few seconds the relay or a worker is killed and started again, a worker is frozen, or the
relay's links are reset. The weights must be those of an undisturbed run, bit for bit.
"""

import argparse
import contextlib
import hashlib
import multiprocessing
import os
import random
import signal
import socket
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from benchmarks.peering import agree
from torch_lcc.faults import Lie, describe
from torch_lcc.files import load_membership
from torch_lcc.net import gate
from torch_lcc.relay.switchboard import open_relay
from torch_lcc.worker.process import Assignment, work

SITES, WORKERS, LIAR = 3, 5, 5
FORK = multiprocessing.get_context("fork")


def relay(path: Path) -> None:
    """On SIGUSR1 it breaks the link of a site or a worker."""
    member = load_membership(path, path.with_name("relay.key"), "relay")
    hub = open_relay(member, gate.listen(member.agreement.address, own=True))
    signal.signal(signal.SIGUSR1, lambda *_: hub.hang_up(random.randint(1, WORKERS + SITES)))
    while True:
        signal.pause()


def worker(path: Path, rank: int, lying: bool) -> None:
    member = load_membership(path, path.with_name(f"worker-{rank}.key"), "worker")
    faults = describe({LIAR: Lie("one_entry", 0.2)}, WORKERS).get(rank, ()) if lying else ()
    work(Assignment(member, member.agreement.address, "tls", 1, wait=600, faults=faults), bool)


def site(path: Path, index: int, steps: int, step: Any) -> None:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(16, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 4))
    optimizer = torch.optim.Adam(net.parameters(), 1e-3)
    torch.manual_seed(1 + index)
    with lcc.Peer(path, key=path.with_name(f"site-{index}.key")) as peer:
        peer.synchronize(net, weight=8 + index)
        for step.value in range(steps):
            x = torch.randn(8 + index, 16)
            optimizer.zero_grad()
            F.cross_entropy(net(x), x[:, :4].argmax(1)).backward()
            optimizer.step()
    raw = b"".join(x.numpy().tobytes() for x in net.state_dict().values())
    path.with_name(f"site-{index}.digest").write_text(hashlib.sha256(raw).hexdigest())


def start(target: Callable[..., None], path: Path, *args: object) -> BaseProcess:
    """What the process prints goes to a file beside the agreement."""

    def quietly() -> None:
        os.dup2(os.open(path.with_name("log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        target(path, *args)

    process = FORK.Process(target=quietly, daemon=True)
    process.start()
    return process


def usage(process: BaseProcess) -> tuple[float, int]:
    """Resident megabytes and open files."""
    found = psutil.Process(process.pid)
    return found.memory_info().rss / 1e6, found.num_fds()


def run(path: Path, steps: int, rng: random.Random | None) -> set[str]:
    """The digests of the sites' weights. With `rng` there are faults."""
    step, faults = FORK.Value("i", 0, lock=False), Counter[str]()
    others = [start(relay, path)]
    others += [start(worker, path, rank, rng is not None) for rank in range(1, WORKERS + 1)]
    sites = [start(site, path, index, steps, step) for index in range(SITES)]
    samples: list[tuple[int, tuple[float, int], tuple[float, int]]] = []
    while all(process.is_alive() for process in sites):
        time.sleep(rng.uniform(0.5, 3) if rng else 1)
        with contextlib.suppress(psutil.Error):
            samples.append((step.value, usage(sites[0]), usage(others[0])))
        if rng is None or not step.value:
            continue
        # The relay is killed only in the first half, so that one lasts long enough to show a leak.
        kinds = ["link", "link", "worker", "frozen", *["relay"] * (step.value < steps // 2)]
        faults[kind := rng.choice(kinds)] += 1
        rank = 0 if kind in ("link", "relay") else rng.randint(1, WORKERS)
        pid = others[rank].pid
        assert pid is not None
        if kind == "link":
            os.kill(pid, signal.SIGUSR1)
        elif kind == "frozen":
            os.kill(pid, signal.SIGSTOP)
            time.sleep(rng.uniform(0.1, 1))
            os.kill(pid, signal.SIGCONT)
        else:
            others[rank].kill()
            others[rank].join()
            others[rank] = start(worker, path, rank, True) if rank else start(relay, path)
    for process in sites:
        process.join()
    for process in others:
        process.kill()
        process.join()
    if any(process.exitcode for process in sites):
        raise SystemExit(path.with_name("log").read_text()[-4000:])
    print(f"{steps:,} steps with faults {dict(faults)}")
    for part in (0.1, 0.3, 0.6, 0.8, 0.95):
        at, own, relays = next((x for x in samples if x[0] >= part * steps), samples[-1])
        print(
            f"  step {at:6,}: a site {own[0]:.1f} MB, {own[1]} files; "
            f"the relay {relays[0]:.1f} MB, {relays[1]}"
        )
    return {path.with_name(f"site-{index}.digest").read_text() for index in range(SITES)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        path = agree(Path(folder), port, SITES, WORKERS, ["--stragglers=1", "--adversaries=1"])
        digests = run(path, args.steps, random.Random(args.seed)) | run(path, args.steps, None)
    if len(digests) > 1:
        raise SystemExit("the weights differ")
    print("the weights are the same bits at every site, with and without faults")


if __name__ == "__main__":
    main()
