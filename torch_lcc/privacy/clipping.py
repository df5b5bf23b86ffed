"""The sum of rows' clipped gradients, in which no row can affect another's part.

Each row's gradient is clipped, cut towards zero at a public step and added as an integer, so the
sum is exact and a row moves it by no more than its own norm.

Rows could still meet in the arithmetic: a kernel's rounding depends on the batch's size and on a
row's place in it, and crafted weights can blow rounding errors up to the size of the clip. So every
batch has one size, each row draws its place by itself, and each batch gets a new copy of the model.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc.field import masks
from torch_lcc.local.model import copy_of, is_scripted
from torch_lcc.local.objective import differentiate
from torch_lcc.protocol.profile import tensors_of

# Gradients are sent as integers. One whose norm is the agreed `clip` has this norm in integers.
CLIP_UNITS = 1 << 20
# The loss of a batch of one row.
RowLoss = Callable[[nn.Module, Any], Tensor]
Pair = tuple[Tensor, Tensor]
# Losses, and the gradients of each trainable parameter, with an axis of rows in front.
Gradients = tuple[Tensor, Sequence[Tensor]]

_BATCH_ENTRIES, _FEWEST_PLACES, _MOST_PLACES = 1 << 23, 8, 256
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)


def batch_size(sample: float, parameters: int) -> int:
    """How many rows go in a batch, from public numbers alone.

    Places fill unevenly, which costs little if each has many rows.
    """
    size = min(_MOST_PLACES, max(_FEWEST_PLACES, sample / 12), _BATCH_ENTRIES // max(1, parameters))
    return 1 if size < _FEWEST_PLACES else 8 * round(size / 8)


def warm_up() -> None:
    """Load what `torch.func` loads on first use, which would delay the first sample with a row."""
    with suppress(RuntimeError):  # It refuses saved-tensor hooks, and rows then go one by one.
        torch.func.vmap(torch.func.grad(torch.sum))(torch.zeros(1, 1, device="cpu"))


class ClippedSum:
    """Adds up rows' clipped gradients in `total`, as integers in units of clip / `CLIP_UNITS`.

    A row that fails adds nothing, and leaves its `error`.
    """

    def __init__(self, net: nn.Module, loss: RowLoss, clip: float, size: int) -> None:
        self._net, self._loss, self._clip, self._size = net, loss, clip, size
        self._trainable = [p for p in net.parameters() if p.requires_grad]
        self._sizes, device = [p.numel() for p in self._trainable], self._trainable[0].device
        self._device = device if device.type == "cuda" else torch.device("cpu")
        self.total = torch.zeros(sum(self._sizes), dtype=torch.int64, device="cpu")
        self.added, self.batched = 0, False
        self.error: Exception | None = None

    def add(self, rows: Sequence[int], read: Callable[[int], Any]) -> None:
        """`read` gives a row as a batch of one. Rows wait only until their batch is full."""
        waiting: dict[object, list[list[Pair]] | None] = {}
        for row, place in zip(rows, (masks.words(len(rows)) % self._size).tolist(), strict=True):
            try:
                batch = read(row)
                kind = _kind(batch) if self._size > 1 else None
                if kind not in waiting:
                    batched = kind is not None and self._takes_batches(batch)
                    self.batched |= batched
                    waiting[kind] = [[] for _ in range(self._size)] if batched else None
                if (places := waiting[kind]) is None:
                    self._take(self._alone(batch), [0])
                    continue
                places[place].append(batch)
                if all(places):
                    self._add_batch([queue.pop() for queue in places])
            except Exception as error:
                self.error = error
        for places in filter(None, waiting.values()):
            for pairs in zip_longest(*places):
                self._add_batch(pairs)

    def _takes_batches(self, like: Pair) -> bool:
        """Tried on zeros, since the way that a row is computed must not depend on another row."""
        before = draws()
        try:
            self._together([(torch.zeros_like(like[0]), torch.zeros_like(like[1]))] * 2)
        except Exception:
            return False
        # Only torch's global generator gives each row of a batch numbers of its own.
        return draws() == before and not (holds_generator(self._net) or is_scripted(self._net))

    def _add_batch(self, pairs: Sequence[Pair | None]) -> None:
        """Empty places repeat a row. A batch that fails is tried again, half its rows at a time."""
        taken = [place for place, pair in enumerate(pairs) if pair is not None]
        filler = next(filter(None, pairs))
        try:
            self._take(self._together([pair or filler for pair in pairs]), taken)
        except Exception as error:
            self.error = error
            for half in _halves(taken):
                self._add_batch([p if place in half else None for place, p in enumerate(pairs)])

    def _together(self, pairs: Sequence[Pair]) -> Gradients:
        """Under vmap the model sees a batch of one, so it cannot mix rows whatever its code."""
        others = {id(x): x.detach().clone() for x in tensors_of(self._net) if not x.requires_grad}

        def loss(weights: list[Tensor], x: Tensor, y: Tensor) -> Tensor:
            # Unlike `functional_call`, copying also replaces a weight that a plain list holds.
            own = {id(p): w.clone() for p, w in zip(self._trainable, weights, strict=True)}
            return self._loss(copy_of(self._net, others | own), (x, y))

        each = torch.func.vmap(torch.func.grad_and_value(loss), (None, 0, 0), 0, "different")
        weights = [p.detach() for p in self._trainable]
        with torch.no_grad():
            gradients, losses = each(weights, *map(torch.stack, zip(*pairs, strict=True)))
        return losses, gradients

    def _alone(self, batch: Any) -> Gradients:
        net = copy_of(self._net)
        parameters = [p for p in net.parameters() if p.requires_grad]
        # A checkpoint would run the forward pass again, with the index that made the loss NaN.
        if (loss := self._loss(net, batch)).isfinite():
            differentiate(net, loss)
        found = (torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters)
        return loss.detach()[None], [gradient[None] for gradient in found]

    def _take(self, gradients: Gradients, places: list[int]) -> None:
        """In float64, where the norm errs by less than 2⁻²⁴."""
        losses, parts = gradients
        rows = torch.empty(len(places), len(self.total), dtype=torch.float64, device=self._device)
        for out, part in zip(rows.split_with_sizes(self._sizes, 1), parts, strict=True):
            out.copy_((part if len(places) == len(part) else part[places]).reshape(out.shape))
        norms = torch.linalg.vector_norm(rows, dim=1)
        if not (finite := norms.isfinite() & losses[places].isfinite().to(self._device)).all():
            rows, norms = rows[finite], norms[finite]
        # The cast cuts towards zero, and int32 holds the sum of a batch.
        whole = rows.mul_(CLIP_UNITS / norms.clamp(min=self._clip)[:, None]).int()
        self.total += whole.sum(0, dtype=torch.int32).cpu()
        self.added += len(rows)


def draws() -> object:
    """The state of the global generators other than torch's."""
    return random.getstate(), [np.asarray(part).tobytes() for part in np.random.get_state()]


def holds_generator(net: nn.Module) -> bool:
    """Whether the model has a random generator of its own."""
    copies: dict[int, Any] = {}
    copy_of(net, copies)
    return any(isinstance(x, _GENERATORS) for x in copies.values())


def _kind(batch: Any) -> object:
    """Alike for pairs of tensors that can be stacked, and None for any other batch."""
    if type(batch) in (tuple, list) and len(batch) == 2 and all(type(x) is Tensor for x in batch):
        return tuple((x.shape, x.dtype, x.layout, x.device) for x in batch)
    return None


def _halves(places: list[int]) -> Iterator[set[int]]:
    if len(places) > 1:
        yield from (set(places[::2]), set(places[1::2]))
