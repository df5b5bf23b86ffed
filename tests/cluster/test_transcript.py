"""Everything that a worker receives, recorded where it enters the TLS stream."""

import itertools
import json
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_lcc as lcc
from tests.helpers import share
from torch_lcc.cluster import uploads
from torch_lcc.cluster.api import pool_of
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.field import masks, quantize, seeds
from torch_lcc.field.primes import packed_bytes
from torch_lcc.net import hub
from torch_lcc.net.stream import Stream
from torch_lcc.program import value
from torch_lcc.protocol.frames import HEADER_BYTES, Header, Kind
from torch_lcc.protocol.programs import Request

pytestmark = pytest.mark.filterwarnings("ignore::torch_lcc.PrecisionWarning")


def scaled(net, scale):
    with torch.no_grad():
        for i, p in enumerate(net.parameters()):
            p *= scale if i % 3 else scale**2
    return net


def one_round(make, criterion, **options):
    def run(cluster, data, weights):
        x = torch.randn(7, 4) * torch.tensor([data, 1, data**2, data])
        regression = isinstance(criterion, nn.MSELoss)
        y = torch.randn(7, 3) * data if regression else torch.randint(3, (7,))
        if data > 1:  # Outliers stay with the owner, and an offset is taken off.
            x[5, 1], x[:, 3] = 1e9, x[:, 3] + 1e7
        if not regression and data > 1:
            y[:3] = -100
        model = lcc.LCCDataParallel(
            scaled(make(), weights), cluster, criterion=criterion, **options
        )
        batches = share(model, (x, y))
        for _ in range(2):
            model.loss(batches[0]).backward()
            model.recenter(batches)
        model.loss((x, y)).backward()

    return run


def layered(**options):
    def run(cluster, data, weights):
        net = nn.Sequential(nn.Conv1d(2, 2, 2), nn.ReLU(), nn.Flatten(), nn.Linear(6, 3))
        model = lcc.LCCDataParallel(scaled(net, weights), cluster, **options)
        x, y = torch.randn(5, 2, 4) * data, torch.randint(3, (5,))
        if data > 1:  # The owner computes some rows and columns itself.
            x[1, 0, 2], x[3], x[:, 1] = 1e15, -1e9, x[:, 1] * 1e-9
        if weights > 1:
            net[3].weight.data[0, 0] = 1e15
        for inputs in (x, share(model, (x, y))[0].inputs):
            F.cross_entropy(model(inputs), y).backward()
        net.requires_grad_(False)
        F.cross_entropy(model(x.requires_grad_()), y).backward()

    return run


def evaluation(cluster, data, weights):
    blocks = [(torch.randn(3, 3) * data, (torch.randn(3) * data).long()) for _ in range(2)]
    for given in (blocks, lcc.share(blocks, cluster, degree=3)):
        lcc.evaluate(
            lambda x, n, w: x @ x @ w + 0.5 * n + 2,
            given,
            cluster,
            private=[torch.randn(3) * weights],
        )


def linear():
    return nn.Linear(4, 3)


def network():
    return nn.Sequential(nn.Linear(4, 4), lcc.nn.Polynomial([0.1, 0.5, 0.25]), nn.Linear(4, 3))


USES = {
    "regression": one_round(linear, nn.MSELoss()),
    "cubic": one_round(linear, nn.CrossEntropyLoss(), degree=3),
    "verified": one_round(linear, nn.CrossEntropyLoss(), verify=True),
    "network": one_round(network, nn.CrossEntropyLoss()),
    "weighted": one_round(linear, nn.CrossEntropyLoss(torch.tensor([1e5, 1, 0]))),
    "weighted_network": one_round(network, nn.CrossEntropyLoss(torch.tensor([9.0, 1, 0]))),
    "layered": layered(),
    "layered_verified": layered(verify=True),
    "evaluate": evaluation,
}


