"""The program that a worker runs, and its JSON form.

A program is straight-line integer arithmetic. Its inputs are values 0, 1, ...; each operation
defines the next value from earlier ones and a list of integer attributes.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch_lcc.field.primes import MAX_AXES, MAX_BITS, MAX_ENTRIES, Shape
from torch_lcc.field.tensor import broadcast, positions

MAX_PROGRAM_BYTES = 1 << 25
MAX_VALUES = 100_000


class Op(NamedTuple):
    name: str
    args: tuple[int, ...]
    attrs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """Valid by construction: a malformed program raises `ValueError`."""

    inputs: tuple[Shape, ...]
    ops: tuple[Op, ...]
    outputs: tuple[int, ...]

    def __post_init__(self) -> None:
        if max(len(self.inputs) + len(self.ops), len(self.outputs)) > MAX_VALUES:
            raise ValueError(f"a program may have at most {MAX_VALUES} values")
        values = len(self.shapes)  # Checks every operation.
        if not all(0 <= index < values for index in self.outputs):
            raise ValueError("an output refers to no value")

    @cached_property
    def shapes(self) -> list[Shape]:
        shapes = [_checked(shape) for shape in self.inputs]
        for name, args, attrs in self.ops:
            if not all(0 <= index < len(shapes) for index in args):
                raise ValueError("an operation refers to no earlier value")
            shapes.append(infer_shape(name, [shapes[index] for index in args], attrs))
        return shapes

    @cached_property
    def output_shapes(self) -> list[Shape]:
        return [self.shapes[index] for index in self.outputs]

    @cached_property
    def text(self) -> str:
        text = json.dumps([self.inputs, self.ops, self.outputs], separators=(",", ":"))
        _check_size(text)
        return text


def parse(text: str) -> Program:
    """The reverse of `Program.text`. Raises only `ValueError`, whatever the text."""
    _check_size(text)
    try:
        inputs, ops, outputs = json.loads(text)
        return Program(
            tuple(map(integers, inputs)),
            tuple(Op(name, integers(args), integers(attrs)) for name, args, attrs in ops),
            integers(outputs),
        )
    except (TypeError, RecursionError) as error:
        raise ValueError("malformed program") from error


def integers(items: object) -> tuple[int, ...]:
    if not isinstance(items, list) or not all(type(item) is int for item in items):
        raise ValueError("expected a list of integers")
    return tuple(items)


def infer_shape(name: str, shapes: Sequence[Shape], attrs: tuple[int, ...]) -> Shape:
    """The shape of an operation's result. This is the list of operations and their rules."""
    shape = _infer(name, shapes, attrs)
    if shape is None:
        raise ValueError(f"{name!r:.40} does not apply to shapes {list(shapes[:4])}")
    return _checked(shape)


def _infer(name: str, shapes: Sequence[Shape], attrs: tuple[int, ...]) -> Shape | None:
    match name, shapes, attrs:
        case "zeros", [], _:
            return attrs
        case "add" | "sub" | "mul", [a, b], []:
            return broadcast(a, b)
        case "scale", [a], [factor] if factor.bit_length() <= MAX_BITS:
            return a
        case "matmul", [a, b], [] if min(len(a), len(b)) >= 2 and a[-1] == b[-2]:
            return (*broadcast(a[:-2], b[:-2]), a[-2], b[-1])
        case "sum", [a], [dim] if 0 <= dim < len(a):
            return a[:dim] + a[dim + 1 :]
        case "reshape", [a], _ if math.prod(_checked(attrs)) == math.prod(a):
            return attrs
        case "permute", [a], _ if sorted(attrs) == list(range(len(a))):
            return tuple(a[axis] for axis in attrs)
        case "expand", [a], _ if broadcast(a, _checked(attrs)) == attrs:
            return attrs
        case "slice", [a], [dim, start, stop, step] if 0 <= dim < len(a):
            if 0 <= start <= stop <= a[dim] and 1 <= step <= MAX_ENTRIES:
                return _resized(a, dim, len(range(start, stop, step)))
        case "cat", [a, *_], [dim] if 0 <= dim < len(a):
            if all(len(b) == len(a) and _resized(b, dim, a[dim]) == a for b in shapes):
                return _resized(a, dim, sum(b[dim] for b in shapes))
        case "take", [[length]], _ if all(0 <= index < length for index in attrs):
            return (len(attrs),)
        case "unfold", [[batch, channels, *size]], _ if _fits(attrs, size):
            return (channels, attrs[0] * attrs[1], batch, *positions(attrs, size))
        case "fold", [[channels, taps, batch, *places]], _ if _fits(attrs[:8], attrs[8:]):
            if (taps, *places) == (attrs[0] * attrs[1], *positions(attrs[:8], attrs[8:])):
                return (batch, channels, *attrs[8:])
    return None


def _resized(shape: Shape, dim: int, size: int) -> Shape:
    return (*shape[:dim], size, *shape[dim + 1 :])


def _fits(window: tuple[int, ...], size: Sequence[int]) -> bool:
    return (
        (len(window), len(size)) == (8, 2)
        and all(int(i // 2 != 2) <= value <= 1 << 24 for i, value in enumerate(window))
        and window[0] * window[1] <= 1 << 16
        and min(positions(window, size)) >= 1
    )


def _checked(shape: Shape) -> Shape:
    if len(shape) > MAX_AXES or min(shape, default=0) < 0:
        raise ValueError(f"a shape may have at most {MAX_AXES} axes, none negative")
    if math.prod(max(size, 1) for size in shape) > MAX_ENTRIES:
        raise ValueError(f"a tensor may have at most {MAX_ENTRIES} entries")
    return shape


def _check_size(text: str) -> None:
    if len(text) > MAX_PROGRAM_BYTES:
        raise ValueError(f"a program may have at most {MAX_PROGRAM_BYTES} bytes, got {len(text)}")
