"""Field tensors as they travel, in 13 bits for each residue, and the operators on that form."""

import math
from typing import Any

from torch import Tensor

from torch_lcc.field.operators import Primes, Run, in_runs, operator, packed_words
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor


@operator("pack(Tensor x, int[] primes) -> Tensor")
def pack(run: Run, x: Tensor, primes: Primes) -> Tensor:
    """(P, n) residues to words that hold them in 13 bits each."""
    out = x.new_empty((len(primes), packed_words(x.shape[-1])))
    run(primes, in_runs(x), out)
    return out


@operator("unpack(Tensor words, int length, int[] primes) -> Tensor")
def unpack(run: Run, words: Tensor, length: int, primes: Primes) -> Tensor:
    """The reverse of `pack`."""
    out = words.new_empty((len(primes), length))
    run(primes, in_runs(words), out)
    return out


@operator(
    "recover(Tensor weights, Tensor[] words, int length, int first, float[] runs, "
    "Tensor(a!) reals, int[] primes) -> Tensor"
)
def recover(run: Run, weights: Tensor, *args: Any) -> Tensor:
    """`unpack` and `ops.combine`, end to end. The entries from `first` on also fill `reals`."""
    words, length, first, runs, reals, primes = args
    out = weights.new_empty((len(primes), weights.shape[1] * length))
    run(
        primes,
        in_runs(weights),
        [in_runs(x) for x in words],
        length,
        first,
        tuple(runs),
        reals,
        out,
    )
    return out


@operator("packed_in_range(Tensor words, int length, int[] primes) -> Tensor", cuda=False)
def in_range(run: Run, words: Tensor, length: int, primes: Primes) -> bool:
    """As `ops.in_range`, for what `unpack` would give."""
    return bool(run(primes, in_runs(words), length))


class Packed(FieldTensor):
    """A tensor held as `words`, a row for each prime. Its residues are made on first use."""

    __slots__ = ("_shape", "words")

    def __init__(self, field: Field, words: Tensor, shape: Shape) -> None:
        self.field, self._shape = field, shape
        self.words = words.view(len(field.primes), packed_words(math.prod(shape)))

    def __getattr__(self, name: str) -> Tensor:
        if name != "residues":
            raise AttributeError(name)
        self.residues = self.unpacked().residues
        return self.residues

    @property
    def shape(self) -> Shape:
        return self._shape

    def unpacked(self) -> FieldTensor:
        x, length = self.words, math.prod(self._shape)
        x = x if x.shape[1] == length else unpack(x, length, self.field.primes)
        return FieldTensor(self.field, x).reshape(*self._shape)

    def reshape(self, *shape: int) -> FieldTensor:
        known = min(shape, default=0) >= 0
        return Packed(self.field, self.words, shape) if known else super().reshape(*shape)

    def narrowed(self, field: Field) -> FieldTensor:
        return Packed(field, FieldTensor(self.field, self.words).narrowed(field).flat, self._shape)


def words_of(x: FieldTensor) -> Tensor:
    """A tensor's packed form, on its own device."""
    if isinstance(x, Packed):
        return x.words
    length = x.flat.shape[1]
    words: Tensor = x.flat if packed_words(length) == length else pack(x.flat, x.field.primes)
    return words.contiguous()


def packed(x: FieldTensor) -> Packed:
    """The same tensor, packed on the CPU."""
    return Packed(x.field, words_of(x).cpu(), x.shape)
