"""A criterion that is not torch's own. How it reduces is found out by running it."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc import errors
from torch_lcc.field.primes import Shape, squeezed
from torch_lcc.local.criteria import ADVICE, WEIGHTED, Criterion, counted, widened
from torch_lcc.local.data import Unfit
from torch_lcc.local.model import copy_of
from torch_lcc.torch_internals import pytree

_PAIRWISE = (F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss)


class CustomCriterion(Criterion):
    """Its mean is taken to be over whatever it divides by. `halves.py` checks that.

    Each call gets a new copy of a module, so that no row or request leaves a trace for another.
    """

    known = False

    def __init__(self, criterion: Any, net: nn.Module) -> None:
        self._place = _place_in(net, criterion) if isinstance(criterion, nn.Module) else None
        self._forms: dict[object, tuple[Shape, torch.dtype]] = {}
        super().__init__(criterion)

    @property
    def private_settings(self) -> dict[str, Any]:
        return {name: x for name, x in self.settings.items() if name != "reduction"}

    @property
    def public_settings(self) -> dict[str, str]:
        return {"kind": self.name}

    def __call__(self, net: nn.Module, batch: Any) -> tuple[Tensor, Any]:
        value, divisor, y = self._traced(net, batch)
        if self.reduction == "sum":
            return widened(value), len(y)
        weight = y.numel() if divisor is None else divisor  # A mean over nothing is NaN.
        return widened(value) * weight if weight else torch.zeros_like(value), weight

    def learn(self, net: nn.Module, batches: Iterable[Any]) -> str | None:
        """Each row twice gives the same mean, and twice the sum.

        If the loss is zero on all the `batches`, it is a mean if it divides by anything.
        """
        for batch in batches:
            twice = pytree.tree_map_only(
                Tensor, lambda x: torch.cat([x, x]) if x.ndim else x, batch
            )
            (double, *_), (once, divisor, _) = self._traced(net, twice), self._traced(net, batch)
            ratio = float(double.detach() / once.detach())
            self.reduction = "sum" if ratio > 1.5 or (divisor is None and not ratio > 0) else "mean"
            if ratio > 0:
                return self._kept_state(*self.outputs_and_targets(net, batch))
        return None

    def value(self, net: nn.Module, outputs: Any, y: Tensor) -> Tensor:
        return _one_number(self._fresh(net)(outputs, y))

    def outputs_and_targets(self, net: nn.Module, batch: Any) -> tuple[Any, Tensor]:
        outputs, y = super().outputs_and_targets(net, batch)
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != y.shape[:1]:
            return outputs, y
        if (key := (outputs.shape[1:], outputs.dtype, y.shape[1:], y.dtype)) not in self._forms:
            self._forms[key] = self._form(net, outputs, y)
        shape, dtype = self._forms[key]
        return outputs, y.reshape(len(y), *shape).to(dtype)

    def _form(self, net: nn.Module, outputs: Tensor, y: Tensor) -> tuple[Shape, torch.dtype]:
        """A table does not say whether its labels are to be a column, or real numbers.

        So each form is tried on made-up values, and the first wins unless it broadcasts more.
        """
        own, *others = (tuple(x) for x in (y.shape[1:], outputs.shape[1:], outputs.shape[2:]))
        shapes = [own, *(x for x in others if squeezed(x) == squeezed(own))]
        real = [outputs.dtype] * (squeezed(own) == squeezed(others[0]))
        stored = y.dtype if y.is_floating_point() or y.dtype == torch.bool else torch.int64
        sizes: dict[tuple[Shape, torch.dtype], float] = {}
        for form in itertools.product(shapes, [*real, stored]):
            given, sizes[form] = self._fresh(net), math.inf
            made_up = torch.full((3, *others[0]), 0.5, dtype=outputs.dtype, device=outputs.device)
            with contextlib.suppress(Exception), torch.no_grad(), _Sizes() as watch:
                given(made_up, torch.zeros((3, *form[0]), dtype=form[1], device=y.device))
                sizes[form] = watch.largest
        return min(sizes, key=sizes.__getitem__)

    def _traced(self, net: nn.Module, batch: Any) -> tuple[Tensor, float | None, Tensor]:
        given, (outputs, y) = self._fresh(net), self.outputs_and_targets(net, batch)
        with _Divisors() as divisors:
            value = _one_number(given(outputs, y))
        return value, divisors.of(value), y

    def _fresh(self, net: nn.Module) -> Any:
        if self._place is not None:
            return net.get_submodule(self._place)
        return copy_of(self.given) if isinstance(self.given, nn.Module) else self.given

    def _kept_state(self, outputs: Any, y: Tensor) -> str | None:
        """A buffer that a call changes, or attributes that change the next call's value."""
        if self._place is not None or not isinstance(self.given, nn.Module):
            return None
        used, other = copy_of(self.given), copy_of(self.given)
        alike = used(outputs, y).equal(first := other(outputs, y))
        before = dict(self.given.named_buffers())
        for name, x in used.named_buffers():
            if name not in before or not x.equal(before[name]):
                return f"buffer {name!r}"
        return "attributes" if alike and not used(outputs, y).equal(first) else None


def _one_number(value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise Unfit(f"its criterion must return one number, a mean or a sum. {ADVICE}")
    return value.reshape(())


class _Sizes(TorchFunctionMode):
    """Notes the `largest` result. It raises where torch would warn of broadcasting."""

    largest = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _PAIRWISE and args[0].shape != args[1].shape:
            raise ValueError("the shapes differ")
        result = func(*args, **kwargs or {})
        self.largest = max(self.largest, result.numel() if isinstance(result, Tensor) else 0)
        return result


class _Divisors(TorchFunctionMode):
    """Follows by what each scalar has been divided, such as a count of unmasked tokens."""

    def __init__(self) -> None:
        super().__init__()
        self._found: dict[int, tuple[Tensor, float]] = {}

    def of(self, x: object, otherwise: Any = None) -> Any:
        return self._found.get(id(x), (x, otherwise))[1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs := kwargs or {})), getattr(func, "__name__", "")
        if not (isinstance(result, Tensor) and result.numel() == 1 and args):
            return result
        x, reduction = args[0], kwargs.get("reduction")
        divisor = next((found for found in map(self.of, args) if found is not None), None)
        if reduction == "mean" and func in WEIGHTED and not args[1].is_floating_point():
            divisor = counted(args[1], **kwargs)
        elif reduction == "batchmean":
            divisor = len(x)
        elif reduction == "mean" or name in ("mean", "nanmean"):
            divisor = int((~x.isnan()).sum()) if name == "nanmean" else x.numel()
        elif "div" in name and "rdiv" not in name and not getattr(args[-1], "requires_grad", False):
            divisor = self.of(x, 1) * abs(float(args[-1]))
        if divisor is not None:
            self._found[id(result)] = result, float(divisor)
        return result


def _place_in(net: nn.Module, criterion: nn.Module) -> str | None:
    """A criterion with parameters trains only as one of the model's layers."""
    for place, layer in net.named_modules():
        if layer is criterion and next(layer.parameters(), None) is not None:
            return str(place)
    for name, p in criterion.named_parameters():
        if p.requires_grad:
            trouble = (
                f"the criterion's parameter {name!r} would not train. Make the criterion a layer "
                "of the model, as in net.criterion = criterion, or call its requires_grad_(False)"
            )
            if criterion.get_submodule(name.rpartition(".")[0]).training:
                raise ValueError(trouble)
            errors.warn(trouble)  # In eval mode it is probably meant to stay.
            break
    return None
