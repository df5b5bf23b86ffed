"""Studies among peers for tests: real keys, TLS and a relay, with each party on a thread."""

import copy
import threading
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import error, twin
from tests.studies.running import TERMS, Files, _in_thread, pooled
from tests.timing import LONG
from torch_lcc import faults as faults_module
from torch_lcc.cli.study import create_party, read_public
from torch_lcc.net import gate
from torch_lcc.protocol import drafting
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.relay.switchboard import open_relay
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState, conduct_for

NAMES = ("zürich", "basel", "bern", "genève", "chur")


class Peers(Files):
    """Every party's key and the agreement. In a `with` block the relay and any workers run."""

    def __init__(self, folder, sites=3, workers=0, faults=None, address="127.0.0.1:0", **terms):
        folder.mkdir(exist_ok=True)
        self.folder, self.path, self.stop = folder, folder / "study.toml", threading.Event()
        self.names, self.workers = NAMES[:sites], [f"w{n}" for n in range(1, workers + 1)]
        names = ("relay", *self.workers, *self.names)
        made = {name: read_public(create_party(name, folder)[1]) for name in names}
        self.listener = gate.listen(address, own=True) if address.endswith(":0") else None
        self.agreement = Agreement(
            address=address[:-1] + str(self.listener.getsockname()[1])
            if self.listener
            else address,
            relay=made["relay"],
            sites=tuple(made[name] for name in self.names),
            workers=tuple(replace(made[name], run_by=name) for name in self.workers),
            **{**TERMS, **terms},
        )
        self.path.write_text(drafting.dump(self.agreement), "utf-8")
        self.faults, self.hub = faults, None

    def start_relay(self):
        listener, self.listener = self.listener or gate.listen(self.agreement.address, True), None
        self.hub = open_relay(self.member("relay"), listener)

    def start_workers(self, faults=None):
        """They run until the event that is returned is set."""
        described, stop = faults_module.describe(faults, len(self.workers)), threading.Event()
        for rank, name in enumerate(self.workers, 1):
            task = Assignment(self.member(name), self.agreement.address, "tls", 1, wait=LONG)
            job = JobState(conduct=conduct_for(described.get(rank, ()), rank))
            _in_thread(dialer_for(task, job, stop.is_set, len).run)
        return stop

    def peer(self, index, **options):
        options = {"agreement": self.path, "timeout": LONG, **options}
        return lcc.Peer(**options, key=self.key(self.names[index]))

    def start(self, script, index, **options):
        """Run `script(peer)` at one site. An option may be a list, with a value for each site."""
        own = {k: x[index] if isinstance(x, list) else x for k, x in options.items()}

        def run():
            with self.peer(index, **own) as peer:
                return script(peer)

        return _in_thread(run)

    def outcomes(self, script, **options):
        """What the script returned or raised at each site."""
        futures = [self.start(script, index, **options) for index in range(len(self.names))]
        return [future.exception(2 * LONG) or future.result() for future in futures]

    def run(self, script, **options):
        outcomes = self.outcomes(script, **options)
        errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
        for caught in sorted(errors, key=lambda caught: "has stopped" in str(caught)):
            raise caught
        return outcomes

    def __enter__(self):
        self.start_relay()
        self.stop = self.start_workers(self.faults)
        return self

    def __exit__(self, *_):
        self.stop.set()
        self.hub.close(farewell=False)


def all_raise(outcomes, kind, *words):
    for outcome in outcomes:
        assert isinstance(outcome, kind), repr(outcome)
        assert all(word in str(outcome) for word in words), str(outcome)


def mlp():
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))


def training(net, data, steps=3, lr=0.1, after=lambda peer, step: None, **options):
    """A script that trains its own copy of the model on its site's rows, and returns that."""

    def script(peer):
        own, (x, y) = copy.deepcopy(net), list(data.values())[peer.index]
        peer.synchronize(own, weight=len(x), **options)
        optimizer = torch.optim.SGD(own.parameters(), of_site(lr, peer), momentum=0.5)
        for step in range(of_site(steps, peer)):
            optimizer.zero_grad()
            F.cross_entropy(own(x), y).backward()
            optimizer.step()
            after(peer, step)
        return own

    return script


def of_site(value, peer):
    return value[peer.index] if isinstance(value, list) else value


def pooled_gradients(net, data, loss=F.cross_entropy):
    """By name, from float64 autograd on all the rows."""
    reference, (x, y) = twin(net), pooled(data)
    loss(reference(x.double()), y).backward()
    return {name: p.grad for name, p in reference.named_parameters()}


def worst_gradient(net, reference):
    grads = {name: p.grad for name, p in net.named_parameters() if name in reference}
    assert [x is None for x in grads.values()] == [x is None for x in reference.values()]
    return max(error(x.to_dense(), reference[name]) for name, x in grads.items() if x is not None)


def identical(nets):
    first, *others = (net.state_dict() for net in nets)
    return all(x.equal(other[name]) for other in others for name, x in first.items())
