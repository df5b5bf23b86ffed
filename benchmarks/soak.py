"""`python -m benchmarks.soak`: a long run under random faults, checked step by step.

A fault-free run records each step's gradient. The same run is then repeated on workers that stay,
behind a tunnel. Workers are killed, frozen, delayed and lying, within the budget; all links are
reset, refused and partitioned at once; and the owner is killed and resumes from a checkpoint. The
seed fixes the sequence of faults; where in a step each one lands is up to the scheduler.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import torch

import torch_lcc as lcc
from benchmarks import soak_owner
from benchmarks.soak_owner import DELAYED, LIARS, STEADY, STRAGGLERS, WORKERS
from benchmarks.tunnel import Tunnel
from torch_lcc.launch import keys
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner

MEMORY_SLACK = 16e6
OWNER_KILLS = 5


class Soak:
    def __init__(self, stack: contextlib.ExitStack, folder: Path, expected: list[str]) -> None:
        self.counts: Counter[str] = Counter()
        self.liars: set[int] = set()
        self.slowest, self.steps = 0.0, 0
        self._folder, self._expected = folder, expected
        self._identities = keys.generate([f"host-{rank}" for rank in range(1, WORKERS + 1)])
        keys.save(self._identities, folder / "keys")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        self._tunnel = stack.enter_context(contextlib.closing(Tunnel(self._port)))
        with _quiet():  # Workers report each broken link.
            self._spawner = stack.enter_context(contextlib.closing(Spawner()))
        self._pids = {rank: self._start(rank) for rank in range(1, WORKERS + 1)}

    def run_owner(self, kill_at: int | None) -> list[list[int]]:
        """One owner's life. Returns its and two workers' memory at each hundredth step."""
        arguments = [self._folder, f"127.0.0.1:{self._port}", len(self._expected)]
        command = [sys.executable, "-m", soak_owner.__name__, *map(str, arguments)]
        watched = [psutil.Process(self._pids[rank]) for rank in (DELAYED, STEADY)]
        memory, last = [], None
        with subprocess.Popen(command, stdout=subprocess.PIPE) as owner:
            for line in owner.stdout or ():
                step, digest, liars, own = json.loads(line)
                self.counts["wrong gradients"] += digest != self._expected[step]
                self.liars.update(liars)
                self.steps += 1
                now = time.perf_counter()
                self.slowest, last = max(self.slowest, now - (last or now)), now
                if step % 100 == 0:
                    memory.append([own, *(process.memory_info().rss for process in watched)])
                if step == kill_at:
                    owner.kill()
                    self.counts["owner restarts"] += 1
        if owner.returncode != (0 if kill_at is None else -signal.SIGKILL):
            raise SystemExit(f"the owner ended with status {owner.returncode}")
        return memory

    def disturb(self, rng: random.Random, done: threading.Event) -> None:
        """One event at a time, with some steps between them for repair."""
        events = [self._hit_workers] * 3 + [self._reset, self._partition, self._refuse]
        while True:
            due = self.steps + rng.randint(10, 40)
            while self.steps < due:
                if done.wait(0.003):
                    return
            rng.choice(events)(rng)

    def _hit_workers(self, rng: random.Random) -> None:
        """Two at a time; the delayed one is the third straggler."""
        victims = rng.sample(range(STEADY + 1, WORKERS + 1), STRAGGLERS - 1)
        signals = {rank: rng.choice([signal.SIGKILL, signal.SIGSTOP]) for rank in victims}
        for rank, number in signals.items():
            os.kill(self._pids[rank], number)
            self.counts["kills" if number == signal.SIGKILL else "freezes"] += 1
        time.sleep(rng.uniform(0, 0.5))
        for rank, number in signals.items():
            if number == signal.SIGSTOP:
                os.kill(self._pids[rank], signal.SIGCONT)
            else:
                self._pids[rank] = self._start(rank)

    def _reset(self, _: random.Random) -> None:
        self.counts["resets"] += 1
        self._tunnel.reset()

    def _partition(self, rng: random.Random) -> None:
        """Half of them end in a reset, as when a NAT has forgotten the links meanwhile."""
        self.counts["partitions"] += 1
        with self._tunnel.partitioned():
            time.sleep(rng.uniform(0, 1))
            if rng.random() < 0.5:
                self._tunnel.reset()

    def _refuse(self, rng: random.Random) -> None:
        self.counts["outages"] += 1
        with self._tunnel.down():
            time.sleep(rng.uniform(0, 1))

    def _start(self, rank: int) -> int:
        return self._spawner.start(
            Assignment(self._identities[rank], self._tunnel.address, "tls", 1, stay=True)
        )


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Processes started in this block have no standard error."""
    saved = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    rng, done = random.Random(args.seed), threading.Event()
    # The last owner has half the run to itself, so that a leak would show.
    kills = sorted(rng.sample(range(args.steps // 2), OWNER_KILLS))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with lcc.Cluster(4) as cluster:
            expected = [
                digest for _, digest, _ in soak_owner.train(cluster, args.steps, folder / "first")
            ]
        soak = Soak(stack, folder, expected)
        chaos = stack.enter_context(ThreadPoolExecutor(1)).submit(soak.disturb, rng, done)
        stack.callback(done.set)
        for kill_at in kills:
            soak.run_owner(kill_at)
        memory = soak.run_owner(None)
        done.set()
        chaos.result()
    growth = [
        after - before for before, after in zip(memory[len(memory) // 5], memory[-1], strict=True)
    ]
    events = ", ".join(f"{count} {event}" for event, count in sorted(soak.counts.items()))
    print(
        f"{args.steps} steps on {WORKERS} workers: {events}; liars caught {sorted(soak.liars)}; "
        f"slowest step {soak.slowest:.2f} s\nmemory growth over four fifths of the last owner's "
        f"life, in MB: owner {growth[0] / 1e6:.1f}, delayed worker {growth[1] / 1e6:.1f}, "
        f"steady worker {growth[2] / 1e6:.1f}"
    )
    if soak.counts["wrong gradients"] or max(growth) > MEMORY_SLACK or not soak.liars <= set(LIARS):
        raise SystemExit("the soak failed")


if __name__ == "__main__":
    main()
