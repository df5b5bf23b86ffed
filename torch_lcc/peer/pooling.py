"""One sum for a synchronized model: gradients or changes, buffers, and a check of the weights."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc.errors import NonFiniteError, warn
from torch_lcc.local import changes
from torch_lcc.local.batch_norm import BatchNormCheck
from torch_lcc.peer import reasons
from torch_lcc.peer.clamping import ClampedScales
from torch_lcc.peer.likeness import compare_models
from torch_lcc.peer.projections import Projections, WeightsError
from torch_lcc.peer.proportion import Proportion
from torch_lcc.peer.shared_model import SharedModel
from torch_lcc.peer.sums import Sums
from torch_lcc.protocol.agreement import BITS
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.layout import ABSENT, WIDE, ZERO, Segment, span_of
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.scales import Scales
from torch_lcc.protocol.terms import Array, Term, Values
from torch_lcc.queries.base import Summand, Total

_SMALL = 1 << 16
# Tensors by the name of their parameter. One that a site has not got is left out.
ByName = dict[str, Tensor]


class Pooling:
    """Takes means over the sites for the `index`th model of a peer.

    `step` counts the sums that were finite.
    """

    def __init__(self, sums: Sums, model: SharedModel, index: int, bits: int) -> None:
        self.step, self._failure, self._bits = 0, "", int(bits)
        self.clamped = ClampedScales(len(sums.agreement.sites)) if bits == 13 else None
        self.scales = self.clamped or Scales(discreet=True)
        self._sums, self.model = sums, model
        self._name = f" of model {index + 1}" * bool(index)
        self._prefix = f"model_{index + 1}." * bool(index)
        self._projections, self._proportion = Projections(sums), Proportion(sums.member.title)
        self._buffers, self._rounding = OwnBuffers(sums), RoundingCheck(sums.warn_of_rounding)
        self._norms = BatchNormCheck(model.net, sums.warn)
        # The buffers that some site's passes have changed, which are not compared any more.
        self._averaged: set[str] = set()
        # Parameters that count as trained although they may be frozen at the moment.
        self.held: set[str] = set()

    def follow_model(self) -> None:
        """A model that has gained tensors is compared anew."""
        self._projections.compared &= not self.model.refresh()

    @property
    def trained(self) -> dict[str, nn.Parameter]:
        parameters = self.model.parameters.items()
        return {name: p for name, p in parameters if p.requires_grad or name in self.held}

    @property
    def has_compared(self) -> bool:
        return self._projections.compared

    @property
    def to_compare(self) -> dict[str, Tensor]:
        """What every sum compares: all that trains, and small buffers that are not averaged."""
        values, others = self.model.starting_values(), self.model.buffers.keys() - self._averaged
        small = {name: x for name, x in values.items() if name in others and x.numel() <= _SMALL}
        return {**self.trained, **small} if self._projections.compared else {}

    def compare_last(self) -> None:
        """Warn if the last update, or what the script did after it, has set the sites apart."""
        self.model.lookups.undo()
        try:
            self._projections.compare_again(self.to_compare, reasons.ENDING)
        except WeightsError as error:
            warn(
                f"the sites end with different weights, most in {error.tensor!r}. If each has "
                "loaded its best checkpoint, choose that by a pooled metric."
            )

    def segments(self, kinds: Iterable[str], parameters: Mapping[str, Tensor]) -> list[Segment]:
        """The weight, these parameters' tensors of each kind, the buffers' changes and lookups."""
        segments = [
            Segment(f"{kind} {name}", tuple(p.shape), span_of(p.dtype), bits=self._bits_for(p))
            for kind in kinds
            for name, p in parameters.items()
        ]
        before = self.model.before
        for name, buffer in self.model.buffers.items():
            x = before.get(name, buffer.value)
            segments += changes.buffer_segments(name, tuple(x.shape), x.dtype)
        segments += self.model.lookups.segments
        wide = any(segment.span == WIDE for segment in segments)
        return [Segment("weight", (), span_of(torch.float64 if wide else torch.float32)), *segments]

    def compare_once(self, start: ByName | None = None) -> None:
        """Compare the sites' models, if that has not been done. `start` replaces some weights."""
        self.follow_model()
        if not self._projections.compared:
            for trouble in self.model.lookups.tied(self.model.net):
                self._sums.warn(trouble)
            compare_models(self._sums, self.model, f"the first backward pass{self._name}")
            self._projections.compare(self.model.starting_values() | (start or {}))

    def mean(
        self,
        what: str,
        parts: Mapping[str, ByName],
        weight: float,
        scale: float = 1,
        start: ByName | None = None,
    ) -> dict[str, ByName] | None:
        """Σwx/Σw, for tensors of each kind that are `scale` times too large.

        It is None if some site's are not finite. The first kind is logged as the gradient. `what`
        names the sum, as in "the backward pass{} in step", with a place for the model's number.
        The weights that are compared are those at the `start`, if it is given.
        """
        sums, trained = self._sums, self.trained
        names, segments = list(trained), self.segments(parts, trained)
        tensors = [x.get(name) for x in parts.values() for name in names]
        clamped, own, self._failure = self.clamped, None, ""
        try:
            terms = sums.measure_site(segments, lambda: self._values(tensors, weight, scale))
            own = clamped.prepare(segments, terms) if clamped else terms
        except ValueError as error:
            self._failure = str(error)
        riding = [clamped.squares(segments, own or ())] if clamped else []
        riding.append(self._projections.measure(self.to_compare | (start or {})))
        call = Call("gradient", f"{what.format(self._name)} {self.step + 1}")
        everything = [*segments, *(segment for segment, _ in riding)]
        # At the same weights, an interrupted step's batch is as good as this one.
        weights = riding[-1][1].read(slice(None)).tobytes().hex()
        summand = sums.journal.summand_for(call, everything, weights)
        summand = summand or Summand(own and [*own, *(term for _, term in riding)], False)
        own = summand.terms and summand.terms[: len(segments)]
        total = sums.total(call, everything, summand, self.scales, str(self.step))
        sums.journal.settle()  # What follows cannot be done twice.
        first_buffer = 1 + len(parts) * len(names)
        if total is None or own is None:
            self._set_buffers(None, first_buffer)
            return None
        self._projections.check(total.values[-1].numpy())
        self._set_buffers(total, first_buffer)
        self.model.lookups.shrink(
            total.values[first_buffer + 2 * len(self.model.buffers) : len(segments)]
        )
        assert total.layout is not None
        self._rounding.in_gradients(total.layout, own, weight)
        self._proportion.warn_if_odd(own[: 1 + len(names)], total.values[: 1 + len(names)])
        if clamped:
            clamped.settle(segments, own, total.values[-2])
        means: dict[str, ByName] = {kind: {} for kind in parts}
        for index, (kind, name) in enumerate(itertools.product(parts, names), 1):
            if total.magnitudes[index] != ABSENT and total.values[0] > 0:
                means[kind][name] = total.values[index].contiguous().div_(total.values[0])
        if sums.monitor:
            named = {self._prefix + name: x for name, x in next(iter(means.values())).items()}
            sums.monitor.study_step(self.step, sums.agreement, sums.report, named, lambda: named)
        self.step += 1
        return means

    def not_finite(self, what: str, advice: str) -> NonFiniteError:
        """The error for a `mean` that was None."""
        where = f"At this one, {self._failure}" if self._failure else "Its own terminal says where"
        return NonFiniteError(
            f"some site's {what} or buffer is NaN or infinite. {where}. Nothing was pooled. Lower "
            f"the learning rate, or look for missing values. {advice}"
        )

    def _bits_for(self, p: Tensor) -> int | None:
        """Float64 keeps its precision, unless fewer bits than usual were asked for."""
        return None if p.dtype == torch.float64 and self._bits == max(BITS) else self._bits

    def _values(self, parts: list[Tensor | None], weight: float, scale: float) -> Values:
        """A site's weight is the mean of its ranks'.

        Local parameters must be finite too, or this site's scaler alone would skip the step.
        """
        model, before, ranks = self.model, self.model.before, self._sums.ranks
        now, lookups = model.buffer_values().items(), model.lookups.undo()
        weight /= ranks.size if ranks else 1
        own = (p.grad.to_dense() for p in model.own_parameters if p.grad is not None)
        if not all(x.isfinite().all() for x in own):
            raise ValueError("a local parameter's gradient is NaN or infinite")
        return [
            torch.tensor(weight, dtype=torch.float64, device="cpu"),
            *(_Unscaled(x if weight else None, weight, scale) for x in parts),
            *itertools.chain(*(changes.change_of(k, x, before.get(k), weight) for k, x in now)),
            *lookups,
        ]

    def _set_buffers(self, total: Total | None, first: int) -> None:
        """Undo this site's changes, and make the sites' mean change if there is a sum."""
        model, before = self.model, self.model.before
        kept = self._norms.keep(before), self._norms.keep(model.buffer_values())
        for index, (name, buffer) in zip(itertools.count(first, 2), model.buffers.items()):
            own = buffer.value.clone() if name in before and before[name].isinf().any() else None
            model.undo(name)
            pair = slice(index, index + 2)
            size = max(total.magnitudes[pair]) if total and total.values[0] > 0 else ABSENT
            if size > ZERO:
                self._averaged.add(name)
            if self._buffers.takes(name, name in before, size) and total:
                changes.move(buffer.value, total.values[pair], total.values[0])
                if own is not None and not own.isclose(buffer.value, 1e-4, 0, True).all():
                    self._sums.warn(
                        f"averages the sites' different values of the buffer {name!r}, which is "
                        "not their maximum or minimum. To keep its own, name it in local=."
                    )
        if total:
            self._norms.warn_if_unlike(*kept, self._norms.keep(model.buffer_values()), model.rows)


class _Unscaled(Term):
    """A gradient without its loss `scale`, which then changes no bit of the sum."""

    def __init__(self, x: Tensor | None, weight: float, scale: float) -> None:
        super().__init__(x, weight)
        self._scale = scale

    def read(self, part: slice) -> Array:
        x = super().read(part)
        return (
            x if self._scale == 1 else x.astype(np.promote_types(x.dtype, np.float32)) / self._scale
        )


class OwnBuffers:
    """Lets a sum change only the buffers that this site's own forward pass has ever changed.

    Otherwise a site could set the others' constants, such as a mask, and so choose their weights.
    """

    def __init__(self, sums: Sums) -> None:
        self._tell = sums.tell
        self._changing: set[str] = set()
        self._warned: set[str] = set()

    def takes(self, name: str, changed: bool, magnitude: int) -> bool:
        """Whether to apply the sum of a buffer's changes, given whether this site made one."""
        if changed:
            self._changing.add(name)
        if magnitude > ZERO and name not in self._changing and name not in self._warned:
            self._warned.add(name)
            self._tell(
                f"keeps its own {name!r}, which another site changes and its own passes never have"
            )
        return magnitude > ZERO and name in self._changing
