"""One hospital as a peer. All run this script, each on its own file, and all get the model."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from heart import COLUMNS, model, read

import torch_lcc as lcc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement")
parser.add_argument("key")
parser.add_argument("data", type=Path)
parser.add_argument("--steps", type=int, default=200)
args = parser.parse_args()

train, test = read(args.data)
x, x_test = (torch.tensor(rows[COLUMNS].to_numpy()) for rows in (train, test))
y, y_test = (torch.tensor(rows.ill.to_numpy()) for rows in (train, test))

with lcc.Peer(args.agreement, key=args.key, site=lcc.Site(data=(x, y))) as peer:
    torch.manual_seed(0)
    net = model()
    standardize = net[0]
    assert isinstance(standardize, lcc.nn.Standardize)
    standardize.fit(peer.moments())

    peer.synchronize(net, weight=len(x))
    optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
    for _ in range(args.steps):
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(net(x)[:, 0], y.float()).backward()
        optimizer.step()

    correct = ((net(x_test)[:, 0] > 0) == y_test).sum()
    total = peer.all_reduce({"correct": int(correct), "rows": len(test)})

print(
    f"held out: {total['correct']} of {total['rows']} right, {total['correct'] / total['rows']:.1%}"
)
