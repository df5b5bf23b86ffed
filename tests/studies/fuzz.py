"""Feeds mutated agreements, profiles, asks and requests to their parsers, under a memory cap."""

import json
import socket
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import torch
from torch import nn

import torch_lcc as lcc
from tests.net.fuzz import ODD, damaged, feed, fuzz, mutated
from tests.studies.running import Files, rows, sites_for
from torch_lcc import queries
from torch_lcc.cli.study import read_public
from torch_lcc.coordinator.admission import CoordinatorGate
from torch_lcc.files import read_agreement, read_key
from torch_lcc.joint.compiled import Joint
from torch_lcc.net.endpoint import Dismissed
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.privacy.ledger_file import FileLedger
from torch_lcc.protocol import drafting, frames, sealing
from torch_lcc.protocol.adding import LinkKey
from torch_lcc.protocol.equality import SETTINGS, Chain
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.layout import Layout
from torch_lcc.protocol.profile import bytes_of, digest_of, joint_digest, tensors_of
from torch_lcc.protocol.request import QueryCall, SiteRequest, contribution_bytes
from torch_lcc.queries.comparison import difference, read_profile
from torch_lcc.queries.gradient import Gradient
from torch_lcc.site.link import SiteLink
from torch_lcc.site.session import SiteSession
from torch_lcc.worker.aggregator import Aggregator


class Refused(Exception):
    """The party answered, with a refusal."""


