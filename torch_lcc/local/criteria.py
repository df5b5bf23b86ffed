"""A criterion as a batch's summed loss and weight, so that sums over sites give the pooled loss."""

import copy
import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_lcc.field.primes import squeezed
from torch_lcc.local.data import Unfit
from torch_lcc.local.model import snapshot

# Those whose mean divides by the weights of the classes, not by the number of losses.
WEIGHTED = (nn.CrossEntropyLoss, nn.NLLLoss, F.cross_entropy, F.nll_loss)
_BY_CLASS = (*WEIGHTED, nn.MultiMarginLoss, F.multi_margin_loss)
_BINARY = (
    nn.BCELoss,
    nn.BCEWithLogitsLoss,
    F.binary_cross_entropy,
    F.binary_cross_entropy_with_logits,
)
# Settings that all sites must share. Class weights may come from a site's rows, so they stay there.
_SHAPING = ("label_smoothing", "beta", "delta", "margin", "log_target")
ADVICE = "For any other, give loss=f, where f(net, batch) returns the summed loss and its weight."


def criterion_for(given: Any, net: nn.Module) -> "Criterion":
    """For the `criterion` of a `Site` with this model."""
    if isinstance(given, type):
        raise TypeError(f"criterion must be an instance; write {given.__name__}()")
    if not callable(given):
        raise TypeError(f"criterion must be a torch loss, got {type(given).__name__}")
    if str(getattr(getattr(given, "func", given), "__module__", "")).startswith("torch.nn.") and (
        hasattr(given, "reduction") or not isinstance(given, nn.Module)
    ):
        return Criterion(given)
    from torch_lcc.local.custom_criteria import CustomCriterion

    return CustomCriterion(given, net)


