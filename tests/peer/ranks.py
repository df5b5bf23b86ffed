"""`FOLDER`: under torchrun, the ranks are zürich. With `apart` after that, each is a site."""

import contextlib
import copy
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.peer.running import NAMES, mlp
from tests.studies.running import rows

# Whether DDP is around the model when it is synchronized, and the other arguments.
CASES = [(True, {}), (False, {}), (True, {"every": 2, "correct_drift": True})]


def setting():
    torch.manual_seed(0)
    return nn.Sequential(mlp(), nn.BatchNorm1d(3).eval()), rows([16, 6])


def train(peer, start, data, rank=0, ranks=1):
    """Each rank has an equal part of its site's rows, and accumulates over two passes."""
    (x, y), nets = list(data.values())[peer.index], []
    for wrapped, options in CASES:
        net = copy.deepcopy(start)
        run = nn.parallel.DistributedDataParallel(net) if ranks > 1 else net
        handle = peer.synchronize(run if wrapped else net, len(x), **options)
        optimizer = torch.optim.SGD(net.parameters(), 0.1, momentum=0.5)
        for _ in range(4):
            optimizer.zero_grad()
            for part, quiet in enumerate([run if wrapped and ranks > 1 else handle, None]):
                own = slice(2 * rank + part, None, 2 * ranks)
                with quiet.no_sync() if quiet else contextlib.nullcontext():
                    (F.cross_entropy(run(x[own]), y[own]) / 2).backward()
            optimizer.step()
        handle.remove()
        nets.append(net.state_dict())
    return nets


def script(peer, start, data, rank=0, ranks=1):
    nets, (x, _) = train(peer, start, data, rank, ranks), list(data.values())[peer.index]
    with pytest.raises(lcc.RangeError, match="NaN"):
        peer.all_reduce(torch.nan if rank else 1.0)
    handle = peer.synchronize(net := copy.deepcopy(start))
    net[0][0].bias.data += rank
    with pytest.raises(lcc.ClusterError, match="start from different weights"):
        net(x).sum().backward()
    handle.remove()
    total = peer.all_reduce({"rows": len(x) // ranks, "ranks": 1.0})
    large = {"whole": torch.arange(400_000), "real": torch.arange(5000.0)}  # In three pieces.
    assert all(x.equal(3 * large[key]) for key, x in peer.all_reduce(large).items())
    with pytest.raises(lcc.ClusterError, match="different tensors"):
        peer.all_reduce({peer.name: 1})
    return nets, total


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    if sys.argv[2:]:
        with pytest.raises(lcc.ClusterError, match="have found 1 sites' keys"):
            lcc.Peer(folder / "study.toml", key=folder / ["zürich.key", "basle.key"][rank])
        with lcc.Peer(folder / "study.toml", key=folder / f"{NAMES[rank]}.key") as peer:
            assert (peer.all_reduce(1), peer.index, "RANK" in os.environ) == (2, rank, False)
    else:
        dist.init_process_group("gloo")
        key = folder / "zürich.key" if rank == 1 else None
        with lcc.Peer(folder / "study.toml", key=key) as peer:
            torch.save(script(peer, *setting(), rank, 2), folder / f"{rank}.pt")
        dist.destroy_process_group()
        with (
            pytest.raises(lcc.ClusterError, match="ranks made different calls"),
            lcc.Peer(folder / "study.toml", key=key) as peer,
        ):
            assert rank or peer.all_reduce(1)
