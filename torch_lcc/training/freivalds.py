"""Secret checks of one worker's replies against that worker's own shares.

To check a product, multiply it by secret uniform vectors and compare with the same product of
operands that were multiplied first. A wrong reply is wrong in some prime p > 7400, and passes four
vectors there with probability p⁻⁴ < 2⁻⁵¹.

Each worker has its own vectors. A correct reply passes whatever they are, so acceptance tells it
nothing, and after its first rejection it is never heard again. No vector is used after it may have
been exposed, and 2,048 workers together succeed with probability below 2⁻⁴⁰.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

from torch_lcc.field import masks
from torch_lcc.field.primes import Field
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.products import Product
from torch_lcc.rounds.quorum import Check

VECTORS = 4


def equal(a: FieldTensor, b: FieldTensor) -> bool:
    """Compare in the narrower of the two fields."""
    count = min(len(a.field.primes), len(b.field.primes))
    return a.flat[:count].equal(b.flat[:count])


def combine_rows(vectors: FieldTensor, x: FieldTensor) -> FieldTensor:
    return (vectors @ x.reshape(vectors.shape[1], -1)).reshape(VECTORS, *x.shape[1:])


class Secrets:
    """The vectors for each worker, drawn on first use and shared by sketches of equal length.

    A cluster that reopens forgets its liars, so vectors last only while `era()` stays the same.
    """

    def __init__(self, workers: int, era: Callable[[], object] = bool) -> None:
        self._era = era
        self._drawn = lru_cache(maxsize=64 * workers)(
            lambda era, rank, length, field: masks.uniform(field, (VECTORS, length))
        )

    def vectors(self, rank: int, length: int, field: Field) -> FieldTensor:
        return self._drawn(self._era(), rank, length, field)


class _PieceSketch:
    """Four secret combinations of the rows in one piece of each worker's share."""

    def __init__(self, secrets: Secrets, span: range, shares: Sequence[FieldTensor]) -> None:
        self.span, self._shape = span, shares[0].shape
        self._vectors = {
            rank: secrets.vectors(rank, len(span), share.field)
            for rank, share in enumerate(shares, 1)
        }
        self.rows = {rank: self.combine(rank, share) for rank, share in enumerate(shares, 1)}

    def combine(self, rank: int, x: FieldTensor) -> FieldTensor:
        """The same combinations of the rows of `x`."""
        return combine_rows(self._vectors[rank].narrowed(x.field), x)

    def recognises(self, rank: int, piece: FieldTensor) -> bool:
        """`piece` may be flat, as it is in a reply."""
        return equal(self.combine(rank, piece.reshape(*self._shape)), self.rows[rank])


class RowSketch:
    """Checks what is linear in the rows of a share. Each piece must pass by itself."""

    def __init__(self, secrets: Secrets) -> None:
        self._secrets = secrets
        self._pieces: list[_PieceSketch] = []

    def add(self, span: range, shares: Sequence[FieldTensor]) -> Check:
        """Take in the next piece; what is returned recognises a worker's share of it."""
        self._pieces.append(_PieceSketch(self._secrets, span, shares))
        return self._pieces[-1].recognises

    def recognises(self, rank: int, share: FieldTensor) -> bool:
        return all(p.recognises(rank, share[p.span.start : p.span.stop]) for p in self._pieces)

    def confirms(self, rank: int, product: Product, weight: FieldTensor, y: FieldTensor) -> bool:
        """Whether y is the layer's output for this share."""
        return all(
            equal(
                piece.combine(rank, y[piece.span.start : piece.span.stop]),
                product.forward(piece.rows[rank].narrowed(y.field), weight.narrowed(y.field)),
            )
            for piece in self._pieces
        )


class ColumnSketch:
    """Four secret combinations of the features of each share, as a layer's weight sees them."""

    def __init__(self, secrets: Secrets, product: Product) -> None:
        self._secrets, self._product = secrets, product
        self._vectors: dict[int, FieldTensor] = {}
        self._pieces: list[tuple[range, dict[int, FieldTensor]]] = []

    def add(self, span: range, shares: Sequence[FieldTensor]) -> None:
        columns = {}
        for rank, share in enumerate(shares, 1):
            patches = self._product.patches(share)
            if rank not in self._vectors:
                self._vectors[rank] = self._secrets.vectors(rank, patches.shape[1], share.field).mT
            columns[rank] = patches.mT @ self._vectors[rank]
        self._pieces.append((span, columns))

    def expect(self, rank: int, signal: FieldTensor, start: int = 0) -> FieldTensor:
        """What `combine` gives for the true weight gradient of the rows from `start` on."""
        terms = []
        for span, columns in self._pieces:
            low, high = max(span.start, start), min(span.stop, start + signal.shape[0])
            if low < high:
                # A convolution has a line of the sketch for each position in a row.
                lines = columns[rank].shape[1] // len(span)
                own = columns[rank][:, (low - span.start) * lines : (high - span.start) * lines]
                part = self._product.signals(signal[low - start : high - start])
                terms.append(part @ own.narrowed(signal.field))
        return sum(terms[1:], terms[0])

    def combine(self, rank: int, gradient: FieldTensor) -> FieldTensor:
        vectors = self._vectors[rank].narrowed(gradient.field)
        return gradient.reshape(-1, vectors.shape[0]) @ vectors


class Sketches:
    """All that the owner keeps of one tensor's shares, gathered as its pieces pass.

    `columns` needs the `product` that the tensor is the input of. Given the sketches of inputs x as
    `against`, or with `gram` for x itself, `moments` has each worker's sketch of (this tensor)ᵀ x.
    """

    def __init__(
        self,
        secrets: Secrets,
        product: Product | None = None,
        gram: bool = False,
        against: "Sketches | None" = None,
    ) -> None:
        self.rows = RowSketch(secrets)
        self.columns = ColumnSketch(secrets, product) if product else None
        self.moments: dict[int, FieldTensor] = {}
        self._inputs: ColumnSketch | None = self.columns if gram else None
        if against is not None:
            self._inputs = against.columns

    def add(self, span: range, shares: Sequence[FieldTensor]) -> Check:
        if self.columns is not None:
            self.columns.add(span, shares)
        if self._inputs is not None:
            for rank, share in enumerate(shares, 1):
                term = self._inputs.expect(rank, share, span.start)
                self.moments[rank] = self.moments[rank] + term if rank in self.moments else term
        return self.rows.add(span, shares)
