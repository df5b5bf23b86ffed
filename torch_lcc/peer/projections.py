"""Comparing the sites' weights, without sending them and without trusting any site's.

Each site projects each tensor on directions that the sites' secret gives, and multiplies the result
by its own entry of a random vector that adds up to zero. So the sum over sites is zero if their
weights are alike, and otherwise shows which tensor differs. Nobody ever adopts another's weights.

A tensor has five numbers, each relative to its size: two projections, the size's logarithm, and the
two projections' change since the last sum. Processors round differently, and that adds up over a
long run, so the first three get more room. The last two catch another learning rate at once. A
sixth depends on no other tensor, and only decides which one an error names.
"""

import math
import statistics
from collections.abc import Mapping

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lcc.errors import SiteError
from torch_lcc.field import masks
from torch_lcc.peer.sums import Sums
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.terms import Array, Term

# A direction is the outer product of two short vectors, so that it takes few random numbers.
_COLUMNS, _AT_ONCE = 256, 1 << 18
# Below this, float32 may have lost squares.
_LEAST_SQUARES = 1e-25
_LEVELS, _NUMBERS = 3, 6
# The numbers are sent as integers, in units of 2⁻²⁸.
_UNIT, _WIDTH, _TINY = 2.0**-28, 39, 1e-300
# What rounding may do to one step: in units of the last bit of 16-bit and of wider dtypes, and at
# least. Then what it may have done in an earlier run.
_HALF_BITS, _LAST_BITS, _FINEST, _EARLIER_RUN = 4, 32, 2.0**-22, 1e-4
_SEEDING = (
    "Nothing is broadcast, so every site must build the same weights: call torch.manual_seed with "
    "the same number just before the model is made, or load the same checkpoint. Name in local= "
    "what is to stay each site's own, or changes with its rows other than as a buffer in forward."
)
_DRIFT = (
    "Every site must make the same update: compare the learning rate, its schedule and the "
    "optimizer, clip only gradients that are pooled, and give LBFGS a pooled loss. A buffer that "
    "changes outside forward needs all_reduce, or local=. Then resume from a common checkpoint."
)


class WeightsError(SiteError):
    """The sites' weights differ, most in this `tensor`."""

    tensor = ""


