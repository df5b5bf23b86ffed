"""Reading the sum of the sites' vectors, piece by piece. `layout.py` says what is in it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.coding.lagrange import Lagrange, Reals, Replies
from torch_lcc.errors import RangeError
from torch_lcc.field import native
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.field.wide import to_big_ints
from torch_lcc.protocol import layout as where
from torch_lcc.protocol.layout import HEAD, NARROW, Layout, Section, Segment
from torch_lcc.protocol.terms import Array


class Reading:
    """A sum as it is decoded. `values` mean something only if no site `failed` or `overflowed`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._exact = {x: native.room(len(x.field.primes), x.exact) for x in layout.sections}
        self._reals = {
            x: native.room(x.size - x.exact, dtype=self._dtype(x)) for x in layout.sections
        }

    def take(self, index: int, code: Lagrange, agreed: Replies) -> FieldTensor:
        """Decode a piece from replies that agree. Returns its blocks, end to end."""
        layout, piece = self.layout, self.layout.pieces[index]
        section, start, exact = piece.section, piece.entries.start, piece.exact
        runs: list[float] = []
        for i, _, place in piece.parts():
            if place.start >= exact:
                scale = where.two_factors(*layout.unit(i, piece.field))
                runs += place.stop - exact, *scale, *self._cleaning(layout.segments[i])
        out = self._reals[section][max(0, start - section.exact) :][: len(piece.entries) - exact]
        vector = code.recover(agreed, Reals(exact, runs, out))
        self._exact[section].numpy()[:, start : start + exact] = vector.residues.numpy()[:, :exact]
        return vector

    @property
    def failed(self) -> bool:
        return bool(self._head[where.FAILED].any())

    @property
    def overflowed(self) -> bool:
        return bool(self._head[where.OVERFLOWED].any())

    @cached_property
    def magnitudes(self) -> list[int]:
        head = self._head.tobytes()
        return [len(head[code].rstrip(b"\0")) for code in self.layout.codes]

    def values(self) -> list[Any]:
        """Tensors, or arrays of Python's integers. They share this reading's memory."""
        found = {i: x for section in self.layout.sections for i, x in self._numbers(section)}
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        segments = enumerate(self.layout.segments)
        return [found[i] if i in found else zero.expand(x.shape) for i, x in segments]

    @cached_property
    def _head(self) -> Array:
        return np.asarray(self._exact[self.layout.sections[0]].numpy().any(0))

    def _cleaning(self, segment: Segment) -> tuple[float, float]:
        """The unit to round to, and what to take for zero, so that the sites' noise goes."""
        if not segment.bits:
            return 1 << self.layout.noise_bits, 0
        return 1, 0 if segment.clamped else 7 * self.layout.deviation

    def _dtype(self, section: Section) -> torch.dtype:
        """Float32 halves a gradient's memory, where it can hold all that was summed."""
        layout = self.layout
        own = (layout.segments[i] for i in section.places if i != HEAD)
        narrow = all(x.span is None or (x.bits and x.span == NARROW) for x in own)
        # The lowest exponent is that of a clamped tensor which is zero so far.
        usual = all(abs(x or 0) < 80 or x == NARROW.start for x in layout.exponents)
        return torch.float32 if narrow and usual else torch.float64

    def _numbers(self, section: Section) -> Iterator[tuple[int, Tensor | Array]]:
        exact = FieldTensor(section.field, self._exact[section])
        for i, place in section.places.items():
            if i == HEAD:
                continue
            if (segment := self.layout.segments[i]).span:
                x = self._reals[section][place.start - section.exact : place.stop - section.exact]
                yield i, x.view(segment.shape)
            elif segment.width > where.INT64:
                yield i, to_big_ints(exact[place.start : place.stop])
            else:
                try:
                    yield i, exact[place.start : place.stop].to_int().view(segment.shape)
                except RangeError:
                    raise RangeError(
                        f"the sum of {segment.name or 'the result'!r} does not fit torch.int64, "
                        "whose limit is ±2^63; give floats instead"
                    ) from None
