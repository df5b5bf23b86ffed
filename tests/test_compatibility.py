"""The public interface of every release so far, which every later release keeps.

A release may add names, flags and optional arguments. It may not remove, reorder or rename any
below, or change a default.
"""

import dataclasses
import importlib
import inspect
import operator
import re
from importlib import metadata

import pytest
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import ROOT, share
from tests.peer.running import Peers
from torch_lcc import cli, worker

EXPORTS = """Cluster ClusterError DecodeError Field LCCDataParallel LCCError LagrangeCode Plan
    PlanError PrecisionWarning RangeError UnsupportedError __version__ evaluate faults nn plan
    share faults.Crash faults.Garble faults.Lie faults.Slow nn.Polynomial nn.Square
    DifferentialPrivacy Federation Site nn.Standardize offload
    Peer stats.AnalysisError stats.Dictionary stats.Result stats.cox stats.glm stats.survival
    stats.table"""

# A path starts at the package, or at one of the `objects` below.
SIGNATURES = {
    "lcc.Cluster": "workers=None, *, faults=None, timeout=60, keys=None, transport='tls', "
    "device='cpu', address=None, allow_colocated=False",
    "lcc.LCCDataParallel": "module, cluster, *, criterion=None, privacy=1, stragglers=0, "
    "adversaries=0, shards=None, degree=1, precision=16, private_weights=True, verify=False, "
    "writer=None, log_interval=10",
    "lcc.evaluate": "f, blocks, cluster, *, privacy=1, stragglers=0, adversaries=0, private=(), "
    "precision=None, bound=None",
    "lcc.share": "blocks, cluster, *, degree, bits=None, privacy=1, stragglers=0, adversaries=0, "
    "precision=None, bound=None",
    "lcc.plan": "*, workers, degree, privacy=0, stragglers=0, adversaries=0, shards=None, "
    "verify=False",
    "lcc.Plan": "*, workers, degree, privacy, stragglers, adversaries, shards, verify=False",
    "lcc.Field": "bits=None, *, primes=None",
    "lcc.LagrangeCode": "field, *, workers, shards, privacy",
    "lcc.faults.Slow": "seconds, probability=1.0",
    "lcc.faults.Crash": "after=0, mid_message=False",
    "lcc.faults.Lie": "mode='random', probability=1.0",
    "lcc.faults.Garble": "mode='any'",
    "lcc.nn.Polynomial": "coefficients",
    "cluster.restart": "rank",
    "cluster.close": "",
    "model.share": "loader, *, progress=True",
    "model.loss": "batch",
    "model.recenter": "batches",
    "model.polynomial_loss": "outputs, targets",
    "model.forward": "*args, **kwargs",
    "model.state_dict": "*args, **kwargs",
    "model.load_state_dict": "state_dict, *args, **kwargs",
    "batches.shuffle": "",
    "batches.release": "",
    "batch.release": "",
    "batch.inputs.size": "dim=None",
    "blocks.release": "",
    "field.from_int": "values",
    "tensor.reshape": "*shape",
    "tensor.sum": "dim=None",
    "tensor.to": "device",
    "tensor.to_int": "",
    "tensor.to_float": "",
    "code.encode": "blocks",
    "code.decode": "replies, *, degree, adversaries=0",
    # Since 0.2.0; `allow`, `others`, `limit` and `audit` since 0.3.0.
    "lcc.offload": "module, cluster, *, privacy=1, stragglers=0, adversaries=0, shards=None, "
    "precision=16, private_weights=True, verify=False, writer=None, log_interval=10",
    "lcc.Site": "net=None, data=None, *, criterion=None, loss=None, collate_fn=None, sums=None, "
    "outside_budget=(), allow=None, within_site=False",
    "lcc.DifferentialPrivacy": "*, epsilon, delta, clip, steps, rows, honest_sites=None, "
    "delay=None",
    "lcc.Federation": "agreement, *, key, timeout=60, writer=None, address=None",
    "lcc.Federation.local": "sites, *, workers, privacy=1, stragglers=0, adversaries=0, rate=1.0, "
    "absent=0, columns=None, dp=None, faults=None, timeout=60, writer=None",
    "lcc.nn.Standardize": "features",
    "lcc.nn.Standardize.fit": "self, moments",
    "model.training_state": "",
    "model.load_training_state": "state",
    "handle.remove": "",
    "site.offer": "f, x, *, bound, ids=None, additive=False, others=None, limit=None",
    "site.serve": "agreement, *, key, wait=float('inf'), stay=False, ledger=None, audit=None",
    "federation.loss": "net",
    "federation.moments": "",
    "federation.sum": "name, net=None",
    "federation.evaluate": "f",
    "federation.close": "",
    # Since 0.3.0.
    "lcc.Peer": "agreement, *, key, site=None, writer=None, timeout=600, audit=None, ledger=None",
    "lcc.Peer.local": "*, workers=None, privacy=None, stragglers=0, adversaries=0, rate=1.0, "
    "dp=None, outside_budget=None, faults=None, site=None, writer=None, timeout=600, audit=None",
    "peer.all_reduce": "value",
    "peer.synchronize": "net, weight=1, *, local=(), when=None, scaler=None, bits=39, "
    "every=None, outer=None, correct_drift=False",
    "peer.loss": "net",
    "peer.moments": "",
    "peer.close": "",
    "synchronizer.no_sync": "",
    "synchronizer.state_dict": "",
    "synchronizer.load_state_dict": "state",
    "synchronizer.remove": "",
    "lcc.stats.table": "peer, frame, variables, *, by=None, dictionary=None, min_cell=None",
    "lcc.stats.glm": "peer, frame, formula, *, family='gaussian', offset=None, robust=False, "
    "dictionary=None, min_cell=None",
    "lcc.stats.cox": "peer, frame, formula, *, time, event, dictionary=None, min_cell=None",
    "lcc.stats.survival": "peer, frame, *, time, event, times, by=None, dictionary=None, "
    "min_cell=None",
    "lcc.stats.Dictionary": "source",
    "lcc.stats.Dictionary.read": "self, table",
    "lcc.stats.Dictionary.inputs": "self, table, formula",
}