def received(cluster, use, data, weights, seed=0, rank=1):
    """A worker's frames: (what is public, the runs of residues that claim to be secret)."""
    written, write = [], Stream.write
    stream = pool_of(cluster).hub.roster.members[rank].link.stream

    def recording(self, buffers):
        if self is stream:
            written.append(b"".join(buffers))
        write(self, buffers)

    names, step = next(pool_of(cluster).storage._names), pool_of(cluster).step
    serial = next(pool_of(cluster).serials)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stream, "write", recording)
        patch.setattr(hub, "_BURSTS_PER_TURN", 1000)  # No request is dropped before it is sent.
        torch.manual_seed(seed)
        use(cluster, data, weights)
    public, payloads = [], []
    for frame in written:
        header = Header.unpack(frame[:HEADER_BYTES])
        meta = json.loads(frame[HEADER_BYTES:][: header.meta_bytes])
        residues = torch.tensor(memoryview(frame[HEADER_BYTES + header.meta_bytes :]).cast("h"))
        # Names, steps and serials are counters that the cluster's other users have advanced.
        if header.kind == Kind.RUN:
            request = Request.parse(meta)
            sizes = [sum(math.prod(request.program.inputs[i]) for i in b) for b in request.bundles]
            sizes = [
                seeds.SEED_WORDS if rank in seeded else packed_bytes(request.field, size) // 2
                for size, seeded in zip(sizes, request.seeded, strict=True)
            ]
            payloads += residues.split(sizes) if sizes else []
            meta["stored"] = [(index, name - names) for index, name in meta["stored"]]
            meta["step"] = max(0, meta["step"] - step)
            meta["serial"] = meta["serial"] and meta["serial"] - serial
        elif header.kind == Kind.STORE:
            meta["name"] -= names
            if "within" in meta:
                meta["within"]["whole"] -= names
            payloads.append(residues)
        else:
            continue  # When a share is freed depends on Python's collector, not on values.
        public.append((header.kind, meta, header.payload_bytes))
    return public, payloads


def leaks(cluster, use):
    """A payload that repeats under the same data and seed is public, so it must match as well."""
    views = []
    for data, weights in [(1e-3, 1e3), (1e4, 1e-4), (0, 0)]:
        (public, first), (_, second) = (received(cluster, use, data, weights) for _ in range(2))
        repeated = [
            a.tolist() for a, b in zip(first, second, strict=True) if (a == b).float().mean() > 0.4
        ]
        views.append((public, repeated))
    assert views[0][0]
    return any(a != b for a, b in itertools.pairwise(views))


@pytest.mark.parametrize("name", USES)
def test_data_and_weights_of_any_scale_give_the_same_public_transcript(cluster, name):
    assert not leaks(cluster, USES[name])


@pytest.mark.parametrize("name", ["verified", "layered", "evaluate"])
def test_so_do_tensors_that_travel_in_pieces(small, monkeypatch, name):
    monkeypatch.setattr(uploads, "PIECE_BYTES", 600)
    assert not leaks(small, USES[name])
    assert any("within" in meta for _, meta, _ in received(small, USES[name], 1, 1)[0])


@pytest.mark.parametrize("name", ["regression", "layered", "evaluate"])
def test_the_comparison_notices_zeroed_masks(cluster, monkeypatch, name):
    monkeypatch.setattr(
        masks, "uniform", lambda field, shape, key: field.from_int(torch.zeros(shape).long())
    )
    assert leaks(cluster, USES[name])


def test_the_comparison_notices_a_scale_in_the_program(cluster, monkeypatch):
    def leaking(cluster, data, weights):
        x = torch.randn(3) * data
        scale = quantize.exponent(x, "x", 8)
        lcc.evaluate(lambda v: v * v + scale * v * v, [x], cluster)

    assert leaks(cluster, leaking)


def test_the_comparison_notices_a_public_multiplier(cluster, monkeypatch):
    fold = value.Scope._fold
    monkeypatch.setattr(value.Scope, "_fold", lambda *args: fold(*args[:-1], 0))
    assert leaks(cluster, USES["cubic"])


@pytest.mark.parametrize(
    "use",
    [one_round(linear, nn.MSELoss(), private_weights=False), layered(private_weights=False)],
    ids=["one_round", "layered"],
)
def test_public_weights_reveal_nothing_of_the_datas_scale(cluster, use):
    def with_fixed_weights(cluster, data, weights):
        use(cluster, data, 1)

    assert not leaks(cluster, with_fixed_weights)


