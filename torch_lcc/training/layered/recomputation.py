"""Completes a decoded product on the owner: its outliers, and whatever rounding has spoilt.

Workers cannot tell, since no request depends on it. Where an operand is no longer at hand, the
outliers still are, and a warning names the rest.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_lcc.field import quantize
from torch_lcc.field.arrays import as_tensor
from torch_lcc.program.products import Dense, Product
from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import change_count
from torch_lcc.training.layered.accuracy import DecodedProduct
from torch_lcc.training.scales import Mask

# A warning needs an error this many times the tolerance, but no more than this in all.
_WARNING_FACTOR, _ALWAYS_WARNS = 16, 0.25
# A vector of fewer effective entries is small by chance now and then, so many must be in doubt.
_FEW_ENTRIES, _MANY = 4, 1 / 16


class Operand:
    """What the owner still has of an operand: all of it while unchanged, and its outlier rows.

    It holds a reference, as autograd would.
    """

    def __init__(self, whole: Tensor | None, outliers: Tensor | None = None) -> None:
        self._whole = None if whole is None else whole.detach()
        self._changes, self.outliers = change_count(whole), outliers

    @property
    def at_hand(self) -> bool:
        return self._whole is not None and change_count(self._whole) == self._changes

    def take(self, axis: int = 0, mask: Mask | None = None) -> Tensor:
        assert self._whole is not None
        return as_tensor(_select(self._whole, axis, mask), "")


class Recomputer(NamedTuple):
    """Replaces the rows and columns of one layer's results that are not accurate enough."""

    product: Product
    name: str
    precision: int
    report: StepReport

    def output(
        self, result: DecodedProduct, tolerance: float, x: Operand, weight: Operand
    ) -> Tensor:
        local, y = OnOwner(self.product), result.values
        rows, columns = self._doubts(result, tolerance, x.at_hand, "output")
        if not x.at_hand:
            if x.outliers is not None and len(x.outliers):
                self._put(y, 0, result.rows.outliers, local.forward(x.outliers, weight.take()))
            return y
        if rows.any():
            self._put(y, 0, rows, local.forward(x.take(0, rows), weight.take()))
        if columns.any() and not rows.all():
            chosen, _ = self._groups(columns)
            part = local.forward(x.take(1, chosen), weight.take(0, _or(chosen, columns)))
            self._put(y, 1, _or(chosen, columns), part)
        return y

    def input_gradient(
        self,
        result: DecodedProduct,
        tolerance: float,
        signal: Operand,
        weight: Operand,
        outliers: Mask,
    ) -> Tensor:
        """`outliers` are the weight's."""
        local, gradient, groups = OnOwner(self.product), result.values, self.product.groups
        rows, columns = self._doubts(result, tolerance, weight.at_hand, "input's gradient")
        if weight.outliers is not None and outliers.any():
            self.report.recomputed += len(weight.outliers)
            if groups == 1:
                gradient += local.input_gradient(signal.take(1, outliers), weight.outliers)
            else:
                kept = weight.outliers.new_zeros(self.product.weight_shape)
                kept[torch.from_numpy(outliers)] = weight.outliers
                gradient += local.input_gradient(signal.take(), kept, groups)
        if rows.any():
            self._put(
                gradient, 0, rows, local.input_gradient(signal.take(0, rows), weight.take(), groups)
            )
        if columns.any() and not rows.all():
            chosen, count = self._groups(columns)
            own = weight.take(1, columns) if chosen is None else weight.take(0, chosen)
            self._put(
                gradient,
                1,
                _or(chosen, columns),
                local.input_gradient(signal.take(1, chosen), own, count),
            )
        return gradient

    def weight_gradient(
        self, result: DecodedProduct, tolerance: float, signal: Operand, x: Operand, outliers: Mask
    ) -> Tensor:
        """`outliers` are the input's."""
        local, gradient, groups = OnOwner(self.product), result.values, self.product.groups
        rows, columns = self._doubts(result, tolerance, x.at_hand, "gradient", by_column=False)
        if x.outliers is not None and outliers.any():
            self.report.recomputed += len(x.outliers)
            gradient += local.weight_gradient(signal.take(0, outliers), x.outliers, groups)
        if groups > 1:
            chosen, count = self._groups(rows, columns)
            if count:
                part = local.weight_gradient(signal.take(1, chosen), x.take(1, chosen), count)
                self._put(gradient, 0, _or(chosen, rows), part)
            return gradient
        if rows.any():
            self._put(gradient, 0, rows, local.weight_gradient(signal.take(1, rows), x.take()))
        if columns.any() and not rows.all():
            self._put(
                gradient, 1, columns, local.weight_gradient(signal.take(), x.take(1, columns))
            )
        return gradient

    def _doubts(
        self,
        result: DecodedProduct,
        tolerance: float,
        at_hand: bool,
        what: str,
        by_column: bool = True,
    ) -> tuple[Mask, Mask]:
        """The rows and columns to compute again; none unless the operands are `at_hand`."""
        if at_hand:
            rows, columns = result.doubts(tolerance)
            return rows | result.rows.outliers, columns | result.columns.outliers
        rows, columns = result.doubts(min(_ALWAYS_WARNS, _WARNING_FACTOR * tolerance))
        trouble = (
            "lost precision, as the sizes of its terms are too far apart for inputs that the owner "
            "no longer has. Call the model on the tensor, or raise precision above "
            f"{self.precision}."
        )
        name = f"the {what} of {self.name}"
        if _beyond_chance(rows, result.columns.steps**2 * result.columns.energies.sum(1)):
            quantize.warn_of_loss(name, "row", np.flatnonzero(rows).tolist(), trouble)
            return np.zeros_like(rows), np.zeros_like(columns)
        if by_column:
            notable = _beyond_chance(columns, result.rows.steps**2 * result.rows.energies.sum(1))
        else:  # In any batch, some rare input meets only signals that are next to nothing.
            columns = result.doubts(_ALWAYS_WARNS)[1]
            notable = 4 * columns.sum() > max(4, np.count_nonzero(result.columns.steps))
        if notable or result.columns.outliers.any():
            lost = np.flatnonzero(columns | result.columns.outliers).tolist()
            quantize.warn_of_loss(name, "column", lost, trouble)
        return np.zeros_like(rows), np.zeros_like(columns)

    def _groups(self, *masks: Mask) -> tuple[Mask | None, int]:
        """The groups that hold any of these channels, unless there is just one, and their count."""
        if (groups := self.product.groups) == 1:
            return None, 1
        found = np.any([mask.reshape(groups, -1).any(1) for mask in masks], 0)
        return found, int(found.sum())

    def _put(self, result: Tensor, axis: int, mask: Mask, part: Tensor) -> None:
        self.report.recomputed += part.shape[axis]
        result.index_copy_(axis, _indices(mask, result.shape[axis]), part.to(result.dtype))


