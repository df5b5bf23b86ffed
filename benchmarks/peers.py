"""`python -m benchmarks.peers`: a step among peers, beside Flower's SecAgg+, DDP and the link."""

from __future__ import annotations

import argparse
import contextlib
import multiprocessing
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
import torch.distributed as dist
from torch import nn

import torch_lcc as lcc
from benchmarks import measure, studies
from benchmarks.measure import row, taking_turns
from benchmarks.peering import agree
from benchmarks.tunnel import Tunnel

SIZES, BITS = (1_000_000, 25_000_000), (39, 13)
# Bytes a second in each direction, and seconds each way.
RATE, DELAY = 100e6 / 8, 0.025
_TURNS = 5
# Makes a site's model into one whose backward pass pools. It gets the site's index.
Join = Callable[[int, nn.Module], nn.Module]


class Turn(NamedTuple):
    """A step's seconds, on the clock and on all parties' processors, and a site's added memory."""

    seconds: float
    processor: float
    memory: float


class Team:
    """A process for each site. All take a turn of steps when told. `others` count as parties."""

    def __init__(self, stack: contextlib.ExitStack, sites: int, size: int, join: Join) -> None:
        fork, self._pipes, self._steps = multiprocessing.get_context("fork"), [], 20_000_000 // size
        self.others: list[psutil.Process] = []
        for index in range(sites):
            near, far = fork.Pipe()
            process = fork.Process(target=_site, args=(far, index, size, join))
            process.start()
            far.close()
            stack.callback(process.join)
            stack.callback(process.kill)
            self._pipes.append(near)

    def turn(self, steps: int = 0) -> Turn:
        steps, before = steps or max(1, self._steps), self._others_time()
        for pipe in self._pipes:
            pipe.send(steps)
        seconds, processor, memory = zip(*(pipe.recv() for pipe in self._pipes), strict=True)
        spent = sum(processor) + self._others_time() - before
        return Turn(max(seconds) / steps, spent / steps, max(memory))

    def _others_time(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.others)


def _site(pipe: Connection, index: int, size: int, join: Join) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    torch.manual_seed(0)
    net = studies.model(size)
    x = torch.randn(1, size, generator=torch.Generator().manual_seed(index))
    net(x).sum().backward()
    plain, net = psutil.Process().memory_info().rss, join(index, net)
    while steps := pipe.recv():
        start, spent = time.perf_counter(), time.process_time()
        for _ in range(steps):
            net.zero_grad()
            net(x).sum().backward()
        times = time.perf_counter() - start, time.process_time() - spent
        pipe.send((*times, _most_memory(os.getpid()) - plain))


def _most_memory(pid: int) -> int:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


@contextlib.contextmanager
def ddp(sites: int, size: int) -> Iterator[Team]:
    def join(index: int, net: nn.Module) -> nn.Module:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        dist.init_process_group("gloo", f"file://{folder}/store", world_size=sites, rank=index)
        return nn.parallel.DistributedDataParallel(net)

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        team = Team(stack, sites, size, join)
        team.turn(2)
        yield team


@contextlib.contextmanager
def peers(sites: int, size: int, bits: int, *link: float) -> Iterator[tuple[Team, Tunnel | None]]:
    """Sites that host their workers. A `link` is the delay and rate of a tunnel to the relay."""
    kept: list[lcc.Peer] = []

    def join(index: int, net: nn.Module) -> nn.Module:
        kept.append(lcc.Peer(path, key=folder / f"site-{index}.key"))
        kept[0].synchronize(net, bits=bits)
        return net

    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        with (
            socket.create_server(("127.0.0.1", 0)) as one,
            socket.create_server(("127.0.0.1", 0)) as other,
        ):
            own, dialled = one.getsockname()[1], (other if link else one).getsockname()[1]
        folder = Path(name)
        path = agree(folder, dialled, sites, 0, ["--min-bits", 13])
        command = [Path(sys.executable).with_name("torch-lcc"), "relay", path]
        command += ["--key", folder / "relay.key", "--address", f"127.0.0.1:{own}"]
        relay = stack.enter_context(
            subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
        )
        stack.callback(relay.kill)
        team, tunnel = Team(stack, sites, size, join), None
        if link:
            tunnel = stack.enter_context(
                contextlib.closing(Tunnel(own, len, link[0], link[1], dialled))
            )
        team.others.append(psutil.Process(relay.pid))
        team.turn(2)
        yield team, tunnel


