"""Half an hour behind a real proxy: `make endurance`, as root. An argument gives other minutes.

A coordinator's study, one among peers and an owner's job run side by side, each on port 443. Their
other parties can reach only tinyproxy, which wants a password and drops idle connections. Links
stall and lose packets, and the proxy, the relay and workers restart. Every step must give the bits
of an undisturbed run, and memory and file descriptors must stay flat.
"""

import contextlib
import json
import random
import signal
import statistics
import sys
import time
from collections import Counter, defaultdict

import psutil

from tests.helpers import wait_until
from tests.namespaces.hosts import BIN, Hosts, address, inside
from tests.peer.running import NAMES, Peers
from tests.studies.running import Files
from torch_lcc.launch import keys

COORDINATOR, RELAY, OWNER, PROXY, *INSIDE = range(9)
ENDURING = "tests.namespaces.enduring"
IDLE_SECONDS, PASSWORD, SITES = 8, "s3cret", NAMES[:3]
SETTINGS = f"""Port 3128
Timeout {IDLE_SECONDS}
ConnectPort 443
MaxClients 200
LogLevel Critical
BasicAuth hospital {PASSWORD}
"""
IDLING = f"""
import time, torch_lcc.net.proxy as proxy
sock, begun = proxy.proxy_for(to := ("{address(RELAY)}", 443)).tunnel(to, 5, 60), time.monotonic()
assert not sock.recv(1) and time.monotonic() - begun < 2 * {IDLE_SECONDS}
"""
# The files in which the three kinds write their step and digest.
LEADERS = ("coordinator/hq", "peers/zürich", "owner/owner")


def rules(node, name, hook, rule):
    table = f"table inet {name} {{ chain c {{ type filter hook {hook} priority 0; {rule}; }}; }}"
    inside(node, "nft", "-f", "-", input=table, text=True)


@contextlib.contextmanager
def dropping(node, hook, packets):
    rules(node, "fault", hook, f"{packets} drop")
    yield
    inside(node, "nft", "delete", "table", "inet", "fault")


class Parties:
    """All the processes, by name. With `steps`, they dial directly and take just so many."""

    def __init__(self, hosts, steps=(0, 0, 0)):
        self.hosts, self.commands, self.running = hosts, {}, {}
        self.log, folder = hosts.folder / "log", hosts.folder
        self.proxy = "" if all(steps) else f"http://hospital:{PASSWORD}@{address(PROXY)}:3128"
        script, worker = ([sys.executable, "-m", x] for x in (ENDURING, "torch_lcc.worker"))
        one, two, three = (folder / kind for kind in ("coordinator", "peers", "owner"))
        self.start("proxy", PROXY, "tinyproxy", "-d", "-c", folder / "proxy")
        self.start("coordinator", COORDINATOR, *script, "coordinator", "hq", one, steps[0])
        relay = [BIN / "torch-lcc", "relay", two / "study.toml", "--key", two / "relay.key"]
        self.start("relay", RELAY, *relay)
        self.start("owner", OWNER, *script, "owner", "owner", three, steps[2])
        for node, name in zip(INSIDE, SITES, strict=False):
            self.start(f"site {name}", node, *script, "site", name, one, steps[0])
            self.start(f"peer {name}", node, *script, "peer", name, two, steps[1])
        for study in (one, two):
            for node, name in zip(INSIDE[3:], ("w1", "w2"), strict=True):
                own = ["--agreement", study / "study.toml", "--keys", study / f"{name}.key"]
                self.start(f"worker {name} of {study.name}", node, *worker, *own)
        for rank, node in enumerate(INSIDE, 1):
            own = ["--owner", f"{address(OWNER)}:443", "--keys", three / f"keys/host-{rank}"]
            self.start(f"worker w{rank} of owner", node, *worker, *own, "--wait", 600)

    def start(self, name, *command):
        node, *command = self.commands.setdefault(name, command)
        with open(self.log, "a") as log:
            self.running[name] = self.hosts.start(
                node, *command, stderr=log, HTTPS_PROXY=self.proxy, NO_PROXY="", OMP_NUM_THREADS=1
            )

    def family(self, name):
        first = psutil.Process(self.running[name].pid)
        return [first, *first.children(recursive=True)]

    def restart(self, name, number):
        for process in self.family(name):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        self.running[name].wait(30)
        time.sleep(2)
        self.start(name)

    def progress(self):
        paths = (self.hosts.folder / f"{name}.progress" for name in LEADERS)
        return [json.loads(path.read_text()) if path.exists() else [0, ""] for path in paths]

    def go_on(self, steps=3):
        def moved():
            ended = [name for name, process in self.running.items() if process.poll() is not None]
            assert not ended, f"{ended} ended:\n{self.log.read_text()[-5000:]}"
            return all(a[0] >= b[0] + steps for a, b in zip(self.progress(), start, strict=True))

        start = self.progress()
        wait_until(moved, 300, 0.2)

    def finish(self):
        for name, process in self.running.items():
            if name.startswith(("coordinator", "owner", "peer")):
                assert process.wait(900) == 0, self.log.read_text()[-5000:]
        for name, process in self.running.items():
            if process.poll() is None:
                for member in self.family(name):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
            process.wait()
        digests = {(self.hosts.folder / f"peers/{x}.progress").read_text() for x in SITES}
        assert len(digests) == 1
        return self.progress()


