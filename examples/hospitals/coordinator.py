"""The coordinator: fit the hospitals' model from sums over them. Run it again to resume."""

import argparse
from pathlib import Path

import torch
from heart import model
from torch.utils.tensorboard import SummaryWriter

import torch_lcc as lcc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement")
parser.add_argument("key")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--checkpoint", type=Path, default=Path("heart.pt"))
parser.add_argument("--logs", default="runs/heart", help="the TensorBoard folder")
args = parser.parse_args()

net = model()
optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
with (
    SummaryWriter(args.logs) as writer,
    lcc.Federation(args.agreement, key=args.key, timeout=600, writer=writer) as federation,
):
    if args.checkpoint.exists():
        federation.global_step, weights, state = torch.load(args.checkpoint)
        net.load_state_dict(weights)
        optimizer.load_state_dict(state)
    else:
        standardize = net[0]
        assert isinstance(standardize, lcc.nn.Standardize)
        standardize.fit(federation.moments())
    while federation.global_step < args.steps:
        optimizer.zero_grad()
        federation.loss(net).backward()
        optimizer.step()
        partial = args.checkpoint.with_suffix(".new")
        torch.save([federation.global_step, net.state_dict(), optimizer.state_dict()], partial)
        partial.replace(args.checkpoint)
    test = federation.sum("test", net)
print(f"held out: {test['correct']} of {test['rows']} right, {test['correct'] / test['rows']:.1%}")
