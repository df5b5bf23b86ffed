"""The rows of a batch, and spreading them over the shards."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.primes import Shape
from torch_lcc.field.tensor import FieldTensor

# A larger tensor is converted and scanned this many entries at a time.
_SCAN_ENTRIES = 1 << 21

# The rows from a start to a stop in the field, with rows of zeros beyond the end.
Embedding = Callable[[int, int], FieldTensor]


@dataclass(frozen=True)
class Rows:
    """A tensor of any real dtype as it is to be encoded, read in parts so that it is never copied.

    With `flat` each row becomes a vector, from which `shift` is taken and to which `ones` appends
    a 1. Rows not `kept` read as 0, and the others are multiplied by their `factors`.
    """

    values: Tensor
    name: str
    flat: bool = False
    ones: bool = False
    kept: Tensor | None = None
    shift: Tensor | None = None
    factors: Tensor | None = None

    @classmethod
    def of(cls, x: Tensor, name: str) -> "Rows":
        """For a tensor that is read several times. A small one is converted once."""
        x = as_tensor(x, name)
        small = x.numel() <= _SCAN_ENTRIES
        return cls(quantize.as_real(x, name).contiguous() if small else x, name)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def row_shape(self) -> Shape:
        shape = tuple(self.values.shape[1:])
        return (math.prod(shape) + self.ones,) if self.flat else shape

    def read(self, start: int, stop: int) -> Tensor:
        """Contiguous real numbers, with rows of zeros beyond the end."""
        whole = start == 0 and stop >= len(self)
        x = quantize.as_real(self.values if whole else self.values[start:stop], self.name)
        if self.flat:
            x = x.reshape(len(x), math.prod(x.shape[1:]))
        if self.shift is not None:
            x = x - self.shift
        if self.ones:
            x = torch.cat([x, x.new_ones((len(x), 1))], 1)
        for by_row in (self.kept, self.factors):
            if by_row is not None:
                x = x * by_row[start:stop].view(-1, *[1] * (x.ndim - 1))
        if missing := stop - start - len(x):
            x = torch.cat([x, x.new_zeros((missing, *x.shape[1:]))])
        return x.contiguous()

    def parts(self) -> Iterator[tuple[slice, Tensor]]:
        step = max(1, _SCAN_ENTRIES // math.prod(self.row_shape))
        for start in range(0, len(self), step):
            stop = min(len(self), start + step)
            yield slice(start, stop), self.read(start, stop)

    def pick(self, index: slice | Tensor) -> Tensor:
        """As `read`, for some of the rows."""
        kept, factors = (None if x is None else x[index] for x in (self.kept, self.factors))
        picked = replace(self, values=self.values[index], kept=kept, factors=factors)
        return picked.read(0, len(picked))

    def without(self, left_out: Tensor) -> "Rows":
        """`left_out` is a mask."""
        if not left_out.any():
            return self
        return replace(self, kept=~left_out if self.kept is None else self.kept & ~left_out)

    def extremes(self) -> Tensor:
        """Two rows, with the least and the greatest value of each column among the kept rows."""
        ranges = []
        for rows, x in self.parts():
            x = x if self.kept is None else x[self.kept[rows]]
            if len(x):
                ranges.append((x.amin(0), x.amax(0)))
        if not ranges:
            return torch.zeros(2, *self.row_shape, device="cpu")
        lows, highs = zip(*ranges, strict=True)
        both = torch.stack([reduce(torch.minimum, lows), reduce(torch.maximum, highs)])
        if not both.isfinite().all():
            self.require_finite()
        return both

    def require_finite(self) -> None:
        if self.values.is_floating_point():
            quantize.largest(quantize.as_comparable(self.values), self.name)


def per_shard(session: Session, rows: int) -> int:
    return -(-rows // session.plan.shards)


def blocks(embed: Embedding, shards: int, height: int, span: range) -> list[FieldTensor]:
    """Those rows of each shard. A shard has `height` rows."""
    if len(span) < height:
        firsts = range(span.start, shards * height, height)
        return [embed(first, first + len(span)) for first in firsts]
    whole = embed(0, shards * height)  # The shards adjoin, so one call serves them all.
    return [whole] if shards == 1 else [whole[i * height : (i + 1) * height] for i in range(shards)]


def gather(shards: Sequence[Tensor], rows: int) -> Tensor:
    """The shards' results end to end, without the filling."""
    return (shards[0] if len(shards) == 1 else torch.cat(list(shards)))[:rows]
