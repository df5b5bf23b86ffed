"""A site under differential privacy. All that it sends of its rows is a sum with noise.

A refusal would tell of the row that caused it, so a bad row is named only on the site's terminal.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc import clock
from torch_lcc.federation import accounting
from torch_lcc.federation.asks import Subject
from torch_lcc.federation.layout import Segment
from torch_lcc.federation.profile import CLIP_UNITS, most_rows, private_segments
from torch_lcc.federation.site.clipping import ClippedSum, batch_size, warm_up
from torch_lcc.federation.site.contributor import Contributor, Resources, Tell, Values, checked
from torch_lcc.federation.site.data import Data, Table, Unfit
from torch_lcc.federation.site.model import as_asked, fresh
from torch_lcc.federation.site.objective import Criterion, is_plain, prepared
from torch_lcc.federation.site.ranges import InRange
from torch_lcc.federation.site.state import ChangingState
from torch_lcc.field import masks
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.text import quote
from torch_lcc.study.kinds import LOSS
from torch_lcc.torch_internals import flushing_denormals, forward_hooks

# By how much, relative to the clip, rounding can let a row's norm exceed it.
ROUNDING = 2.0**-20
# With this many steps of noise or more, a sum of rounded Gaussians is a Gaussian, rounded, plus
# noise that does not depend on the data, but for a weight of exp(−π² · 16²).
_LEAST_DEVIATION = 16
_SAMPLED_AT_ONCE = 1 << 20
# For sharing and sealing, and for a machine that is busier later.
_MARGIN = 1.5
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class PrivateContributor(Contributor):
    def __init__(self, resources: Resources, agreement: Agreement, tell: Tell) -> None:
        assert agreement.dp is not None
        self._dp, self._failures = agreement.dp, 0
        self._usual_sample = agreement.rate * self._dp.rows / len(agreement.sites)
        if resources.net is not None and resources.loss is not None:
            _require_separate_rows(resources.net)
            warm_up()
        sigma = accounting.accountant(self._dp, agreement.rate).sigma
        deviation = sigma * CLIP_UNITS * (1 + ROUNDING) / math.sqrt(agreement.honest_sites)
        self._deviation = max(_LEAST_DEVIATION, deviation)
        released = replace(
            resources,
            sums={
                name: f for name, f in resources.sums.items() if name in resources.outside_budget
            },
            offerings=tuple(
                x for x in resources.offerings if x.offer.name in resources.outside_budget
            ),
        )
        super().__init__(released, agreement, tell)
        self.profile = replace(self.profile, row=None)
        net, data = self._net, self._data
        if net is None or data is None or self._loss is None:
            return
        made_up = ([prepared(batch, net) for batch in both] for both in data.made_up())
        self._state = ChangingState(net, self._row_loss, made_up)
        if not self._state.tried:
            tell("cannot check on made-up rows whether a forward pass changes the model's state")
        if self._dp.delay and any(p.requires_grad for p in net.parameters()):
            self._check_delay(fresh(net).train(), len(data), self._dp.delay)

    def admit(self, subject: Subject) -> None:
        if subject.purpose == LOSS:
            self._state.refuse(subject)

    def _loss_segments(self, trainable: Sequence[int]) -> list[Segment]:
        assert self.profile.model is not None
        return private_segments(self.profile.model, trainable, self._dp)

    def _gradient(self, subject: Subject, weights: Sequence[Tensor]) -> Values:
        """Never raises, as that would set a flag."""
        sizes = [segment.size for segment in self._loss_segments(subject.trainable)]
        total = masks.rounded_normal(sum(sizes), self._deviation)
        try:
            total += self._clipped(subject, weights).numpy()
        except Exception as error:
            self._tell("failed, and sends only noise", error)
        return np.split(total, np.cumsum(sizes)[:-1])

    def _clipped(self, subject: Subject, weights: Sequence[Tensor]) -> Tensor:
        assert self._net is not None
        assert self._data is not None
        rows = self._sample(len(self._data))
        clipped = self._sum(as_asked(self._net, subject, weights), rows)
        if clipped.added < len(rows):
            self._failures += 1
            if self._failures.bit_count() == 1:  # Ever more rarely.
                self._tell(
                    f"counts {len(rows) - clipped.added} of {len(rows)} sampled rows as zero",
                    clipped.error
                    or ValueError("a label or index is out of range, or a result not finite"),
                )
        return clipped.total

    def _sum(self, net: nn.Module, rows: Sequence[int]) -> ClippedSum:
        assert self._data is not None
        data, parameters = self._data, sum(p.numel() for p in net.parameters() if p.requires_grad)
        size = batch_size(self._usual_sample, parameters)
        clipped = ClippedSum(net, self._row_loss, self._dp.clip, size)
        with flushing_denormals(), torch.enable_grad():
            clipped.add(rows, lambda row: prepared(data.batch(range(row, row + 1)), net))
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
        known = is_plain(net) and isinstance(self._loss, Criterion) and self._loss.description
        if clipped.batched and (not known or any(map(forward_hooks, net.modules()))):
            worst += 2 * most * seconds[1]  # Halving takes up to two batches for each row.
        if worst > delay:
            raising = f", and of {worst:.3g} s if weights can make its model or loss raise an error"
            self._tell(
                f"needs a delay of {usual:.3g} s{raising * (worst > usual)}. The agreed delay is "
                f"{delay:g} s, and a later reply may show the size of its sample."
            )

    def _row_loss(self, net: nn.Module, batch: object) -> Tensor:
        assert self._loss is not None
        with (guard := InRange()):
            if isinstance(self._loss, Criterion):
                loss = self._loss.reduced(net, batch)
            else:
                total, weight = checked(self._loss(net, batch))
                loss = total / weight.to(total.device)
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

    def _check(self, data: Data, resources: Resources, columns: Sequence[str] | None) -> None:
        """The coordinator hears only of what fails on made-up rows of a table's shape."""
        if len(data) > most_rows(self._dp):
            raise Unfit(f"it has over {most_rows(self._dp):,} rows; raise the agreement's rows")
        with InRange():
            if isinstance(data, Table):
                if data.notes:
                    self._tell(f"tells nobody that {'; '.join(data.notes)}")
                self._data = data = self._reading(data, resources, columns)
            try:
                super()._check(data, resources, columns)
            except Unfit as trouble:
                self._tell("tells nobody of this, and counts each row that fails as zero", trouble)

    def _reading(self, table: Table, resources: Resources, columns: Sequence[str] | None) -> Table:
        """The first reading of the table on whose made-up rows a step works."""
        failures: list[Exception] = []
        for reading, value in itertools.product(table.readings(), (0, 1)):
            try:
                if self._net is not None and self._loss is not None:
                    net = fresh(self._net).train()
                    with torch.enable_grad():
                        loss = self._row_loss(
                            net, prepared(reading.filled(value).batch(range(1)), net)
                        )
                        if loss.requires_grad:
                            loss.backward()
            except Exception as error:
                failures.append(error)
                continue
            if isinstance(self._loss, Criterion):
                super()._check(reading.filled(value), resources, columns)
            return reading
        if isinstance(self._loss, Criterion):  # A loss of the user's may refuse made-up rows.
            super()._check(table.filled(0), resources, columns)
            with self._checking("its model and loss cannot take a batch of one row"):
                raise failures[0]
        self._tell("found that its loss fails on a made-up row, and goes on", failures[0])
        return table


def _require_separate_rows(net: nn.Module) -> None:
    mixing = [
        f"{quote(name)} ({type(layer).__name__})"
        for name, layer in net.named_modules()
        if isinstance(layer, _BATCH_NORMS) or getattr(layer, "track_running_stats", False)
    ]
    if mixing:
        raise Unfit(
            "differential privacy cannot take layers that mix rows; use GroupNorm or LayerNorm in "
            f"place of {', '.join(mixing)}"
        )
