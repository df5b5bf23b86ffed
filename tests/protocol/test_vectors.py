"""docs/protocol.md is right: the library and a worker made from that page agree on its vectors.

The keys in vectors.json are for these tests alone and guard nothing.
"""

import hashlib
import json
import math
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import galois
import pytest
import torch
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from torch import nn

import torch_lcc as lcc
from tests.helpers import end
from tests.protocol import foreign_worker as foreign
from tests.studies.running import Files, rows, sites_for, worst_error
from torch_lcc.field import masks
from torch_lcc.field.packed import words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import adding, document, frames, layout, parties
from torch_lcc.protocol.adding import LinkKey, parse_request
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import SiteRequest

# Terms that this agreement does not have.
LATER = ("dp", "relay", "outside_budget", "min_bits", "analyses")
VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
SUM, WORKERS = VECTORS["sum"], VECTORS["sum"]["workers"]
META, PRIMES = SUM["request"].encode(), json.loads(SUM["request"])["primes"]


def keys_of(case):
    return (
        Ed25519PrivateKey.from_private_bytes(bytes.fromhex(case["private_key"])),
        X25519PrivateKey.from_private_bytes(bytes.fromhex(case["private_link_key"])),
    )


def theirs(case):
    worker = foreign.Worker(VECTORS["terms"], *keys_of(case))
    return worker.notice, worker.add


def ours(case):
    key, link = keys_of(case)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adding, "X25519PrivateKey", SimpleNamespace(generate=lambda: link))
        link_key = LinkKey(Membership(VECTORS["agreement"], parties.to_pem(key)))

    def add(meta, payload):
        words = torch.frombuffer(bytearray(payload), dtype=torch.int16)
        total = adding.aggregate(link_key, parse_request(json.loads(meta)), words)
        return total.residues.numpy().tobytes()

    return link_key.notice, add


both = pytest.mark.parametrize("implementation", [ours, theirs])
each_worker = pytest.mark.parametrize("case", WORKERS, ids=lambda case: str(case["rank"]))


def test_the_fingerprint():
    assert document.parse(VECTORS["agreement"]).fingerprint == VECTORS["fingerprint"]
    assert foreign.fingerprint(VECTORS["terms"]) == VECTORS["fingerprint"]


@pytest.mark.parametrize("case", VECTORS["seeds"], ids=lambda case: str(case["length"]))
def test_the_expansion_of_a_seed(case):
    seed, primes, length = bytes.fromhex(case["seed"]), case["primes"], case["length"]
    vector = foreign.expand(seed, primes, length)
    assert masks.uniform(lcc.Field(primes=primes), (length,), seed).residues.tolist() == vector
    assert [row[:4] for row in vector] == case["first_residues"]
    packed = words_of(masks.uniform(lcc.Field(primes=primes), (length,), seed)).numpy().tobytes()
    assert packed == foreign.to_bytes(vector)
    assert hashlib.sha256(packed).hexdigest() == case["sha256"]


def test_a_site_derives_the_request_that_the_workers_get():
    ask, request = SUM["ask"], json.loads(META)
    piece = SimpleNamespace(field=lcc.Field(primes=PRIMES), length=request["length"])
    encoding = SimpleNamespace(pieces=[piece] * 2, shards=2, formula=None)
    agreement, weights = document.parse(VECTORS["agreement"]), SUM["weights"]
    derived = SiteRequest.parse(ask).for_workers(agreement, encoding, weights)[1]
    assert (derived.meta, derived.digest.hex()) == (META, SUM["digest"])

    def hashed(*items):
        return hashlib.sha256(json.dumps(items).encode()).hexdigest()

    content = hashed(ask["call"], ask["sites"], weights)
    assert hashed(ask["salt"], content, ask["exponents"], ask["repeats"]) == request["commitment"]


@both
@each_worker
def test_a_workers_key_and_reply(implementation, case):
    notice, add = implementation(case)
    assert notice == json.loads(META)["keys"][case["rank"] - 1]
    assert add(META, bytes.fromhex(case["payload"])).hex() == case["reply"]


