"""A batch's summed loss and its weight, so that sums over sites give the pooled rows' loss."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_lcc.field.arrays import as_tensor
from torch_lcc.field.tensor import squeezed
from torch_lcc.local.data import Unfit
from torch_lcc.modules import dtype_of
from torch_lcc.torch_internals import pytree

Loss = Callable[[nn.Module, Any], tuple[Tensor, Any]]

# Those whose mean divides by the weights of the classes, not by the number of losses.
_WEIGHTED = (nn.CrossEntropyLoss, nn.NLLLoss, F.cross_entropy, F.nll_loss)
_BY_CLASS = (*_WEIGHTED, nn.MultiMarginLoss, F.multi_margin_loss)
_BINARY = (
    nn.BCELoss,
    nn.BCEWithLogitsLoss,
    F.binary_cross_entropy,
    F.binary_cross_entropy_with_logits,
)
# Settings that all sites must share. Class weights may come from a site's rows, so they stay there.
_SHAPING = ("label_smoothing", "beta", "delta", "margin", "log_target")
_LIBRARIES = ("torch.nn.", "torch_lcc.nn")
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_ADVICE = "For any other, give loss=f, where f(net, batch) returns the summed loss and its weight."


class Criterion:
    """A torch loss, as a module or a function, that gives a batch's summed loss and weight."""

    def __init__(self, criterion: Any) -> None:
        if isinstance(criterion, type):
            raise TypeError(f"criterion must be an instance; write {criterion.__name__}()")
        self._function = getattr(criterion, "func", criterion)
        self._each: Callable[[Tensor, Tensor], Tensor]
        if isinstance(criterion, nn.Module):
            self._settings = {
                name: getattr(criterion, name, None)
                for name in ("reduction", "weight", "ignore_index", *_SHAPING)
            }
            self._each = copy.deepcopy(criterion)
            vars(self._each)["reduction"] = "none"
        elif callable(criterion):
            self._settings = {
                name: p.default for name, p in inspect.signature(criterion).parameters.items()
            }
            self._each = partial(criterion, reduction="none")
        else:
            raise TypeError(f"criterion must be a torch loss, got {type(criterion).__name__}")
        self._given = criterion
        self._reduction = self._settings.get("reduction")
        if self._reduction not in ("mean", "batchmean", "sum"):
            raise ValueError(
                "criterion must have reduction='mean' or 'sum', so that the sites' losses can be "
                f"pooled; got {self._reduction!r}. {_ADVICE}"
            )
        self.reduction = "sum" if self._reduction == "sum" else "mean"

    @property
    def description(self) -> str | None:
        """Alike for a torch module and its function. None for a loss that is not torch's own."""
        kind = type(self._function) if isinstance(self._function, nn.Module) else self._function
        if not getattr(kind, "__module__", "").startswith("torch.nn."):
            return None
        name = kind.__name__.lower().replace("binary_cross_entropy", "bce").replace("_", "")
        settings = [f"{key}={float(v):g}" for key in _SHAPING if (v := self._settings.get(key))]
        return " ".join([name.removesuffix("loss"), *settings])

    def __call__(self, net: nn.Module, batch: Any) -> tuple[Tensor, Any]:
        return self._pooled(*self._outputs_and_targets(net, batch))

    def reduced(self, net: nn.Module, batch: Any) -> Tensor:
        """The criterion's own value, or NaN if a label is out of range."""
        outputs, y = self._outputs_and_targets(net, batch)
        loss: Tensor = self._given(outputs, y)
        wrong = self._out_of_range(_pair(batch)[1], outputs, y).any().to(loss.device)
        return loss + torch.where(wrong, torch.nan, 0.0)

    def check(self, net: nn.Module, batch: Any) -> Callable[[Any], None]:
        """Try it on a batch, and return a check of any other batch's labels."""
        outputs, y = self._outputs_and_targets(net, batch)
        shape = outputs.shape

        def check_labels(other: Any) -> None:
            labels = _pair(other)[1].double()
            if not labels.isfinite().all():
                raise Unfit("some of its labels are missing or infinite")
            if self._out_of_range(labels, outputs, y).any():
                rule = "they must lie between 0 and 1"
                if self._takes_classes(outputs, y):
                    rule = f"the model's classes are 0 to {_classes(outputs) - 1}"
                raise Unfit(f"some of its labels are out of range: {rule}")

        check_labels(batch)
        if y.shape != shape and not self._is(_BY_CLASS):  # Torch would broadcast them.
            raise Unfit(
                f"its labels have shape {tuple(y.shape[1:])} and the model's outputs "
                f"{tuple(shape[1:])}"
            )
        total, weight = self._pooled(outputs, y)
        own = total if self.reduction == "sum" else total / weight
        theirs = self._given(outputs, y)
        if own.isfinite() and not own.isclose(
            theirs.to(own), max(1e-4, 4 * torch.finfo(theirs.dtype).eps)
        ):
            raise Unfit(
                f"its criterion's {self.reduction} is not that of its unreduced losses. {_ADVICE}"
            )
        return check_labels

    def _outputs_and_targets(self, net: nn.Module, batch: Any) -> tuple[Tensor, Tensor]:
        x, y = _pair(batch)
        outputs = net(x)
        if isinstance(outputs, Tensor) and len(y) == 1 and outputs.shape[:1] != (1,):
            outputs = outputs[None]  # The model ends in squeeze().
        if not isinstance(outputs, Tensor) or outputs.ndim == 0:
            raise Unfit(f"its model does not return a tensor with a row for each input. {_ADVICE}")
        by_class = self._takes_classes(outputs, y)
        shape = outputs.shape[:1] + outputs.shape[2:] if by_class else outputs.shape
        if squeezed(y.shape) == squeezed(shape):  # A column of labels is as good as a vector.
            y = y.reshape(shape)
        return outputs, y.to(outputs.device, torch.int64 if by_class else outputs.dtype)

    def _pooled(self, outputs: Tensor, y: Tensor) -> tuple[Tensor, Any]:
        losses = self._each(outputs, y)
        losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
        if not (self._is(_WEIGHTED) and self._takes_classes(outputs, y)):
            return losses.sum(), len(losses) if self._reduction == "batchmean" else losses.numel()
        counted, weights = y[y != self._settings["ignore_index"]], self._settings["weight"]
        return losses.sum(), len(counted) if weights is None else weights.double()[counted].sum()

    def _out_of_range(self, labels: Tensor, outputs: Tensor, y: Tensor) -> Tensor:
        """For any `labels` that are like those which gave `y`."""
        labels = labels.double()
        if self._takes_classes(outputs, y):
            wrong = (labels < 0) | (labels >= _classes(outputs)) | (labels != labels.round())
            return wrong & (labels != (self._settings.get("ignore_index") or 0))
        return ((labels < 0) | (labels > 1)) & self._is(_BINARY + _BY_CLASS)

    def _takes_classes(self, outputs: Tensor, y: Tensor) -> bool:
        return self._is(_BY_CLASS) and y.shape != outputs.shape

    def _is(self, kinds: tuple[Any, ...]) -> bool:
        return any(
            isinstance(self._function, k) if isinstance(k, type) else self._function is k
            for k in kinds
        )


