"""A site's tensors for a sum: measured once, and then cut into pieces. `layout.py` says why."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_lcc.coding.encoding import Mixed
from torch_lcc.field import masks, operators
from torch_lcc.field.primes import big_residues
from torch_lcc.protocol import layout as where
from torch_lcc.protocol.layout import ABSENT, HEAD, ZERO, Layout, Piece, Segment

Array = NDArray[Any]
# Entries that are read at a time, so that they stay cached.
_STRETCH = 1 << 17


class Term:
    """One of a site's tensors times a `factor`, or none. It is not copied, so it must not change.

    It is read with NumPy, since torch would wake threads that then spin beside the other parties.
    """

    def __init__(self, x: Tensor | Array | None, factor: float = 1) -> None:
        self.factor, self.peak, self.magnitude = factor, 0.0, ABSENT
        if isinstance(x, Tensor):
            x = x.detach().cpu().to_dense().resolve_neg()
            x = x if x.dtype == torch.bfloat16 else x.numpy()
        self.entries = None if x is None else x.reshape(-1)

    def read(self, part: slice) -> Array:
        """Some entries, without the factor. If there are none, one zero stands for them all."""
        x = np.zeros(1, np.int8) if self.entries is None else self.entries[part]
        return x.float().numpy() if isinstance(x, Tensor) else x

    def keep(self) -> None:
        """Copy it after all, since the script is about to get its tensors back."""
        self.entries = copy.deepcopy(self.entries)

    def stretches(self) -> Iterator[slice]:
        size = 0 if self.entries is None else len(self.entries)
        return (slice(start, start + _STRETCH) for start in range(0, size, _STRETCH))

    def measure(self, segment: Segment) -> None:
        if self.entries is None or segment.span is None:
            return
        ends = [(x.max(), -x.min()) for x in map(self.read, self.stretches())]
        self.peak = float(np.max(ends, initial=0)) * self.factor
        steps = -((segment.span.start - math.frexp(self.peak)[1]) // where.STEP)
        self.magnitude = ZERO + (max(1, steps) if self.peak else 0)
        if not math.isfinite(self.peak) or self.magnitude > segment.code_size:
            limit = f"beyond the limit of 2^{segment.exponent(segment.code_size)}"
            trouble = limit if math.isfinite(self.peak) else "NaN or infinite"
            raise ValueError(f"{segment.name or 'the result'!r} is {trouble}")

    def fits(self, segment: Segment, exponent: float) -> bool:
        return segment.exponent(self.magnitude) <= exponent


# A site's tensors for a sum, with None for one that it does not have.
Values = Sequence[Term | Tensor | Array | None]


def measure(segments: Sequence[Segment], values: Values) -> list[Term]:
    """Raises `ValueError` for a tensor that is not finite, or too large for any scale."""
    terms = [x if isinstance(x, Term) else Term(x) for x in values]
    for term, segment in zip(terms, segments, strict=True):
        if term.entries is not None and len(term.entries) != segment.size:
            raise ValueError(f"{segment.name or 'the result'!r} has another shape")
        term.measure(segment)
    return terms


class Contribution:
    """A site's part of one sum. `terms` is None if it failed, and `key` gives its noise.

    Its flags are settled here, before any piece leaves.
    """

    def __init__(self, layout: Layout, terms: Sequence[Term] | None, key: bytes) -> None:
        self._layout, self._terms, self._key = layout, terms or (), key
        # Which entries of the head are random.
        self._head = np.full(layout.codes[-1].stop, terms is None)
        for term, segment, exponent, code in zip(
            self._terms, layout.segments, layout.exponents, layout.codes, strict=False
        ):
            self._head[code][: term.magnitude] = True
            if term.magnitude > ZERO and (exponent is None or not term.fits(segment, exponent)):
                self._head[where.OVERFLOWED] = True
        self._flagged = bool(self._head[: where.FLAGS].any())

    def piece(self, index: int) -> Mixed:
        """A copy, which gives the same integers however often it is shared."""
        layout, piece = self._layout, self._layout.pieces[index]
        exact = layout.shards * piece.length if self._flagged else piece.exact
        parts = [part for part in piece.parts() if part[2].start >= exact]
        wide = any(self._terms[i].read(slice(0)).dtype == np.float64 for i, _, _ in parts)
        reals = np.empty(max(0, len(piece.entries) - exact), np.float64 if wide else np.float32)
        runs: list[float] = []
        for i, within, place in parts:
            term, (unit, exponent) = self._terms[i], layout.unit(i, piece.field)
            reals[place.start - exact : place.stop - exact] = term.read(within)
            mantissa, power = math.frexp(term.factor)
            scale = where.two_factors(mantissa / unit, power - exponent)
            deviation = 0 if layout.segments[i].clamped else where.SIGMA
            runs += place.stop - exact, *scale, deviation, layout.limit(i, piece.field)
        # Each section has its own stretch of the key's stream, with a word for each real number.
        word = (len(piece.field.primes) << 48) + max(0, piece.entries.start - piece.section.exact)
        return Mixed(self._exact(piece, exact), torch.from_numpy(reals), runs, self._key, word)

    def _exact(self, piece: Piece, size: int) -> Tensor:
        integers, random = np.zeros(size, np.int64), np.full(size, self._flagged)
        others: list[tuple[slice | Array, Tensor]] = []
        for i, within, place in piece.parts():
            if i == HEAD:
                random[place] = self._head[within]
            elif self._flagged or place.start >= size:
                break
            elif self._layout.segments[i].width > where.INT64:
                others.append((place, big_residues(piece.field, self._terms[i].read(within))))
            else:
                integers[place] = self._terms[i].read(within)
        if random.all():
            return masks.residues(piece.field, size)
        vector: Tensor = operators.from_int(torch.from_numpy(integers), piece.field.primes)
        if count := int(random.sum()):
            others.append((random, masks.residues(piece.field, count)))
        for chosen, elements in others:
            vector.numpy()[:, chosen] = elements.numpy()
        return vector
