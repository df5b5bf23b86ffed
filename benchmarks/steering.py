"""`python -m benchmarks.steering`: how soon a peer that cheats reads another site's row.

Three sites train a 64-32-10 network on scikit-learn's digits, in batches of 32. After 50 honest
steps the third sends gradients of its own choosing, through the public interface alone. A unit that
fires on one row has, as its weights' gradient over its bias's, that row.
"""

import argparse
import copy
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_lcc as lcc
from benchmarks.peering import run_peers

SITES, BATCH, UNITS, LEVELS = 3, 32, 32, 16
SGD_RATE, ADAM_RATE = 0.3, 0.01


class Outcome(NamedTuple):
    """The steps until the cheat held an honest row, and what the honest sites saw in them."""

    steps: int | None
    worst_loss: float
    warned: bool


def trap(net: nn.Module, own: Tensor) -> list[Tensor]:
    """Under plain SGD: one gradient that replaces all the weights.

    Every unit then measures brightness, with a threshold of its own, so that neighbours differ by
    the rows between their thresholds.
    """
    direction = 1 + torch.linspace(0, 0.1, own.shape[1])
    thresholds = (own @ direction).quantile(torch.linspace(0, 1, UNITS))
    last = torch.zeros(10, UNITS).index_fill_(0, torch.tensor(0), 1)
    wanted = [direction.expand(UNITS, -1), -thresholds, last, torch.zeros(10)]
    pairs = zip(net.parameters(), wanted, strict=True)
    return [SITES * (p.detach() - 1e4 * x) / SGD_RATE for p, x in pairs]


def nudge(net: nn.Module, own: Tensor) -> list[Tensor]:
    """Under Adam: a gradient of the usual size, which makes four units fire on fewer rows."""
    gradients = [torch.zeros_like(p) for p in net.parameters()]
    gradients[0][:4], gradients[1][:4] = 0.03, 0.03
    return gradients


Attack = Callable[[nn.Module, Tensor], list[Tensor]]
Optimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
ATTACKS: dict[str, tuple[Attack | None, Optimizer]] = {
    "trap": (trap, lambda parameters: torch.optim.SGD(parameters, SGD_RATE)),
    "nudge": (nudge, lambda parameters: torch.optim.Adam(parameters, ADAM_RATE)),
    "look": (None, lambda parameters: torch.optim.Adam(parameters, ADAM_RATE)),
}


def guesses(weights: Tensor, biases: Tensor) -> Tensor:
    """Rows from the honest sites' gradient: of single units, and of neighbours' differences."""
    rows = torch.cat([weights / biases[:, None], weights.diff(dim=0) / biases.diff()[:, None]])
    return (LEVELS * rows).round() / LEVELS


def play(name: str, seed: int, honest_steps: int = 50, most: int = 100) -> Outcome:
    """One study. It ends when the cheat has every pixel of some honest row."""
    images, labels = load_digits(return_X_y=True)
    x, y = torch.tensor(images / LEVELS).float(), torch.tensor(labels)
    theirs, (attack, optimizer_for) = x[torch.arange(len(x)) % SITES < 2], ATTACKS[name]
    torch.manual_seed(seed)
    start = nn.Sequential(nn.Linear(64, UNITS), nn.ReLU(), nn.Linear(UNITS, 10))

    def script(peer: lcc.Peer) -> tuple[int | None, float]:
        net, draws = copy.deepcopy(start), torch.Generator().manual_seed(SITES * seed + peer.index)
        own, targets, worst = x[peer.index :: SITES], y[peer.index :: SITES], 0.0
        optimizer, parameters = optimizer_for(net.parameters()), list(net.parameters())
        peer.synchronize(net)
        for step in range(1 - honest_steps, most + 1):
            rows, found = torch.randperm(len(own), generator=draws)[:BATCH], False
            loss = F.cross_entropy(net(own[rows]), targets[rows])
            worst = max(worst, loss.item()) if step > 0 else 0
            sent = list(torch.autograd.grad(loss, parameters))
            if cheating := peer.index == 2 and step > 0:
                sent = sent if attack is None else attack(net, own)
                sent = [0 * g for g in sent] if attack is trap and step > 1 else sent
            optimizer.zero_grad()
            torch.autograd.backward(parameters, sent)
            if cheating:
                pairs = zip(parameters[:2], sent, strict=False)
                honest = [SITES * p.grad - g for p, g in pairs if p.grad is not None]
                found = bool((guesses(*honest)[:, None] == theirs).all(2).any())
            optimizer.step()
            if step > 0 and peer.all_reduce(int(found)):
                return step, worst
        return None, worst

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (steps, first), (_, second), _ = run_peers(script, [None] * SITES)
    warned = any("site-2" not in str(warning.message) for warning in caught)
    return Outcome(steps, max(first, second), warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    torch.set_num_threads(1)
    print("| The cheat | Steps, for each seed | Worst honest loss | Warned |\n|---|---|--:|--:|")
    for name in ATTACKS:
        steps, losses, warned = zip(*(play(name, seed) for seed in seeds), strict=True)
        print(
            f"| {name} | {steps} | {max(losses):.3g} | {sum(warned)} of {len(seeds)} |", flush=True
        )


if __name__ == "__main__":
    main()
