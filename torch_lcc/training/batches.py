"""Batches as users hold and pass them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor, is_pandas
from torch_lcc.torch_internals import pytree
from torch_lcc.training.encoded import HeldBatch

_HANDLE = (
    "batch.inputs is a handle to shares on the workers, not a tensor. Pass it to the wrapped "
    "model, as model(batch.inputs) or model.loss(batch); transform inputs before sharing them or "
    "inside the model."
)
# The keys by which a dict's parts are found. Failing these, its largest tensor is the inputs.
_INPUTS = ("inputs", "input", "x", "X", "features", "input_ids", "pixel_values", "image", "images")
_TARGETS = ("targets", "target", "labels", "label", "y", "Y")


class SharedInputs:
    """A handle to inputs on the workers. Pass it to the model that shared it."""

    def __init__(self, held: HeldBatch) -> None:
        self.shape, self.dtype = held.shape, held.dtype
        self._held = held

    def __len__(self) -> int:
        return self.shape[0]

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def __repr__(self) -> str:
        return f"SharedInputs(shape={tuple(self.shape)})"

    def to(self, *_: Any, **__: Any) -> SharedInputs:
        """Does nothing, so that a loop may keep its `inputs.to(device)`."""
        return self

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"batch.inputs has no {name!r}. {_HANDLE}")

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(_HANDLE)

    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = __getitem__ = _refuse

    @classmethod
    def __torch_function__(cls, function: Any, *_: Any, **__: Any) -> Any:
        raise TypeError(_HANDLE)


def held_of(inputs: SharedInputs) -> HeldBatch:
    """The internal object behind a user's `SharedInputs`."""
    return inputs._held  # noqa: SLF001 - the one way behind the API


class Batch:
    """One shared batch. It unpacks as the loader's did, so usually as `inputs, targets`."""

    def __init__(self, inputs: SharedInputs, targets: Any, layout: Parts) -> None:
        self.inputs, self.targets, self._layout = inputs, targets, layout

    def release(self) -> None:
        """Free the shares now, and not only when this object goes away."""
        for operand in held_of(self.inputs).operands:
            operand.release()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values().values())

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._layout.fields:
            raise AttributeError(f"a batch has no {name!r}")
        return self[self._layout.fields.index(name)]

    def __repr__(self) -> str:
        return f"Batch(inputs={self.inputs})"

    def _values(self) -> dict[Any, Any]:
        return self._layout.replaced(self.inputs, self.targets).values


class NamedBatch(Batch, Mapping[Any, Any]):
    """A shared batch that was a dict, and reads as one."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values())

    def __getitem__(self, key: Any) -> Any:
        return self._values()[key]

    def __len__(self) -> int:
        return len(self._values())


class Parts(NamedTuple):
    """A loader's batch by key or by position, with the places of its inputs and its targets."""

    values: dict[Any, Any]
    inputs_key: Any
    targets_key: Any
    named: bool
    fields: tuple[str, ...] = ()  # Of a named tuple.

    @property
    def inputs(self) -> Any:
        return self.values[self.inputs_key]

    @property
    def targets(self) -> Any:
        return self.values.get(self.targets_key)

    def replaced(self, inputs: object, targets: object) -> Parts:
        new = {self.inputs_key: inputs, self.targets_key: targets}
        return self._replace(values={key: new.get(key, x) for key, x in self.values.items()})

    def copied(self) -> Parts:
        """Without the inputs. A loader may reuse its buffer, or give views that pin all rows."""
        values = self.replaced(None, self.targets).values
        return self._replace(
            values={key: _copy(x, key == self.targets_key) for key, x in values.items()}
        )

    def as_batch(self, inputs: SharedInputs) -> Batch:
        return (NamedBatch if self.named else Batch)(inputs, self.targets, self)


class Batches(list[Batch]):
    """The list that `share` returns."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Batches(found) if isinstance(index, slice) else found

    def shuffle(self) -> None:
        """Reorder the batches in place, by torch's generator and whatever their order was."""
        # Starting from the order of sharing lets a resumed run draw the same orders.
        shared = sorted(self, key=lambda batch: held_of(batch.inputs).number)
        self[:] = [shared[index] for index in torch.randperm(len(self), device="cpu").tolist()]

    def release(self) -> None:
        for batch in self:
            batch.release()


def read_inputs(inputs: object) -> Tensor:
    """Checked inputs, still in their own dtype."""
    x = as_tensor(inputs, "inputs", borrow=True)
    if x.ndim == 0 or x.numel() == 0:
        raise ValueError(
            f"inputs must hold at least one row of features, got shape {tuple(x.shape)}"
        )
    if x.is_floating_point():
        quantize.largest(x, "inputs")
    return x


def is_table(x: object) -> bool:
    return isinstance(x, Tensor | np.ndarray) or is_pandas(x)


def parts_of(batch: Any) -> Parts:
    if isinstance(batch, Mapping):
        targets = next((key for key in _TARGETS if key in batch), _TARGETS[0])
        sizes = {
            k: math.prod(x.shape) for k, x in batch.items() if hasattr(x, "shape") and k != targets
        }
        largest = sorted(sizes, key=lambda key: -sizes[key])
        for inputs in (*_INPUTS, *largest):
            if inputs in batch:
                return Parts(dict(batch), inputs, targets, True)
        raise TypeError(f"a batch has no tensor that could be its inputs, among {list(batch)}")
    batch = [batch] if is_table(batch) else batch
    if not isinstance(batch, tuple | list | Batch) or not (values := dict(enumerate(batch))):
        raise TypeError(
            "a batch must be a pair (inputs, targets), a longer tuple, a dict or the inputs alone; "
            f"got {'an empty ' * isinstance(batch, tuple | list)}{type(batch).__name__}"
        )
    return Parts(values, 0, 1, False, getattr(batch, "_fields", ()))


def _copy(x: Any, targets: bool) -> Any:
    """Numbers that are targets become a tensor. Anything else keeps its type."""
    if targets and is_table(x) and not (isinstance(x, np.ndarray) and x.dtype.kind in "OSU"):
        return as_tensor(x, "targets").to(x.device if isinstance(x, Tensor) else "cpu", copy=True)
    if isinstance(x, Tensor):
        return x.detach().clone()
    return x.copy() if is_table(x) else x


# A model that takes its batch as a dict gets one, with the inputs as a tensor.
pytree.register_pytree_node(
    NamedBatch,
    lambda batch: (list(batch.values()), list(batch)),
    lambda values, keys: dict(zip(keys, values, strict=True)),
)
