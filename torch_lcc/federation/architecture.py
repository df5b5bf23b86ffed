"""A model as both ends can compare it, and its tensors as bytes. No code ever travels."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError
from torch_lcc.field.tensor import MAX_AXES, MAX_ENTRIES, Shape
from torch_lcc.protocol.frames import view_of
from torch_lcc.protocol.text import listed, quote, typed

DTYPES = {
    str(dtype): dtype
    for dtype in (
        *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
        *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    )
}


class TensorSpec(NamedTuple):
    name: str
    dtype: torch.dtype
    shape: Shape

    @classmethod
    def of(cls, name: str, x: Tensor) -> TensorSpec:
        if str(x.dtype) not in DTYPES or x.layout != torch.strided:
            raise UnsupportedError(f"{name} must be a dense real tensor, got {x.dtype} {x.layout}")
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

    def fits(self, other: Layer) -> bool:
        """Releases of torch list different settings, so only those that both have count."""
        common = self.settings.keys() & other.settings.keys()
        return self[:2] == other[:2] and all(self.settings[k] == other.settings[k] for k in common)

    def __str__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return quote(f"{self.name or 'the model'}: {self.kind}({settings})")


@dataclass(frozen=True)
class Architecture:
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

    @classmethod
    def parse(cls, data: object) -> Architecture:
        parameters, buffers, layers = listed(data, list)
        return cls(
            tuple(map(TensorSpec.parse, parameters)),
            tuple(map(TensorSpec.parse, buffers)),
            tuple(
                Layer(
                    typed(name, str),
                    typed(kind, str),
                    {k: typed(v, str) for k, v in typed(settings, dict).items()},
                )
                for name, kind, settings in listed(layers, list)
            ),
        )

    def json(self) -> list[Any]:
        return [[x.json() for x in self.parameters], [x.json() for x in self.buffers], self.layers]

    @property
    def tensors(self) -> tuple[TensorSpec, ...]:
        """In the order of `tensors_of`."""
        return self.parameters + self.buffers

    def difference(self, other: Architecture) -> tuple[str, str] | None:
        """The first thing that each has where the other has something else."""
        if self == other:
            return None
        for own, others in ((self.parameters, other.parameters), (self.buffers, other.buffers)):
            for a, b in zip_longest(own, others, fillvalue="nothing"):
                if a != b:
                    return str(a), str(b)
        for mine, theirs in zip_longest(self.layers, other.layers):
            if mine is None or theirs is None or not mine.fits(theirs):
                return str(mine or "nothing"), str(theirs or "nothing")
        return None


def tensors_of(net: nn.Module) -> list[Tensor]:
    return [*net.parameters(), *net.buffers()]


def bytes_of(x: Tensor) -> Tensor:
    """A copy, as a vector of uint8 on the CPU."""
    copy = torch.empty(x.shape, dtype=x.dtype, device="cpu").copy_(x.detach())
    return copy.view(-1).view(torch.uint8)


def digest_of(raw: Tensor) -> str:
    return hashlib.sha256(view_of(raw)).hexdigest()


def joint_digest(digests: Iterable[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _layer(name: str, module: nn.Module) -> Layer:
    kind = next(
        base for base in type(module).__mro__ if base.__module__.startswith("torch.nn.modules")
    )
    settings = {
        key: _setting(getattr(module, key, None)) for key in getattr(kind, "__constants__", ())
    }
    return Layer(name, kind.__name__, {k: v for k, v in settings.items() if v and k != "inplace"})


def _setting(value: object) -> str:
    """Alike for values that mean the same, such as 2 and (2, 2). Empty if it is not plain data."""
    if isinstance(value, tuple | list):
        parts = [_setting(part) for part in value]
        return parts[0] if len(set(parts)) == 1 else f"({', '.join(parts)})"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.9g}"
    return str(value) if isinstance(value, str | bool | None) else ""
