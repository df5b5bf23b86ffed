"""Workers that the owner did not start, on loopback: in threads, or as real processes."""

import contextlib
import os
import signal
import socket
import threading

import torch_lcc as lcc
from benchmarks.tunnel import Tunnel
from tests.helpers import free_port, gone, wait_until
from torch_lcc.cluster.api import pool_of
from torch_lcc.launch import keys
from torch_lcc.net.endpoint import Dismissed
from torch_lcc.protocol.text import parse_address
from torch_lcc.worker.process import Assignment
from torch_lcc.worker.server import Server


class Remote(threading.Thread):
    """A worker in a thread, which dials until the owner listens."""

    def __init__(self, identity, address, kind=Server):
        super().__init__(daemon=True)
        self.identity, self.address, self.kind = identity, address, kind
        self.server = self.farewell = None
        self.start()

    def run(self):
        def dial():
            with contextlib.suppress(ConnectionRefusedError):
                sock = socket.create_connection(parse_address(self.address))
                self.server = self.kind(sock, self.identity, 0)
            return self.server

        wait_until(dial)
        try:
            self.server.serve(bool, bool)
        except (Dismissed, OSError) as error:
            self.farewell = str(error)


@contextlib.contextmanager
def remote_cluster(folder, domains, kinds=None, **options):
    identities = keys.generate(domains)
    keys.save(identities, folder)
    address = f"127.0.0.1:{free_port()}"
    remotes = {
        key.rank: Remote(key, address, (kinds or {}).get(key.rank, Server))
        for key in identities[1:]
    }
    with lcc.Cluster(keys=folder / "owner", address=address, **options) as cluster:
        yield cluster, remotes


class Network:
    """Keys in `folder`, and a tunnel through which real workers reach the owner's address."""

    def __init__(self, spawner, folder, workers, transport="tls"):
        self.spawner, self.folder, self.transport, self.pids = spawner, folder, transport, {}
        self.identities = keys.generate([f"host-{rank}" for rank in range(1, workers + 1)])
        keys.save(self.identities, folder)
        port = free_port()
        self.address, self.tunnel = f"127.0.0.1:{port}", Tunnel(port)

    def start(self, *ranks, **options):
        for rank in ranks or range(1, len(self.identities)):
            self.pids[rank] = self.spawner.start(
                Assignment(
                    self.identities[rank],
                    self.tunnel.address,
                    self.transport,
                    1,
                    wait=60,
                    **options,
                )
            )
        return self

    def cluster(self, **options):
        return lcc.Cluster(
            keys=self.folder / "owner", address=self.address, transport=self.transport, **options
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for pid in self.pids.values():
            if not gone(pid):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        self.tunnel.close()


def reset_links(cluster):
    """Break the links at the owner's end, which with gloo is behind the relay."""
    for member in pool_of(cluster).hub.roster.members.values():
        with contextlib.suppress(OSError, AttributeError):
            member.link.stream.socket.shutdown(socket.SHUT_RDWR)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def status(cluster, rank):
    return str(pool_of(cluster).hub.roster.members[rank])
