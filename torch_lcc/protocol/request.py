"""What a worker is told of a sum. Every share is bound to all of it."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar

from torch_lcc.field.masks import SEED_BYTES
from torch_lcc.field.tensor import Field, field_of
from torch_lcc.protocol.formula import Formula
from torch_lcc.protocol.frames import Kind, encode_meta
from torch_lcc.protocol.sealing import OVERHEAD_BYTES
from torch_lcc.protocol.text import listed, optionals, typed

MAX_SHARE_BYTES, MAX_REQUEST_BYTES = 1 << 30, 16 << 20


@dataclass(frozen=True)
class SumRequest:
    """`sites` are indices into the agreement's, with one of `nonces` from each.

    `keys` has each worker's signed key for this link, or None if it is not there. `commitment`
    hides and binds what only sites and the coordinator may know: the sum's name, the weights, the
    modes, the trainable set and the scales. A reply has `length` entries. With a `formula` it is
    that function's value, and otherwise the sum of the shares.
    """

    agreement: str
    purpose: str
    sites: tuple[int, ...]
    nonces: tuple[str, ...]
    keys: tuple[str | None, ...]
    primes: tuple[int, ...]
    shards: int
    privacy: int
    length: int
    commitment: str
    step: int
    formula: Formula | None = None

    kind: ClassVar[Kind] = Kind.SUM
    stored: ClassVar[Mapping[int, int]] = MappingProxyType({})
    background: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.formula and self.formula.length != self.length:
            raise ValueError("its length is not that of its formula")
        largest = max(map(self.share_bytes, self.sites), default=self.reply_bytes)
        if self.length <= 0 or largest > MAX_SHARE_BYTES:
            raise ValueError(f"a share must take 1 to {MAX_SHARE_BYTES} bytes, got {largest}")

    @property
    def field(self) -> Field:
        return field_of(self.primes)

    @property
    def reply_bytes(self) -> int:
        return 2 * len(self.primes) * self.length

    @cached_property
    def seeded(self) -> list[int]:
        """T ranks, present if possible, whose shares are just random and so travel as seeds."""
        ranks = range(1, len(self.keys) + 1)
        return sorted(ranks, key=lambda rank: self.keys[rank - 1] is None)[: self.privacy]

    def share_length(self, site: int) -> int:
        return self.length + (self.formula.entries[site] if self.formula else 0)

    def share_bytes(self, site: int) -> int:
        return 2 * len(self.primes) * self.share_length(site)

    def sealed_bytes(self, site: int, rank: int) -> int:
        return OVERHEAD_BYTES + (SEED_BYTES if rank in self.seeded else self.share_bytes(site))

    def places(self, site: int) -> dict[int, slice]:
        """For each rank that has a key, where its share is among the bytes of this site's."""
        places, start = {}, 0
        for rank in (rank for rank, key in enumerate(self.keys, 1) if key is not None):
            places[rank] = slice(start, start := start + self.sealed_bytes(site, rank))
        return places

    @cached_property
    def meta(self) -> bytes:
        fields: dict[str, object] = {name: getattr(self, name) for name in self.__match_args__}
        return encode_meta({**fields, "formula": self.formula and self.formula.json()})

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.meta).digest()

    @classmethod
    def parse(cls, meta: dict[str, Any]) -> SumRequest:
        """Raises only `ValueError`, whatever the object."""
        return cls(
            typed(meta.get("agreement"), str),
            typed(meta.get("purpose"), str),
            listed(meta.get("sites"), int),
            listed(meta.get("nonces"), str),
            optionals(meta.get("keys"), str),
            field_of(listed(meta.get("primes"), int)).primes,
            typed(meta.get("shards"), int),
            typed(meta.get("privacy"), int),
            typed(meta.get("length"), int),
            typed(meta.get("commitment"), str),
            typed(meta.get("step"), int),
            None if meta.get("formula") is None else Formula.parse(meta["formula"]),
        )
