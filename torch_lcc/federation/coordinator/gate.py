"""Who may join the coordinator."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from torch_lcc.federation.asks import NONCE_BYTES
from torch_lcc.federation.profile import MAX_PROFILE_BYTES
from torch_lcc.net import tls
from torch_lcc.net.certificates import context_in_study, rank_in_study
from torch_lcc.protocol import sealing
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.text import quote


@dataclass(frozen=True)
class StudyGate:
    member: Membership

    def context(self) -> tls.Context:
        return context_in_study(self.member)

    def rank_of(self, certificate: bytes) -> int:
        return rank_in_study(self.member.agreement, certificate)

    def refusal(self, rank: int, hello: Mapping[str, object]) -> str | None:
        agreement = self.member.agreement
        if refusal := self.member.disagreement(hello.get("agreement")):
            return refusal
        if agreement.role(rank) == "worker":
            try:  # Every site would refuse a request that held a bad one.
                sealing.link_key(
                    agreement.parties[rank], agreement.fingerprint, str(hello.get("key"))
                )
            except ValueError as error:
                return str(error)
            return None
        if "problem" in hello:
            return quote(hello["problem"])[1:-1]
        size, nonce = hello.get("profile"), hello.get("nonce")
        if type(size) is not int or size % 2 or not 0 < size <= MAX_PROFILE_BYTES:
            return f"the description of its model must take up to {MAX_PROFILE_BYTES >> 20} MiB"
        if not isinstance(nonce, str) or not re.fullmatch(f"[0-9a-f]{{{2 * NONCE_BYTES}}}", nonce):
            return "its greeting has no nonce"
        return None

    def welcome(self, rank: int, first: bool) -> dict[str, object]:
        return {"agreement": self.member.agreement.fingerprint}

    def passable(self) -> bool:
        return True
