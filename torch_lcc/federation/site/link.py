"""A site's end of its connection to the coordinator."""

from __future__ import annotations

import contextlib
import math
import socket
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from torch_lcc.federation.asks import MAX_ASK_BYTES, Ask
from torch_lcc.federation.site.joining import Part
from torch_lcc.federation.site.session import Accepted, SiteSession
from torch_lcc.net.certificates import context_in_study
from torch_lcc.net.dialer import Endpoint
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import listed, quote, typed
from torch_lcc.study.kinds import LOSS, MOMENTS, SUM


class SiteLink(Endpoint):
    """In place of a `session` it may have the reason why there is none, to tell the coordinator.

    It holds one request at a time, and no payload larger than the site's own model.
    """

    _max_meta_bytes = MAX_ASK_BYTES

    def __init__(
        self,
        sock: socket.socket,
        member: Membership,
        session: SiteSession | str,
        say: Callable[[str], object],
    ) -> None:
        super().__init__(sock, context_in_study(member))
        self._member, self._session, self._say = member, session, say
        self._profile = b"" if isinstance(session, str) else session.profile.encode()
        self._latest: tuple[Header, dict[str, Any], Tensor] | None = None

    def _hello(self) -> dict[str, object]:
        hello: dict[str, object] = {"agreement": self._member.agreement.fingerprint}
        if isinstance(self._session, str):
            return {**hello, "problem": self._session[:300]}
        return {**hello, "nonce": self._session.nonce.hex(), "profile": len(self._profile)}

    def _configure(self, settings: dict[str, Any]) -> None:
        if refusal := self._member.disagreement(settings.get("agreement")):
            self._leave(refusal)
        if isinstance(self._session, str):
            self._leave(self._session)

    def _read_payload(self, header: Header) -> Generator[memoryview, None, Tensor]:
        limit = 0 if isinstance(self._session, str) else self._session.max_payload_bytes
        if header.payload_bytes > limit:
            raise ValueError(f"it sent {header.payload_bytes} bytes for a model of {limit}")
        payload = torch.empty(header.payload_bytes, dtype=torch.uint8, device="cpu")
        yield frames.view_of(payload)
        return payload

    def _receive(self, header: Header, meta: dict[str, Any], payload: Tensor | None) -> None:
        if header.kind not in (Kind.PROFILE, Kind.ASK) or payload is None:
            raise ValueError(f"a site takes no frame of kind {header.kind}")
        self._latest = header, meta, payload

    @property
    def _has_work(self) -> bool:
        return self._latest is not None

    def _answer_pending(self) -> None:
        assert self._latest is not None
        assert not isinstance(self._session, str)
        (header, meta, payload), self._latest = self._latest, None
        asked: dict[str, object] = {}
        try:
            reply_bytes = typed(meta.get("reply_bytes"), int)
            if header.kind == Kind.PROFILE:
                self._describe(header.sequence, reply_bytes)
                return
            ask = Ask.parse(meta)
            asked = {"request": ask.subject.purpose[:100], "step": ask.step}
            accepted = self._session.accept(
                ask, listed(meta.get("sent"), int), payload, reply_bytes
            )
        except ValueError as refusal:
            self._say(f"refused a request: {refusal}")
            with contextlib.suppress(ValueError):
                self._session.record(refused=str(refusal)[:300], **asked)
            self._stream.write(frames.note(Kind.FAILED, header.sequence, reason=str(refusal)[:300]))
            return
        reply = self._session.answer(accepted)
        self._stream.write(frames.frame(Kind.RESULT, b"", [reply], header.sequence))
        sent = f"sent {len(accepted.keys)} sealed shares, {reply.nbytes:,} bytes"
        self._say(f"{self._account(accepted)}; {sent}")

    def _describe(self, sequence: int, reply_bytes: int) -> None:
        if reply_bytes != len(self._profile):
            raise ValueError("it expects a profile of another size")
        assert not isinstance(self._session, str)
        self._session.describe(reply_bytes)
        profile = torch.frombuffer(bytearray(self._profile), dtype=torch.uint8)
        self._stream.write(frames.frame(Kind.RESULT, b"", [profile], sequence))
        self._say(f"sent the shapes of its model, rows, sums and offers, {reply_bytes:,} bytes")

    def _account(self, accepted: Accepted) -> str:
        ask, sites = accepted.ask, self._member.agreement.sites
        subject = ask.subject
        entries = sum(
            math.prod(accepted.weights[index].value.shape)
            for index in subject.trainable
            if subject.modes
        )
        mode = "train" if (subject.modes or "").startswith("1") else "eval"
        what = {SUM: f"the sum {quote(subject.name)}", MOMENTS: "its columns' moments"}.get(
            subject.purpose, f"its loss in {mode} mode and the gradient of {entries:,} parameters"
        )
        if isinstance(part := accepted.layout, Part):
            what = f"its argument to the function {quote(part.offering.offer.name)}"
        if subject.purpose == LOSS and (dp := self._member.agreement.dp):
            assert not isinstance(self._session, str)
            what = (
                f"the noisy gradient of {entries:,} parameters in {mode} mode, as request "
                f"{self._session.profile.spent:,} of {dp.steps:,}"
            )
        what += ", outside the privacy budget" * accepted.outside_budget
        listed_sites = set(ask.sites)
        missing = [site.name for index, site in enumerate(sites) if index not in listed_sites]
        who = f"without {', '.join(missing)}" if missing else f"with all {len(sites)} sites"
        return f"was asked{' again' * bool(ask.again)} in step {ask.step} for {what}, {who}"