def test_data_in_a_weights_place_stays_secret_with_public_weights(cluster):
    class Similarity(nn.Linear):
        def forward(self, x):
            return F.linear(super().forward(x), x) @ self.weight.new_zeros(4, 9).add_(x)

    def use(cluster, data, weights):
        model = lcc.LCCDataParallel(Similarity(9, 9), cluster, private_weights=False)
        loss = model(torch.randn(4, 9) * data).sum()
        # A second derivative puts a gradient in a weight's place.
        torch.autograd.grad(loss, model.weight, create_graph=True)[0].square().sum().backward()

    assert not leaks(cluster, use)


@pytest.mark.parametrize("trained", [True, False])
def test_a_slice_that_the_data_chooses_stays_secret(cluster, trained):
    class Chooser(nn.Linear):
        def forward(self, x):
            return x @ self.weight[(x.abs().max() > 1).long()]

    def use(cluster, data, weights):
        model = lcc.LCCDataParallel(Chooser(9, 2), cluster, private_weights=False)
        for scale in (data, 1e4):
            model.requires_grad_(trained)(torch.randn(4, 9) * scale)

    assert not leaks(cluster, use)


@pytest.mark.parametrize("name", USES)
def test_no_mask_is_used_twice(cluster, name):
    """With data and weights of zero, most shares are a multiple of their mask alone."""
    _, payloads = received(cluster, USES[name], 0, 0)
    starts = [tuple(p[:6].tolist()) for p in payloads if p.abs().max() > 1 and len(p.unique()) > 5]
    assert len(set(starts)) == len(starts) > 3


@pytest.mark.parametrize("stored", [False, True], ids=["sent", "stored"])
@pytest.mark.parametrize(
    ("dtype", "large"), [(torch.int8, 100), (torch.int64, 2**40), (torch.float16, 999)], ids=str
)
def test_a_result_that_does_not_fit_changes_no_request(small, dtype, large, stored):
    """A liar can push a result out of range, and must not see whether it succeeded."""
    refused = []

    def use(cluster, first, _):
        blocks = [torch.tensor([value], dtype=dtype) for value in (first, 1, 1, 1, 1)]
        blocks.append(torch.ones(2, dtype=dtype))
        try:
            lcc.evaluate(
                torch.square, lcc.share(blocks, cluster, degree=2) if stored else blocks, cluster
            )
        except lcc.RangeError:
            refused.append(first)

    assert received(small, use, large, None)[0] == received(small, use, 1, None)[0]
    assert refused == [large]


@pytest.mark.parametrize("name", ["layered", "regression"])
def test_the_last_workers_get_nothing_but_new_seeds(name):
    def use(cluster, data, weights):
        makers = {"layered": layered, "regression": partial(one_round, linear, nn.MSELoss())}
        makers[name](privacy=2)(cluster, data, weights)

    with lcc.Cluster(5 if name == "layered" else 7) as cluster:
        views = [
            received(cluster, use, scale, scale, rank=cluster.workers - back)
            for scale, back in ((1e-3, 0), (1e4, 0), (1e4, 1))
        ]
    assert views[0][0] == views[1][0] == views[2][0]
    payloads = [tuple(payload.tolist()) for _, own in views for payload in own]
    assert {len(payload) for payload in payloads} == {seeds.SEED_WORDS}
    assert len(set(payloads)) == len(payloads)


def test_two_seeded_workers_get_different_seeds():
    field = lcc.Field(20)
    code, block = Lagrange(field, 7, 2, 2), field.from_int(torch.arange(50))
    shares = code.encode_seeded([block])
    assert [isinstance(share, seeds.Seeded) for share in shares] == [False] * 5 + [True] * 2
    assert not shares[-1].seed.equal(shares[-2].seed)
    replies = dict(enumerate(shares, 1)) | {7: seeds.expand(shares[-1].seed, field, (50,))}
    public = lcc.LagrangeCode(field, workers=7, shards=2, privacy=2)
    results, liars = public.decode(replies, degree=1, adversaries=1)
    assert ([x.to_int().tolist() for x in results], liars) == ([list(range(50))] * 2, set())