def prepared(batch: Any, net: nn.Module) -> Any:
    """A batch on the model's device, with a pair's inputs in its dtype unless they are indices."""
    like = next(net.parameters(), None)
    if like is not None and like.device.type != "cpu":
        move = getattr(batch, "to", None)
        batch = (
            move(like.device)
            if move
            else pytree.tree_map_only(Tensor, lambda x: x.to(like.device), batch)
        )
    if type(batch) not in (tuple, list) or len(batch) != 2 or not isinstance(x := batch[0], Tensor):
        return batch
    # A model with code of its own may index with integers, or scale bytes itself.
    if x.is_floating_point() or (
        is_plain(net) and not any(type(layer) in EMBEDDINGS for layer in net.modules())
    ):
        x = x.to(dtype_of(net))
    y = batch[1]
    if isinstance(y, Tensor) and y.is_floating_point() and y.dtype != dtype_of(net):
        y = y.to(torch.promote_types(dtype_of(net), torch.float32))  # They may be classes.
    return x, y


def is_plain(net: nn.Module) -> bool:
    """Whether it consists of torch's layers and ours, with no code of its own."""
    return all(type(layer).__module__.startswith(_LIBRARIES) for layer in net.modules())


def _classes(outputs: Tensor) -> int:
    return outputs.shape[min(1, outputs.ndim - 1)]


def _pair(batch: Any) -> tuple[Any, Tensor]:
    if not (isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor)):
        raise Unfit(f"a criterion needs batches that are pairs (inputs, targets). {_ADVICE}")
    return batch[0], batch[1]


def checked(result: object) -> tuple[Tensor, Tensor]:
    """What a `Loss` returned, as two scalars: the summed loss and its weight."""
    if (
        isinstance(result, tuple | list)
        and len(result) == 2
        and isinstance(total := result[0], Tensor)
    ):
        weight = as_result(result[1])
        if total.numel() == weight.numel() == 1:
            return total.reshape(()), weight.reshape(())
    raise Unfit("its loss must return two numbers: the batch's summed loss, and its weight")


def as_result(value: object) -> Tensor:
    """A number or array from a site's code as a new tensor, with integers in `int64`."""
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    x = as_tensor(value, "a result")
    return x.clone() if x.is_floating_point() else x.to(torch.int64, copy=True)