@both
@each_worker
def test_a_changed_request_or_share_gets_no_reply(implementation, case):
    payload, (_, add) = bytes.fromhex(case["payload"]), implementation(case)
    changed = [(META.replace(b'"step":7', b'"step":9'), payload)]
    changed.append((META.replace(b'"piece":1', b'"piece":3'), payload))
    for place in (0, 40, 150, 165, len(payload) - 1):
        changed.append((META, payload[:place] + bytes([payload[place] ^ 1]) + payload[place + 1 :]))
    for meta, shares in changed:
        with pytest.raises(ValueError, match="not for this request"):
            add(meta, shares)
    with pytest.raises(ValueError, match="lists"):
        add(META.replace(b'"sites":[0,2]', b'"sites":[0]'), payload[: len(payload) // 2])


def test_the_header_of_a_frame():
    case, residues = WORKERS[0], bytearray.fromhex(WORKERS[0]["reply"])
    buffers = frames.frame(7, b"", [torch.frombuffer(residues, dtype=torch.int16)], 3)
    assert b"".join(buffers) == foreign.frame(7, 3, b"", residues)
    assert bytes(buffers[0]).hex() == case["header_of_reply_to_sequence_3"]


def test_the_replies_decode_to_the_sum_of_the_sites_vectors():
    total = [sum(terms) for terms in zip(*SUM["site_vectors"], strict=True)]
    replies = {
        w["rank"]: foreign.from_bytes(bytes.fromhex(w["reply"]), PRIMES, json.loads(META)["length"])
        for w in WORKERS
    }
    by_prime = []
    for index, p in enumerate(PRIMES):
        gf = galois.GF(p, compile="python-calculate")
        columns = zip(*(reply[index] for reply in replies.values()), strict=True)
        values = [[r % p for r in column] for column in columns]
        shards = [[interpolate(gf, list(replies), y, -k % p) for y in values] for k in (0, 1)]
        by_prime.append(shards[0] + shards[1])
    half = math.prod(PRIMES) // 2
    lifted = [galois.crt(residues, PRIMES) for residues in zip(*by_prime, strict=True)]
    assert [(x + half) % math.prod(PRIMES) - half for x in lifted] == total
    field = lcc.Field(primes=PRIMES)
    tensors = {rank: FieldTensor(field, torch.tensor(x).short()) for rank, x in replies.items()}
    blocks, _ = lcc.LagrangeCode(field, workers=5, shards=2, privacy=2).decode(tensors, degree=1)
    assert torch.cat([block.to_int() for block in blocks]).tolist() == total


def interpolate(gf, points, values, at):
    return int(galois.lagrange_poly(gf(points), gf(values))(at))


def test_such_workers_serve_a_real_study_beside_ours(tmp_path, request, monkeypatch):
    """No worker is spare. They take turns at seeds and whole shares."""
    net, data = nn.Sequential(nn.Linear(4, 200), nn.Linear(200, 3)), rows([30, 20, 10])
    sites = sites_for(net, data)
    monkeypatch.setattr(layout, "PIECE_RESIDUES", 1)
    with Files(tmp_path, sites, workers=3) as files:
        terms = {key: value for key, value in asdict(files.agreement).items() if key not in LATER}
        (tmp_path / "terms.json").write_text(json.dumps(terms))
        processes = []
        for name in ("w1", "w3"):
            arguments = [
                foreign.__file__,
                tmp_path / "terms.json",
                files.key(name),
                lcc.__version__,
            ]
            processes.append(subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE))
            request.addfinalizer(lambda process=processes[-1]: end(process))
        files.start_worker("w2")
        for name, site in sites.items():
            files.start_site(name, site)
        with files.federation() as federation:
            assert worst_error(federation, net, data) < 1e-5
            assert federation.last_step.used == {1, 2, 3}
    for process in processes:
        loaded = process.communicate()[0].split()
        assert (process.returncode, b"ssl" in loaded) == (0, True)
        assert [name for name in loaded if name.startswith(b"torch")] == []
