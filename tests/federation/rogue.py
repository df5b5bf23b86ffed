"""A coordinator that deviates, against real sites and workers."""

import contextlib
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torch_lcc as lcc
from tests.federation.studies import Files
from torch_lcc.federation.architecture import joint_digest
from torch_lcc.federation.asks import Ask, Subject, contribution_bytes
from torch_lcc.federation.coordinator import adding
from torch_lcc.federation.coordinator.attendance import Deadline
from torch_lcc.federation.coordinator.snapshot import Snapshot
from torch_lcc.federation.joint import Joint
from torch_lcc.federation.layout import Layout
from torch_lcc.federation.profile import loss_segments, private_segments, sum_segments
from torch_lcc.protocol import frames, sealing
from torch_lcc.rounds.report import StepReport
from torch_lcc.study.kinds import EVALUATE, SUM
from torch_lcc.worker.adder import Adder


class Rogue:
    def __init__(self, files, federation, net):
        self.files, self.federation, self.net = files, federation, net
        self.agreement, self.hub = files.agreement, federation._study.hub
        self.attendance = federation._study._attendance
        self.seats, self.joints = self.attendance.seats, {}

    def honest(self, sites=None, name=None, top=8):
        """The ask that an honest coordinator would make now, of a loss or of a named sum."""
        subject = Subject(
            purpose=SUM if name else "loss",
            name=name or "",
            modes="1" * len(list(self.net.modules())),
            trainable=tuple(range(len(list(self.net.parameters())))),
        )
        ask = self._ask(subject, sites)
        return replace(ask, tops=(top,) * len(self._segments(subject)))

    def joint(self, f, offers=None):
        """The ask for a joint polynomial, by default on each site's first offer."""
        ask = self._ask(None, None)
        offers = offers or [seat.profile.offers[0] for seat in self.seats]
        joint = Joint(f, offers, self.agreement)
        self.joints[joint.digest] = joint
        return replace(
            ask, subject=Subject(purpose=EVALUATE, name=joint.digest, offers=joint.offers)
        )

    def layout(self, ask):
        if ask.subject.purpose == EVALUATE:
            return self.joints[ask.subject.name]
        return Layout(
            self._segments(ask.subject), ask.tops, len(self.seats), self.agreement.plan.shards
        )

    def request(self, ask, net=None):
        digests = Snapshot.of(net or self.net, None).digests
        return ask.request(self.agreement, self.layout(ask), joint_digest(digests))

    def ask(self, index, ask, net=None, cached=False, sized=True):
        """One site's sealed shares, or the text of its refusal."""
        seat, snapshot = self.seats[index], Snapshot.of(net or self.net, None)
        sent = [] if cached else list(range(len(snapshot.raw)))
        size = contribution_bytes(self.request(ask, net), index) if sized else 2
        seat.ask({**ask.json(), "sent": sent}, [snapshot.raw[i] for i in sent], size, None)
        assert self.attendance.wait(lambda: not seat.busy, Deadline.after(30))
        return seat.refusal if seat.shares is None else seat.shares

    def relay(self, request, contributions):
        assert all(isinstance(shares, torch.Tensor) for shares in contributions), contributions
        joints = (x for x in self.joints.values() if request.formula and x.shards == request.shards)
        plan = next(joints, self.agreement).plan
        return adding.add(self.hub, plan, request, contributions, Deadline.after(30), StepReport())

    def total(self, ask):
        """The decoded vector, with every step taken honestly."""
        return self.relay(self.request(ask), [self.ask(index, ask) for index in ask.sites])

    def _ask(self, subject, sites):
        assert self.attendance.wait(lambda: all(s.ready for s in self.seats), Deadline.after(30))
        sites = tuple(range(len(self.seats)) if sites is None else sites)
        return Ask(
            subject=subject,
            sites=sites,
            nonces=tuple(self.seats[index].nonce for index in sites),
            keys=adding.link_keys(self.hub),
            tops=(),
            again=None,
            salt="",
            step=1,
        )

    def _segments(self, subject):
        profile = self.seats[0].profile
        if subject.purpose == SUM:
            return sum_segments(profile.sums[subject.name])
        if self.agreement.dp:
            return private_segments(profile.model, subject.trainable, self.agreement.dp)
        return loss_segments(profile.model, subject.trainable)


def about(ask, **changes):
    return replace(ask, subject=replace(ask.subject, **changes))


@contextlib.contextmanager
def rogue(folder, net, sites, workers=2, **terms):
    files = Files(folder, sites, workers, **terms)
    with files.running(sites) as federation:
        yield Rogue(files, federation, net)


def no_reply(words="is not for this request"):
    return pytest.raises(lcc.ClusterError, match=f"^(?!.*replied).*failed.*{words}")


def link_keys(monkeypatch):
    """Collects workers' keys by rank, as those who collude with them would have them."""
    found, make = {}, sealing.LinkKey.__init__

    def keep(key, worker):
        make(key, worker)
        found[worker.rank] = key

    monkeypatch.setattr(sealing.LinkKey, "__init__", keep)
    return found


def pieces(request, shares, site=0):
    return [shares[place.start // 2 : place.stop // 2] for place in request.places(site).values()]


def opened(key, site, request, sealed):
    worker = SimpleNamespace(_key=key, _member=key._worker)
    return Adder._open(worker, request, site, frames.view_of(sealed))