def speed(sites: int, size: int, flower: str | None) -> None:
    with contextlib.ExitStack() as stack:
        teams = {"DDP": stack.enter_context(ddp(sites, size))}
        teams |= {f"{n} bits": stack.enter_context(peers(sites, size, n))[0] for n in BITS}
        turns: dict[str, Callable[[], Turn]] = {name: team.turn for name, team in teams.items()}
        if flower:
            script = Path(__file__).with_name("flower_peer.py")
            theirs = stack.enter_context(taking_turns(flower, script, sites, size))
            turns["Flower"] = lambda: Turn(0, theirs(), 0)
        samples = [{name: turn() for name, turn in turns.items()} for _ in range(_TURNS + 1)][1:]
    median = {
        name: Turn(*map(statistics.median, zip(*(x[name] for x in samples), strict=True)))
        for name in turns
    }
    for bits in BITS:
        ours, what = median[f"{bits} bits"], f"{sites} peers × {size // 10**6}M, {bits} bits"
        if flower:
            beside = "Flower's SecAgg+, with no network"
            row(f"Processor time, {what}", ours.processor, beside, median["Flower"].processor)
        row(f"A step, {what}", ours.seconds, "plain DDP over gloo", median["DDP"].seconds)


def links(sites: int, size: int, bits: int, shaped: bool) -> None:
    """A site and its worker share one link. Bytes are counted outside TLS."""
    steps = 2 if size > SIZES[0] else 4
    with peers(sites, size, bits, DELAY * shaped, RATE * shaped) as (team, tunnel):
        assert tunnel is not None
        before, seconds = tunnel.by_process(), team.turn(steps).seconds
        moved = [
            [(now - then) / steps for now, then in zip(counts, before[pid], strict=True)]
            for pid, counts in tunnel.by_process().items()
        ]
    up, down = map(max, zip(*moved, strict=True))
    what = f"{sites} peers × {size // 10**6}M, {bits} bits"
    row(f"Bytes from a site and its worker, {what}", up, "the `float32` gradient", 4 * size, "MB")
    row(f"Bytes to them, {what}", down, "the `float32` gradient", 4 * size, "MB")
    if shaped:
        row(f"A step at 100 Mbit/s and 50 ms, {what}", seconds, "those bytes' time", down / RATE)


def large(bits: int) -> None:
    small, size = 15_000_000, 150_000_000
    with peers(3, small, bits) as (few, _), peers(3, size, bits) as (many, _):
        turns = [(few.turn(10), many.turn(1)) for _ in range(3)]
        relay = _most_memory(many.others[0].pid)
    short, long = (
        statistics.median(turn.seconds for turn in own) for own in zip(*turns, strict=True)
    )
    what, added = f"3 peers × 150M, {bits} bits", max(turn.memory for _, turn in turns)
    row(f"A step, {what}", long, "15M", short)
    row(f"A site's added memory, {what}", added, "its gradient", 4 * size, "MB")
    row(f"The relay's whole memory, {what}", relay, "one gradient", 4 * size, "MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flower", metavar="PYTHON", help="an interpreter that has flwr")
    parser.add_argument("parts", nargs="*", help="speed, many, links or large; by default all")
    args = parser.parse_args()
    torch.set_num_threads(1)
    parts: dict[str, list[Callable[[], None]]] = {
        "speed": [partial(speed, 4, size, args.flower) for size in SIZES],
        "many": [
            partial(speed, 16, SIZES[0], args.flower),
            *(partial(links, 16, SIZES[0], bits, False) for bits in BITS),
        ],
        "links": [partial(links, 4, n, bits, n > SIZES[0]) for n in SIZES for bits in BITS],
        "large": [partial(large, bits) for bits in BITS],
    }
    measure.header()
    for part in args.parts or parts:
        for run in parts[part]:
            run()


if __name__ == "__main__":
    main()
