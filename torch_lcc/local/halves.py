"""Finding a loss that is no sum over rows, by comparing a batch with its halves.

Sums over sites give the pooled result only if the halves add up to the whole. What is found goes
to the site's own terminal.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc.local.criteria import Criterion
from torch_lcc.local.data import Data
from torch_lcc.local.model import BATCH_NORMS, copy_of, trial_copy
from torch_lcc.local.objective import checked, own_gradients
from torch_lcc.local.resources import Local
from torch_lcc.torch_internals import pytree

# A weak interaction shows best in few rows, and one between rare rows in many.
_FEW, _MANY = 8, 256
# Halves that do not add up are tried so often, in case the loss is random.
_REPEATS, _DEVIATIONS = 6, 5
_TOLERANCE, _HALF_PRECISION, _ENTRIES = 2e-3, 3e-2, 4096
_MEANT = "If that is meant, give Site within_site=True."
# By name, numbers that should add up.
Outcome = dict[str, Tensor]
_random = partial(np.random.default_rng, 0)


def check_halves(local: Local, data: Data) -> None:
    """Under differential privacy it uses made-up rows: random inputs, and small whole labels."""
    net, private = local.for_training()[0], local.agreement.dp is not None
    if local.resources.within_site:
        return
    usual = min(_MANY, math.ceil(local.agreement.rate * len(data)))
    few, many = (_spread(len(data), count) for count in (_FEW, usual))
    trials = [(False, few), (True, few), *[(False, many)] * (usual > _FEW)]
    if private:
        trials = [(True, [0, 0, 1, 0, 1, 1, 0, 1]), (True, [1] * 4), (False, [1, 2, 2, 1, 2, 2])]
    copies = {training: trial_copy(net, training) for training in (False, True)}
    for p in (p for copy in copies.values() for p in copy.parameters() if p.requires_grad):
        if not p.any():  # Zeros would hide a penalty, and how rows compare.
            p.data.copy_(torch.from_numpy(_random().normal(0, 0.1, p.shape)))
    for training, rows in trials:
        with contextlib.suppress(Exception), torch.enable_grad():  # It may need more rows.
            for trouble in _troubles(local, copies[training], data, rows):
                return local.tell(f"{trouble} {_MEANT}")


def _spread(rows: int, count: int) -> list[int]:
    """An even number of rows from all over the table, which may be sorted."""
    count = max(2, min(count, rows) // 2 * 2)
    return [place * rows // count for place in range(count)]


def _made_up(data: Data, labels: Sequence[int], part: slice) -> Any:
    def fill(x: Tensor) -> Tensor:
        if x.shape[:1] != (len(labels[part]),):
            return torch.ones_like(x)
        if x is leaves[0] and x.is_floating_point():
            return torch.from_numpy(_random().random((len(labels), *x.shape[1:]))[part]).to(x)
        return torch.stack([torch.full_like(x[0], value) for value in labels[part]])

    leaves = pytree.tree_leaves(batch := next(data.readable(len(labels[part]))))
    return pytree.tree_map_only(Tensor, fill, batch)


def _troubles(local: Local, net: nn.Module, data: Data, rows: Sequence[int]) -> Iterator[str]:
    tolerance, middle = _HALF_PRECISION if local.narrow else _TOLERANCE, len(rows) // 2
    loss, private = local.for_training()[2], local.agreement.dp is not None
    runs: list[list[Outcome]] = []
    while len(runs) < _REPEATS:
        parts = (slice(None), slice(middle), slice(middle, None))
        batches = (_made_up(data, rows, x) if private else data.batch(rows[x]) for x in parts)
        runs.append(
            [
                _outcome(local, net, batch, len(rows[x]))
                for batch, x in zip(batches, parts, strict=True)
            ]
        )
        if not (apart := [name for name in runs[0][0] if _differ(runs, name, tolerance)]):
            return
    where = "for each row alone" if private else "within each site, and not on the pooled rows"
    whole, a, b = (np.mean([float(run[i]["loss"]) for run in runs]) for i in range(3))
    left, right = (float(runs[0][i]["weight"]) for i in (1, 2))
    mean = math.isclose(whole * (left + right), a * left + b * right, rel_tol=0.05)
    if isinstance(loss, Criterion):  # Its weight is what it divides by.
        apart, mean = ["loss" if name == "weight" else name for name in apart], False
    if "loss" in apart and not mean:
        layers = (x for x in net.modules() if isinstance(x, BATCH_NORMS) and x.running_mean is None)
        example = "BatchNorm" if any(True for _ in layers) else "a contrastive loss or Cox's"
        yield (
            f"has a loss that is not a sum over rows: the rows interact, as in {example}, or a "
            f"term such as a penalty counts once for each call. It is computed {where}."
        )
    elif private:
        return  # A row's own mean is right, and changes to buffers are refused.
    elif "loss" in apart or "weight" in apart:
        yield (
            "has a loss that returns a mean in place of a sum, or a weight that is no count, so "
            "the sites are weighted wrongly. Return the sum over the batch, and its rows or tokens."
        )
    elif "gradient" in apart:
        yield (
            "has a loss that calls backward on something other than the parts of the sum that it "
            "returns, such as their means, so its gradient is scaled wrongly."
        )
    else:
        yield f"changes its {apart[0]} by more than a mean over rows, but the sites' are averaged."


def _outcome(local: Local, net: nn.Module, batch: Any, rows: int) -> Outcome:
    net = copy_of(net, {id(p): p for p in net.parameters()})
    net.zero_grad()
    total, weight = checked((loss := local.for_training()[2])(net, local.prepared(batch, net)))
    summed = getattr(loss, "reduction", "") == "sum"  # Then the weight is not used.
    found = {"loss": _some(total), "weight": _some(weight) * (not summed)}
    if gradients := own_gradients(net):
        found["gradient"] = torch.cat([_some(x) for x in gradients])
    return found | {f"buffer {name!r}": _some(x) * rows for name, x in net.named_buffers()}


def _some(x: Tensor) -> Tensor:
    return x.detach().to_dense().reshape(-1)[:_ENTRIES].cpu().double()


def _differ(runs: Sequence[Sequence[Outcome]], name: str, tolerance: float) -> bool:
    """By more than rounding and, once all runs are in, than chance. NaN does not."""
    whole, a, b = (torch.stack([run[i][name] for run in runs]) for i in range(3))
    gaps = whole - a - b
    chance = _DEVIATIONS * gaps.std(0).norm() if len(runs) == _REPEATS else 0
    return bool(gaps.mean(0).norm() > tolerance * (a.abs() + b.abs()).mean(0).norm() + chance)
