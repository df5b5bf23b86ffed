"""A study in which only the coordinator accepts connections. Run as a module, this is a party."""

import sys
from pathlib import Path

import torch
import torch.nn.functional as F

import torch_lcc as lcc
from tests.helpers import end, error, wait_until
from tests.namespaces.hosts import address, inside
from tests.studies.parties import play, setting, train
from tests.studies.running import Files, pooled

# Replies to a host's own connections get in, and nothing else does.
FIREWALL = """table inet only_out { chain input {
    type filter hook input priority 0; policy drop;
    tcp flags & (syn | ack) != syn accept
}; }
"""


def wall_in(node):
    inside(node, "nft", "-f", "-", input=FIREWALL, text=True)


def firewalled_study(hosts):
    (plain, data), checkpoint = setting(), hosts.folder / "checkpoint"
    files = Files(hosts.folder, data, 3, f"{address(0)}:7000", stragglers=1)
    for node in range(1, 7):
        wall_in(node)

    def start(node, name):
        worker = ["torch_lcc.worker", "--agreement", files.path, "--keys", files.key(name)]
        target = worker if name in files.workers else [__name__, hosts.folder, name]
        return hosts.start(node, sys.executable, "-m", *target)

    def go_on():
        begun = torch.load(checkpoint)[0] if checkpoint.exists() else 0
        wait_until(lambda: checkpoint.exists() and torch.load(checkpoint)[0] > begun + 20, 200)

    others = [start(node, name) for node, name in enumerate([*files.workers, *data], 1)]
    coordinator = start(0, "hq")
    go_on()
    with hosts.unplugged(1):
        go_on()
    end(others[4])
    others[4] = start(5, "basel")
    go_on()
    end(coordinator)
    assert start(0, "finish").wait(200) == 0
    assert [process.wait(30) for process in others] == [0] * 6
    (steps, weights, _), (x, y) = torch.load(checkpoint), pooled(data)
    train(lambda net: F.cross_entropy(net(x), y), plain, steps, hosts.folder / "plain")
    gap = error(weights["weight"], plain.weight)
    assert gap < 1e-5
    print(
        f"sites: {steps} steps behind firewalls, with a worker cut off and a site and the "
        f"coordinator killed and restarted; the weights are within {gap:.0e} of pooled training"
    )


if __name__ == "__main__":
    folder, name = Path(sys.argv[1]), sys.argv[2]
    if name == "finish":
        with lcc.Federation(folder / "study.toml", key=folder / "hq.key") as federation:
            steps = torch.load(folder / "checkpoint")[0] + 20
            train(federation.loss, setting()[0], steps, folder / "checkpoint")
    else:
        play(folder, name)