class Targets:
    def __init__(self, folder):
        self.net, data = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3)), rows([5, 5])
        self.files = Files(folder, data, 3, columns=tuple("abcd"))
        criterion = nn.CrossEntropyLoss(torch.ones(3))
        site = sites_for(self.net, data, criterion, sums={"n": lambda _: {"a": 1}})["zürich"]
        site.offer(torch.mul, torch.ones(3), bound=1, ids=["a", "b", "c"], additive=True)
        member = self.files.member("zürich")
        self.session = SiteSession(self.files.local("zürich", site, lambda *_: None), Ledger())
        self.site = SiteLink(socket.socket(), member, self.session, len)
        self.worker = Aggregator(socket.socket(), self.files.member("w2"))
        self.gate = CoordinatorGate(self.files.member("hq"))
        self.site.welcomed = self.worker.welcomed = True
        (own,) = self.session.profile.queries["evaluate"]
        offers = (own, own.signed(self.files.member("basel")))
        self.joint = Joint(torch.mul, offers, member.agreement)
        self.call = QueryCall(kind="evaluate", name=self.joint.digest, details=offers)
        dp = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=9, rows=9, delay=1)
        self.terms = drafting.dump(replace(member.agreement, dp=dp))
        self.raw = [bytes_of(x) for x in tensors_of(self.net)]

    def honest(self, rng):
        call = QueryCall(kind="loss", modes="111", trainable=(0, 1))
        segments = Gradient.segments_of(self.session.profile.model, call, self.files.agreement)
        ask = SiteRequest(
            call=call,
            sites=(0, 1),
            nonces=(self.session.nonce.hex(), "00"),
            keys=(LinkKey(self.files.member("w1")).notice, self.worker._key.notice, None),
            exponents=(8,) * len(segments),
            repeats=None,
            salt="",
            step=1,
        )
        if rng.random() < 0.3:
            ask = replace(ask, call=self.call, exponents=())
            return ask, ask.for_workers(self.files.agreement, self.joint, joint_digest(()))[0]
        if rng.random() < 0.3:
            ((name, point),) = self.session.profile.queries["loss"].masked.items()
            chain = Chain([name], {"zürich": [point], "basel": [point]}, [point])
            call = rng.choice(
                [
                    QueryCall(kind="loss", name=SETTINGS, details=tuple(chain)),
                    QueryCall(kind="sum", name="n", details=(["a", "torch.float32", []],)),
                ]
            )
            ask = replace(ask, call=call, exponents=(0,))
            layout = self.session.queries[call.kind].encoding(ask)
            return ask, ask.for_workers(self.files.agreement, layout, joint_digest(()))[0]
        weights = joint_digest(map(digest_of, self.raw))
        return ask, ask.for_workers(
            self.files.agreement, Layout(segments, ask.exponents, 2, 2), weights
        )[0]

    def agreement(self, rng):
        lines = self.terms.splitlines()
        index = rng.randrange(len(lines))
        key = lines[index].partition("=")[0]
        lines[index] = rng.choice(
            [f"{key}= {json.dumps(rng.choice(ODD))}", "", "x = " + "[" * 2000, lines[index] * 2]
        )
        path = self.files.folder / "mutated"
        path.write_bytes(damaged("\n".join(lines).encode(rng.choice(["utf-8", "utf-16"])), rng))
        read_agreement(path)

    def party_files(self, rng):
        ending, read = rng.choice([("key", read_key), ("pub", read_public)])
        path = self.files.folder / "mutated"
        path.write_bytes(damaged((self.files.folder / f"hq.{ending}").read_bytes(), rng))
        path.chmod(0o600)
        read(path)

    def ledger(self, rng):
        content = {"format": "torch_lcc privacy ledger", "version": 1, "answered": {"a": 1, "b": 2}}
        text = json.dumps(mutated(content, rng)).encode()
        path = self.files.folder / "mutated"
        path.write_bytes(damaged(text, rng) if rng.random() < 0.3 else text)
        FileLedger._read(SimpleNamespace(path=path))

    def profile(self, rng):
        fields = mutated(json.loads(self.session.profile.encode()), rng)
        data, rows = json.dumps(fields).encode(), queries.rows_for(self.files.agreement)
        profile = read_profile(damaged(data, rng) if rng.random() < 0.2 else data, rows)
        assert str(
            profile.model and difference(profile.model, self.session.profile.model)
        ).isprintable()

    def greeting(self, rng):
        rank, hello = rng.choice([(2, self.worker._hello()), (3, self.site._hello())])
        hello = mutated({**hello, "spare": 0}, rng) | rng.choice([{}, {}, {"problem": "\x1b[2J"}])
        if refusal := self.gate.refusal(rank, hello):
            assert refusal.isprintable()
            raise Refused

    def ask(self, rng):
        ask, request = self.honest(rng)
        meta = {
            **ask.json(),
            "sent": list(range(len(self.raw))),
            "reply_bytes": contribution_bytes(request, 0),
        }
        self._deliver(self.site, Kind.ASK, meta, b"".join(map(frames.view_of, self.raw)), rng)

    def piece(self, rng):
        ask, request = self.honest(rng)
        if request.formula:
            raise Refused
        raw, size = torch.cat(self.raw), contribution_bytes(request, 0)
        self.session.answer(self.session.accept(ask, range(len(self.raw)), raw, size))
        self.session._unsent.append(request)
        meta = {"request": request.digest.hex(), "reply_bytes": size}
        self._deliver(self.site, Kind.PIECE, meta, b"", rng)

    def sum(self, rng):
        _, request = self.honest(rng)
        key = sealing.link_key(self.files.agreement.workers[1], request.agreement, request.keys[1])
        sealed = [memoryview(bytearray(request.sealed_bytes(site, 2))) for site in range(2)]
        for name, room in zip(("zürich", "basel"), sealed, strict=True):
            sealer = sealing.Sealer(self.files.member(name), 2, key)
            sealer.seal(request.digest, memoryview(bytes(len(room) - sealing.OVERHEAD_BYTES)), room)
        self._deliver(self.worker, Kind.SUM, json.loads(request.meta), b"".join(sealed), rng)

    def _deliver(self, party, kind, meta, payload, rng):
        meta = json.loads(json.dumps(meta))
        body = json.dumps(mutated(meta, rng) if rng.random() < 0.7 else meta).encode()
        data = Header(kind, 1, len(body), len(payload)).pack() + body + payload
        party._stream._plain.clear()
        feed(party._read(), damaged(data, rng) if rng.random() < 0.3 else data)
        if not party._has_work:
            raise Refused
        party._answer_pending()
        if party._stream._plain[0][0] != Kind.RESULT:
            raise Refused


def main(cases):
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        targets = Targets(Path(folder))
        refusals = {
            "agreement": (ValueError, lcc.PlanError),
            "party_files": (ValueError, lcc.ClusterError),
            "ledger": ValueError,
            "profile": ValueError,
            "greeting": Refused,
            "ask": (ValueError, Refused, Dismissed),
            "piece": (ValueError, Refused, Dismissed),
            "sum": (ValueError, Refused, Dismissed),
        }
        fuzz({name: (getattr(targets, name), errors) for name, errors in refusals.items()}, cases)


if __name__ == "__main__":
    main(int(sys.argv[1]))