class Projections:
    """The comparisons of one model's weights. `compared` says whether the first has passed."""

    def __init__(self, sums: Sums) -> None:
        self._sums, self._steps, self.compared = sums, 0, False
        self._columns = torch.from_numpy(self._random("columns", 2, _COLUMNS))
        self._rows = torch.zeros(2, 0, dtype=torch.float64, device="cpu")
        # By tensor, its projections and the largest size that it has had: settled, and measured.
        self._last: dict[str, tuple[Array, float]] = {}
        self._next: dict[str, tuple[Array, float]] = {}
        self._limits = np.zeros((0, _NUMBERS))

    def compare(self, tensors: Mapping[str, Tensor]) -> None:
        """Raise unless all sites start from these tensors. It is a sum of its own."""
        self._last, self.compared = {}, False
        self.compare_again(tensors, "comparing weights")
        self.compared = True

    def compare_again(self, tensors: Mapping[str, Tensor], words: str) -> None:
        """Raise if these tensors have moved apart since the last sum."""
        own = self.measure(tensors)[1].read(slice(None)).reshape(-1, _NUMBERS)
        self.check(self._sums.integers(Call("weights", words), own, _WIDTH))

    def measure(self, tensors: Mapping[str, Tensor]) -> tuple[Segment, Term]:
        """This site's part of a comparison, to go with a sum."""
        found = {name: self._project(x) for name, x in tensors.items()}
        # A tensor that is near zero is still rounded like the numbers that it came from.
        floor = 0.1 * statistics.median([size for _, size in found.values()] or [0]) + _TINY
        own, self._limits, self._next = *np.zeros((2, len(found), _NUMBERS)), {}
        for index, (name, (levels, size)) in enumerate(found.items()):
            before, largest = self._last.get(name, (levels, 0))
            scale, (rounding, run) = max(largest, size + floor), self._rounding(tensors[name])
            self._next[name], change = (levels, scale), (levels - before) / scale
            alone = levels.sum() / (size + _TINY) + math.log(size + _TINY)
            own[index] = *(levels / scale), math.log(scale), *change, alone
            self._limits[index, :_LEVELS] = _EARLIER_RUN + rounding + run
            self._limits[index, _LEVELS:] = *(rounding + 10 * _EARLIER_RUN * np.abs(change)), np.inf
        bound = 2.0 ** (_WIDTH - 1)
        ranks, factors = self._sums.ranks, self._factors()
        own = ranks.mix(own, factors) if ranks else own * factors
        integers = np.nan_to_num(np.rint(own / _UNIT)).clip(-bound, bound)
        return Segment("projections", own.shape, None, width=_WIDTH), Term(
            integers.astype(np.int64)
        )

    def check(self, total: Array) -> None:
        """Raise `SiteError` unless the sum of what the sites measured is zero but for rounding."""
        self._last, self._steps = self._next, self._steps + 1
        apart = np.any(np.abs(total) * _UNIT > self._limits, axis=1)
        if apart.any():
            name = list(self._last)[np.where(apart, np.abs(total[:, -1]), -1).argmax()]
            error = WeightsError(
                f"the sites' weights have moved apart, most in {name!r}. {_DRIFT}"
                if self.compared
                else f"the sites start from different weights, most in {name!r}. {_SEEDING}"
            )
            error.tensor, self.compared = name, False
            raise error

    def _rounding(self, x: Tensor) -> tuple[float, float]:
        """How far processors may set a tensor apart in one step, and in this run so far.

        16-bit numbers are computed in `float32`, so their own last bit seldom differs.
        """
        last_bit = torch.finfo(x.dtype).eps if x.is_floating_point() else 0.0
        if x.element_size() == 2:
            return max(_FINEST, _HALF_BITS * last_bit), last_bit * math.sqrt(self._steps) / 16
        return max(_FINEST, _LAST_BITS * last_bit), 2 * last_bit * self._steps

    def _project(self, tensor: Tensor) -> tuple[Array, float]:
        """Two projections, and the root mean square as their scale. Infinities count as 0."""
        x = tensor.detach().reshape(-1)
        if (rows := -(-len(x) // _COLUMNS)) > self._rows.shape[1]:
            self._rows = torch.from_numpy(self._random("rows", rows, 2)).T.contiguous()
        with torch.autocast(x.device.type, enabled=False):
            sums = self._project_in(x, torch.promote_types(x.dtype, torch.float32))
            if not (_LEAST_SQUARES < sums[2] < math.inf and np.isfinite(sums).all()):
                sums = self._project_in(x.cpu().double().nan_to_num(0, 0, 0), torch.float64)
        count = max(1, len(x))
        return sums[:2] / math.sqrt(count), math.sqrt(min(sums[2], 1e308) / count)

    def _project_in(self, x: Tensor, dtype: torch.dtype) -> Array:
        """The projections and the sum of squares. It avoids `mm`, which a GPU may do in TF32."""
        columns, parts = self._columns.to(x.device, dtype), []
        for start in range(0, max(1, len(x)), _AT_ONCE):
            part = x[start : start + _AT_ONCE].to(dtype)
            part = F.pad(part, (0, -len(part) % _COLUMNS)) if len(part) % _COLUMNS else part
            matrix = part.view(-1, _COLUMNS)
            rows = self._rows[:, start // _COLUMNS :][:, : len(matrix)].to(x.device, dtype)
            levels = (matrix.mv(columns[i]).dot(rows[i]) for i in range(2))
            parts.append(torch.stack([*levels, part.dot(part)]))
        return np.asarray(torch.stack(parts).cpu().double().sum(0))

    def _factors(self) -> Array:
        """This site's entries of new unit vectors over the sites, which each add up to 0."""
        vectors = self._random(f"factors {self._steps}", len(self._sums.agreement.sites), _NUMBERS)
        vectors -= vectors.mean(0)
        own: Array = vectors[self._sums.member.site_index] / np.linalg.norm(vectors, axis=0)
        return own

    def _random(self, purpose: str, *shape: int) -> Array:
        """Between ½ and 1½, with either sign."""
        words = masks.words(math.prod(shape), self._sums.session.history.key(purpose))
        return (np.where(words & 1, 1, -1) * (0.5 + words * 2.0**-64)).reshape(shape)
