"""Studies for tests: real parties with real keys, which a test may then make dishonest."""

import atexit
import contextlib
import copy
import json
import threading
import time
from concurrent.futures import Future
from dataclasses import replace

import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import error, free_port, twin
from tests.timing import LONG
from torch_lcc.cli.study import create_party, read_public
from torch_lcc.files import read_key
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Local
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.privacy.ledger_file import FileLedger
from torch_lcc.protocol import drafting
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.membership import Membership
from torch_lcc.site import link
from torch_lcc.site.api import resources_of
from torch_lcc.site.audit import Audit
from torch_lcc.site.session import SiteSession
from torch_lcc.worker.process import Assignment, dialer_for
from torch_lcc.worker.responder import JobState

TERMS = {"privacy": 1, "stragglers": 0, "adversaries": 0, "rate": 1.0, "absent": 0, "columns": None}
_PARTY = "a test's party"


def rows(sizes, features=4, classes=3):
    return {
        name: (torch.randn(size, features), torch.randint(classes, (size,)))
        for name, size in zip(("zürich", "basel", "bern", "genève", "chur"), sizes, strict=False)
    }


def sites_for(net, data, criterion=None, **options):
    criterion = criterion or (None if "loss" in options else nn.CrossEntropyLoss())
    return {
        name: lcc.Site(net, pair, criterion=criterion, **options) for name, pair in data.items()
    }


def offering(functions, arguments, bounds, **options):
    """Sites named 0, 1, ..., which each offer every function with one of the arguments."""
    sites = {str(index): lcc.Site() for index in range(len(arguments))}
    bounds = bounds if isinstance(bounds, list) else [bounds] * len(arguments)
    for site, x, bound in zip(sites.values(), arguments, bounds, strict=True):
        for f in functions:
            site.offer(f, x, bound=bound, **options)
    return sites


def pooled(data):
    return [torch.cat(parts) for parts in zip(*data.values(), strict=True)]


def worst_error(federation, net, data, criterion=None):
    """Of the loss and of each gradient, against float64 autograd on the pooled rows."""
    criterion, reference = copy.deepcopy(criterion or nn.CrossEntropyLoss()), twin(net)
    x, y = (t.double() if t.is_floating_point() else t for t in pooled(data))
    true = (criterion.double() if isinstance(criterion, nn.Module) else criterion)(reference(x), y)
    net.zero_grad()
    ours = federation.loss(net)
    (ours + true).backward()
    pairs = list(zip(net.parameters(), reference.parameters(), strict=True))
    assert [p.grad is None for p, _ in pairs] == [q.grad is None for _, q in pairs]
    return max(error(ours, true), *(error(p.grad, q.grad) for p, q in pairs if q.grad is not None))


class Files:
    """Every party's key and the agreement, in a folder. Parties that it starts are threads."""

    def __init__(self, folder, sites, workers=2, address=None, recording=False, **terms):
        self.recording = recording
        self.folder, self.path, self.stop = folder, folder / "study.toml", threading.Event()
        self.workers = [f"w{rank}" for rank in range(1, workers + 1)]
        made = {
            name: read_public(create_party(name, folder)[1])
            for name in ("hq", *self.workers, *sites)
        }
        self.agreement = Agreement(
            address=address or f"127.0.0.1:{free_port()}",
            coordinator=made["hq"],
            sites=tuple(made[name] for name in sites),
            workers=tuple(replace(made[name], run_by=name) for name in self.workers),
            **{**TERMS, **terms},
        )
        self.path.write_text(drafting.dump(self.agreement), "utf-8")
        self.terminals, self.warnings = {name: [] for name in made}, []

    def key(self, name):
        return self.folder / f"{name}.key"

    def member(self, name, **edits):
        terms = drafting.dump(replace(self.agreement, **edits))
        return Membership(terms, read_key(self.key(name)))

    def start_site(self, name, site, stop=None, **edits):
        records = self.records(name) if self.recording else {}
        lines, member, stop = self.terminals[name], self.member(name, **edits), stop or self.stop
        say = {"inform": lines.append, "warn": lambda x: (lines.append(x), self.warnings.append(x))}
        resources = resources_of(site)
        keys = NoiseKeys(member.key.private_bytes_raw())
        return _in_thread(
            lambda: link.serve(resources, member, keys, stopping=stop.is_set, **say, **records)
        )

    def local(self, name, site, tell=print):
        """What a site's queries are made from."""
        return Local(resources_of(site), self.member(name), tell, NoiseKeys(b"secret"))

    def records(self, name):
        """The site's ledger and audit file, as `serve` opens them."""
        return {
            "ledger": FileLedger(self.folder / f"{name}.ledger", self.agreement.fingerprint),
            "audit": Audit(self.folder / f"{name}.audit", self.member(name)),
        }

    def audit(self, name):
        return list(map(json.loads, (self.folder / f"{name}.audit").read_text().splitlines()))

    def start_worker(self, name, **edits):
        task = Assignment(self.member(name, **edits), self.agreement.address, "tls", 1, wait=99)
        dialer = dialer_for(task, JobState(), self.stop.is_set, self.terminals[name].append)
        return _in_thread(dialer.run)

    def federation(self, **options):
        """A step goes on without a slow site after a third of the timeout at the latest."""
        return lcc.Federation(self.path, key=self.key("hq"), **{"timeout": 3 * LONG, **options})

    @contextlib.contextmanager
    def running(self, sites, **options):
        for name in self.workers:
            self.start_worker(name)
        for name, site in sites.items():
            self.start_site(name, site)
        with self, self.federation(**options) as federation:
            yield federation

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop.set()


def said(folder, site, **terms):
    """What a site warns of when it starts."""
    folder.mkdir(exist_ok=True)
    lines = []
    local = Files(folder, ["a", "b"], **terms).local("a", site, lambda x, *_: lines.append(x))
    SiteSession(local, Ledger())
    return lines


@contextlib.contextmanager
def study(folder, sites, workers=2, **terms):
    """A federation that starts at once, since its workers are threads."""
    folder.mkdir(exist_ok=True)
    with Files(folder, sites, workers, **terms).running(sites) as federation:
        yield federation


def _in_thread(work):
    future = Future()

    def run():
        try:
            future.set_result(work())
        except Exception as caught:
            future.set_exception(caught)

    threading.Thread(target=run, name=_PARTY, daemon=True).start()
    return future


@atexit.register
def _let_parties_end():
    """A thread that frees a tensor while Python shuts down aborts the process."""
    deadline = time.monotonic() + 10
    for thread in threading.enumerate():
        if thread.name == _PARTY:
            thread.join(max(0, deadline - time.monotonic()))
