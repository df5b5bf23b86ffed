"""A site's connection to the coordinator: dial, and pass each request to the session."""

import contextlib
import math
import socket
import traceback
from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from torch_lcc.errors import ClusterError, SiteError
from torch_lcc.local.data import Unfit
from torch_lcc.local.model import NoiseKeys
from torch_lcc.local.resources import Local, Resources, Tell
from torch_lcc.net.dialer import Destination, Dialer
from torch_lcc.net.endpoint import Endpoint
from torch_lcc.net.tls import context_in_study
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.request import MAX_REQUEST_BYTES, SiteRequest
from torch_lcc.protocol.text import listed, typed
from torch_lcc.site.audit import Audit
from torch_lcc.site.session import Accepted, SiteSession


class SiteLink(Endpoint):
    """A site's end of one connection.

    In place of a `session` it may have the reason why there is none, to tell the coordinator. It
    holds one request at a time, and no payload larger than the site's own model.
    """

    _max_meta_bytes = MAX_REQUEST_BYTES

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
        if header.kind not in (Kind.PROFILE, Kind.ASK, Kind.PIECE) or payload is None:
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
            if header.kind == Kind.PIECE:
                reply = self._session.next_piece(typed(meta.get("request"), str), reply_bytes)
                self._stream.write(frames.frame(Kind.RESULT, b"", [reply], header.sequence))
                return
            request = SiteRequest.parse(meta)
            asked = {"request": request.call.kind[:100], "step": request.step}
            accepted = self._session.accept(
                request, listed(meta.get("sent"), int), payload, reply_bytes
            )
        except ValueError as refusal:
            self._say(f"refused a request: {refusal}")
            with contextlib.suppress(ValueError):
                self._session.record(refused=str(refusal)[:300], **asked)
            self._stream.write(frames.note(Kind.FAILED, header.sequence, reason=str(refusal)[:300]))
            return
        reply = self._session.answer(accepted)
        self._stream.write(frames.frame(Kind.RESULT, b"", [reply], header.sequence))
        self._say(f"{self._account(accepted)}, {accepted.size:,} bytes")

    def _describe(self, sequence: int, reply_bytes: int) -> None:
        if reply_bytes != len(self._profile):
            raise ValueError("it expects a profile of another size")
        assert not isinstance(self._session, str)
        self._session.describe(reply_bytes)
        profile = torch.frombuffer(bytearray(self._profile), dtype=torch.uint8)
        self._stream.write(frames.frame(Kind.RESULT, b"", [profile], sequence))
        self._say(f"sent the shapes of its model, rows, sums and offers, {reply_bytes:,} bytes")

    def _account(self, accepted: Accepted) -> str:
        request, sites = accepted.request, self._member.agreement.sites
        listed_sites = set(request.sites)
        missing = [site.name for index, site in enumerate(sites) if index not in listed_sites]
        who = f"without {', '.join(missing)}" if missing else f"with all {len(sites)} sites"
        again, shares = " again" * bool(request.repeats), sum(map(bool, request.keys))
        return (
            f"was asked{again} in step {request.step} for {accepted.account}, {who}; sent {shares} "
            "sealed shares"
        )


Terminal = Callable[[str], object]
_REPORTING_SECONDS = 10


def teller(member: Membership, warn: Terminal) -> Tell:
    """Gives `warn` a site's warnings, each with the traceback behind it."""

    def tell(what: str, error: Exception | None = None) -> None:
        cause = f":\n{''.join(traceback.format_exception(error)).rstrip()}" if error else ""
        warn(f"{member.title} {what}{cause}")

    return tell


def serve(
    resources: Resources,
    member: Membership,
    keys: NoiseKeys,
    *,
    inform: Terminal,
    warn: Terminal,
    wait: float = math.inf,
    stay: bool = False,
    direct: bool = False,
    stopping: Callable[[], bool] = lambda: False,
    ledger: Ledger | None = None,
    audit: Audit | None = None,
) -> None:
    """Check what a site brings, then dial and answer until the study ends or `stopping()` holds."""
    tell = teller(member, warn)
    session: SiteSession | str
    try:
        session = SiteSession(Local(resources, member, tell, keys), ledger or Ledger(), audit)
    except Unfit as problem:
        # It dials all the same, so that a coordinator which is waiting learns why.
        session, wait, stay = str(problem), min(wait, _REPORTING_SECONDS), False
        inform(f"{member.title} cannot take part, and tells the coordinator why: {session}")
    dialer = Dialer(
        Destination(
            member.title, "coordinator", member.agreement.address, wait, "hand", stay, direct
        ),
        lambda sock: SiteLink(sock, member, session, lambda line: inform(f"{member.title} {line}")),
        stopping,
        (lambda _: None) if isinstance(session, str) else inform,
    )
    status = dialer.run()
    if isinstance(session, str):
        raise SiteError(f"{member.title} cannot take part: {session}")
    if status:
        raise ClusterError(f"{member.title} {dialer.said}")
