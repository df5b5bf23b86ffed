"""A site's rows: read from a table or a Dataset, and sampled in secret."""

import contextlib
import copy
import itertools
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from torch_lcc.errors import warn
from torch_lcc.field.arrays import as_tensor, is_table, unmasked
from torch_lcc.field.primes import Shape
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.torch_internals import pytree

Collate = Callable[[list[Any]], Any]
_CHUNK_ROWS = 256
_random = secrets.SystemRandom()


class Unfit(Exception):
    """Why a site cannot join. The coordinator is told, so it holds no value or count of rows."""


class Extent(NamedTuple):
    """The `shape` of some rows, and the range of the finite values along its last axis."""

    shape: Shape
    low: NDArray[np.float64]
    high: NDArray[np.float64]

    @classmethod
    def of(cls, chunks: Iterable[Tensor]) -> "Extent | None":
        """None unless all rows have one shape."""
        shapes, low, high = set(), np.array(np.nan), np.array(np.nan)
        with contextlib.suppress(Unfit):
            for chunk in (x for own in chunks for x in own.split(_rows_at_once(own))):
                shapes.add(shape := tuple(chunk.shape[1:]))
                if len(shapes) > 1:
                    return None
                x = chunk.double().nan_to_num(np.nan, np.nan, np.nan).numpy()
                x = x.reshape(len(x) * math.prod(shape[:-1]), math.prod(shape[-1:]))
                low = np.fmin(low, np.fmin.reduce(x, initial=np.nan))
                high = np.fmax(high, np.fmax.reduce(x, initial=np.nan))
            return cls(shape, low, high)
        return None


class Data(ABC):
    """A site's rows. `columns` and `targets` are their names, where they have any.

    Nobody else may hear what depends on the rows: the name of a `lone` column of inputs or labels,
    and `notes` on what the site's owner should check.
    """

    columns: tuple[str, ...] | None = None
    targets: tuple[str, ...] | None = None
    lone: Mapping[str, str] = MappingProxyType({})
    notes: Sequence[str] = ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, rows: Sequence[int]) -> Any:
        """A copy, which the model may change."""

    @abstractmethod
    def inputs(self) -> Iterator[Tensor]:
        """Every input row as it is stored, a chunk at a time, or `Unfit` if items lack one."""

    def readable(self, copies: int = 1) -> Iterator[Any]:
        """For each row that can be read, a batch of so many copies of it."""
        for row in range(len(self)):
            with contextlib.suppress(Exception):
                yield self.batch([row] * copies)

    def made_up(self) -> Iterator[list[Any]]:
        """For each of those rows, two batches of its shape: of zeros, and of ones."""
        for batch in self.readable():
            yield [
                pytree.tree_map_only(Tensor, f, batch) for f in (torch.zeros_like, torch.ones_like)
            ]

    def chunks(self, rows: int = _CHUNK_ROWS) -> Iterator[range]:
        return (range(start, min(len(self), start + rows)) for start in range(0, len(self), rows))

    def sample(self, rate: float) -> Sequence[int]:
        """Each row with probability `rate`, by the operating system's randomness and no seed.

        The size is rate · rows rounded at random, so that no batch is much smaller than usual.
        """
        if rate == 1:
            return range(len(self))
        size = math.floor(rate * len(self) + _random.random())
        return sorted(_random.sample(range(len(self)), min(size, len(self))))


class Table(Data):
    """Rows that were given as a pair of tensors, arrays or DataFrames."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y
        self.collate: Collate | None = None
        # Whether each part's dtype was inferred from the rows, and the one that it is given in.
        self.inferred = [False, False]
        self._dtypes: Sequence[torch.dtype | None] = [None, None]

    def __len__(self) -> int:
        return len(self.x)

    def batch(self, rows: Sequence[int]) -> Any:
        if isinstance(rows, range):
            x, y = (part[rows.start : rows.stop].clone() for part in (self.x, self.y))
        else:
            x, y = self.x[list(rows)], self.y[list(rows)]
        x, y = map(_as, (x, y), self._dtypes)
        return self.collate(list(zip(x, y, strict=True))) if self.collate else (x, y)

    def inputs(self) -> Iterator[Tensor]:
        yield from self.x.split(_rows_at_once(self.x))

    def readings(self) -> "Iterator[Table]":
        """The same rows, with each part of inferred dtype as floats, booleans and integers."""
        kinds = [None, torch.bool, torch.int64]  # `~` takes integers too, with another meaning.
        for dtypes in itertools.product(*(kinds if own else [None] for own in self.inferred)):
            table = copy.copy(self)
            vars(table).update(_dtypes=dtypes)
            yield table

    def readable(self, copies: int = 1) -> Iterator[Any]:
        return Data.readable(self.filled(0), copies)

    def filled(self, value: int) -> "Table":
        """Two made-up rows with this table's shapes and dtypes."""
        table = copy.copy(self)
        x, y = (part.new_full((2, *part.shape[1:]), value) for part in (self.x, self.y))
        vars(table).update(x=x, y=y)
        return table


