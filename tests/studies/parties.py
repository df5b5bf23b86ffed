"""Forks a real process for each party whose name it reads, and prints its id."""

import os
import signal
import sys
from pathlib import Path

import torch
from torch import nn

import torch_lcc as lcc
from tests.studies.running import rows, sites_for
from torch_lcc.files import read_agreement
from torch_lcc.privacy import accounting


def setting():
    torch.manual_seed(0)
    return nn.Linear(4, 3), rows([30, 20, 10])


def train(loss, net, steps, checkpoint):
    optimizer, start = torch.optim.SGD(net.parameters(), 0.5, momentum=0.5), 0
    if checkpoint.exists():
        start, weights, moments = torch.load(checkpoint)
        net.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    for step in range(start, steps):
        optimizer.zero_grad()
        loss(net).backward()
        optimizer.step()
        torch.save([step + 1, net.state_dict(), optimizer.state_dict()], f"{checkpoint}.new")
        Path(f"{checkpoint}.new").replace(checkpoint)


def play(folder, name):
    (net, data), agreement, key = setting(), folder / "study.toml", folder / f"{name}.key"
    if name == "hq":
        with lcc.Federation(agreement, key=key) as federation:
            train(federation.loss, net, 10**6, folder / "checkpoint")
    else:
        with open(folder / f"{name}.log", "a") as sys.stderr:
            sites_for(net, data, sums={"one": lambda _: 1})[name].serve(agreement, key=key)


if __name__ == "__main__":
    torch.set_num_threads(1)
    if dp := (agreement := read_agreement(Path(sys.argv[1], "study.toml"))).dp:
        accounting.accountant(dp, agreement.rate)  # Once, and not in each fork.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
        else:
            play(Path(sys.argv[1]), line.strip())
            os._exit(0)
