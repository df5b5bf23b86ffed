"""Three peers, each with some of the digits, train one network past a slow and a lying worker.

torchrun --nproc-per-node 3 examples/peers.py
"""

import argparse
import os

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--tensorboard", default="runs/peers", help="the folder of the logs")
args = parser.parse_args()

images, labels = load_digits(return_X_y=True)
x, y = torch.tensor(images / 16).float(), torch.tensor(labels)
held_out = torch.arange(len(x)) % 5 == 0

# Every site decodes every sum, so any of them can log. Here the first does.
writer = SummaryWriter(args.tensorboard) if os.getenv("RANK") == "0" else None
faults: dict[int, lcc.faults.Slow | lcc.faults.Lie] = {2: lcc.faults.Slow(0.1), 4: lcc.faults.Lie()}
with lcc.Peer.local(workers=5, stragglers=1, adversaries=1, faults=faults, writer=writer) as peer:
    own = y % len(peer.sites) == peer.index  # Each digit is at one site only.
    train, test = own & ~held_out, own & held_out

    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    peer.synchronize(net, weight=train.sum())
    optimizer = torch.optim.Adam(net.parameters(), lr=0.03)
    liars: set[int] = set()
    for _ in range(args.steps):
        optimizer.zero_grad()
        F.cross_entropy(net(x[train]), y[train]).backward()
        optimizer.step()
        liars |= peer.last_step.liars

    correct = (net(x[test]).argmax(1) == y[test]).sum()
    total = peer.all_reduce({"correct": correct, "rows": test.sum()})

if writer:
    writer.close()
    print(f"{len(peer.sites)} peers: {total['correct'] / total['rows']:.1%} on all ten digits")
    print(f"liars caught: {sorted(liars)}")
    print(f"see the run with: tensorboard --logdir {args.tensorboard}")
