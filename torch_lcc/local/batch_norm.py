"""Noticing BatchNorm across sites whose rows differ, from a site's own statistics and the pooled.

In training each site normalises by its own batch, which hides how the sites differ. In eval mode
the pooled statistics then put that difference back, and the model has never seen it.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from torch_lcc.local.model import BATCH_NORMS

# The squared distance of a site's mean from the pooled one, in variances, that is warned of; how
# many times what chance gives is added to that; and the steps that are looked at.
_FAR, _CHANCE, _STEPS = 0.01, 10, 200
# A site of unknown size is taken to have so many rows, unless its batches hardly vary.
_USUAL_ROWS, _SAME_BATCH = 300, 0.3
_BUFFERS = ("running_mean", "running_var", "num_batches_tracked")
Buffers = Mapping[str, Tensor]


class BatchNormCheck:
    """Warns once. `total` is how many rows the site has, if that is known."""

    def __init__(self, net: nn.Module, tell: Callable[[str], object], total: int = 0) -> None:
        self._tell, self._total = tell, total
        layers = net.named_modules()
        self._momenta = {k: x.momentum for k, x in layers if isinstance(x, BATCH_NORMS)}
        self._last: tuple[Buffers, Buffers] = {}, {}
        # By layer, the distance in each step.
        self._seen: dict[str, list[Tensor]] = {name: [] for name in self._momenta}

    def keep(self, buffers: Buffers) -> Buffers:
        """A copy of those that it looks at."""
        names = (f"{layer}.{name}".lstrip(".") for layer in self._momenta for name in _BUFFERS)
        return {k: buffers[k].detach().to("cpu", copy=True).double() for k in names if k in buffers}

    def follow(self, before: Buffers, own: Buffers, rows: float) -> None:
        """For a site that learns the last sum from the next request's buffers."""
        self.warn_if_unlike(*self._last, pooled := self.keep(before), rows)
        self._last = pooled, self.keep(own)

    def warn_if_unlike(self, before: Buffers, own: Buffers, pooled: Buffers, rows: float) -> None:
        """For the buffers before a step, after this site's batches of `rows`, and after the sum."""
        for layer, momentum in list(self._momenta.items()):
            mean, variance, count = names = [f"{layer}.{name}".lstrip(".") for name in _BUFFERS]
            if not all(name in x for name in names for x in (before, own, pooled)):
                continue
            if (passes := own[count] - before[count]) <= 0 or own[count] != pooled[count]:
                continue
            share = passes / own[count] if momentum is None else 1 - (1 - momentum) ** passes
            within = (pooled[variance] - (1 - share) * before[variance]) / share
            within = within.clamp(min=0) + 1e-5
            shift, spread = ((own[name] - pooled[name]) / share for name in (mean, variance))
            self._seen[layer].append(torch.stack([shift / within.sqrt(), spread / within / 2]))
            if self._is_far(self._seen[layer], max(1, rows)):
                self._momenta = {}
                self._tell(
                    f"has rows unlike the other sites' in the BatchNorm layer {layer!r}, which "
                    "normalises by each site's own batch, so the model can be far worse in eval "
                    "mode than one trained on the pooled rows. Use GroupNorm or LayerNorm, or keep "
                    "BatchNorm in eval mode. Peers that each want their own can name it in local=."
                )
                return
            if len(self._seen[layer]) >= _STEPS:
                del self._momenta[layer], self._seen[layer]

    def _is_far(self, distances: list[Tensor], rows: float) -> bool:
        """Chance averages out over the steps, as far as they bring new rows."""
        if (steps := len(distances)) > 8 and steps % 8:
            return False
        varies = (distances[-1] - distances[max(0, steps - 2)])[
            0
        ].square().mean() * rows > _SAME_BATCH
        total = self._total or (max(rows, _USUAL_ROWS) if varies else rows)
        shift, spread = torch.stack(distances).mean(0).square()
        # A few rare values make a channel's spread differ, so most channels' must, and by more.
        far = max(shift.mean(), spread.median() / 3)
        return bool(far > _FAR + _CHANCE / min(total, steps * rows))
