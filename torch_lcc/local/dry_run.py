"""Trying a site's model and loss on a few rows when it starts, so that mistakes show at once."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc.local.criteria import Criterion
from torch_lcc.local.data import Data, Extent, Table, Unfit
from torch_lcc.local.model import copy_of, trial_copy
from torch_lcc.local.objective import EMBEDDINGS, checked, differentiate, prepared
from torch_lcc.local.resources import Local
from torch_lcc.modules import dtype_of, first_layer, standardizes
from torch_lcc.torch_internals import pytree

_TRIAL_ROWS, _MOST_BLANKS = 8, 20
# A column is blurred if its range has fewer steps than this in the dtype that the model gets.
_FEWEST_STEPS = 20


def choose_dtype(local: Local, batch: Any) -> None:
    """Set the dtype of the inputs: the widest that the model takes, where that can matter."""
    net, _, loss = local.for_training()
    own = {p.dtype for p in net.parameters() if p.is_floating_point()}
    if len(own) < 2 and dtype_of(net).itemsize > 2 and not standardizes(net):
        return
    x, usual = next(iter(pytree.tree_leaves(batch)), None), dtype_of(net)
    stored = x.dtype if isinstance(x, Tensor) and x.is_floating_point() else torch.float64
    for dtype in dict.fromkeys([stored, torch.float32]):
        if usual.itemsize < dtype.itemsize <= stored.itemsize or dtype in own:
            with contextlib.suppress(Exception), torch.enable_grad():
                for copy in (trial_copy(net, training) for training in (False, True)):
                    fresh = pytree.tree_map_only(Tensor, torch.clone, batch)
                    differentiate(copy, checked(loss(copy, prepared(fresh, copy, dtype)))[0])
                local.dtype = dtype
                return


def try_loss(local: Local, data: Data) -> None:
    """Raise `Unfit` unless the model and the loss can take these rows."""
    (original, _, loss), row = local.for_training(), local.row
    net = trial_copy(original, training=False)
    first, hint = first_layer(net), ""
    if row and isinstance(first, nn.Linear) and first.in_features not in (row[-1], math.prod(row)):
        hint = f": they have {math.prod(row)} columns and its first layer {first.in_features}"
    with local.checking(f"its model and loss cannot take its rows{hint}"), torch.enable_grad():
        batch = local.prepared(data.batch(next(data.chunks(_TRIAL_ROWS))), net)
        with (watch := _Outsiders(local.resources.originals, net)):
            if isinstance(loss, Criterion):
                check_labels = loss.check(net, batch)
            else:
                checked(loss(net, batch))
        for rows in data.chunks() if isinstance(loss, Criterion) else ():
            check_labels(data.batch(rows))
    local.narrow = watch.narrow
    if watch.tied and local.agreement.dp is None:
        local.tell(
            "reads the weight of an embedding with max_norm in another layer, which sees only this "
            "site's lookups. Shrink the rows after each optimizer step instead."
        )
    if (
        watch.found is not None
        and not isinstance(getattr(loss, "given", None), nn.Module)
        and _reaches(local, net, data, watch.found)
    ):
        local.tell(
            f"has a loss with a parameter of shape {tuple(watch.found.shape)} that is not in the "
            "model, and so does not train. Put it there, or call its requires_grad_(False)."
        )
    if local.agreement.rate * len(data) < 2:  # Only a warning, since the mode is not known yet.
        try:
            net = copy_of(original) if original.training else copy_of(original).train()
            loss(net, local.prepared(data.batch(range(1)), net))
        except Exception as error:
            local.tell("will sample single rows, on which its model fails in train mode", error)


def _reaches(local: Local, net: nn.Module, data: Data, parameter: Tensor) -> bool:
    """A teacher's parameters take part too, but its outputs are detached."""
    with contextlib.suppress(Exception), torch.enable_grad():
        total = local.for_training()[2](net, local.prepared(data.batch([0, 0]), net))[0]
        return torch.autograd.grad(total, parameter, allow_unused=True)[0] is not None
    return True


def learn_criterion(local: Local, batches: Iterable[Any]) -> None:
    """The others hear its reduction, so under differential privacy `batches` must be made up."""
    net, _, loss = local.for_training()
    if isinstance(loss, Criterion) and not loss.known:
        with contextlib.suppress(Exception), torch.no_grad():
            net = trial_copy(net, training=False)
            if state := loss.learn(net, (local.prepared(batch, net) for batch in batches)):
                local.tell(f"has a criterion that changes its {state}, but each call starts anew")


