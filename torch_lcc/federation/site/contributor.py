"""What a site brings to a study, checked once, and the values that it computes from that."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_lcc.federation.architecture import Architecture, TensorSpec
from torch_lcc.federation.asks import Subject
from torch_lcc.federation.layout import Array, Segment
from torch_lcc.federation.profile import (
    BARE,
    Outputs,
    Profile,
    loss_segments,
    moment_segments,
    sum_segments,
)
from torch_lcc.federation.site import data as data_module
from torch_lcc.federation.site import powers
from torch_lcc.federation.site.blunders import InputCheck
from torch_lcc.federation.site.data import Collate, Data, Unfit
from torch_lcc.federation.site.model import Avoiding, as_asked, fresh
from torch_lcc.federation.site.objective import EMBEDDINGS, Criterion, Loss, prepared
from torch_lcc.federation.site.offering import Offering
from torch_lcc.field import quantize
from torch_lcc.field.tensor import Shape
from torch_lcc.modules import first_layer
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.study.kinds import EVALUATE, LOSS, MOMENTS, SUM

Values = Sequence[Tensor | Array | None]
_TRIAL_ROWS = 8


class Tell(Protocol):
    """Puts a warning on the site's own terminal, with the `error` behind it."""

    def __call__(self, what: str, error: Exception | None = None, /) -> None: ...


@dataclass(frozen=True)
class Resources:
    """The arguments of `Site`, checked. `net` is a copy of a model that has `originals`."""

    net: nn.Module | None
    data: Any
    loss: Criterion | Loss | None
    collate: Collate | None
    sums: Mapping[str, Callable[[Any], Any]]
    originals: Sequence[Tensor]
    outside_budget: frozenset[str]
    allow: tuple[str, ...]
    offerings: tuple[Offering, ...] = ()


