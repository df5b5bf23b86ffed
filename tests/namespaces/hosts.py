"""Hosts in network namespaces, on one bridge."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import ROOT, end

PREFIX = f"lcc{os.getpid()}"
SWITCH = f"-n {PREFIX}-switch"
BIN = Path(sys.executable).parent


def address(node):
    return f"10.77.0.{node + 1}"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def inside(node, *command, **options):
    subprocess.run(["ip", "netns", "exec", f"{PREFIX}-{node}", *command], check=True, **options)


class Hosts(contextlib.ExitStack):
    def __init__(self, count):
        super().__init__()
        with contextlib.ExitStack() as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for name in ("switch", *range(count)):
                ip(f"netns add {PREFIX}-{name}")
                stack.callback(ip, f"netns delete {PREFIX}-{name}")
            ip(f"{SWITCH} link add bridge0 up type bridge")
            for node in range(count):
                ip(f"{SWITCH} link add port{node} type veth peer name eth0 netns {PREFIX}-{node}")
                ip(f"{SWITCH} link set port{node} master bridge0 up")
                for command in (
                    f"addr add {address(node)}/24 dev eth0",
                    "link set eth0 up",
                    "link set lo up",
                ):
                    ip(f"-n {PREFIX}-{node} {command}")
            self.push(stack.pop_all())

    def start(self, node, *command, stderr=None, **environment):
        process = subprocess.Popen(
            ["ip", "netns", "exec", f"{PREFIX}-{node}", *map(str, command)],
            cwd=ROOT,
            env={**os.environ, **{name: str(value) for name, value in environment.items()}},
            stderr=stderr,
        )
        self.callback(end, process)
        return process

    @contextlib.contextmanager
    def unplugged(self, node):
        """Its packets vanish, and nobody is told."""
        ip(f"{SWITCH} link set port{node} nomaster")
        yield
        ip(f"{SWITCH} link set port{node} master bridge0")
