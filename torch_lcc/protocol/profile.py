"""What a site says about itself when it joins. `queries/comparison.py` reads and compares that.

A profile has the model's shape and the data's schema. It holds no count of rows, no value and no
code.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError
from torch_lcc.field.primes import MAX_AXES, MAX_ENTRIES, Shape
from torch_lcc.protocol.frames import encode_meta, view_of
from torch_lcc.protocol.text import listed, quote, typed

MAX_PROFILE_BYTES = 4 << 20
DTYPES = {
    str(dtype): dtype
    for dtype in (
        *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
        *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    )
}


class TensorSpec(NamedTuple):
    """A tensor's name, dtype and shape."""

    name: str
    dtype: torch.dtype
    shape: Shape

    @classmethod
    def of(cls, name: str, x: Tensor) -> TensorSpec:
        if str(x.dtype) not in DTYPES or x.layout != torch.strided:
            raise UnsupportedError(f"{name} must be a dense real tensor, got {x.dtype} {x.layout}")
        if x.ndim > MAX_AXES or math.prod(max(size, 1) for size in x.shape) > MAX_ENTRIES:
            raise UnsupportedError(
                f"{name or 'a tensor'} has shape {tuple(x.shape)}, and the limits are "
                f"{MAX_AXES} axes and {MAX_ENTRIES:,} entries"
            )
        return cls(name, x.dtype, tuple(x.shape))

    @classmethod
    def parse(cls, data: object) -> TensorSpec:
        name, dtype, sizes = typed(data, list)
        shape = listed(sizes, int)
        if typed(dtype, str) not in DTYPES or len(shape) > MAX_AXES or min(shape, default=0) < 0:
            raise ValueError("a tensor's dtype or shape is not valid")
        if math.prod(max(size, 1) for size in shape) > MAX_ENTRIES:
            raise ValueError("a tensor is too large")
        return cls(typed(name, str), DTYPES[dtype], shape)

    def json(self) -> list[object]:
        return [self.name, str(self.dtype), self.shape]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __str__(self) -> str:
        return f"{quote(self.name)} of shape {self.shape} in {self.dtype}"


class Layer(NamedTuple):
    """A module as the torch class that it derives from, with that class's settings."""

    name: str
    kind: str
    settings: dict[str, str]

    def __str__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return quote(f"{self.name or 'the model'}: {self.kind}({settings})")


@dataclass(frozen=True)
class Architecture:
    """A model as two parties can compare it: its tensors' shapes, and its layers."""

    parameters: tuple[TensorSpec, ...]
    buffers: tuple[TensorSpec, ...]
    layers: tuple[Layer, ...]

    @classmethod
    def of(cls, net: nn.Module) -> Architecture:
        if not isinstance(net, nn.Module):
            raise TypeError(f"net must be an nn.Module, got {type(net).__name__}")
        if any(map(nn.parameter.is_lazy, tensors_of(net))):
            raise ValueError("the model has lazy layers; call it once first")
        return cls(
            tuple(TensorSpec.of(*named) for named in net.named_parameters()),
            tuple(TensorSpec.of(*named) for named in net.named_buffers()),
            tuple(_layer(*named) for named in net.named_modules()),
        )

    def json(self) -> list[Any]:
        return [[x.json() for x in self.parameters], [x.json() for x in self.buffers], self.layers]

    @property
    def tensors(self) -> tuple[TensorSpec, ...]:
        """In the order of `tensors_of`."""
        return self.parameters + self.buffers


def tensors_of(net: nn.Module) -> list[Tensor]:
    """A model's parameters and then its buffers, the order in which they travel."""
    return [*net.parameters(), *net.buffers()]


def bytes_of(x: Tensor) -> Tensor:
    """A copy of a tensor's bytes, as a vector of `uint8` on the CPU."""
    copy = torch.empty(x.shape, dtype=x.dtype, device="cpu").copy_(x.detach())
    return copy.view(-1).view(torch.uint8)


def digest_of(raw: Tensor) -> str:
    """The SHA-256 of a tensor's bytes."""
    return hashlib.sha256(view_of(raw)).hexdigest()


def joint_digest(digests: Iterable[str]) -> str:
    """One digest for a model's weights, from those of its tensors."""
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def torch_kind(module: nn.Module) -> type:
    """The class of torch's that a module derives from."""
    return next(x for x in type(module).__mro__ if x.__module__.startswith("torch.nn.modules"))


def _layer(name: str, module: nn.Module) -> Layer:
    kind = torch_kind(module)
    settings = {
        key: _setting(getattr(module, key, None)) for key in getattr(kind, "__constants__", ())
    }
    return Layer(name, kind.__name__, {k: v for k, v in settings.items() if v and k != "inplace"})


def _setting(value: object) -> str:
    """Alike for values that mean the same, such as 2 and (2, 2). Empty if it is not plain data."""
    if isinstance(value, tuple | list):
        parts = [_setting(part) for part in value]
        return parts[0] if len(set(parts)) == 1 else f"({', '.join(parts)})"
    if getattr(value, "ndim", 1) == 0 and not isinstance(value, nn.Parameter):
        value = cast(Any, value).item()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.9g}" if float(value).is_integer() else str(np.float32(value))
    return str(value) if isinstance(value, str | bool | None) else ""


@dataclass(frozen=True)
class Profile:
    """A site's description of itself. A field is None where the site has no such thing.

    `allow` has the kinds of request that it answers, and `queries` its description of each that it
    has something for. `held` has the digests of the model's tensors that need not be sent, and
    `spent` counts its answers under differential privacy.
    """

    model: Architecture | None
    columns: tuple[str, ...] | None
    targets: tuple[str, ...] | None
    allow: tuple[str, ...]
    queries: dict[str, Any]
    held: tuple[str | None, ...]
    spent: int

    def encode(self) -> bytes:
        text = encode_meta({**vars(self), "model": self.model and self.model.json()})
        return text + b" " * (len(text) % 2)  # A payload has an even size.
