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
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, cast

from torch import nn

from torch_lcc.field.masks import SEED_BYTES
from torch_lcc.field.primes import Field, field_of, packed_bytes
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.frames import NONCE_BYTES, WINDOW, Kind, encode_meta
from torch_lcc.protocol.sealing import OVERHEAD_BYTES
from torch_lcc.protocol.text import listed, optionals, typed

MAX_SHARE_BYTES, MAX_REQUEST_BYTES = 1 << 30, 16 << 20
if TYPE_CHECKING:  # A site that offers no polynomial never loads it.
    from torch_lcc.protocol.formula import Formula


class Sized(Protocol):
    """A piece of an answer: `length` entries of the result for each shard."""

    @property
    def field(self) -> Field: ...
    @property
    def length(self) -> int: ...


class Encoding(Protocol):
    """How a site's answer lies in the field."""

    @property
    def pieces(self) -> Sequence[Sized]: ...
    @property
    def shards(self) -> int: ...
    @property
    def degree(self) -> int: ...
    @property
    def exponents(self) -> Sequence[float | None]: ...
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

    @classmethod
    def of(cls, kind: str, name: str, net: nn.Module | None, trains: bool) -> QueryCall:
        """For a model as it is now, whose gradient is wanted if it `trains`."""
        if net is None:
            return cls(kind=kind, name=name)
        modes = "".join(str(int(module.training)) for module in net.modules())
        trainable = tuple(i for i, p in enumerate(net.parameters()) if p.requires_grad and trains)
        return cls(kind=kind, name=name, modes=modes, trainable=trainable)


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
    exponents: tuple[float | None, ...]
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

    def for_workers(
        self, agreement: Agreement, encoding: Encoding, weights: str
    ) -> list[SumRequest]:
        """The workers' request for each piece, at the weights with this digest."""
        commitment = _digest([self.salt, self.content(weights), self.exponents, self.repeats])
        parties = agreement.fingerprint, self.call.kind, self.sites, self.nonces, self.keys
        return requests_for(parties, encoding, agreement.plan.privacy, commitment, self.step)


def requests_for(
    parties: tuple[str, str, tuple[int, ...], tuple[str, ...], tuple[str | None, ...]],
    encoding: Encoding,
    privacy: int,
    commitment: str,
    step: int,
) -> list[SumRequest]:
    """One for each piece. `parties` has the first five fields of a `SumRequest`."""
    code, formula = (encoding.shards, privacy), encoding.formula
    return [
        SumRequest(*parties, x.field.primes, *code, x.length, commitment, step, index, formula)
        for index, x in enumerate(encoding.pieces)
    ]


def contribution_bytes(request: SumRequest, site: int) -> int:
    """The size of a site's answer: its next nonce, then a sealed share for each worker."""
    return NONCE_BYTES + request.upload_bytes(site)


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


@dataclass(frozen=True)
class SumRequest:
    """What every worker is told of one `piece` of a sum.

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
    piece: int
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
        return packed_bytes(self.field, self.length)

    @cached_property
    def seeded(self) -> list[int]:
        """T ranks whose shares are just random, and so travel as seeds. They take turns."""
        present = [rank for rank, key in enumerate(self.keys, 1) if key is not None]
        absent = [rank for rank, key in enumerate(self.keys, 1) if key is None]
        turn = (self.step + self.piece) * self.privacy % max(1, len(present))
        return [*present[turn:], *present[:turn], *absent][: self.privacy]

    def spares(self, older: object) -> bool:
        """Whether an older request is still wanted once this one has come."""
        same = isinstance(older, SumRequest) and older.commitment == self.commitment
        return same and 0 < abs(cast(SumRequest, older).piece - self.piece) < WINDOW

    def share_length(self, site: int) -> int:
        return self.length + (self.formula.entries[site] if self.formula else 0)

    def share_bytes(self, site: int) -> int:
        return packed_bytes(self.field, self.share_length(site))

    def sealed_bytes(self, site: int, rank: int) -> int:
        return OVERHEAD_BYTES + (SEED_BYTES if rank in self.seeded else self.share_bytes(site))

    def places(self, site: int) -> dict[int, slice]:
        """For each rank that has a key, where its share is among the bytes of this site's."""
        places, start = {}, 0
        for rank in (rank for rank, key in enumerate(self.keys, 1) if key is not None):
            places[rank] = slice(start, start := start + self.sealed_bytes(site, rank))
        return places

    def upload_bytes(self, site: int) -> int:
        return max((place.stop for place in self.places(site).values()), default=0)

    @cached_property
    def meta(self) -> bytes:
        fields: dict[str, object] = {name: getattr(self, name) for name in self.__match_args__}
        return encode_meta({**fields, "formula": self.formula and self.formula.json()})

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.meta).digest()