class Criterion:
    """One of torch's losses, as a module or a function. A subclass takes those not `known`."""

    known = True

    def __init__(self, criterion: Any) -> None:
        module = isinstance(criterion, nn.Module)
        self.given = snapshot(criterion) if module else criterion
        self._function = getattr(self.given, "func", self.given)
        self._kind: Any = type(self._function) if module else self._function
        self.settings = settings_of(self.given)
        if not module and not inspect.isbuiltin(criterion):
            self.settings = {
                k: p.default for k, p in inspect.signature(criterion).parameters.items()
            }
        if (stated := self.settings.get("reduction")) == "none" or (self.known and stated is None):
            raise ValueError(
                "criterion must have reduction='mean' or 'sum', so that the sites' losses can be "
                f"pooled; got {stated!r}. {ADVICE}"
            )
        self.reduction = "sum" if stated == "sum" else "mean"
        self._each = copy.copy(self.given) if module else partial(criterion, reduction="none")
        vars(self._each)["reduction"] = "none"
        name = str(getattr(self._kind, "__name__", type(self._kind).__name__)).lower()
        # Alike for a module and its function, as is what sites must have in common.
        self.name = (
            name.replace("binary_cross_entropy", "bce").replace("_", "").removesuffix("loss")
        )
        shaping = (f"{k}={float(v):g}" for k in _SHAPING if (v := self.settings.get(k)))
        self.description = " ".join([self.name, *shaping]) if self.known else None

    @property
    def private_settings(self) -> dict[str, Any]:
        """The tensors and numbers, which may come from the rows, that are not torch's defaults."""
        usual = inspect.signature(self._kind).parameters
        own = ((k, x) for k, x in self.settings.items() if k in usual and k not in _SHAPING)
        numbers = (int, float)
        return {
            k: x
            for k, x in own
            if torch.is_tensor(x) or (type(x) in numbers and x != usual[k].default)
        }

    @property
    def public_settings(self) -> dict[str, str]:
        """Its name, its flags, and which other settings it was given."""
        given = dict.fromkeys(self.private_settings, "its own")
        texts = {k: str(x) if type(x) is bool else "the default" for k, x in self.settings.items()}
        return {**texts, **given, "kind": self.name}

    def __call__(self, net: nn.Module, batch: Any) -> tuple[Tensor, Any]:
        outputs, y = self.outputs_and_targets(net, batch)
        losses = widened(self._each(outputs, y))
        if self._is(WEIGHTED) and self._takes_classes(outputs, y):
            return losses.sum(), counted(y, **self.settings)
        return losses.sum(), len(losses) if self.settings[
            "reduction"
        ] == "batchmean" else losses.numel()

    def value(self, net: nn.Module, outputs: Any, y: Tensor) -> Tensor:
        """The criterion's own mean or sum."""
        loss: Tensor = self.given(outputs, y)
        return loss

    def reduced(self, net: nn.Module, batch: Any) -> Tensor:
        """Its own value, or NaN if a label is out of range."""
        outputs, y = self.outputs_and_targets(net, batch)
        loss = self.value(net, outputs, y)
        wrong = self._out_of_range(_pair(batch)[1], outputs, y).any().to(loss.device)
        return loss + torch.where(wrong, torch.nan, 0.0)

    def learn(self, net: nn.Module, batches: Iterable[Any]) -> str | None:
        """Find its reduction, where that is not known. Returns the name of any state it keeps."""
        return None

    def check(self, net: nn.Module, batch: Any) -> Callable[[Any], None]:
        """Try it on a batch, and return a check of any other batch's labels."""
        outputs, y = self.outputs_and_targets(net, batch)

        def check_labels(other: Any) -> None:
            labels = _pair(other)[1].double()
            if self.known and not labels.isfinite().all():
                raise Unfit("some of its labels are missing or infinite")
            if self._out_of_range(labels, outputs, y).any():
                rule = "they must lie between 0 and 1"
                if self._takes_classes(outputs, y):
                    rule = f"the model's classes are 0 to {_classes(outputs) - 1}"
                raise Unfit(f"some of its labels are out of range: {rule}")

        check_labels(batch)
        if self.known and y.shape != outputs.shape and not self._is(_BY_CLASS):
            raise Unfit(  # Torch would broadcast them.
                f"its labels have shape {tuple(y.shape[1:])} and the model's outputs "
                f"{tuple(outputs.shape[1:])}"
            )
        self.value(net, outputs, y)
        return check_labels

    def outputs_and_targets(self, net: nn.Module, batch: Any) -> tuple[Any, Tensor]:
        x, y = _pair(batch)
        outputs = net(x)
        if isinstance(outputs, Tensor) and len(y) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model ends in squeeze().
        if not isinstance(outputs, Tensor) or outputs.ndim == 0:
            if self.known or self._is(_BY_CLASS):
                raise Unfit(
                    f"its model does not return a tensor with a row for each input. {ADVICE}"
                )
            return outputs, y
        by_class = self._takes_classes(outputs, y)
        shape = outputs.shape[:1] + outputs.shape[2:] if by_class else outputs.shape
        # A column of labels is as good as a vector.
        if (self.known or by_class) and squeezed(y.shape) == squeezed(shape):
            y = y.reshape(shape)
        whole = by_class or self._is((nn.MultiLabelMarginLoss, F.multilabel_margin_loss))
        return outputs, y.to(
            outputs.device, torch.int64 if whole else outputs.dtype if self.known else None
        )

    def _out_of_range(self, labels: Tensor, outputs: Any, y: Tensor) -> Tensor:
        """For any `labels` that are like those which gave `y`."""
        labels = labels.double()
        if self._takes_classes(outputs, y):
            wrong = (labels < 0) | (labels >= _classes(outputs)) | (labels != labels.round())
            return wrong & (labels != (self.settings.get("ignore_index") or 0))
        return ((labels < 0) | (labels > 1)) & self._is(_BINARY + _BY_CLASS)

    def _takes_classes(self, outputs: Any, y: Tensor) -> bool:
        return self._is(_BY_CLASS) and y.shape != outputs.shape

    def _is(self, kinds: tuple[Any, ...]) -> bool:
        return any(
            isinstance(self._function, k) if isinstance(k, type) else self._function is k
            for k in kinds
        )


def settings_of(layer: nn.Module) -> dict[str, Any]:
    """Those that torch's losses can have."""
    names = (*getattr(layer, "__constants__", ()), "reduction", "weight", "pos_weight", *_SHAPING)
    return {name: getattr(layer, name) for name in names if hasattr(layer, name)}


def counted(y: Tensor, weight: Tensor | None = None, ignore_index: int = -100, **_: Any) -> Any:
    """What the mean of a cross-entropy divides by."""
    y = y[y != ignore_index].long()
    return len(y) if weight is None else weight.double()[y].sum()


def widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _classes(outputs: Tensor) -> int:
    return outputs.shape[min(1, outputs.ndim - 1)]


def _pair(batch: Any) -> tuple[Any, Tensor]:
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor)):
        raise Unfit(f"a criterion needs batches that are pairs (inputs, targets). {ADVICE}")
    return batch[0], batch[1]
