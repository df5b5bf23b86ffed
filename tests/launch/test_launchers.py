"""Launchers other than a healthy torchrun, and the addresses that an owner may be given."""

import os
import socket

import psutil
import pytest
import torch

import torch_lcc as lcc
from tests.helpers import free_port, wait_until
from tests.remotes import Remote, warnings_in
from tests.timing import connected, instances
from torch_lcc import worker
from torch_lcc.cluster import opening
from torch_lcc.launch import keys, rendezvous
from torch_lcc.launch.rendezvous import Launch
from torch_lcc.net import sockets
from torch_lcc.net.roster import Roster
from torch_lcc.protocol.text import format_address, parse_address
from torch_lcc.worker.server import Server


@pytest.fixture
def launched(monkeypatch):
    """Makes this process a rank of a job of five, with the given variables."""
    monkeypatch.setattr(opening, "_launched", False)

    def launch(**given):
        usual = {"RANK": 0, "WORLD_SIZE": 5, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
        for name, value in {**usual, **given}.items():
            monkeypatch.setenv(name, str(value))

    return launch


def test_without_a_local_size_keys_mean_several_hosts(launched, monkeypatch):
    launched(MASTER_ADDR="node-1")  # Only labels: nothing is looked up or sent.
    monkeypatch.setattr(rendezvous, "local_host_towards", {"node-1": "192.0.2.7"}.get)
    assert Launch.current(keyed=True).owner_host() == ("192.0.2.7", "192.0.2.7")
    assert Launch.current(keyed=False).owner_host() == ("127.0.0.1", "127.0.0.1")
    monkeypatch.setattr(rendezvous, "local_host_towards", {"node-1": "127.0.1.1"}.get)
    assert Launch.current().owner_host() == ("0.0.0.0", "node-1")
    launched(MASTER_ADDR="localhost")
    assert Launch.current().owner_host() == ("127.0.0.1", "127.0.0.1")


def test_without_a_local_size_the_local_rank_picks_the_key(launched, tmp_path):
    keys.save(keys.generate(list("aabb")), tmp_path)
    launched(RANK=4)
    with pytest.raises(lcc.ClusterError, match="Set LOCAL_RANK"):
        Launch.current().identity(tmp_path / "b")
    launched(RANK=4, SLURM_LOCALID=1)
    assert Launch.current().identity(tmp_path / "b").rank == 4


@pytest.mark.parametrize("host", ["dead", "frozen"])
def test_a_lost_rendezvous_store_costs_only_the_timeout(launched, tmp_path, host):
    keys.save(keys.generate(list("abcd")), tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        port = frozen.getsockname()[1] if host == "frozen" else free_port()
        launched(RANK=2, LOCAL_RANK=0, LOCAL_WORLD_SIZE=1, MASTER_PORT=port)
        with pytest.raises(lcc.ClusterError, match=f"store at 127.0.0.1:{port}.*timeout=1 s"):
            lcc.Cluster(keys=tmp_path / "owner", timeout=1)


def test_workers_with_a_fixed_address_need_no_store(launched, tmp_path, caplog, monkeypatch):
    def once_they_are_in(*args, publish=Launch.publish):
        wait_until(lambda: connected(rosters) == {1, 2})
        publish(*args)

    monkeypatch.setattr(Launch, "publish", once_they_are_in)
    identities, address = keys.generate(list("ab")), f"127.0.0.1:{free_port()}"
    keys.save(identities, tmp_path)
    launched(RANK=2, WORLD_SIZE=3, LOCAL_RANK=0, LOCAL_WORLD_SIZE=1)
    for identity in identities[1:]:
        Remote(identity, address)
    with (
        instances(Roster) as rosters,
        lcc.Cluster(keys=tmp_path / "owner", address=address, timeout=0.5) as cluster,
    ):
        cluster.timeout = 60
        assert lcc.evaluate(torch.neg, [1], cluster) == [-1]
    assert "rendezvous store" in warnings_in(caplog)[0]


@pytest.mark.parametrize("here", [True, False])
def test_a_process_id_counts_only_on_the_owners_machine(launched, tmp_path, here):
    class Tunnelled(Server):
        def _hello(self):
            return super()._hello() | ({} if here else {"space": "elsewhere"})

    identities, address = keys.generate(["a"]), f"127.0.0.1:{free_port()}"
    keys.save(identities, tmp_path)
    launched(WORLD_SIZE=2)
    Remote(identities[1], address, Tunnelled)
    with lcc.Cluster(keys=tmp_path / "owner", address=address) as cluster:
        assert cluster.pids == ({1: os.getpid()} if here else {})


def test_restarts_by_torchrun_are_refused_on_several_nodes_only(launched, tmp_path, capsys):
    keys.save(keys.generate(list("abcd")), tmp_path)
    launched(LOCAL_RANK=0, LOCAL_WORLD_SIZE=1, TORCHELASTIC_MAX_RESTARTS=3)
    with pytest.raises(lcc.ClusterError, match=r"--max-restarts 3 cannot recover.*--stay"):
        lcc.Cluster(keys=tmp_path / "owner")
    with pytest.raises(SystemExit):
        worker.main(["--keys", str(tmp_path / "a")])
    assert "--max-restarts 3" in capsys.readouterr().err
    launched(LOCAL_WORLD_SIZE=5)
    assert Launch.current().require_no_restarts() is None


def bound(cluster):
    port = parse_address(cluster.address)[1]
    me = psutil.Process()
    sockets = [s for p in [me, *me.children()] for s in p.net_connections()]
    return {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN and s.laddr.port == port}


@pytest.mark.parametrize("transport", ["tls", "gloo"])
@pytest.mark.parametrize("host", ["0.0.0.0", "::"])
def test_a_wildcard_admits_local_workers_and_reports_a_real_address(host, transport):
    if host == "::" and not socket.has_dualstack_ipv6():
        pytest.skip("this machine has no IPv6")
    with lcc.Cluster(2, address=format_address((host, 0)), transport=transport) as cluster:
        assert lcc.evaluate(torch.neg, [1], cluster) == [-1]
        assert bound(cluster) == {host}
        reported = parse_address(cluster.address)[0]
        assert not sockets.is_loopback(reported)
        assert not sockets.is_wildcard(reported)


def test_the_machines_own_name_is_not_only_loopback(monkeypatch):
    resolve = socket.getaddrinfo
    names = {"node.example": "127.0.1.1", "alias": "127.0.0.1"}
    monkeypatch.setattr(socket, "gethostname", lambda: "node")
    monkeypatch.setattr(socket, "getaddrinfo", lambda h, *a, **k: resolve(names.get(h, h), *a, **k))
    with lcc.Cluster(2, address="node.example:0") as cluster:
        assert (bound(cluster), cluster.address.split(":")[0]) == ({"0.0.0.0"}, "node.example")
        assert lcc.evaluate(torch.neg, [1], cluster) == [-1]
    for name in ("alias", "localhost"):
        with sockets.listen((name, 0)) as listener:
            assert listener.getsockname()[0] == "127.0.0.1"
