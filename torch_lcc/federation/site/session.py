"""A site's side of the protocol. It outlasts links, and takes the coordinator's word for nothing.

Every refusal is decided before any row is touched. After that the site always sends shares of the
same size, whatever happens.
"""

from __future__ import annotations

import hmac
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from torch import Tensor

from torch_lcc import clock
from torch_lcc.federation.architecture import digest_of, joint_digest
from torch_lcc.federation.asks import NONCE_BYTES, Ask, Subject, contribution_bytes
from torch_lcc.federation.layout import ABSENT, Array, Dither, Layout, Measured
from torch_lcc.federation.ledger import Ledger
from torch_lcc.federation.profile import Profile
from torch_lcc.federation.site import sharing
from torch_lcc.federation.site.audit import Audit
from torch_lcc.federation.site.blunders import GradientCheck
from torch_lcc.federation.site.contributor import Contributor, Tell
from torch_lcc.federation.site.joining import Offerings, Part
from torch_lcc.field import masks
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import SumRequest
from torch_lcc.protocol.text import quote
from torch_lcc.study.kinds import EVALUATE, LOSS, SUM


class _Held(NamedTuple):
    """One of the model's tensors as it was received, with this site's own digest of it."""

    value: Tensor
    digest: str


class _Answered(NamedTuple):
    """The values that were computed last. `request` is the digest of the first to ask for them."""

    request: str
    content: str
    values: Measured | None
    random: bool


class Accepted(NamedTuple):
    """A request that has passed every check."""

    ask: Ask
    request: SumRequest
    layout: Layout | Part
    keys: dict[int, X25519PublicKey]
    weights: list[_Held]
    content: str
    delay: float
    outside_budget: bool