def disturb(parties, fault, rng):
    """Each lasts until all three kinds have got past it, or for longer than a link's patience."""
    node, number = rng.choice(INSIDE), rng.choice([signal.SIGTERM, signal.SIGKILL])
    if fault == "stall one way":  # Only the connections that are open now, and for good.
        pids = [parties.running[x].pid for x, (own, *_) in parties.commands.items() if own == node]
        with open(f"/proc/{pids[0]}/net/tcp") as table:
            ports = {int(line.split()[1][-4:], 16) for line in list(table)[1:]} or {1}
        hook, end = rng.choice([("output", "sport"), ("input", "dport")])
        with dropping(node, hook, f"tcp {end} {{ {', '.join(map(str, ports))} }}"):
            parties.go_on()
    elif fault == "freeze the proxy":  # Its machine goes on acknowledging.
        parties.running["proxy"].send_signal(signal.SIGSTOP)
        time.sleep(35)
        parties.running["proxy"].send_signal(signal.SIGCONT)
    elif fault == "lose packets":
        with dropping(PROXY, "input", "meta l4proto tcp numgen random mod 100 < 10"):
            time.sleep(25)
    elif fault == "restart workers":
        for study in ("coordinator", "peers", "owner"):
            parties.restart(f"worker w2 of {study}", number)
    else:
        parties.restart(fault.removeprefix("restart the "), number)
    parties.go_on()


def endure(hosts, minutes):
    folder, rng = hosts.folder, random.Random(0)
    (folder / "proxy").write_text(SETTINGS)
    (folder / "coordinator").mkdir()
    Files(folder / "coordinator", SITES, address=f"{address(COORDINATOR)}:443")
    Peers(folder / "peers", workers=2, address=f"{address(RELAY)}:443")
    keys.save(keys.generate([f"host-{n}" for n in range(1, 6)]), folder / "owner/keys")
    for node in INSIDE:
        rules(node, "wall", "output", f"ip daddr != {address(PROXY)} drop")
    parties, faults, samples = Parties(hosts), Counter(), defaultdict(list)
    parties.go_on()
    begun = time.monotonic()
    for study, name in (("coordinator", "w1"), ("peers", "basel")):
        files = [folder / study / "study.toml", "--key", folder / study / f"{name}.key"]
        ping = hosts.start(INSIDE[0], BIN / "torch-lcc", "ping", *files, HTTPS_PROXY=parties.proxy)
        assert ping.wait(60) == 0
    assert (
        hosts.start(INSIDE[0], sys.executable, "-c", IDLING, HTTPS_PROXY=parties.proxy).wait() == 0
    )
    parties.go_on(40)  # Past the first long step.
    assert "lost its link" not in parties.log.read_text()

    kinds, due = ["stall one way", "freeze the proxy", "lose packets", "restart workers"], []
    while (share := (time.monotonic() - begun) / 60 / minutes) < 1:
        # The relay that is measured must have run for a while.
        due = due or rng.sample([*kinds, "restart the proxy", "restart the relay"], 6)
        if (fault := due.pop()) != "restart the relay" or share < 0.5:
            disturb(parties, fault, rng)
            faults[fault] += 1
        parties.go_on(40)
        for name in parties.running:
            if name != "proxy" and " w2 " not in name and share > 0.5:
                own = parties.family(name)[-1]
                samples[name].append((own.memory_info().rss / 1e6, own.num_fds()))
    (folder / "stop").touch()
    disturbed, log = parties.finish(), parties.log.read_text()
    assert PASSWORD not in log
    assert "two processes" not in log

    for node in INSIDE:
        inside(node, "nft", "delete", "table", "inet", "wall")
    assert Parties(hosts, [steps for steps, _ in disturbed]).finish() == disturbed
    print(f"Faults: {dict(faults)}. Links were lost {log.count('lost its link to')} times.")
    for name, (steps, _) in zip(LEADERS, disturbed, strict=True):
        print(f"{name.split('/')[0]}: {steps:,} steps gave the bits of an undisturbed run")
    growth = [report(name, own) for name, own in samples.items()]
    assert all(memory < 5 and files <= 0 for memory, files in growth)


def report(name, samples):
    """Compares the start and the end of the run's second half. Returns the growth in both."""
    third = max(1, len(samples) // 3)
    first, last = (
        [statistics.median_low(column) for column in zip(*part, strict=True)]
        for part in (samples[:third], samples[-third:])
    )
    print(f"{name}: {first[0]:.1f} to {last[0]:.1f} MB, {first[1]} to {last[1]} file descriptors")
    return last[0] - first[0], last[1] - first[1]


if __name__ == "__main__":
    with Hosts(9) as made:
        endure(made, float(sys.argv[1]) if sys.argv[1:] else 30)
