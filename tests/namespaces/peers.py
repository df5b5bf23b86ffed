"""Peers under torchrun on two nodes, and behind firewalls. Run as a module, this is a site."""

import subprocess
import sys
from pathlib import Path

import torch

import torch_lcc as lcc
from tests.helpers import ROOT, end, wait_until
from tests.namespaces.federation import wall_in
from tests.namespaces.hosts import BIN, address
from tests.peer.running import Peers, identical, mlp, training
from tests.studies.running import rows

STEPS = 600


def torchrun_on_two_nodes(hosts):
    logs, nodes = hosts.folder / "logs", []
    for node, ranks in enumerate((2, 1)):
        options = ["--nnodes=2", f"--node-rank={node}", f"--master-addr={address(0)}"]
        example = [ROOT / "examples/peers.py", "--tensorboard", logs]
        nodes.append(
            hosts.start(node, BIN / "torchrun", *options, f"--nproc-per-node={ranks}", *example)
        )
    assert [node.wait(300) for node in nodes] == [0, 0]
    assert list(logs.glob("events.out.*"))
    print("peers: the example ran under torchrun on two nodes")


def firewalled_peers(hosts):
    study = Peers(hosts.folder, 4, address=f"{address(0)}:7000", privacy=2)
    progress = hosts.folder / "progress"
    for node in range(1, 5):
        wall_in(node)

    def start_relay():
        return hosts.start(0, BIN / "torch-lcc", "relay", study.path, "--key", study.key("relay"))

    def start_sites():
        keys = enumerate(map(study.key, study.names), 1)
        return [hosts.start(n, sys.executable, "-m", __name__, study.path, key) for n, key in keys]

    def results(sites):
        assert [site.wait(300) for site in sites] == [0] * 4
        return [torch.load(hosts.folder / f"{name}.pt", weights_only=False) for name in study.names]

    def go_on():
        progress.unlink(missing_ok=True)
        wait_until(progress.exists, 200)

    relay = start_relay()
    nets, sites = results(start_sites()), start_sites()
    go_on()
    end(relay)
    start_relay()
    go_on()
    with hosts.unplugged(2):  # For longer than it takes both ends to give the link up.
        subprocess.run(["sleep", "35"], check=True)
    go_on()
    assert identical([*nets, *results(sites)])
    print(
        f"peers: {STEPS} steps behind firewalls, with the relay killed and a site unplugged, gave "
        "the bits of an undisturbed run"
    )


if __name__ == "__main__":
    path, key = map(Path, sys.argv[1:])
    torch.manual_seed(0)
    torch.set_num_threads(1)

    def after(peer, step):
        if peer.index == 0 and step % 50 == 49:
            path.with_name("progress").touch()

    script = training(mlp(), rows([30, 20, 10, 5]), STEPS, after=after)
    with lcc.Peer(path, key=key) as peer:
        net = script(peer)
    torch.save(net, key.with_suffix(".pt"))
