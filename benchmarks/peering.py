"""A study among peers in this process, for measurements that do not time it."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import torch_lcc as lcc
from torch_lcc import cli
from torch_lcc.files import load_membership
from torch_lcc.net import gate
from torch_lcc.relay.switchboard import open_relay

T = TypeVar("T")


def agree(folder: Path, port: int, sites: int, workers: int, flags: Sequence[object]) -> Path:
    """Write the keys `relay`, `site-0`, ... and `worker-1`, ..., and an agreement."""
    names = [f"site-{n}" for n in range(sites)]
    others = [f"worker-{n}" for n in range(1, workers + 1)]
    path = folder / "study.toml"
    words = ["agree", path, "--address", f"127.0.0.1:{port}", "--relay", folder / "relay.pub"]
    words += ["--sites", *(folder / f"{name}.pub" for name in names), *map(str, flags)]
    if others:
        words += ["--workers", *(f"{folder / name}.pub={name}" for name in others)]
    with contextlib.redirect_stdout(io.StringIO()):
        for name in ("relay", *names, *others):
            cli.main(["party", name, "--folder", str(folder)])
        if cli.main(list(map(str, words))):
            raise ValueError("no such agreement can be made")
    return path


def run_peers(
    script: Callable[[lcc.Peer], T], sites: Sequence[lcc.Site | None], *flags: object
) -> list[T]:
    """What the script returns at each site. Each is a thread, and hosts a worker."""
    with tempfile.TemporaryDirectory() as name, gate.listen("127.0.0.1:0", own=True) as listener:
        folder = Path(name)
        path = agree(folder, listener.getsockname()[1], len(sites), 0, flags)
        hub = open_relay(load_membership(path, folder / "relay.key", "relay"), listener)

        def run(index: int) -> T:
            with lcc.Peer(path, key=folder / f"site-{index}.key", site=sites[index]) as peer:
                return script(peer)

        with contextlib.closing(hub), ThreadPoolExecutor(len(sites)) as threads:
            return list(threads.map(run, range(len(sites))))
