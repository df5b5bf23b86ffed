"""`python -m benchmarks.local_steps FILE`: accuracy against bytes, for each way of summing.

Five peers train a 784-128-10 network on MNIST for 600 steps, in batches of 64 with Adam. Each has
two digits: 80% of their rows, or all. With `--lenet` they train that for two epochs, on all of two
digits each, in 39 bits and in 13.
"""

import argparse
import copy
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

import torch_lcc as lcc
from benchmarks.peering import run_peers

SITES, STEPS, BATCH, EVERY = 5, 600, 64, 20
Make = Callable[[Iterable[nn.Parameter]], Optimizer]
NESTEROV = partial(torch.optim.SGD, lr=0.7, momentum=0.9, nesterov=True)
METHODS: dict[str, dict[str, Any]] = {
    "A sum in every step": {},
    "with `bits=26`": {"bits": 26},
    "with `bits=13`": {"bits": 13},
    f"`every={EVERY}`": {"every": EVERY},
    "with Nesterov as `outer`": {"every": EVERY, "outer": NESTEROV},
    "with `correct_drift`": {"every": EVERY, "correct_drift": True},
    "with both": {"every": EVERY, "outer": NESTEROV, "correct_drift": True},
    "with both and `bits=13`": {
        "every": EVERY,
        "outer": NESTEROV,
        "correct_drift": True,
        "bits": 13,
    },
}


def simulate(
    net: nn.Module,
    batch: Callable[[int, int], tuple[Tensor, Tensor]],
    weights: Sequence[float],
    steps: int,
    inner: Make,
    every: int,
    outer: Make | None = None,
    correct_drift: bool = False,
    skipped: Collection[tuple[int, int]] = (),
) -> nn.Module:
    """Local steps in plain PyTorch, as a reference. `batch` and `skipped` go by site and step."""
    nets, shared = [copy.deepcopy(net) for _ in weights], list(net.parameters())
    inners = [inner(own.parameters()) for own in nets]
    optimizer = (outer or partial(torch.optim.SGD, lr=1))(shared)
    corrections = [[torch.zeros_like(p) for p in shared] for _ in nets]

    def pooled(by_site: Iterable[Iterable[Tensor]]) -> list[Tensor]:
        each = (zip(weights, tensors, strict=True) for tensors in zip(*by_site, strict=True))
        return [torch.stack([w * x for w, x in pairs]).sum(0) / sum(weights) for pairs in each]

    for first in range(0, steps, every):
        means = [[torch.zeros_like(p) for p in shared] for _ in nets]
        for site, own in enumerate(nets):
            own.load_state_dict(net.state_dict())
            taken = [n for n in range(first, min(first + every, steps)) if (site, n) not in skipped]
            for step in taken:
                x, y = batch(site, step)
                gradients = torch.autograd.grad(F.cross_entropy(own(x), y), list(own.parameters()))
                for index, (p, g) in enumerate(zip(own.parameters(), gradients, strict=True)):
                    means[site][index] += g / len(taken)
                    p.grad = g + corrections[site][index]
                inners[site].step()
        for p, mean in zip(shared, pooled(own.parameters() for own in nets), strict=True):
            p.grad = (p - mean).detach()
        optimizer.step()
        if correct_drift:
            corrections = [
                [a - b for a, b in zip(pooled(means), own, strict=True)] for own in means
            ]
    return net


def mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def lenet() -> nn.Module:
    layers: list[nn.Module] = []
    for channels in ((1, 6), (6, 16)):
        layers += nn.Conv2d(*channels, 5), nn.MaxPool2d(2), nn.ReLU()
    for widths in ((256, 120), (120, 84)):
        layers += nn.Flatten(), nn.Linear(*widths), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(84, 10))


def train(
    build: Callable[[], nn.Module],
    x: Tensor,
    y: Tensor,
    owner: Tensor,
    method: dict[str, Any],
    lr: float,
    seed: int,
) -> tuple[nn.Module, float]:
    """The model, and the megabytes of shares that one site has sent."""
    torch.manual_seed(seed)
    start, steps = build(), STEPS if build is mlp else 2 * len(x) // (SITES * BATCH)

    def script(peer: lcc.Peer) -> tuple[nn.Module, float]:
        net, own = copy.deepcopy(start), (owner == peer.index).nonzero()[:, 0]
        draws = torch.Generator().manual_seed(SITES * seed + peer.index)
        sent: dict[int, int] = {}
        optimizer = torch.optim.Adam(net.parameters(), lr)
        schedule = build is lenet and torch.optim.lr_scheduler.OneCycleLR(optimizer, 10 * lr, steps)
        handle = peer.synchronize(net, **method)
        for _ in range(steps):
            rows = own[torch.randint(len(own), (BATCH,), generator=draws)]
            optimizer.zero_grad()
            F.cross_entropy(net(x[rows]), y[rows]).backward()
            optimizer.step()
            if schedule:
                schedule.step()
            sent.setdefault(handle.state_dict()["step"], peer.last_step.bytes_sent)
        return net, sum(sent.values()) / 1e6

    return run_peers(script, [None] * SITES, "--min-bits", 13)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the path of mnist.npz")
    parser.add_argument("--lr", type=float, default=1e-3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lenet", action="store_true", help="for three seeds from that one on")
    args = parser.parse_args()
    torch.set_num_threads(1)
    data = np.load(args.data)
    x, x_test = (torch.tensor(data[f"x_{part}"])[:, None] / 255 for part in ("train", "test"))
    y, y_test = (torch.tensor(data[f"y_{part}"]).long() for part in ("train", "test"))

    def score(net: nn.Module) -> float:
        return float((net(x_test).argmax(1) == y_test).float().mean())

    if args.lenet:
        for bits in (39, 13):
            seeds = range(args.seed, args.seed + 3)
            runs = [train(lenet, x, y, y // 2, {"bits": bits}, args.lr, seed) for seed in seeds]
            scores = [score(net) for net, _ in runs]
            each = ", ".join(f"{own:.2%}" for own in scores)
            print(f"{bits} bits, {runs[0][1]:.0f} MB: {sum(scores) / 3:.2%} ({each})", flush=True)
        return
    draws = torch.Generator().manual_seed(args.seed)
    elsewhere = (y // 2 + torch.randint(1, SITES, y.shape, generator=draws)) % SITES
    owners = torch.where(torch.rand(len(y), generator=draws) < 0.8, y // 2, elsewhere), y // 2
    print(
        "| Method | A site's shares | 80% of a digit at one site | All of it |\n|---|--:|--:|--:|"
    )
    for name, method in METHODS.items():
        runs = [train(mlp, x, y, owner, method, args.lr, args.seed) for owner in owners]
        scores = [score(net) for net, _ in runs]
        print(
            f"| {name} | {runs[0][1]:.0f} MB | {' | '.join(f'{s:.1%}' for s in scores)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
