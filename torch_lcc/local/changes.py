"""What a forward pass changes in a model: how a site sends that, and how the sum is applied.

A buffer moves by the sites' mean change. An entry that starts out infinite or NaN, as an
observer's range does, has no change, so it becomes the mean of the values that sites gave it.
An embedding with `max_norm` shrinks each row that any site has looked up.
"""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_lcc.local.model import trial_copy
from torch_lcc.local.objective import EMBEDDINGS, checked
from torch_lcc.local.resources import Local
from torch_lcc.protocol.layout import Segment, span_of
from torch_lcc.protocol.profile import tensors_of

Embedding = nn.Embedding | nn.EmbeddingBag


def buffer_segments(name: str, shape: tuple[int, ...], dtype: torch.dtype) -> list[Segment]:
    """For what `change_of` gives."""
    kinds = ("buffer", "buffer's new entries")
    return [Segment(f"{kind} {name}", shape, span_of(dtype), True) for kind in kinds]


def change_of(name: str, now: Tensor, before: Tensor | None, weight: float) -> list[Tensor | None]:
    """A buffer's change, and which entries have got their first value, each times `weight`."""
    if before is None or not weight:
        return [None, None]
    if now.shape != before.shape:
        raise ValueError(
            f"the buffer {name!r} cannot be averaged, as a forward pass changes its shape. If "
            "only the first does, call the model once beforehand. Peers can name it in local="
        )
    now, before = now.detach().cpu(), before.cpu()
    if not (changed := (now != before) & ~(now.isnan() & before.isnan())).any():
        return [None, None]
    change, new = now.double() - before.double().nan_to_num(0, 0, 0), changed & ~before.isfinite()
    return [change.where(changed, 0) * weight, new.double() * weight if new.any() else None]


def move(buffer: Tensor, sums: Sequence[Tensor], weight: Tensor) -> None:
    """Apply the sums of what `change_of` gave, and of the weights."""
    old, (change, new) = buffer.detach().cpu().double(), sums
    moved = torch.where(old.isfinite() | (new <= 0), old + change / weight, change / new)
    buffer.data.copy_(moved if buffer.is_floating_point() else moved.round())


def limited_tables(net: nn.Module) -> dict[str, Embedding]:
    """The embeddings that have a `max_norm`, by name."""
    layers = net.named_modules()
    return {k: x for k, x in layers if isinstance(x, EMBEDDINGS) and x.max_norm is not None}


def remembers(local: Local) -> bool:
    """Whether what a forward pass leaves in the model's plain attributes changes the next one."""
    original, data, loss = local.for_training()

    def run(net: nn.Module) -> Tensor:
        return checked(loss(net, local.prepared(data.batch([0, len(data) - 1]), net)))[0]

    with contextlib.suppress(Exception), torch.enable_grad():
        used = trial_copy(original, training=True)
        before, first = [(x, dict(vars(x))) for x in used.modules()], run(used)
        if all(own.get(k) is x for layer, own in before for k, x in vars(layer).items()):
            return False
        for x, value in zip(tensors_of(used), tensors_of(original), strict=True):
            x.data = value.detach().clone()
        anew = (run(trial_copy(original, training=True)) for _ in range(8))  # It may be random.
        return not run(used).isclose(first, 1e-6, 0, True) and all(map(first.equal, anew))
    return False


def lookup_segment(name: str, rows: int) -> Segment:
    """For what `shrunk_rows` gives."""
    return Segment(f"lookups {name}", (rows,), None, width=1)


def shrunk_rows(table: Embedding, before: Tensor) -> Tensor:
    return (table.weight != before).any(1)


def shrink(table: Embedding, counts: Tensor) -> None:
    """Do to the rows that some site has shrunk what a lookup would."""
    if len(rows := counts.nonzero()[:, 0]):
        weight = table.weight.detach()
        torch.embedding_renorm_(
            weight, rows.to(weight.device), table.max_norm or 0, table.norm_type
        )