class Contributor:
    """Raises `Unfit` for what is wrong whichever weights come."""

    def __init__(self, resources: Resources, agreement: Agreement, tell: Tell) -> None:
        self._net, self._loss = resources.net, resources.loss
        self._rate, self._tell = agreement.rate, tell
        # What is not allowed is not described either.
        self._sums = resources.sums if SUM in resources.allow else {}
        self.offerings = resources.offerings if EVALUATE in resources.allow else ()
        self._data: Data | None = None
        self._row: Shape | None = None
        indices = self._net is not None and any(
            isinstance(layer, EMBEDDINGS) for layer in self._net.modules()
        )
        if resources.data is not None:
            with self._checking("its data cannot be read"):
                self._data = data_module.read(resources.data, agreement, resources.collate, indices)
            self._check(self._data, resources, agreement.columns)
        data, loss = self._data, self._loss
        self._inputs = None
        if self._net is not None and data is not None and self._row is not None:
            self._inputs = InputCheck(self._net, data.inputs(), data.columns, tell)
        columns, targets = (None, None) if data is None else (data.columns, data.targets)
        self.profile = Profile(
            None if self._net is None else Architecture.of(self._net),
            loss.reduction if isinstance(loss, Criterion) else None if loss is None else "mean",
            loss.description if isinstance(loss, Criterion) else None,
            self._row,
            columns,
            targets,
            {name: self._try_sum(name) for name in self._sums},
            allow=resources.allow,
        )

    def segments(self, subject: Subject) -> list[Segment]:
        """What it would send. Raises `ValueError` if it has no such thing."""
        profile, model = self.profile, self.profile.model
        if subject.modes is not None:
            real = {
                i
                for i, x in enumerate(model.parameters if model else ())
                if x.dtype.is_floating_point
            }
            if (
                model is None
                or len(subject.modes) != len(model.layers)
                or list(subject.trainable) != sorted(real.intersection(subject.trainable))
            ):
                raise ValueError("it is for another model")
        if subject.purpose == LOSS and profile.reduction and subject.modes is not None:
            return self._loss_segments(subject.trainable)
        if subject.purpose == SUM and (outputs := profile.sums.get(subject.name)):
            return sum_segments(outputs)
        if subject.purpose == MOMENTS and profile.row is not None:
            return moment_segments(profile.row)
        raise ValueError("this site does not offer that")

    def admit(self, subject: Subject) -> None:
        """The last check of a request, before it is counted. Raises `ValueError` to refuse."""

    def values(self, subject: Subject, weights: Sequence[Tensor]) -> Values:
        """The tensors of the subject's segments. Why it raises is a secret."""
        if subject.purpose == LOSS:
            if self._inputs is not None:
                self._inputs.compare(weights)
            return self._gradient(subject, weights)
        if subject.purpose == MOMENTS:
            assert self._data is not None
            return powers.sums(self._data.inputs(), math.prod(self.profile.row or ()))
        net = None
        if self._net is not None and subject.modes is not None:
            net = as_asked(self._net, subject, weights)
        outputs = _outputs(self._sums[subject.name](net))
        if _specs(outputs) != self.profile.sums[subject.name]:
            raise ValueError("it returned other keys, shapes or dtypes than when it was tried")
        return list(outputs.values())

    def _loss_segments(self, trainable: Sequence[int]) -> list[Segment]:
        assert self.profile.model is not None
        return loss_segments(self.profile.model, trainable)

    def _gradient(self, subject: Subject, weights: Sequence[Tensor]) -> Values:
        assert self._net is not None
        assert self._data is not None
        assert self._loss is not None
        net, data, trainable = as_asked(self._net, subject, weights), self._data, subject.trainable
        rows, parameters = data.sample(self._rate), list(net.parameters())
        totals: list[Tensor | None] = [None, None]
        # The gradient of a sum over rows may overflow float16 where that of their mean does not.
        half = any(p.dtype == torch.float16 for p in parameters)
        divisor = 2 ** len(rows).bit_length() if half else 1
        if rows:
            total, weight = checked(self._loss(net, prepared(data.batch(rows), net)))
            if total.requires_grad:
                (total / divisor).backward()
            totals = [total, weight]
        gradients = [None if (g := parameters[i].grad) is None else g.to_dense() for i in trainable]
        if half:
            gradients = [None if g is None else g.double() * divisor for g in gradients]
        changes: list[Tensor | None] = []
        for now, before in zip(net.buffers(), weights[len(parameters) :], strict=True):
            if now.shape != before.shape:
                raise ValueError("a buffer changed its shape")
            same = (now := now.detach().cpu()) == before  # A mask may hold infinities.
            changes.append(
                None
                if same.all()
                else (now.double() - before.double()).masked_fill_(same, 0) * len(rows)
            )
        count = [quantize.as_tensor(len(rows), "rows")] if changes else []
        return [*totals, *gradients, *count, *changes]

    def _check(self, data: Data, resources: Resources, columns: Sequence[str] | None) -> None:
        with self._checking("its data cannot be read"):
            self._row = row = data.row_shape()
        if columns and row not in (None, (len(columns),)):
            raise Unfit(
                f"its rows have shape {row}, and the agreement names {len(columns)} columns"
            )
        if self._net is not None and self._loss is not None:
            trial = fresh(self._net)
            trial.eval()
            self._try_loss(trial, data, self._loss, row, resources.originals)
            self._try_smallest(self._net, data, self._loss)

    def _try_loss(
        self,
        net: nn.Module,
        data: Data,
        loss: Criterion | Loss,
        row: tuple[int, ...] | None,
        originals: Sequence[Tensor],
    ) -> None:
        first, hint = first_layer(net), ""
        if (
            row
            and isinstance(first, nn.Linear)
            and first.in_features not in (row[-1], math.prod(row))
        ):
            hint = f": they have {math.prod(row)} columns and its first layer {first.in_features}"
        with self._checking(f"its model and loss cannot take its rows{hint}"), torch.enable_grad():
            batch = prepared(data.batch(next(data.chunks(_TRIAL_ROWS))), net)
            with Avoiding(originals):
                if not isinstance(loss, Criterion):
                    checked(loss(net, batch))
                    return
                check_labels = loss.check(net, batch)
            for rows in data.chunks():
                check_labels(data.batch(rows))

    def _try_smallest(self, net: nn.Module, data: Data, loss: Criterion | Loss) -> None:
        """BatchNorm cannot train on one row. Only a warning, since the mode is not known yet."""
        if self._rate * len(data) < 2:
            net = fresh(net)
            try:
                net.train()
                loss(net, prepared(data.batch(range(1)), net))
            except Exception as error:
                self._tell("will sample single rows, on which its model fails in train mode", error)

    def _try_sum(self, name: str) -> Outputs | None:
        """Its shapes are settled now, at the site's own weights, so that they tell nothing."""
        try:
            with torch.enable_grad():
                return _specs(
                    _outputs(self._sums[name](None if self._net is None else fresh(self._net)))
                )
        except Exception as error:
            self._tell(f"cannot offer the sum {name!r}", error)
            return None

    @contextmanager
    def _checking(self, trouble: str) -> Iterator[None]:
        """Torch's and pandas's messages quote values, so they stay on this terminal."""
        try:
            yield
        except Unfit:
            raise
        except Exception as error:
            self._tell(f"found that {trouble}", error)
            raise Unfit(f"{trouble} ({type(error).__name__}; its own terminal says more)") from None


def checked(result: object) -> tuple[Tensor, Tensor]:
    if (
        isinstance(result, tuple | list)
        and len(result) == 2
        and isinstance(total := result[0], Tensor)
    ):
        weight = _tensor(result[1])
        if total.numel() == weight.numel() == 1:
            return total.reshape(()), weight.reshape(())
    raise Unfit("its loss must return two numbers: the batch's summed loss, and its weight")


def _outputs(result: object) -> dict[str, Tensor]:
    """By key, in one order at every site."""
    parts = result.values() if isinstance(result, Mapping) else [result]
    if any(quantize.is_pandas(part) for part in parts):
        raise TypeError(
            "a Series or a DataFrame would be added by position, whatever its index. Put it in a "
            "fixed order with reindex, and return its to_numpy()."
        )
    if not isinstance(result, Mapping):
        return {BARE: _tensor(result)}
    if not result or not all(isinstance(key, str) and key != BARE for key in result):
        raise TypeError("a dict of tensors must have keys, and they must be text")
    return {key: _tensor(result[key]) for key in sorted(result)}


def _tensor(value: object) -> Tensor:
    """A copy, since it may be a view of the weights. Integers of any width are alike."""
    if isinstance(value, float):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    x = quantize.as_tensor(value, "a result")
    return x.clone() if x.is_floating_point() else x.to(torch.int64, copy=True)


def _specs(outputs: Mapping[str, Tensor]) -> Outputs:
    return tuple(TensorSpec.of(*named) for named in outputs.items())
