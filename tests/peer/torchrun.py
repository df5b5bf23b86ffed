"""`MODULES RANKS SCRIPT [ARGUMENT ...] [-- RANKS SCRIPT ...]`: real torchrun, job after job.

Its ranks are forked once the modules are imported, which saves each of them seconds.
"""

import importlib
import itertools
import sys

from torch.distributed import run

if __name__ == "__main__":
    for module in ("torch._dynamo", "torch_lcc.simulation.peers", *sys.argv[1].split()):
        importlib.import_module(module)
    for apart, words in itertools.groupby(sys.argv[2:], "--".__eq__):
        if not apart:
            ranks, *script = words
            options = [
                "--standalone",
                "--local-addr=127.0.0.1",
                "--start-method=fork",
                "--run-path",
            ]
            run.main([*options, f"--nproc-per-node={ranks}", *script])
