"""One hospital: serve a study from its own file, for a coordinator that it trusts."""

import argparse
from pathlib import Path

import torch
from heart import COLUMNS, model, read
from torch import nn

import torch_lcc as lcc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("agreement")
parser.add_argument("key")
parser.add_argument("data", type=Path)
args = parser.parse_args()

train, test = read(args.data)


def held_out(net: nn.Module) -> dict[str, int]:
    predicted = net(torch.tensor(test[COLUMNS].to_numpy()))[:, 0] > 0
    return {"correct": int((predicted.numpy() == test.ill).sum()), "rows": len(test)}


site = lcc.Site(
    model(), (train[COLUMNS], train.ill), criterion=nn.BCEWithLogitsLoss(), sums={"test": held_out}
)
try:
    site.serve(args.agreement, key=args.key)
except (lcc.LCCError, ValueError, OSError) as error:
    raise SystemExit(f"error: {error}") from None
