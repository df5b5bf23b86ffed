"""Torch's many spellings of a product, read as an einsum and reduced to matrix products."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Labels = tuple[str, ...]


class Einsum(NamedTuple):
    """A call of torch as an einsum. `finish` takes the product to the call's result."""

    operands: tuple[Tensor, ...]
    labels: tuple[Labels, ...]
    output: Labels
    finish: Callable[[Tensor], Tensor] = lambda y: y

    @property
    def sizes(self) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for x, labels in zip(self.operands, self.labels, strict=True):
            sizes |= {k: n for k, n in zip(labels, x.shape, strict=True) if sizes.get(k, 1) == 1}
        return sizes

    @property
    def multiply_adds(self) -> int:
        """From left to right. A product that sums over nothing is elementwise, and has none."""
        sizes, total, held = self.sizes, 0, set(self.labels[0])
        for index, labels in enumerate(self.labels[1:], 2):
            needed = set(self.output).union(*self.labels[index:])
            if summed := held.intersection(labels) - needed:
                total += math.prod(sizes[k] for k in summed | (held.union(labels) & needed))
            held = held.union(labels) & needed
        return total


class Matrices(NamedTuple):
    """Two operands as a `number` of products of (rows, terms) by (outputs, terms)."""

    einsum: Einsum
    x: Tensor
    x_labels: Labels
    weight: Tensor
    weight_labels: Labels

    @classmethod
    def of(cls, einsum: Einsum, side: int) -> "Matrices":
        """`side` is the weight's place."""
        x, weight = einsum.operands[1 - side], einsum.operands[side]
        x_labels, labels = einsum.labels[1 - side], einsum.labels[side]
        # An expanded weight is one matrix, unless a hook may want the gradient of each copy.
        each = weight.requires_grad and torch.is_grad_enabled()
        lengths = dict(zip(x_labels, x.shape, strict=True))
        for axis, label in enumerate(labels):
            expanded = weight.stride(axis) == 0 and labels.count(label) == 1
            if expanded and not each and label in einsum.output and lengths.get(label, 1) > 1:
                weight = weight.narrow(axis, 0, 1)
        return cls(einsum, *_plain(x, x_labels), *_plain(weight, labels))

    @property
    def number(self) -> int:
        return math.prod(self.einsum.sizes[k] for k in self._batch)

    @property
    def _batch(self) -> list[str]:
        return [k for k in self.einsum.output if k in self.x_labels and k in self.weight_labels]

    def multiply(self, product: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """`product(x, weight)` is x @ weight.T.

        Each matrix of a batch is a product of its own, so that its rows have their own scales.
        """
        output, sizes, batch = self.einsum.output, self.einsum.sizes, self._batch
        terms = [k for k in self.x_labels if k in self.weight_labels and k not in output]
        rows, outputs = (
            [k for k in output if k in labels and k not in batch]
            for labels in (self.x_labels, self.weight_labels)
        )
        groups = [batch] if batch else []
        x = _arranged(self.x, self.x_labels, [*groups, rows, terms])
        weight = _arranged(self.weight, self.weight_labels, [*groups, outputs, terms])
        y = torch.stack(list(map(product, x, weight))) if batch else product(x, weight)
        labels = (*batch, *rows, *outputs)
        y = y.reshape([sizes[k] for k in labels])
        y = y.permute([labels.index(k) for k in output if k in labels])
        return y.reshape([sizes[k] for k in output])


def _plain(x: Tensor, labels: Labels) -> tuple[Tensor, Labels]:
    """Without axes of length 1, and with the diagonal where a label repeats."""
    labels = tuple(k for k, n in zip(labels, x.shape, strict=True) if n != 1)
    if len(labels) < x.ndim:
        x = x.reshape([n for n in x.shape if n != 1])
    while repeated := [k for k, n in Counter(labels).items() if n > 1]:
        axes = [axis for axis, k in enumerate(labels) if k == repeated[0]][:2]
        x = x.diagonal(0, *axes)
        labels = (*(k for axis, k in enumerate(labels) if axis not in axes), repeated[0])
    return x, labels


def _arranged(x: Tensor, labels: Labels, groups: Sequence[Sequence[str]]) -> Tensor:
    """An axis for each group, summed over the labels in none. A reshape alone, if that will do."""
    wanted = [k for group in groups for k in group]
    shape = [math.prod(x.shape[labels.index(k)] for k in group) for group in groups]
    if others := [axis for axis, k in enumerate(labels) if k not in wanted]:
        x, labels = x.sum(others), tuple(k for k in labels if k in wanted)
    if list(labels) != wanted:
        x = x.permute([labels.index(k) for k in wanted])
    return x.reshape(shape)


def _leading(count: int) -> Labels:
    """Labels for axes that broadcast, which are counted from the right."""
    return tuple(map(str, range(-count, 0)))


def _matmul(*args: Tensor, **kwargs: Tensor) -> Einsum:
    a, b = *args, *(kwargs[name] for name in _OPERANDS if name in kwargs)
    first, second = (
        (*_leading(x.ndim - 2), *own) if x.ndim > 1 else ("k",) for x, own in ((a, "mk"), (b, "kn"))
    )
    output = (*_leading(max(a.ndim, b.ndim) - 2), *"m" * (a.ndim > 1), *"n" * (b.ndim > 1))
    return Einsum((a, b), (first, second), output)


def _added(
    input: Tensor, *args: Tensor, beta: float = 1, alpha: float = 1, **kwargs: Any
) -> Einsum:
    def finish(y: Tensor) -> Tensor:
        y = y if alpha == 1 else y * alpha
        return y if beta == 0 else torch.add(y, input, alpha=beta)  # As in torch, 0 drops NaN.

    return _matmul(*args, **kwargs)._replace(finish=finish)


def _addbmm(*args: Any, **kwargs: Any) -> Einsum:
    return _added(*args, **kwargs)._replace(output=("m", "n"))


def _tensordot(a: Tensor, b: Tensor, dims: Any = 2) -> Einsum:
    dims = dims.tolist() if isinstance(dims, Tensor) else dims
    dims = dims[0] if isinstance(dims, list) and len(dims) == 1 else dims
    first, second = [f"a{i}" for i in range(a.ndim)], [f"b{i}" for i in range(b.ndim)]
    pairs = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    for i, j in zip(*pairs, strict=True):
        second[j] = first[i]
    output = tuple(k for k in (*first, *second) if (k in first) != (k in second))
    return Einsum((a, b), (tuple(first), tuple(second)), output)


def _inner(input: Tensor, other: Tensor) -> Einsum:
    return _tensordot(input, other, ([-1], [-1]) if input.ndim and other.ndim else 0)


def _einsum(equation: str, *operands: Any) -> Einsum:
    operands = tuple(operands[0]) if isinstance(operands[0], list | tuple) else operands
    inputs, arrow, output = equation.replace(" ", "").partition("->")

    def labels(text: str, axes: int) -> Labels:
        before, _, after = text.partition("...")
        return (*before, *_leading(axes - len(before + after)), *after)

    found = tuple(map(labels, inputs.split(","), (x.ndim for x in operands)))
    if not arrow:
        output = "..." + "".join(sorted(k for k in inputs if k.isalpha() and inputs.count(k) == 1))
    leading = max(sum(not k.isalpha() for k in own) for own in found) * ("..." in output)
    return Einsum(operands, found, labels(output, len(output.replace("...", "")) + leading))


def _both(*names: str) -> list[Any]:
    return [getattr(space, name) for name in names for space in (torch, Tensor)]


# The keywords of the two factors, in the order in which any one function takes them.
_OPERANDS = ("input", "mat", "mat1", "batch1", "other", "tensor", "mat2", "batch2", "vec")

READERS: dict[Any, Callable[..., Einsum]] = {
    **dict.fromkeys(_both("matmul", "mm", "bmm", "mv", "dot"), _matmul),
    **dict.fromkeys([Tensor.__matmul__, torch.linalg.matmul], _matmul),
    Tensor.__rmatmul__: lambda b, a: _matmul(a, b),
    **dict.fromkeys(_both("addmm", "baddbmm", "addmv"), _added),
    **dict.fromkeys(_both("addbmm"), _addbmm),
    **dict.fromkeys(_both("inner"), _inner),
    torch.tensordot: _tensordot,
    torch.einsum: _einsum,
}


def read(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Einsum | None:
    """A valid call as an `Einsum`, or None for deprecated forms with factors as positions."""
    try:
        return READERS[func](*args, **{name: x for name, x in kwargs.items() if name != "out"})
    except (TypeError, ValueError, AttributeError):
        return None
