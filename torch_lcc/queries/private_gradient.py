"""The query behind `Federation.loss` under differential privacy: a gradient with noise (DP-SGD).

A site sends only the sum of its sampled rows' clipped gradients, plus Gaussian noise. A refusal
would tell of the row that caused it, so a bad row is named only on the site's own terminal.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc import clock
from torch_lcc.field import masks
from torch_lcc.local import dry_run
from torch_lcc.local.criteria import Criterion
from torch_lcc.local.data import Table, Unfit
from torch_lcc.local.halves import check_halves
from torch_lcc.local.model import copy_of, with_weights
from torch_lcc.local.objective import checked, is_plain, own_gradients
from torch_lcc.local.resources import Local
from torch_lcc.privacy import accounting, trials
from torch_lcc.privacy.clipping import CLIP_UNITS, ClippedSum, batch_size, warm_up
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.privacy.ranges import InRange
from torch_lcc.protocol.agreement import Agreement, DifferentialPrivacy
from torch_lcc.protocol.layout import Layout, Segment
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import QueryCall, SiteRequest
from torch_lcc.protocol.terms import Values
from torch_lcc.queries.base import Total
from torch_lcc.queries.loss import LossQuery
from torch_lcc.torch_internals import flushing_denormals, forward_hooks

# By how much, relative to the clip, rounding can let a row's norm exceed it.
ROUNDING = 2.0**-20
# With this many steps of noise or more, a sum of rounded Gaussians is a Gaussian, rounded, plus
# noise that does not depend on the data, but for a weight of exp(−π² · 16²).
_LEAST_DEVIATION = 16
_SAMPLED_AT_ONCE = 1 << 20
# For sharing and sealing, and for a machine that is busier later.
_MARGIN = 1.5


class PrivateGradient(LossQuery):
    """The pooled gradient at the coordinator's weights, clipped row by row and with noise."""

    spends_budget = True

    def __init__(self, local: Local) -> None:
        agreement, self._failures = local.agreement, 0
        self._dp, self._rate = _terms(agreement), agreement.rate
        self._usual_sample = self._rate * self._dp.rows / len(agreement.sites)
        sigma = accounting.accountant(self._dp, self._rate).sigma
        deviation = sigma * CLIP_UNITS * (1 + ROUNDING) / math.sqrt(agreement.honest_sites)
        self._deviation = max(_LEAST_DEVIATION, deviation)
        super().__init__(local)
        net = self.net
        made_up = ([local.prepared(batch, net) for batch in both] for both in self.data.made_up())
        self._state = trials.ChangingState(net, self._row_loss, made_up)
        if not self._state.tried:
            local.tell(
                "cannot check on made-up rows whether a forward pass changes the model's state"
            )
        if self._dp.delay and any(p.requires_grad for p in net.parameters()):
            self._check_delay(copy_of(net).train(), len(self.data), self._dp.delay)

    def try_out(self) -> None:
        """The coordinator hears only of what fails on made-up rows of a table's shape."""
        local, most = self.local, _most_rows(self._dp)
        trials.require_separate_rows(self.net)
        if len(self.data) > most:
            raise Unfit(f"it has over {most:,} rows; raise the agreement's rows")
        warm_up()
        with InRange():
            for _, ones in itertools.islice(self.data.made_up(), 1):
                dry_run.choose_dtype(local, ones)
            if isinstance(self.data, Table):
                self.data = trials.working_reading(local, self.data, self._row_loss)
            try:
                local.check_rows(self.data)
                dry_run.check_cells(local, self.data)
                dry_run.try_loss(local, self.data)
            except Unfit as trouble:
                local.tell("counts each row that fails as zero, and tells no other party", trouble)
            dry_run.learn_criterion(local, next(self.data.made_up(), []))
            check_halves(local, self.data)

    def admit(self, request: SiteRequest, encoding: Layout, ledger: Ledger) -> None:
        self._state.refuse(request.call)
        if set(request.exponents) != {0}:
            raise ValueError("under differential privacy, scales are fixed")

    def words(self, call: QueryCall, encoding: Layout) -> tuple[None, str]:
        mode, entries = self.mode_and_size(call)
        return None, f"the noisy gradient of {entries:,} parameters in {mode} mode"

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        """Never raises, as that would set a flag."""
        sizes = [segment.size for segment in self.segments(call)]
        total = masks.rounded_normal(sum(sizes), self._deviation)
        try:
            total += self._clipped(call, weights).numpy()
        except Exception as error:
            self.local.tell("failed, and sends only noise", error)
        return np.split(total, np.cumsum(sizes)[:-1])

    def _clipped(self, call: QueryCall, weights: Sequence[Tensor]) -> Tensor:
        self.check_inputs(weights)
        rows = self._sample(len(self.data))
        clipped = self._sum(with_weights(self.net, call, weights), rows)
        if clipped.added < len(rows):
            self._failures += 1
            if self._failures.bit_count() == 1:  # Ever more rarely.
                self.local.tell(
                    f"counts {len(rows) - clipped.added} of {len(rows)} sampled rows as zero",
                    clipped.error
                    or ValueError(
                        "a label, index or weight is out of range, or a result not finite"
                    ),
                )
        return clipped.total

    def _sum(self, net: nn.Module, rows: Sequence[int]) -> ClippedSum:
        data, parameters = self.data, sum(p.numel() for p in net.parameters() if p.requires_grad)
        size = batch_size(self._usual_sample, parameters)
        clipped = ClippedSum(net, self._row_loss, self._dp.clip, size)
        with flushing_denormals(), torch.enable_grad():
            clipped.add(rows, lambda row: self.local.prepared(data.batch(range(row, row + 1)), net))
        return clipped

    def _check_delay(self, net: nn.Module, rows: int, delay: float) -> None:
        """Time the largest likely sample, and say so if the agreed delay may be too short."""
        most = min(rows, math.ceil(self._rate * rows + 6 * math.sqrt(self._rate * rows) + 6))
        seconds = []
        for count in (1, 1, most):  # The first loads what torch needs.
            start = clock.now()
            clipped = self._sum(net, range(count))
            masks.rounded_normal(len(clipped.total), self._deviation)
            seconds.append(clock.now() - start)
        usual = worst = _MARGIN * seconds[2]
        # Torch's own layers and criteria raise for no value that `InRange` lets through.
        known = is_plain(net) and isinstance(self.loss, Criterion) and self.loss.known
        if clipped.batched and (not known or any(map(forward_hooks, net.modules()))):
            worst += 2 * most * seconds[1]  # Halving takes up to two batches for each row.
        if worst > delay:
            raising = f", and of {worst:.3g} s if weights can make its model or loss raise an error"
            self.local.tell(
                f"needs a delay of {usual:.3g} s{raising * (worst > usual)}. The agreed delay is "
                f"{delay:g} s, and a later reply may show the size of its sample."
            )

    def _row_loss(self, net: nn.Module, batch: object) -> Tensor:
        with (guard := InRange()):
            if isinstance(self.loss, Criterion):
                loss = self.loss.reduced(net, batch)
            else:
                total, weight = checked(self.loss(net, batch))
                loss = total / torch.where(weight >= 0, weight, torch.nan).to(total.device)
                for gradient in own_gradients(net):
                    gradient.div_(weight.item())
            return guard.spoil(loss)

    def _sample(self, rows: int) -> list[int]:
        """Poisson sampling, which the accountant assumes: each row by a secret draw of its own."""
        highest = np.uint64(max(1, int(self._rate * 2**64)) - 1)
        return [
            start + row
            for start in range(0, rows, _SAMPLED_AT_ONCE)
            for row in np.flatnonzero(
                masks.words(min(_SAMPLED_AT_ONCE, rows - start)) <= highest
            ).tolist()
        ]

    @classmethod
    def segments_of(
        cls, model: Architecture, call: QueryCall, agreement: Agreement
    ) -> list[Segment]:
        """Only the gradients, as integers, so that scale and field follow from the agreement.

        Opacus's σ is below 2²⁰ and no noise reaches 16 deviations, so it fits in 2²⁴ clips as well.
        """
        if not call.trainable:
            raise ValueError("under differential privacy, a site sends nothing but gradients")
        width = (2 * _most_rows(_terms(agreement)) * CLIP_UNITS - 1).bit_length()
        parameters = (model.parameters[index] for index in call.trainable)
        return [Segment(f"gradient {x.name}", x.shape, None, width=width) for x in parameters]

    @classmethod
    def read(
        cls, total: Total, net: nn.Module, call: QueryCall, reduction: str, agreement: Agreement
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The loss is not released, so it is NaN. The sum is divided by the usual sample's size."""
        dp = _terms(agreement)
        unit = dp.clip / CLIP_UNITS / (agreement.rate * dp.rows)
        pairs = zip(call.trainable, total.values, strict=True)
        unknown = torch.full((), math.nan, dtype=torch.float64, device="cpu")
        return unknown, {index: x.double() * unit for index, x in pairs}


def _terms(agreement: Agreement) -> DifferentialPrivacy:
    assert agreement.dp is not None
    return agreement.dp


def _most_rows(dp: DifferentialPrivacy) -> int:
    """How many rows a site can have."""
    return max(1 << 24, 16 * dp.rows)
