"""Feeds mutated frames, notes, descriptions and files to peers' and the relay's parsers."""

import json
import socket
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import torch

import torch_lcc as lcc
from tests.net.fuzz import ODD, damaged, feed, fuzz, mutated
from tests.peer.rogue import Frame, Rogue
from tests.peer.running import Peers, mlp
from torch_lcc.files import read_agreement
from torch_lcc.net.endpoint import Dismissed
from torch_lcc.net.gate import StudyGate
from torch_lcc.net.link import Link, Violation
from torch_lcc.peer import reasons
from torch_lcc.peer.attempt import Attempt
from torch_lcc.peer.likeness import read_model
from torch_lcc.peer.line import PeerLink
from torch_lcc.protocol import drafting, sealing
from torch_lcc.protocol.frames import Kind
from torch_lcc.protocol.history import Note
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.relayed import NOTE_BYTES, Progress
from torch_lcc.queries.comparison import difference, parse_model
from torch_lcc.relay.switchboard import Switchboard
from torch_lcc.rounds.report import FederatedReport


def corrupted(frame, rng):
    meta = mutated(frame.meta, rng) if frame.meta and rng.random() < 0.6 else frame.meta
    data = bytes(frame._replace(meta=meta).buffers()[0])
    return damaged(data, rng) if rng.random() < 0.4 else data


class Targets:
    """Its honest frames are those of a real run."""

    def __init__(self, folder):
        with Rogue() as self.real, Peers(folder, 2) as self.study:
            self.session = self.study.run(lambda peer: peer._sums.session)[0]
        self.member, self.history = self.session._member, self.session.history
        self.epoch = self.session._kept[-1].epoch
        self.gate = StudyGate(self.study.member("relay"))
        self.context, self.bell = self.gate.context(), socket.socket()
        dp = lcc.DifferentialPrivacy(epsilon=3, delta=1e-5, clip=1, steps=9, rows=9)
        self.terms = drafting.dump(
            replace(self.study.agreement, dp=dp, outside_budget=("a", "b"), min_bits=13)
        )
        self.model = {
            "settings": ["a"],
            "model": json.loads(json.dumps(Architecture.of(mlp()).json())),
        }
        self.link = PeerLink(
            socket.socket(), SimpleNamespace(member=self.member, process=b"p", dialling=self)
        )
        self.link.welcomed, self.link._nonce = True, self.epoch.nonces[0]

    def while_awake(self, reader):
        return reader

    def peer(self, rng):
        """Whatever a peer accepts from the relay, it can also put into words."""
        attempt = Attempt(self.member, self.session._kept[-1].whole.requests[0], 1, self.epoch)
        attempt._secrets = {rank: x.secret for rank, x in self.session._sharer._sealers.items()}
        status = Progress(1, (1, None), False, (None, "x\x1b", None, "y"), (4,), (1, 2))
        line = self.link._line
        vars(line).update(
            epoch=None,
            progress=None,
            notes={},
            awaited={1: (2, attempt)},
            connected=True,
            changed=SimpleNamespace(ring=bool),
        )
        self.link._serial = -1
        honest = [frame for frame in self.real.sent if frame.rank == 3 and frame.sequence != 1]
        honest = {frame.kind: frame for frame in honest}
        honest[Kind.STATUS] = Frame(
            3, Kind.STATUS, 0, json.loads(json.dumps(status._asdict())), b""
        )
        feed(self.link._read(), corrupted(honest[rng.choice(sorted(honest))], rng))
        attempt.agreed()
        reasons.account(line, attempt, FederatedReport())
        assert str(reasons.timed_out(line, attempt, 1)).isprintable()
        if line.progress:
            reasons.require_admitted(line.progress, self.member.agreement)

    def relay(self, rng):
        board, roster = Switchboard(self.study.member("relay")), self.gate.roster()
        board._epoch = self.epoch
        hub = SimpleNamespace(roster=roster, ask=lambda *_: None, finish=len)
        kind = rng.choice([Kind.SHARES, Kind.NOTE])
        data = corrupted(self.real.of_kind(kind)[-1], rng)
        for rank in (rng.choice([3] * 9 + [1]), 4):  # All sites may send the same nonsense.
            with socket.socket() as sock:
                link = Link(sock, "", self.context, None, read_post=board.read_post)
                link.rank = rank
                feed(link._read(), data)
        board.review(hub)

    def note(self, rng):
        honest = Note("differs", "all_reduce\x1b", ("a", "b"), "00")
        text = json.dumps(mutated(json.loads(json.dumps(honest._asdict())), rng)).encode()
        sealed = memoryview(bytearray(NOTE_BYTES))
        plain = damaged(text, rng).ljust(NOTE_BYTES - sealing.ENCRYPTION_BYTES)
        sealing.encrypt(self.history.key("notes"), "note", b"1", memoryview(plain), sealed)
        if (note := self.history.open(1, bytes(sealed))) is None:
            raise ValueError
        assert str(reasons.different({"a": honest, "b": note})).isprintable()

    def description(self, rng):
        text = json.dumps(mutated(self.model, rng)).encode()
        model, _ = read_model("a", damaged(text, rng) if rng.random() < 0.2 else text)
        assert str(difference(model, parse_model(self.model["model"]))).isprintable()

    def agreement(self, rng):
        lines = self.terms.splitlines()
        index = rng.randrange(len(lines))
        key = lines[index].partition("=")[0]
        lines[index] = rng.choice([f"{key}= {json.dumps(rng.choice(ODD))}", "", lines[index] * 2])
        path = self.study.folder / "mutated"
        path.write_bytes(damaged("\n".join(lines).encode(), rng))
        read_agreement(path)


def main(cases):
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        targets = Targets(Path(folder))
        refusals = {
            "peer": (ValueError, Dismissed),
            "relay": (ValueError, Violation, ConnectionError),
            "note": ValueError,
            "description": ValueError,
            "agreement": (ValueError, lcc.PlanError),
        }
        fuzz({name: (getattr(targets, name), errors) for name, errors in refusals.items()}, cases)


if __name__ == "__main__":
    main(int(sys.argv[1]))