def check_cells(local: Local, data: Data) -> None:
    """Name the columns with blanks that the model cannot take, and those that rounding blurs."""
    blanks, rows = Counter[str](), {}
    for chunk in data.chunks(256 if isinstance(data, Table) else _TRIAL_ROWS):
        with contextlib.suppress(Exception):
            for path, x in pytree.tree_flatten_with_path(data.batch(chunk))[0]:
                if isinstance(x, Tensor) and not (finite := x.isfinite()).all():
                    blank = ~finite.reshape(len(chunk), -1, x.shape[-1] if x.ndim > 1 else 1).all(1)
                    for column in blank.any(0).nonzero()[:, 0].tolist():
                        name = _column(data, pytree.keystr(path), column)
                        blanks[name] += int(blank[:, column].sum())
                        rows[name] = chunk[int(blank[:, column].int().argmax())]
    if blanks and not _is_finite(local, data, sorted(set(rows.values()))[:_MOST_BLANKS]):
        found = [f"{count:,} in {name}" for name, count in blanks.most_common(_MOST_BLANKS)]
        local.tell(
            f"has blank or infinite cells, on which its loss is not finite: {', '.join(found)}. "
            "Fill them or drop their rows; a Standardize layer puts the mean in a blank input."
        )
    labels = Extent.of([data.y]) if isinstance(data, Table) else None
    for place, extent in enumerate((local.extent, labels)):
        with contextlib.suppress(Exception):  # It may have no such part, or one of integers.
            assert extent is not None
            batch = data.batch(range(1))
            given = local.prepared(batch, local.for_training()[0])[place].dtype
            stored = batch[place].dtype
            peak, width = np.fmax(extent.high, -extent.low), extent.high - extent.low
            coarse = width < _FEWEST_STEPS * torch.finfo(given).eps * peak
            narrowed = given.itemsize < stored.itemsize or not stored.is_floating_point
            for column in np.flatnonzero(coarse & (width > 2.0**-48 * peak) & narrowed)[:1]:
                local.tell(
                    f"has values in {_column(data, f'[{place}]', column)} that vary too little for "
                    f"{given}, in which its model gets them. Subtract a public offset, or start "
                    "the model with Standardize, which centres inputs before they are rounded."
                )


def _column(data: Data, path: str, column: int) -> str:
    what, names = {"[0]": ("inputs", data.columns), "[1]": ("labels", data.targets)}.get(
        path, (f"batch{path}", None)
    )
    name = names[column] if names and column < len(names) else data.lone.get(what, int(column))
    return f"column {name!r} of its {what}"


def _is_finite(local: Local, data: Data, rows: Sequence[int]) -> bool:
    net, _, loss = local.for_training()
    with contextlib.suppress(Exception), torch.enable_grad():
        net = trial_copy(net, training=False)
        total = checked(loss(net, local.prepared(data.batch([*rows, rows[0]]), net)))[0]
        differentiate(net, total)
        found = [total, *(p.grad.to_dense() for p in net.parameters() if p.grad is not None)]
        return all(x.isfinite().all() for x in found)
    return False


class _Outsiders(TorchFunctionMode):
    """Notices a computation with a parameter that is not `net`'s, which it has then `found`.

    It raises `Unfit` for one of the `originals`, which no request updates. `narrow` says whether
    anything was computed in 16 bits, and `tied` whether a table with `max_norm` was read whole.
    """

    def __init__(self, originals: Sequence[Tensor], net: nn.Module) -> None:
        super().__init__()
        self._originals, self._own = set(map(id, originals)), set(map(id, net.parameters()))
        self.found: Tensor | None = None
        self.narrow = self.tied = False
        self._tables = {
            id(x.weight) for x in net.modules() if isinstance(x, EMBEDDINGS) and x.max_norm
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.narrow |= getattr(result, "dtype", None) in (torch.float16, torch.bfloat16)
        for x in pytree.tree_leaves((args, kwargs)) if isinstance(result, Tensor) else ():
            if id(x) in self._originals:
                raise Unfit(
                    "its loss reaches the model that Site was given, in place of the copy with the "
                    "coordinator's weights. Use the loss's own argument, and in the model a method "
                    "in place of a lambda that captures self"
                )
            self.tied |= id(x) in self._tables and func not in (F.embedding, F.embedding_bag)
            outside = isinstance(x, nn.Parameter) and id(x) not in self._own
            if outside and x.requires_grad and result.requires_grad:
                self.found = x
        return result
