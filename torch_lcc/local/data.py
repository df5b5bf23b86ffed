"""A site's rows: read from a table or a Dataset, and sampled in secret."""

import contextlib
import copy
import itertools
import math
import re
import secrets
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from torch_lcc.field.arrays import as_tensor, is_pandas
from torch_lcc.field.tensor import Shape
from torch_lcc.local import cells
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.text import normal, quote
from torch_lcc.torch_internals import pytree

Collate = Callable[[list[Any]], Any]
_CHUNK_ROWS = 256
_NUMBER = re.compile(r"\s*[-+]?\.?\d[\d.]*([eE][-+]?\d+)?\s*")
_random = secrets.SystemRandom()


class Unfit(Exception):
    """Why a site cannot join. The coordinator is told, so it holds no value or count of rows."""


class Data(ABC):
    """A site's rows. `columns` and `targets` are their names, where they have any."""

    columns: tuple[str, ...] | None = None
    targets: tuple[str, ...] | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def batch(self, rows: Sequence[int]) -> Any:
        """A copy, which the model may change."""

    @abstractmethod
    def inputs(self) -> Iterator[Tensor]:
        """Every input row as it is stored, a chunk at a time. Raises `Unfit` if there are none."""

    def row_shape(self) -> Shape | None:
        """None unless all input rows have one shape."""
        try:
            shapes = {tuple(x.shape[1:]) for x in self.inputs()}
        except Unfit:
            return None
        return shapes.pop() if len(shapes) == 1 else None

    def made_up(self) -> Iterator[list[Any]]:
        """For each row that can be read, two batches of its shape: of zeros, and of ones."""
        for row in range(len(self)):
            with contextlib.suppress(Exception):
                batch = self.batch(range(row, row + 1))
                fills = (torch.zeros_like, torch.ones_like)
                yield [pytree.tree_map_only(Tensor, fill, batch) for fill in fills]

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

    def __init__(
        self, x: Any, y: Any, agreement: Agreement, collate: Collate | None, indices: bool
    ) -> None:
        self._collate, columns = collate, agreement.columns
        # pandas infers a dtype from the rows, so under differential privacy it must not count.
        numbers = _from_array if agreement.dp is None else self._from_cells
        self._inferred = [agreement.dp is not None and cells.is_inferred(part) for part in (x, y)]
        self._dtypes: Sequence[torch.dtype | None] = [None, None]
        # What the site's owner should check. It depends on the rows, so nobody else may hear it.
        self.notes: list[str] = []
        if (found := column_names(x)) is not None:
            self.columns = tuple(columns or _public(x, "inputs"))
            self._x = _from_frame(x, _positions(found, self.columns), numbers, indices)
        else:
            self._x = numbers(x, "inputs")
        if len(targets := column_names(y) or ()) > 1:
            self.targets = _public(y, "labels")
            self._y = _from_frame(y, range(len(targets)), numbers)
        else:  # A lone target needs no order, so its name stays here.
            self._y = numbers(y.iloc[:, 0], "labels")[:, None] if targets else numbers(y, "labels")

    def __len__(self) -> int:
        return len(self._x)

    def batch(self, rows: Sequence[int]) -> Any:
        if isinstance(rows, range):
            x, y = (part[rows.start : rows.stop].clone() for part in (self._x, self._y))
        else:
            x, y = self._x[list(rows)], self._y[list(rows)]
        x, y = map(_as, (x, y), self._dtypes)
        return self._collate(list(zip(x, y, strict=True))) if self._collate else (x, y)

    def inputs(self) -> Iterator[Tensor]:
        rows = max(1, (1 << 20) // max(1, self._x[0].numel()))
        yield from self._x.split(rows)

    def readings(self) -> "Iterator[Table]":
        """The same rows, with each part of inferred dtype as floats, booleans and integers."""
        kinds = [None, torch.bool, torch.int64]  # `~` takes integers too, with another meaning.
        for dtypes in itertools.product(*(kinds if own else [None] for own in self._inferred)):
            table = copy.copy(self)
            vars(table).update(_dtypes=dtypes)
            yield table

    def made_up(self) -> Iterator[list[Any]]:
        return Data.made_up(self.filled(0))

    def filled(self, value: int) -> "Table":
        """Two made-up rows with this table's shapes and dtypes."""
        table = copy.copy(self)
        x, y = (part.new_full((2, *part.shape[1:]), value) for part in (self._x, self._y))
        vars(table).update(_x=x, _y=y)
        return table

    def _from_cells(self, values: Any, what: str) -> Tensor:
        if not cells.is_inferred(values):
            return _from_array(values, what)
        return torch.from_numpy(cells.read(values, what, self.notes))


class Items(Data):
    """Rows that were given as a map-style Dataset."""

    def __init__(self, dataset: Any, collate: Collate | None) -> None:
        self._dataset, self._collate = dataset, collate or default_collate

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


def is_pair(data: object) -> bool:
    """Whether a site's data is a pair of inputs and targets."""
    return (
        isinstance(data, tuple | list) and len(data) == 2 and all(hasattr(x, "shape") for x in data)
    )


def check_form(data: Any) -> None:
    """Check a site's data as far as that can be done before the agreement is known."""
    if is_pair(data):
        if not all(x.shape for x in data) or len(data[0]) != len(data[1]):
            raise ValueError(
                f"inputs and targets must have a row each for every example, got shapes "
                f"{tuple(data[0].shape)} and {tuple(data[1].shape)}"
            )
    elif (
        isinstance(data, DataLoader | IterableDataset | Mapping | str | Tensor | np.ndarray)
        or column_names(data) is not None
        or not (hasattr(data, "__len__") and hasattr(data, "__getitem__"))
    ):
        raise TypeError(
            "data must be a map-style Dataset, or a pair (inputs, targets) of tensors, arrays or "
            f"DataFrames; got {type(data).__name__}. The site draws its own batches."
        )
    if len(data[0] if is_pair(data) else data) == 0:
        raise ValueError("data must have at least one row")


def read(data: Any, agreement: Agreement, collate: Collate | None, indices: bool) -> Data:
    """A site's data as rows. For a model that may take `indices`, integers stay integers."""
    if type(data) is TensorDataset and len(data.tensors) == 2:
        data = data.tensors
    return (
        Table(data[0], data[1], agreement, collate, indices)
        if is_pair(data)
        else Items(data, collate)
    )


def column_names(x: Any) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns, or None for anything else."""
    if is_pandas(x) and x.ndim == 2:
        return tuple(normal(str(name)) for name in x.columns)
    return None


def as_numbers(x: Any, what: str) -> Tensor:
    """A tensor from a tensor, an array, a Series or a DataFrame. Integers stay integers."""
    if (names := column_names(x)) is not None:
        return _from_frame(x, range(len(names)), _from_array, indices=True)
    if not isinstance(x, Tensor) and not is_pandas(x):
        with contextlib.suppress(ValueError):
            x = np.asarray(x)  # Torch would take Python's floats as float32.
    return _from_array(x, what)


def _positions(found: Sequence[str], wanted: Sequence[str]) -> list[int]:
    counts, places = Counter(found), {name: place for place, name in enumerate(found)}
    for trouble, names in {
        "lacks the column": [name for name in wanted if not counts[name]],
        "has more than one column": [name for name in wanted if counts[name] > 1],
    }.items():
        if names:
            raise Unfit(f"its data {trouble} {', '.join(map(quote, names[:5]))}")
    return [places[name] for name in wanted]


def _public(frame: Any, what: str) -> tuple[str, ...]:
    """Names go to the coordinator, and pandas takes a file's first row for them by default.

    Those that it reads are text, and those that it counts off are integers.
    """
    names = column_names(frame) or ()
    read = any(isinstance(name, str) and _NUMBER.fullmatch(name) for name in frame.columns)
    if read and names != tuple(map(str, range(len(names)))):
        raise Unfit(
            f"the columns of its {what} have numbers for names, which may be a row's values. "
            "Read the file with header=None, rename them, or list the inputs in the agreement"
        )
    return names


def _from_frame(
    frame: Any,
    positions: Sequence[int],
    numbers: Callable[[Any, str], Tensor],
    indices: bool = False,
) -> Tensor:
    names = column_names(frame) or ()
    columns = [numbers(frame.iloc[:, i], f"column {quote(names[i])}") for i in positions]
    whole = indices and not any(column.is_floating_point() for column in columns)
    return torch.stack([column.long() if whole else column.double() for column in columns], 1)


def _from_array(values: Any, what: str) -> Tensor:
    """A column in one of pandas's own types becomes float64, with NaN for what is missing."""
    try:
        if is_pandas(values):
            plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
            if getattr(values.dtype, "kind", "") in "mM":
                raise TypeError
            values = values.to_numpy() if plain else values.to_numpy("float64", na_value=np.nan)
        return as_tensor(values, what, borrow=True)
    except (TypeError, ValueError):  # Their messages quote the value.
        raise Unfit(f"not everything in its {what} is a number") from None


def _as(x: Tensor, dtype: torch.dtype | None) -> Tensor:
    """A table's floats as the integers or booleans that its model needs."""
    if dtype is not None and not (x.to(dtype) == x).all():
        raise ValueError(f"the model needs {dtype}, and a row has another number")
    return x if dtype is None else x.to(dtype)
