"""What the owner asks a worker to compute."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar

from torch import Tensor

from torch_lcc.field import seeds
from torch_lcc.field.packed import Packed
from torch_lcc.field.primes import Field, Shape, field_of, packed_bytes
from torch_lcc.field.tensor import FieldTensor, split
from torch_lcc.program import format
from torch_lcc.program.format import Program
from torch_lcc.protocol.frames import MAX_PAYLOAD_BYTES, Kind, encode_meta
from torch_lcc.protocol.text import optionals


@dataclass(frozen=True)
class Request:
    """The public part of a RUN frame, which is the same for every worker.

    `stored` maps inputs of the program to the names of shares. The other inputs travel in the
    payload, in `bundles`: each is the listed inputs, end to end and packed,
    or for the ranks that `seeded` lists for it, a seed.
    A newer request cancels an older one, unless one of them is a `background` request.
    `serial` numbers the other requests, so that a worker knows one that it has already computed.
    """

    program: Program
    field: Field
    stored: dict[int, int]
    bundles: list[list[int]]
    step: int = 0
    background: bool = False
    seeded: Sequence[Sequence[int]] = ()
    serial: int | None = None
    kind: ClassVar[Kind] = Kind.RUN

    @cached_property
    def meta(self) -> bytes:
        return encode_meta(
            {
                "program": self.program.text,
                "primes": self.field.primes,
                "stored": list(self.stored.items()),
                "bundles": self.bundles,
                "step": self.step,
                "background": self.background,
                "seeded": self.seeded,
                "serial": self.serial,
            }
        )

    @cached_property
    def length(self) -> int:
        """The entries of a reply."""
        return sum(map(math.prod, self.program.output_shapes))

    @property
    def reply_bytes(self) -> int:
        return packed_bytes(self.field, self.length)

    def spares(self, older: object) -> bool:
        """Whether an older request is still wanted once this one has come."""
        return self.background

    @classmethod
    def parse(cls, meta: dict[str, Any]) -> "Request":
        """Raises only `ValueError`, whatever the object."""
        try:
            request = cls(
                _parse_program(meta["program"]),
                field_of(format.integers(meta["primes"])),
                {index: name for index, name in map(format.integers, meta["stored"])},  # noqa: C416
                [list(format.integers(bundle)) for bundle in meta["bundles"]],
                format.integers([meta["step"]])[0],
                bool(meta["background"]),
                [format.integers(ranks) for ranks in meta["seeded"]],
                *optionals([meta.get("serial")], int),
            )
        except (KeyError, TypeError) as error:
            raise ValueError("malformed request") from error
        given = [*request.stored, *(index for bundle in request.bundles for index in bundle)]
        if not given or sorted(given) != list(range(len(request.program.inputs))):
            raise ValueError("a request must give each input of its program once")
        if len(request.seeded) not in (0, len(request.bundles)):
            raise ValueError("a request must say of each bundle who gets a seed")
        return request


_parse_program = lru_cache(maxsize=64)(format.parse)


def read_bundles(
    payload: Tensor, field: Field, bundles: list[list[Shape]], seeded: Collection[int] = ()
) -> Callable[[], list[FieldTensor]]:
    """Check a payload, and return a function that cuts it into its bundles' tensors.

    That unpacks them, or expands the seeds of the `seeded` ones.
    """
    lengths = [sum(map(math.prod, shapes)) for shapes in bundles]
    sizes = [
        seeds.SEED_WORDS if i in seeded else packed_bytes(field, n) // 2
        for i, n in enumerate(lengths)
    ]
    if sum(sizes) != len(payload) or 2 * len(field.primes) * sum(lengths) > MAX_PAYLOAD_BYTES:
        raise ValueError("a payload does not match its shapes")

    def cut() -> list[FieldTensor]:
        tensors: list[FieldTensor] = []
        parts = payload.split_with_sizes(sizes) if len(sizes) > 1 else [payload][: len(sizes)]
        for index, (part, shapes, length) in enumerate(zip(parts, bundles, lengths, strict=True)):
            if index in seeded:
                tensors += split(seeds.expand(part, field, (length,)), shapes)
            else:
                tensors += split(Packed(field, part, (length,)).unpacked(), shapes)
        return tensors

    return cut
