"""What a site and a worker have loaded of the library, after real work. Someone must audit that."""

import json
import subprocess
import sys

import pytest
from torch import nn

import torch_lcc as lcc
from tests.helpers import ROOT, end
from tests.studies.running import Files, rows, sites_for

REPORT = """
import json
ours = {name: m.__file__ for name, m in sys.modules.items() if name.split(".")[0] == "torch_lcc"}
print(json.dumps(ours))
"""
SITE = """
import sys, torch, torch_lcc as lcc
data, loss = (torch.randn(5, 4), torch.zeros(5).long()), torch.nn.CrossEntropyLoss()
options = {"sums": {"n": lambda _: 1}, "outside_budget": ["n"]}
site = lcc.Site(torch.nn.Linear(4, 3), data, criterion=loss, **options)
site.serve(sys.argv[1], key=sys.argv[2], audit=sys.argv[2] + ".audit")
"""
# The command would serve in a child, which could not report.
WORKER = """
import sys, torch_lcc.worker.__main__
from torch_lcc.worker import command, process
command.supervise = lambda assignments, _: {process.work(assignments[0], bool)}
command.main(["--agreement", sys.argv[1], "--keys", sys.argv[2]])
"""
BOTH = """
    _C clock errors files machine version
    coding.encoding coding.plan field.masks field.native field.operators field.primes
    net.dialer net.endpoint net.stream net.tls
    protocol.agreement protocol.document protocol.frames protocol.membership
    protocol.parties protocol.request protocol.sealing protocol.text
"""
EVERY_SITE = """
    modules torch_internals
    field.arrays protocol.aggregation protocol.layout protocol.profile protocol.rounding
    protocol.terms privacy.ledger
    local.criteria local.data local.dry_run local.halves local.model local.objective
    local.resources
    queries.base queries.loss queries.named_sum site.api site.audit site.link site.session
"""
PLAIN = """
    local.changes local.proportion local.reads local.settings
    protocol.equality queries.gradient queries.moments
"""
PRIVATE = """
    queries.private_gradient
    privacy.accounting privacy.clipping privacy.ledger_file privacy.ranges privacy.trials
"""
EVERY_WORKER = """
    coding.lagrange field.ops field.packed field.seeds field.tensor
    launch.gloo launch.helper launch.keys launch.limits launch.rendezvous launch.torch_internals
    net.processes net.sockets
    program.format program.interpreter protocol.adding protocol.programs protocol.relayed
    protocol.replies
    worker.__main__ worker.aggregator worker.command worker.process worker.responder worker.server
    worker.shares worker.spawner
"""
MOST_LINES = 7000
DP = lcc.DifferentialPrivacy(epsilon=300, delta=1e-5, clip=1, steps=5, rows=10)


def loaded(process):
    """The modules, without the packages above them, and the lines of all."""
    files = json.loads(process.communicate()[0])
    assert process.returncode == 0
    lines = sum(
        (ROOT / path).read_text().count("\n") for path in files.values() if path.endswith(".py")
    )
    names = {name for name, path in files.items() if not path.endswith("__init__.py")}
    return {name.removeprefix("torch_lcc.") for name in names}, lines


@pytest.mark.parametrize(("dp", "more"), [(None, PLAIN), (DP, PRIVATE)], ids=["plain", "private"])
@pytest.mark.programs
def test_a_site_and_a_worker_load_just_these_modules(tmp_path, request, dp, more):
    net = nn.Linear(4, 3)
    sites = sites_for(net, rows([5, 5]), sums={"n": lambda _: 1}, outside_budget=["n"])
    with Files(tmp_path, sites, dp=dp) as files:

        def start(program, name):
            command = [sys.executable, "-c", program + REPORT, files.path, files.key(name)]
            process = subprocess.Popen(command, stdout=subprocess.PIPE)
            request.addfinalizer(lambda: end(process))
            return process

        site = start(SITE, "basel")
        worker = files.start_worker("w1") if dp else start(WORKER, "w1")
        files.start_worker("w2"), files.start_site("zürich", sites["zürich"])
        with files.federation() as federation:
            federation.loss(net).backward()
            assert federation.sum("n", net) == 2
            assert dp or federation.moments().count.tolist() == [10] * 4
    modules, lines = loaded(site)
    assert modules == set(f"{BOTH} {EVERY_SITE} {more}".split())
    assert lines <= MOST_LINES
    assert dp or loaded(worker)[0] == set(f"{BOTH} {EVERY_WORKER}".split())