def _beyond_chance(doubts: Mask, weights: "np.typing.NDArray[np.float64]") -> bool:
    """`weights` are the squared sizes that a vector's entries are expected to have."""
    if not doubts.any():
        return False
    weights = weights / max(weights.max(), 1e-300)
    long = weights.sum() ** 2 >= _FEW_ENTRIES * (weights * weights).sum()
    return bool(long or doubts.sum() > max(2, _MANY * len(doubts)))


def _or(first: Mask | None, second: Mask) -> Mask:
    return second if first is None else first


def _select(x: Tensor, axis: int, mask: Mask | None) -> Tensor:
    if mask is None or mask.all():
        return x
    return x.index_select(axis, _indices(mask, x.shape[axis]).to(x.device))


def _indices(mask: Mask, length: int) -> Tensor:
    """A mask of groups stands for all their members."""
    return torch.from_numpy(np.flatnonzero(np.repeat(mask, length // len(mask))))


class OnOwner:
    """Computes parts of a layer's three products on the owner, in float64.

    A part is some rows, or some channels. In a layer with groups, it takes whole groups of
    channels.
    """

    def __init__(self, product: Product) -> None:
        self._product = product
        if not isinstance(product, Dense):
            _, *self._settings = product.geometry

    def forward(self, x: Tensor, weight: Tensor) -> Tensor:
        x, weight = x.double(), weight.double()
        if isinstance(self._product, Dense):
            return x @ weight.mT
        return torch.convolution(x, weight, None, *self._arguments(x.shape[1] // weight.shape[1]))

    def input_gradient(self, signal: Tensor, weight: Tensor, groups: int = 1) -> Tensor:
        signal, weight = signal.double(), weight.double()
        if isinstance(self._product, Dense):
            return signal @ weight
        x = signal.new_empty(len(signal), groups * weight.shape[1], *self._product.size)
        return self._backward(signal, x, weight, groups, 0)

    def weight_gradient(self, signal: Tensor, x: Tensor, groups: int = 1) -> Tensor:
        signal, x = signal.double(), x.double()
        if isinstance(self._product, Dense):
            return signal.mT @ x
        weight = x.new_empty(signal.shape[1], x.shape[1] // groups, *self._product.weight_shape[2:])
        return self._backward(signal, x, weight, groups, 1)

    def _arguments(
        self, groups: int
    ) -> tuple[list[int], list[int], list[int], bool, list[int], int]:
        stride, padding, dilation = map(list, self._settings)
        return stride, padding, dilation, False, [0] * len(stride), groups

    def _backward(
        self, signal: Tensor, x: Tensor, weight: Tensor, groups: int, which: int
    ) -> Tensor:
        wanted = [which == 0, which == 1, False]
        gradients = torch.ops.aten.convolution_backward(
            signal, x, weight, None, *self._arguments(groups), wanted
        )
        gradient: Tensor = gradients[which]
        return gradient