PLAN = "workers degree privacy stragglers adversaries shards verify scheme threshold needed"
STEP = """used late dead liars absent failed rounds seconds latency bytes_sent bytes_received
    headroom recomputed"""
MEMBERS = {
    "cluster": "workers pids address timeout __enter__ __exit__",
    "model": "module plan last_step global_step",
    "model.plan": f"{PLAN} mode coded_layers owner_layers coded_share",
    "model.last_step": STEP,
    "batch": "inputs targets __iter__",
    "batch.inputs": "shape dtype to __len__",
    "blocks": "__len__",
    "blocks.plan": PLAN,
    "field": "primes modulus bits",
    "tensor": "shape mT residues field __add__ __sub__ __mul__ __matmul__ __neg__ __getitem__ "
    "__radd__ __rsub__ __rmul__",
    "code": "field workers shards privacy",
    "handle": "plan last_step global_step",
    "federation": "epsilon steps_left plan pids timeout global_step participation __enter__ "
    "__exit__",
    "federation.last_step": f"{STEP} sites site_latency",
    "peer": "name index sites epsilon steps_left __enter__ __exit__",
    "peer.last_step": f"{STEP} sites",
    "synchronizer": "weight",
    "moments": "count mean std __iter__",
}

COMMANDS = {
    "": "--version info keys plan party agree explain relay ping check run",
    "keys": "folder --workers --hosts",
    "plan": "--workers --degree --privacy --stragglers --adversaries --verify",
    "party": "name --folder",
    "agree": "file --address --coordinator --sites --workers --privacy --stragglers --adversaries "
    "--rate --absent --columns --epsilon --delta --clip --steps --rows --honest-sites --delay "
    "--relay --outside-budget --min-bits --plan",
    "relay": "file --key --address",
    "explain": "file",
    "ping": "file --key",
    "check": "plan FILE",
    "run": "--key --data --out --local --timeout",
}
WORKER_FLAGS = "--keys --owner --transport --wait --restarts"


@pytest.fixture(scope="module")
def find(small, tmp_path_factory):
    model = lcc.LCCDataParallel(nn.Linear(2, 1), small, criterion=nn.MSELoss())
    batches = share(model, (torch.ones(3, 2), torch.ones(3, 1)))
    model.loss(batches[0])
    field, site = lcc.Field(20), lcc.Site(data=(torch.ones(3, 2), torch.ones(3)))
    with lcc.Federation.local({"a": site, "b": site}, workers=2) as federation:
        moments = federation.moments()
    with Peers(tmp_path_factory.mktemp("peers"), 2) as study:
        peer, synchronizer = study.run(lambda peer: (peer, peer.synchronize(nn.Linear(2, 1))))[0]
    objects = {
        "peer": peer,
        "synchronizer": synchronizer,
        "lcc": lcc,
        "cluster": small,
        "model": model,
        "batches": batches,
        "batch": batches[0],
        "blocks": lcc.share([torch.ones(2)], small, degree=1),
        "field": field,
        "tensor": field.from_int(torch.ones(2, 2).long()),
        "code": lcc.LagrangeCode(field, workers=3, shards=1, privacy=1),
        "handle": lcc.offload(nn.Linear(2, 1), small),
        "site": site,
        "federation": federation,
        "moments": moments,
    }

    def lookup(path):
        root, _, rest = path.partition(".")
        return operator.attrgetter(rest)(objects[root]) if rest else objects[root]

    return lookup


