"""The scripts that the parties run in `endurance.py`: ROLE NAME FOLDER STEPS.

With STEPS of 0 they take their time until the file `stop` appears. Each step's weights go into a
running digest, so that two runs agree only if all their steps do.
"""

import hashlib
import itertools
import json
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import Job
from tests.studies.running import rows

TIMEOUT, PAUSE = 600, 0.2
# Now and then a site computes for much longer than the proxy lets a connection be idle.
LONG_STEP, EVERY = 25, 400


def setting():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4000), nn.Tanh(), nn.Linear(4000, 3)), rows([30, 20, 10])


def train(folder, name, steps, net, step, agree=bool):
    digest = hashlib.sha256()
    for count in itertools.count(1):
        step()
        for p in net.parameters():
            digest.update(p.detach().numpy())
        (folder / f"{name}.new").write_text(json.dumps([count, digest.hexdigest()]))
        (folder / f"{name}.new").replace(folder / f"{name}.progress")
        if agree(count == steps if steps else (folder.parent / "stop").exists()):
            return
        time.sleep(0 if steps else PAUSE)


def stepper(net, loss):
    optimizer = torch.optim.SGD(net.parameters(), 1e-3, momentum=0.5)

    def step():
        optimizer.zero_grad()
        loss(net).backward()
        optimizer.step()

    return step


def play(role, name, folder, steps):
    (net, data), agreement, key = setting(), folder / "study.toml", folder / f"{name}.key"
    calls = itertools.count(1)

    def loss(net, batch):
        time.sleep(LONG_STEP * (name == "basel" and not steps and next(calls) % EVERY == 30))
        return F.cross_entropy(net(batch[0]), batch[1], reduction="sum"), len(batch[1])

    if role == "site":
        lcc.Site(net, data[name], loss=loss).serve(agreement, key=key)
    elif role == "coordinator":
        with lcc.Federation(agreement, key=key, timeout=TIMEOUT) as federation:
            train(folder, name, steps, net, stepper(net, federation.loss))
    elif role == "peer":
        with lcc.Peer(agreement, key=key, timeout=TIMEOUT) as peer:
            peer.synchronize(net, weight=(count := len(data[name][1])))
            step = stepper(net, lambda net: loss(net, data[name])[0] / count)
            train(folder, name, steps, net, step, lambda done: peer.all_reduce(int(done)))
    else:
        with lcc.Cluster(
            keys=folder / "keys/owner", address="0.0.0.0:443", timeout=TIMEOUT
        ) as pool:
            job = Job(pool, stragglers=1)
            train(folder, name, steps, job.model, lambda: job.run(1))


if __name__ == "__main__":
    torch.set_num_threads(1)
    play(sys.argv[1], sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
