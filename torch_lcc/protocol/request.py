"""The requests of one sum: what sites are asked, and what workers are told of that.

The coordinator and each site derive the workers' request for themselves, and every share is bound
to it. So if any two sites were asked different things, no worker answers.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from torch_lcc.field.masks import SEED_BYTES
from torch_lcc.field.tensor import Field, field_of
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.frames import Kind, encode_meta
from torch_lcc.protocol.sealing import OVERHEAD_BYTES
from torch_lcc.protocol.text import listed, optionals, typed

NONCE_BYTES = 16
MAX_SHARE_BYTES, MAX_REQUEST_BYTES = 1 << 30, 16 << 20
if TYPE_CHECKING:  # A site that offers no polynomial never loads it.
    from torch_lcc.protocol.formula import Formula


class Encoding(Protocol):
    """How a site's answer lies in the field: `length` entries of the result for each shard."""

    @property
    def field(self) -> Field: ...
    @property
    def shards(self) -> int: ...
    @property
    def length(self) -> int: ...
    @property
    def degree(self) -> int: ...
    @property
    def exponents(self) -> Sequence[int | None]: ...
    @property
    def formula(self) -> Formula | None: ...


@dataclass(frozen=True, kw_only=True)
class QueryCall:
    """A query with its arguments. With the weights, it decides a site's values but for the sample.

    `modes` has a 1 for each module in train mode, and is None if there is no model. `trainable`
    indexes the parameters. `name` and `details` mean what the query of that `kind` says.
    """

    kind: str
    name: str = ""
    modes: str | None = None
    trainable: tuple[int, ...] = ()
    details: tuple[Any, ...] = ()


@dataclass(frozen=True, kw_only=True)
class SiteRequest:
    """What the coordinator asks, alike of every listed site. See `SumRequest` and `Layout`.

    `repeats` is the digest of an earlier request, whose values are to be sent once more.
    `salt` keeps workers from guessing what the commitment hides.
    """

    call: QueryCall
    sites: tuple[int, ...]
    nonces: tuple[str, ...]
    keys: tuple[str | None, ...]
    exponents: tuple[int | None, ...]
    repeats: str | None
    salt: str
    step: int

    def json(self) -> dict[str, Any]:
        return {**vars(self), "call": vars(self.call)}

    @classmethod
    def parse(cls, meta: dict[str, Any]) -> SiteRequest:
        """Raises only `ValueError`, whatever the object."""
        call = typed(meta.get("call"), dict)
        modes, repeats = optionals([call.get("modes"), meta.get("repeats")], str)
        return cls(
            call=QueryCall(
                kind=typed(call.get("kind"), str),
                name=typed(call.get("name"), str),
                modes=modes,
                trainable=listed(call.get("trainable"), int),
                details=tuple(typed(call.get("details"), list)),
            ),
            sites=listed(meta.get("sites"), int),
            nonces=listed(meta.get("nonces"), str),
            keys=optionals(meta.get("keys"), str),
            exponents=optionals(meta.get("exponents"), int),
            repeats=repeats,
            salt=typed(meta.get("salt"), str),
            step=typed(meta.get("step"), int),
        )

    def content(self, weights: str) -> str:
        """A digest of what is computed, by whom, and at the weights with this digest."""
        return _digest([vars(self.call), self.sites, weights])

    def for_workers(self, agreement: Agreement, encoding: Encoding, weights: str) -> SumRequest:
        """The workers' request, for the weights with this digest."""
        return SumRequest(
            agreement.fingerprint,
            self.call.kind,
            self.sites,
            self.nonces,
            self.keys,
            encoding.field.primes,
            encoding.shards,
            agreement.plan.privacy,
            encoding.length,
            _digest([self.salt, self.content(weights), self.exponents, self.repeats]),
            self.step,
            encoding.formula,
        )


def contribution_bytes(request: SumRequest, site: int) -> int:
    """The size of a site's answer: its next nonce, then a sealed share for each worker."""
    return NONCE_BYTES + max((place.stop for place in request.places(site).values()), default=0)


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


@dataclass(frozen=True)
class SumRequest:
    """What every worker is told of a sum.

    `sites` are indices into the agreement's, with one of `nonces` from each.

    `keys` has each worker's signed key for this link, or None if it is not there. `commitment`
    hides and binds what only sites and the coordinator may know: the sum's name, the weights, the
    modes, the trainable set and the scales. A reply has `length` entries. With a `formula` it is
    that function's value, and otherwise the sum of the shares.
    """

    agreement: str
    query: str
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
        formula = meta.get("formula")
        if formula is not None:
            from torch_lcc.protocol.formula import Formula

            formula = Formula.parse(formula)
        return cls(
            typed(meta.get("agreement"), str),
            typed(meta.get("query"), str),
            listed(meta.get("sites"), int),
            listed(meta.get("nonces"), str),
            optionals(meta.get("keys"), str),
            field_of(listed(meta.get("primes"), int)).primes,
            typed(meta.get("shards"), int),
            typed(meta.get("privacy"), int),
            typed(meta.get("length"), int),
            typed(meta.get("commitment"), str),
            typed(meta.get("step"), int),
            formula,
        )
