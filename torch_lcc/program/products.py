"""The three products of a linear or convolutional layer: forward and both gradients.

They work alike on symbolic values, to build programs, and on field tensors, to check replies.
Either layer multiplies its weight, as (groups, outputs, fan-in), by patches of its input.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from torch_lcc.field.primes import Shape
from torch_lcc.field.tensor import FieldTensor, Window, positions
from torch_lcc.program.value import Value

X = TypeVar("X", Value, FieldTensor)


@dataclass(frozen=True)
class Dense:
    """Inputs are (rows, features) and the weight is (outputs, features)."""

    weight_shape: Shape
    groups: ClassVar[int] = 1
    # The shape of an input's and an output's positions.
    size: ClassVar[Shape] = ()
    places: ClassVar[Shape] = ()

    def forward(self, x: X, weight: X) -> X:
        return x @ weight.mT

    def input_gradient(self, signal: X, weight: X) -> X:
        return signal @ weight

    def weight_gradient(self, signal: X, x: X) -> X:
        return signal.mT @ x

    def patches(self, x: X) -> X:
        return x.mT.reshape(1, *x.shape[::-1])

    signals = patches


@dataclass(frozen=True)
class Convolution:
    """Inputs are (rows, channels, *size) with one or two spatial axes, as in torch."""

    weight_shape: Shape
    size: Shape
    window: Window
    groups: int

    @classmethod
    def of(
        cls,
        input_shape: Sequence[int],
        weight_shape: Sequence[int],
        stride: Sequence[int],
        padding: Sequence[int],
        dilation: Sequence[int],
        groups: int,
    ) -> "Convolution":
        axes = len(weight_shape) - 2
        window: list[int] = []
        for values, neutral in ((weight_shape[2:], 1), (stride, 1), (padding, 0), (dilation, 1)):
            window += [neutral] * (2 - axes) + list(values) * (axes // len(values))
        return cls(tuple(weight_shape), tuple(input_shape[2:]), tuple(window), groups)

    @property
    def places(self) -> Shape:
        return self._places[-len(self.size) :]

    @property
    def geometry(self) -> list[Shape]:
        """Kernel, stride, padding and dilation, each for the input's own axes."""
        return [self.window[start : start + 2][-len(self.size) :] for start in range(0, 8, 2)]

    def forward(self, x: X, weight: X) -> X:
        outputs = self._grouped(weight) @ self.patches(x)
        return _swap(outputs.reshape(self.weight_shape[0], x.shape[0], *self.places))

    def input_gradient(self, signal: X, weight: X) -> X:
        rows, channels = signal.shape[0], self.weight_shape[1] * self.groups
        patches = self._grouped(weight).mT @ self.signals(signal)
        patches = patches.reshape(channels, self.window[0] * self.window[1], rows, *self._places)
        return patches.fold(self.window, self._plane).reshape(rows, channels, *self.size)

    def weight_gradient(self, signal: X, x: X) -> X:
        return (self.signals(signal) @ self.patches(x).mT).reshape(*self.weight_shape)

    def patches(self, x: X) -> X:
        """(groups, fan-in, rows · positions)."""
        patches = x.reshape(*x.shape[:2], *self._plane).unfold(self.window)
        return patches.reshape(self.groups, self._fan_in, self._columns(x))

    def signals(self, signal: X) -> X:
        """(groups, outputs of a group, rows · positions)."""
        outputs = self.weight_shape[0] // self.groups
        return _swap(signal).reshape(self.groups, outputs, self._columns(signal))

    @property
    def _plane(self) -> Shape:
        return (1, *self.size)[-2:]

    @property
    def _places(self) -> tuple[int, int]:
        return positions(self.window, self._plane)

    @property
    def _fan_in(self) -> int:
        return self.weight_shape[1] * self.window[0] * self.window[1]

    def _columns(self, x: X) -> int:
        return x.shape[0] * self._places[0] * self._places[1]

    def _grouped(self, weight: X) -> X:
        return weight.reshape(self.groups, self.weight_shape[0] // self.groups, self._fan_in)


Product = Dense | Convolution


def _swap(x: X) -> X:
    return x.permute(1, 0, *range(2, len(x.shape)))