class SiteSession:
    """`tell` is given each failure that must stay on this machine."""

    def __init__(
        self,
        member: Membership,
        contributor: Contributor,
        tell: Tell,
        ledger: Ledger,
        audit: Audit | None = None,
    ) -> None:
        self._ledger, self._audit, self._gradients = ledger, audit, GradientCheck(tell)
        self._released: set[tuple[str, str]] = set()
        self._member, self._contributor, self._tell = member, contributor, tell
        self._agreement, self._profile = member.agreement, contributor.profile
        self._index = member.rank - self._agreement.site_rank(0)
        self._specs = self._profile.model.tensors if self._profile.model else ()
        self._offerings = Offerings(member, contributor.offerings, tell)
        self._held: dict[int, _Held] = {}
        self._last: _Answered | None = None
        self._sealers: dict[int, sealing.Sealer] = {}
        # Good for one request. It is kept only in memory, so a restart cannot bring one back.
        self.nonce = os.urandom(NONCE_BYTES)

    @property
    def profile(self) -> Profile:
        held = tuple(
            self._held[i].digest if i in self._held else None for i in range(len(self._specs))
        )
        return replace(
            self._profile, held=held, spent=self._ledger.spent, offers=self._offerings.offers
        )

    @property
    def max_payload_bytes(self) -> int:
        return sum(spec.nbytes for spec in self._specs)

    def record(self, **fields: object) -> None:
        """Add a line to the audit file, if there is one. Raises `ValueError` if it cannot."""
        if self._audit is not None:
            self._audit.record(spent=self._agreement.dp and self._ledger.spent, **fields)

    def describe(self, size: int) -> None:
        """Accept a request for the profile. A site that cannot keep its files refuses even that."""
        self._ledger.update({})
        self.record(request="description", bytes=size)

    def accept(self, ask: Ask, sent: Sequence[int], payload: Tensor, reply_bytes: int) -> Accepted:
        """`payload` has the bytes of the tensors `sent`. Raises `ValueError` to refuse."""
        agreement, subject = self._agreement, ask.subject
        if subject.purpose not in self._profile.allow:
            raise ValueError(f"this site does not allow {quote(subject.purpose)} requests")
        agreement.check_sites(subject.purpose, ask.sites)
        if dict(zip(ask.sites, ask.nonces, strict=True)).get(self._index) != self.nonce.hex():
            raise ValueError("it does not list this site with its current nonce")
        layout = (
            self._offerings.match(subject)
            if subject.purpose == EVALUATE
            else Layout(
                self._contributor.segments(subject),
                ask.tops,
                len(agreement.sites),
                agreement.plan.shards,
            )
        )
        keys = {
            rank: sealing.link_key(worker, agreement.fingerprint, notice)
            for rank, (worker, notice) in enumerate(
                zip(agreement.workers, ask.keys, strict=True), 1
            )
            if notice is not None
        }
        weights = self._weights(sent, payload) if subject.modes is not None else []
        digest = joint_digest(held.digest for held in weights)
        request = ask.request(
            agreement, layout.joint if isinstance(layout, Part) else layout, digest
        )
        content = ask.content(digest)
        # All listed sites then reuse one request's values. Were some to draw new samples, the
        # difference of the two sums would be theirs alone.
        if ask.again is not None and (self._last or ())[:2] != (ask.again, content):
            raise ValueError("it asks again for something other than this site's last answer")
        if reply_bytes != contribution_bytes(request, self._index):
            raise ValueError("it expects a reply of another size")
        if self._audit is not None:  # Before anything is counted.
            self._audit.check()
        if isinstance(layout, Part):
            self._offerings.admit(layout, self._ledger)
        else:
            self._contributor.admit(subject)
        name = layout.offering.offer.name if isinstance(layout, Part) else subject.name
        outside = agreement.dp is not None and subject.purpose != LOSS
        delay = self._spend(ask)
        self.record(
            request=subject.purpose,
            name=name if subject.purpose in (SUM, EVALUATE) else None,
            step=ask.step,
            sites=[agreement.sites[index].name for index in ask.sites],
            workers=[agreement.workers[rank - 1].name for rank in keys],
            repeat=ask.again is not None,
            weights=digest if weights else None,
            bytes=reply_bytes,
            outside_budget=outside,
        )
        if outside and (subject.purpose, name) not in self._released:
            self._released.add((subject.purpose, name))
            self._tell(f"releases {name!r} outside the privacy budget: epsilon does not cover it")
        return Accepted(ask, request, layout, keys, weights, content, delay, outside)

    def _spend(self, ask: Ask) -> float:
        """Count a request against the privacy budget. Returns the seconds until its answer is due.

        A repeat is free. All its sites send the same noisy values, so the sum is the same too.
        """
        if (dp := self._agreement.dp) is None or ask.subject.purpose != LOSS:
            return 0
        if set(ask.tops) != {0}:
            raise ValueError("under differential privacy, scales are fixed")
        if ask.again is not None:
            return 0
        if not self._ledger.spend(dp.steps):
            raise ValueError(
                f"its privacy budget is spent: it has answered all {dp.steps} requests"
            )
        return dp.delay or 0

    def answer(self, accepted: Accepted) -> Tensor:
        """The next nonce, then a sealed share for each worker that has a key."""
        _, request, layout, keys, weights, _, delay, _ = accepted
        due = clock.now() + delay
        self.nonce = os.urandom(NONCE_BYTES)
        self._held.update(enumerate(weights))
        if isinstance(layout, Part):
            self._last, plan, blocks = None, layout.joint.plan, layout.blocks()
            noise = layout.noise(self._key(layout.joint.digest, [layout.offering.values]))
        else:
            plan, blocks, noise = self._agreement.plan, self._summand(accepted, layout), None
        shares = sharing.shares(plan, request, self._index, blocks, noise)
        reply = frames.allocate(contribution_bytes(request, self._index))
        view = frames.view_of(reply)
        view[:NONCE_BYTES] = self.nonce
        for rank, place in request.places(self._index).items():
            if rank not in self._sealers or self._sealers[rank].key != keys[rank]:
                self._sealers[rank] = sealing.Sealer(self._member, rank, keys[rank])
            self._sealers[rank].seal(request.digest, shares[rank], view[NONCE_BYTES:][place])
        if delay and (late := clock.now() - due) > 0:
            self._tell(
                f"replies late, which may show the size of its sample: it took {delay + late:.3g} "
                f"s, and the agreed delay is {delay:g} s"
            )
        clock.sleep_until(due)
        return reply

    def _summand(self, accepted: Accepted, layout: Layout) -> list[FieldTensor]:
        ask = accepted.ask
        if not (ask.again and self._last):
            state = torch.get_rng_state()
            values = self._compute(ask.subject, accepted.weights, layout)
            sampled = ask.subject.purpose == LOSS and self._agreement.rate < 1
            # A rehearsal shares its generator with the user's program, and may follow its seed.
            random = sampled or not (self._member.rehearsal or state.equal(torch.get_rng_state()))
            self._last = _Answered(accepted.request.digest.hex(), accepted.content, values, random)
        if ask.subject.purpose == LOSS and self._last.values and not self._agreement.dp:
            self._gradients.compare(self._last.values, ask.tops, len(ask.subject.trainable))
        return layout.pack(self._last.values, self._dither(self._last, layout))

    def _weights(self, sent: Sequence[int], payload: Tensor) -> list[_Held]:
        if list(sent) != sorted(set(sent) & set(range(len(self._specs)))):
            raise ValueError("it sends tensors that the model does not have")
        sizes = [self._specs[index].nbytes for index in sent]
        if sum(sizes) != len(payload) or len({*sent, *self._held}) < len(self._specs):
            raise ValueError("it does not bring the tensors that this site lacks")
        held = dict(self._held)
        for index, part in zip(sent, payload.split_with_sizes(sizes), strict=True):
            spec, raw = self._specs[index], torch.from_numpy(part.numpy().copy())
            value = raw.view(spec.dtype) if len(raw) else raw.to(spec.dtype)
            held[index] = _Held(value.view(spec.shape), digest_of(raw))
        return [held[index] for index in range(len(self._specs))]

    def _compute(self, subject: Subject, weights: list[_Held], layout: Layout) -> Measured | None:
        """None if it failed. Crafted weights can make that depend on a row, so nobody is told."""
        try:
            with torch.enable_grad():
                values = self._contributor.values(subject, [held.value for held in weights])
            return layout.measure(values)
        except Exception as error:
            self._tell("failed, and sends only an anonymous flag", error)
            return None

    def _dither(self, answer: _Answered, layout: Layout) -> Dither:
        """Secret noise. For values that are not random it repeats, so that a retry changes no bit.

        For others it must not, or it would show how many sites' values happened to be the same.
        """
        if answer.random:
            return masks.normal(os.urandom(32))
        reals = [x for x, level in answer.values or () if x is not None and level != ABSENT]
        return masks.normal(self._key(f"{answer.content} {layout.tops} {layout.bits}", reals))

    def _key(self, asked: str, values: Sequence[Array]) -> bytes:
        member = self._member
        # A rehearsal makes new keys each time, and has no secret from itself.
        secret = member.party.name.encode() if member.rehearsal else member.key.private_bytes_raw()
        mac = hmac.new(secret, f"torch_lcc rounding 1 {asked}".encode(), "sha256")
        for x in values:
            mac.update(np.ascontiguousarray(x).data)
        return mac.digest()
