"""Noticing wrong units or a wrongly scaled loss, from a peer's own part and the sum."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_lcc.errors import warn
from torch_lcc.protocol.terms import Term

# At an optimum the sites' parts cancel, and a small site's gradient is large row for row. So a part
# is odd only if it stands out both as a whole and for each row.
_WHOLE, _EACH_ROW = 4, 30
# One batch can be odd by chance, so until this many steps the ratio must be larger.
_SETTLED = 10
# Of a tensor with more entries than this, an even sample is looked at.
_SAMPLE = 1 << 14


class Proportion:
    """Warns once if a site's gradients, over the steps so far, dwarf the others' or are dwarfed."""

    def __init__(self, title: str) -> None:
        self._title, self._steps, self._warned = title, 0, False
        # This site's and the others': norms of their parts, and their weights.
        self._norms, self._weights = np.zeros(2), np.zeros(2)

    def warn_if_odd(self, own: Sequence[Term], totals: Sequence[Tensor]) -> None:
        """For a sum of a weight and then of gradients times that weight."""
        if self._warned:
            return
        squares = np.zeros((len(totals), 2))
        for index, (x, total) in enumerate(zip(own, totals, strict=True)):
            stride = total.numel() // _SAMPLE | 1
            mine = x.read(slice(None, None, stride)).astype(np.float64) * x.factor
            others = total.numpy().ravel()[::stride] - mine
            with np.errstate(over="ignore"):
                squares[index] = stride * np.square(mine).sum(), stride * np.square(others).sum()
        self._weights += np.sqrt(squares[0])
        self._norms += np.sqrt(squares[1:].sum(0))
        self._steps += 1
        if not (self._norms.all() and self._weights.all()):
            return
        whole, limit = self._norms[0] / self._norms[1], _EACH_ROW * max(1, _SETTLED / self._steps)
        each = whole * self._weights[1] / self._weights[0]
        if whole > _WHOLE and each > limit:
            self._warn(f"{each:.3g} times the other sites'", "this site alone steers")
        elif whole < 1 / _WHOLE and each < 1 / limit:
            self._warn(f"{1 / each:.3g} times smaller than the other sites'", "they alone steer")

    def _warn(self, size: str, who: str) -> None:
        self._warned = True
        warn(
            f"the gradient of {self._title} is out of proportion: row for row it is about {size}, "
            f"so {who} the model. Compare the inputs' units, whether the loss is a mean, and any "
            "loss scaling. A site that cheats can cause this too."
        )
