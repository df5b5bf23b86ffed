"""Real studies on loopback for the benchmarks, with a gradient that costs nothing to compute."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import socket
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch
from torch import Tensor, nn

import torch_lcc as lcc
from benchmarks.tunnel import Tunnel
from torch_lcc import cli
from torch_lcc.files import load_membership
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.spawner import Spawner

# Builds the site with an index.
Maker = Callable[[int], lcc.Site]


class Running(NamedTuple):
    """`others` are the sites' processes and the workers'."""

    federation: lcc.Federation
    net: nn.Module
    others: list[psutil.Process]
    tunnel: Tunnel | None

    def step(self) -> None:
        self.net.zero_grad()
        self.federation.loss(self.net).backward()
        with torch.no_grad():  # So that the weights travel in every step, as in training.
            next(self.net.parameters())[0, 0] += 1e-3


def model(parameters: int) -> nn.Module:
    """Its gradient is the one row that a site holds."""
    return nn.Linear(parameters, 1, bias=False)


@contextlib.contextmanager
def running(
    sites: int,
    parameters: int,
    delay: float | None = None,
    make: Maker | None = None,
    stragglers: int = 1,
) -> Iterator[Running]:
    """T = 1 and N = 3 + S, so a sum has K = 2. With a `delay`, all links pass through a tunnel.

    Sites train the `model`, unless `make` builds them.
    """
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            own = f"127.0.0.1:{(port := probe.getsockname()[1])}"
        tunnel = (
            None
            if delay is None
            else stack.enter_context(contextlib.closing(Tunnel(port, delay=delay)))
        )
        address = tunnel.address if tunnel else own
        names = [f"site-{n}" for n in range(sites)], [f"worker-{n}" for n in range(3 + stragglers)]
        agreement = _agree(folder, address, *names)
        near, far = multiprocessing.Pipe()
        holder = multiprocessing.get_context("spawn").Process(
            target=_hold, args=(folder, names[0], make or partial(_training, parameters), far)
        )
        holder.start()
        stack.callback(holder.join)
        stack.callback(near.send, None)
        spawner, pids = stack.enter_context(contextlib.closing(Spawner())), near.recv()
        for name in names[1]:
            member = load_membership(agreement, folder / f"{name}.key", "worker")
            pids.append(
                spawner.start(Assignment(member, address, "tls", 1, wait=60, started_by="owner"))
            )
        federation = stack.enter_context(
            lcc.Federation(agreement, key=folder / "hq.key", address=own, timeout=300)
        )
        study = Running(
            federation, model(parameters), [psutil.Process(pid) for pid in pids], tunnel
        )
        yield study


def _agree(folder: Path, address: str, sites: list[str], workers: list[str]) -> Path:
    with contextlib.redirect_stdout(None):
        for name in ("hq", *sites, *workers):
            cli.main(["party", name, "--folder", str(folder)])
        cli.main(
            [
                *(
                    "agree",
                    f"{folder}/study.toml",
                    "--address",
                    address,
                    "--stragglers",
                    str(len(workers) - 3),
                ),
                *("--coordinator", f"{folder}/hq.pub"),
                *("--sites", *(f"{folder}/{name}.pub" for name in sites)),
                *("--workers", *(f"{folder}/{name}.pub={name}" for name in workers)),
            ]
        )
    return folder / "study.toml"


def _loss(net: nn.Module, batch: Any) -> tuple[Tensor, int]:
    return net(batch[0]).sum(), 1


def _training(parameters: int, _: int) -> lcc.Site:
    return lcc.Site(model(parameters), (torch.randn(1, parameters), torch.zeros(1)), loss=_loss)


def _hold(folder: Path, names: list[str], make: Maker, pipe: Connection) -> None:
    """Fork a process for each site, and send their ids."""
    torch.set_num_threads(1)
    fork = multiprocessing.get_context("fork")
    sites = [
        fork.Process(target=_serve, args=(folder, name, make, n)) for n, name in enumerate(names)
    ]
    for site in sites:
        site.start()
    pipe.send([site.pid for site in sites])
    with contextlib.suppress(EOFError):
        pipe.recv()
    for site in sites:
        site.kill()


def _serve(folder: Path, name: str, make: Maker, index: int) -> None:
    torch.seed()
    site = make(index)
    with open(os.devnull, "w") as sys.stderr:
        site.serve(folder / "study.toml", key=folder / f"{name}.key")
