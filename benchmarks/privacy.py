"""`python -m benchmarks.privacy FILE`: MNIST over five sites at ε = 3, beside central Opacus."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from opacus import GradSampleModule
from opacus.accountants.utils import get_noise_multiplier
from opacus.optimizers import DPOptimizer
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch import Tensor, nn

import torch_lcc as lcc
from benchmarks.peering import run_peers

RATE = 1 / 30
DP = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=150, rows=60_000)
# The ε that each of a run's parties reports at the end.
SPENT: list[float] = []


def model() -> tuple[nn.Module, torch.optim.Optimizer]:
    net = nn.Sequential(
        *(nn.Conv2d(1, 16, 8, 2, 2), nn.Tanh(), nn.MaxPool2d(2, 1)),
        *(nn.Conv2d(16, 32, 4, 2), nn.Tanh(), nn.MaxPool2d(2, 1), nn.Flatten()),
        *(nn.Linear(512, 32), nn.Tanh(), nn.Linear(32, 10)),
    )
    return net, torch.optim.SGD(net.parameters(), lr=0.5, momentum=0.9)


def decay(optimizer: torch.optim.Optimizer) -> torch.optim.lr_scheduler.LRScheduler:
    return torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, DP.steps)


def central(x: Tensor, y: Tensor) -> nn.Module:
    net, plain = model()
    sigma = get_noise_multiplier(
        target_epsilon=DP.epsilon,
        target_delta=DP.delta,
        sample_rate=RATE,
        steps=DP.steps,
        accountant="prv",
    )
    wrapped, schedule = GradSampleModule(net), decay(plain)
    optimizer = DPOptimizer(
        plain, noise_multiplier=sigma, max_grad_norm=DP.clip, expected_batch_size=RATE * DP.rows
    )
    for rows in UniformWithReplacementSampler(num_samples=len(x), sample_rate=RATE, steps=DP.steps):
        optimizer.zero_grad()
        F.cross_entropy(wrapped(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return net


def five_sites(net: nn.Module, x: Tensor, y: Tensor) -> dict[str, lcc.Site]:
    """Each holds two of the digits."""
    criterion = nn.CrossEntropyLoss()
    return {
        str(n): lcc.Site(net, (x[y // 2 == n], y[y // 2 == n]), criterion=criterion)
        for n in range(5)
    }


def train(study: lcc.Federation | lcc.Peer, start: nn.Module) -> nn.Module:
    net, optimizer = model()
    net.load_state_dict(start.state_dict())
    schedule = decay(optimizer)
    while study.steps_left:
        optimizer.zero_grad()
        study.loss(net).backward()
        optimizer.step()
        schedule.step()
    SPENT.append(study.epsilon)
    return net


def across_sites(x: Tensor, y: Tensor, honest_sites: int | None) -> nn.Module:
    start, dp = model()[0], replace(DP, honest_sites=honest_sites)
    with lcc.Federation.local(five_sites(start, x, y), workers=3, rate=RATE, dp=dp) as federation:
        return train(federation, start)


def among_peers(x: Tensor, y: Tensor) -> nn.Module:
    start = model()[0]
    flags = [f"--{name}={value}" for name, value in vars(DP).items() if value is not None]
    sites = list(five_sites(start, x, y).values())
    return run_peers(lambda peer: train(peer, start), sites, f"--rate={RATE!r}", *flags)[0]


RUNS: dict[str, Callable[[Tensor, Tensor], nn.Module]] = {
    "opacus": central,
    "five": partial(across_sites, honest_sites=5),
    "default": partial(across_sites, honest_sites=None),
    "peers": among_peers,
    "one": partial(across_sites, honest_sites=1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of mnist.npz")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS), help="honest sites")
    parser.add_argument("--seeds", type=int, default=3, help="for the initial weights")
    args = parser.parse_args()
    torch.set_num_threads(1)
    data = np.load(args.data)
    x, x_test = (torch.tensor(data[f"x_{part}"])[:, None] / 80 - 0.4 for part in ("train", "test"))
    y, y_test = (torch.tensor(data[f"y_{part}"]).long() for part in ("train", "test"))
    print("| Run | Test accuracy | Each seed | ε | Seconds a run |\n|---|--:|---|--:|--:|")
    for name in args.runs:
        SPENT.clear()
        start, scores = time.perf_counter(), []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            net = RUNS[name](x, y)
            with torch.no_grad():
                scores.append(float((net(x_test).argmax(1) == y_test).float().mean()))
        each, seconds = ", ".join(f"{s:.2%}" for s in scores), time.perf_counter() - start
        mean, spent = statistics.mean(scores), max(SPENT, default=DP.epsilon)
        print(
            f"| {name} | {mean:.2%} | {each} | {spent:.4f} | {seconds / args.seeds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
