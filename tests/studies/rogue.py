"""A coordinator that deviates, against real sites and workers."""

import contextlib
from dataclasses import replace

import pytest
import torch

import torch_lcc as lcc
from tests.protocol.plain import place
from tests.studies.running import Files
from torch_lcc import queries
from torch_lcc.coding.lagrange import code_for
from torch_lcc.coordinator import aggregation
from torch_lcc.coordinator.aggregation import Snapshot, add_on_workers
from torch_lcc.coordinator.dropouts import Deadline
from torch_lcc.field.tensor import concatenate
from torch_lcc.joint.compiled import Joint
from torch_lcc.protocol import frames
from torch_lcc.protocol.adding import LinkKey, open_share
from torch_lcc.protocol.layout import Layout
from torch_lcc.protocol.profile import joint_digest
from torch_lcc.protocol.request import QueryCall, SiteRequest, contribution_bytes
from torch_lcc.queries import named_sum
from torch_lcc.rounds.report import StepReport


class Rogue:
    def __init__(self, files, federation, net):
        self.files, self.federation, self.net = files, federation, net
        self.agreement, self.hub = files.agreement, federation._study.hub
        self.dropouts = federation._study.dropouts
        self.sites, self.joints = self.dropouts.sites, {}

    def honest(self, sites=None, name=None, exponent=8):
        """The ask that an honest coordinator would make now, of a loss or of a named sum."""
        call = QueryCall(
            kind="sum" if name else "loss",
            name=name or "",
            modes="1" * len(list(self.net.modules())),
            trainable=tuple(range(len(list(self.net.parameters())))),
        )
        ask = self._ask(call, sites)
        return replace(ask, exponents=(exponent,) * len(self._segments(call)))

    def joint(self, f, offers=None):
        """The ask for a joint polynomial, by default on each site's first offer."""
        ask = self._ask(None, None)
        offers = offers or [site.profile.queries["evaluate"][0] for site in self.sites]
        joint = Joint(f, offers, self.agreement)
        self.joints[joint.digest] = joint
        return replace(
            ask, call=QueryCall(kind="evaluate", name=joint.digest, details=joint.offers)
        )

    def layout(self, ask):
        if ask.call.kind == "evaluate":
            return self.joints[ask.call.name]
        return Layout(
            self._segments(ask.call), ask.exponents, len(self.sites), self.agreement.plan.shards
        )

    def request(self, ask, net=None):
        (request,) = self.requests(ask, net)
        return request

    def requests(self, ask, net=None):
        digests = Snapshot.of(net or self.net, None).digests
        return ask.for_workers(self.agreement, self.layout(ask), joint_digest(digests))

    def ask(self, index, ask, net=None, cached=False, sized=True):
        """One site's sealed shares, or the text of its refusal."""
        site, snapshot = self.sites[index], Snapshot.of(net or self.net, None)
        sent = [] if cached else list(range(len(snapshot.raw)))
        size = contribution_bytes(self.requests(ask, net)[0], index) if sized else 2
        site.ask({**ask.json(), "sent": sent}, [snapshot.raw[i] for i in sent], size, None)
        assert self.dropouts.wait(lambda: not site.busy, Deadline.after(30))
        return site.refusal if site.shares is None else site.shares

    def relay(self, request, contributions):
        assert all(isinstance(shares, torch.Tensor) for shares in contributions), contributions
        joints = (x for x in self.joints.values() if request.formula and x.shards == request.shards)
        plan = next(joints, self.agreement).plan
        deadline, summed = Deadline.after(30), request.formula is not None
        agreed = add_on_workers(self.hub, plan, request, contributions, deadline, StepReport())
        return concatenate(code_for(plan, request.field).results(agreed, plan.degree, summed))

    def values(self, ask, index=0):
        """One segment's integers, with every step taken honestly."""
        return self.total(ask)[place(self.layout(ask), index)].to_float()

    def limit_bits(self, ask):
        """The exponent at which the unit of rounding is 1."""
        layout = self.layout(ask)
        return layout.limit(0, layout.pieces[0].field).bit_length() - 1

    def total(self, ask):
        """The decoded vector, with every step taken honestly."""
        return self.relay(self.request(ask), [self.ask(index, ask) for index in ask.sites])

    def _ask(self, call, sites):
        assert self.dropouts.wait(lambda: all(s.ready for s in self.sites), Deadline.after(30))
        sites = tuple(range(len(self.sites)) if sites is None else sites)
        return SiteRequest(
            call=call,
            sites=sites,
            nonces=tuple(self.sites[index].nonce for index in sites),
            keys=aggregation.link_keys(self.hub),
            exponents=(),
            repeats=None,
            salt="",
            step=1,
        )

    def _segments(self, call):
        profile = self.sites[0].profile
        if call.kind == "sum":
            return named_sum.segments_of(profile.queries["sum"][call.name])
        query = queries.rows_for(self.agreement)["loss"].load()
        return query.segments_of(profile.model, call, self.agreement)


def about(ask, **changes):
    return replace(ask, call=replace(ask.call, **changes))


@contextlib.contextmanager
def rogue(folder, net, sites, workers=2, **terms):
    files = Files(folder, sites, workers, **terms)
    with files.running(sites) as federation:
        yield Rogue(files, federation, net)


def no_reply(words="is not for this request"):
    return pytest.raises(lcc.ClusterError, match=f"^(?!.*replied).*failed.*{words}")


def link_keys(monkeypatch):
    """Collects workers' keys by rank, as those who collude with them would have them."""
    found, make = {}, LinkKey.__init__

    def keep(key, worker):
        make(key, worker)
        found[worker.rank] = key

    monkeypatch.setattr(LinkKey, "__init__", keep)
    return found


def pieces(request, shares, site=0):
    return [shares[place.start // 2 : place.stop // 2] for place in request.places(site).values()]


def opened(key, site, request, sealed):
    return open_share(key, request, site, frames.view_of(sealed))