def breaks(released, current):
    """The ways in which a call written for one signature could fail or change under another."""

    def positional(parameters):
        return [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    old, new = (inspect.signature(function).parameters for function in (released, current))
    found = [f"{name} is gone" for name in old.keys() - new.keys()]
    for name, p in new.items():
        variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        if name not in old and p.default is p.empty and not variadic:
            found.append(f"{name} is newly required")
        elif name in old and old[name].default not in (p.empty, p.default):
            found.append(f"{name} has another default")
    if positional(new)[: len(positional(old))] != positional(old):
        found.append("the positions differ")
    return found


def test_every_export_is_still_there():
    for path in EXPORTS.split():
        module, _, name = f"torch_lcc.{path}".rpartition(".")
        module = importlib.import_module(module)
        assert name in module.__all__
        assert name in dir(module)
        assert getattr(module, name) is not None


@pytest.mark.parametrize("path", SIGNATURES)
def test_every_call_still_binds_alike(find, path):
    assert breaks(eval(f"lambda {SIGNATURES[path]}: None"), find(path)) == []


@pytest.mark.parametrize(
    "changed", ["b=1, *, c=2", "a, b=3, *, c=2", "a, *, b=1, c=2", "a, b=1, *, c=2, d"]
)
def test_the_comparison_notices_a_break(changed):
    def released(a, b=1, *, c=2): ...

    assert breaks(released, eval(f"lambda {changed}: None"))
    assert not breaks(released, lambda a, b=1, c=2, *, d=3: None)


@pytest.mark.parametrize("path", MEMBERS)
def test_every_member_is_still_there(find, path):
    assert [name for name in MEMBERS[path].split() if not hasattr(find(path), name)] == []


def test_types_keep_their_kinds(find):
    for name in ("PlanError", "RangeError", "UnsupportedError", "DecodeError", "ClusterError"):
        assert issubclass(getattr(lcc, name), lcc.LCCError)
    assert issubclass(lcc.PrecisionWarning, UserWarning)
    assert isinstance(find("model"), nn.Module)
    assert isinstance(find("model.plan"), lcc.Plan)
    assert isinstance(find("batches"), list)
    assert dataclasses.is_dataclass(find("model.last_step"))
    assert find("model.last_step.seconds").keys() >= {"encode", "wait", "decode"}
    # A pickled model or setting names its classes by these paths.
    for module in (lcc.nn, lcc.faults):
        assert {getattr(module, name).__module__ for name in module.__all__} == {module.__name__}


def test_values_that_release_0_2_0_pickled_beside_a_checkpoint_open():
    saved = torch.load(ROOT / "tests/pickled_0.2.0.pt", weights_only=False)
    assert saved["dp"] == lcc.DifferentialPrivacy(
        epsilon=3, delta=1e-5, clip=1, steps=150, rows=900
    )
    assert [x.item() for x in saved["moments"]] == [9, 1.5, 0.5]
    assert (saved["step"].used, saved["step"].rounds) == ({1, 2}, 4)
    assert saved["call"].sites == {"a", "b"}
    assert saved["faults"] == {1: lcc.faults.Slow(0.5), 2: lcc.faults.Lie()}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        cli.main([*command.split(), "--help"])
    assert set(COMMANDS[command].split()) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


def test_the_installed_command_keeps_its_name():
    (script,) = metadata.entry_points(group="console_scripts", name="torch-lcc")
    assert script.load() is cli.main


def test_the_worker_keeps_its_flags_and_reads_its_keys_from_the_environment(
    tmp_path, monkeypatch, capsys
):
    cli.main(["keys", str(tmp_path), "--workers", "1"])
    values = [tmp_path / "host-1", "nowhere", "gloo", 0, 1]
    flags = [str(word) for pair in zip(WORKER_FLAGS.split(), values, strict=True) for word in pair]

    def complaint(*arguments):
        with pytest.raises(SystemExit) as ended:
            worker.main(arguments)
        assert ended.value.code == 1
        return capsys.readouterr().err

    assert "HOST:PORT, got 'nowhere'" in complaint(*flags, "--stay")
    assert "--agreement needs --keys" in complaint("--agreement", "study.toml")
    monkeypatch.setenv("TORCH_LCC_KEYS", flags[1])
    assert "HOST:PORT, got 'nowhere'" in complaint(*flags[2:])


@pytest.mark.parametrize(
    ("name", "words"), [("TORCH_LCC_KEYS", "holds no key"), ("TORCH_LCC_ADDRESS", "HOST:PORT")]
)
def test_the_owner_reads_its_defaults_from_the_environment(monkeypatch, name, words):
    monkeypatch.setenv(name, "nowhere")
    with pytest.raises((lcc.ClusterError, ValueError), match=words):
        lcc.Cluster(1)