class Items(Data):
    """Rows that were given as a map-style Dataset."""

    def __init__(self, dataset: Any, collate: Collate | None) -> None:
        self._dataset, self._collate = dataset, collate or _collate

    def __len__(self) -> int:
        return len(self._dataset)

    def batch(self, rows: Sequence[int]) -> Any:
        return self._collate([self._dataset[row] for row in rows])

    def inputs(self) -> Iterator[Tensor]:
        for rows in self.chunks():
            items = (self._dataset[row] for row in rows)
            firsts = (item[0] if isinstance(item, tuple | list) else item for item in items)
            inputs: list[Tensor] = []
            for x in firsts:
                if not isinstance(x, Tensor | np.ndarray) or (
                    inputs and x.shape != inputs[0].shape
                ):
                    raise Unfit("its items do not start with inputs of one shape")
                inputs.append(as_tensor(x, "inputs"))
            yield torch.stack(inputs)


def _rows_at_once(x: Tensor) -> int:
    return max(1, (1 << 20) // max(1, x[0].numel()))


def _collate(items: list[Any]) -> Any:
    """Torch's own would take what lies under a mask for data."""
    masked = any(isinstance(x, np.ma.MaskedArray) for x in pytree.tree_leaves(items))
    return default_collate(pytree.tree_map(unmasked, items) if masked else items)


def is_pair(data: object) -> bool:
    """Whether a site's data is a pair of inputs and targets."""
    pair = isinstance(data, tuple | list) and len(data) == 2
    return pair and all(is_table(x) or hasattr(x, "shape") for x in cast(Any, data))


def check_form(data: Any) -> None:
    """Check a site's data as far as that can be done before the agreement is known."""
    if is_pair(data):
        if any(map(is_table, data)):
            from torch_lcc.local.frames import check_pair

            check_pair(*data)
        shapes = [tuple(x.shape) if hasattr(x, "shape") else (len(x),) for x in data]
        if not all(shapes) or len(data[0]) != len(data[1]):
            raise ValueError(
                "inputs and targets must have a row each for every example, got shapes "
                f"{shapes[0]} and {shapes[1]}"
            )
    elif (
        isinstance(data, DataLoader | IterableDataset | Mapping | str | Tensor | np.ndarray)
        or (is_table(data) and len(getattr(data, "shape", ())) != 1)
        or not (hasattr(data, "__len__") and hasattr(data, "__getitem__"))
    ):
        raise TypeError(
            "data must be a map-style Dataset, or a pair (inputs, targets) of tensors, arrays or "
            f"DataFrames; got {type(data).__name__}. The site draws its own batches."
        )
    elif isinstance(data, tuple | list) and 0 < len(data) < 5 and hasattr(data[0], "shape"):
        warn(
            "data is no pair of tensors, arrays or DataFrames, so it is read as a Dataset, with "
            "each entry as one row. If each has a part of every row, give a TensorDataset."
        )
    if len(data[0] if is_pair(data) else data) == 0:
        raise ValueError("data must have at least one row")


def read(data: Any, agreement: Agreement, collate: Collate | None, indices: bool) -> Data:
    """A site's data as rows. For a model that may take `indices`, integers stay integers."""
    if type(data) is TensorDataset and len(data.tensors) == 2:
        data = data.tensors
    if not is_pair(data):
        return Items(data, collate)
    if all(isinstance(part, Tensor) for part in data):
        table = Table(as_tensor(data[0], "inputs"), as_tensor(data[1], "labels"))
    else:
        from torch_lcc.local.frames import read_table

        table = read_table(data[0], data[1], agreement, indices)
    table.collate = collate
    return table


def _as(x: Tensor, dtype: torch.dtype | None) -> Tensor:
    """A table's floats as the integers or booleans that its model needs."""
    if dtype is not None and not (x.to(dtype) == x).all():
        raise ValueError(f"the model needs {dtype}, and a row has another number")
    return x if dtype is None else x.to(dtype)
