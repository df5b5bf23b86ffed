"""Jobs across network namespaces: `make namespaces`, as root, with iproute2, nftables and tcpdump.

All traffic stays on a bridge in a namespace of its own, and everything made is removed afterwards.
"""

import sys

from tests.namespaces import cluster, federation, peers
from tests.namespaces.hosts import Hosts

SCENARIOS = [
    cluster.killed_and_partitioned,
    cluster.total_partition,
    cluster.srun_with_gloo,
    federation.firewalled_study,
    peers.torchrun_on_two_nodes,
    peers.firewalled_peers,
]

for scenario in SCENARIOS:
    if scenario.__name__ in (sys.argv[1:] or [scenario.__name__]):
        with Hosts(7) as hosts:
            scenario(hosts)
