"""The query behind `Federation.loss` without differential privacy: a loss and its gradient.

Each site sends its summed loss, that loss's weight, such as a count of rows, and the summed loss's
gradient. The coordinator divides by the total weight. Buffers are averaged by rows. Before the
first, a request named `SETTINGS` compares the sites' settings.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_lcc.field.arrays import as_tensor
from torch_lcc.local import changes, dry_run, settings
from torch_lcc.local.criteria import Criterion
from torch_lcc.local.halves import check_halves
from torch_lcc.local.model import BATCH_NORMS, with_weights
from torch_lcc.local.objective import checked, differentiate
from torch_lcc.local.proportion import GradientCheck
from torch_lcc.local.resources import Local
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.equality import SETTINGS, Chain, Masked
from torch_lcc.protocol.layout import ABSENT, ZERO, Layout, Segment, span_of
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.request import QueryCall
from torch_lcc.protocol.rounding import RoundingCheck
from torch_lcc.protocol.terms import Term, Values
from torch_lcc.queries.base import Pieces, Summand, Total
from torch_lcc.queries.loss import LossQuery


class Gradient(LossQuery):
    """The pooled loss and gradient at the coordinator's weights."""

    def __init__(self, local: Local) -> None:
        super().__init__(local)
        self._proportion, self._rounding = GradientCheck(local.tell), RoundingCheck(local.tell)
        self._norms = None
        if (
            any(isinstance(x, BATCH_NORMS) for x in self.net.modules())
            and not local.resources.within_site
        ):
            from torch_lcc.local.batch_norm import BatchNormCheck

            self._norms = BatchNormCheck(self.net, local.tell, len(self.data))
        self._requests = 0
        own = {f"model's {k}": x for k, x in settings.of_model(self.net, self.loss).items()}
        if isinstance(self.loss, Criterion):
            own |= {f"criterion's {k}": x for k, x in settings.of_criterion(self.loss).items()}
        own |= {f"name of the {what}": name for what, name in self.data.lone.items()}
        label = f"equality {local.agreement.fingerprint}"
        self._masked = {
            k: Masked(x, local.keys.derive(f"{label} {k!r} {x!r}", ())) for k, x in own.items()
        }
        self.description.masked.update({name: x.shown for name, x in self._masked.items()})

    def try_out(self) -> None:
        local, data = self.local, self.data
        for batch in itertools.islice(data.readable(2), 1):
            dry_run.choose_dtype(local, batch)
        dry_run.check_cells(local, data)
        dry_run.try_loss(local, data)
        dry_run.learn_criterion(local, map(data.batch, itertools.islice(data.chunks(8), 64)))
        check_halves(local, data)
        if changes.remembers(local):
            local.tell(
                "has a model that keeps something in its plain attributes for the next forward "
                "pass, but every request starts anew. Keep it in a buffer."
            )

    def segments(self, call: QueryCall) -> list[Segment]:
        if call.name == SETTINGS:
            (chain := Chain.parse(call.details)).tags(self.local.member.party.name, self._masked)
            return [chain.segment]
        return super().segments(call)

    def words(self, call: QueryCall, encoding: Layout) -> tuple[str | None, str]:
        if call.name == SETTINGS:
            return SETTINGS, "a masked comparison of its settings"
        mode, entries = self.mode_and_size(call)
        return None, f"its loss in {mode} mode and the gradient of {entries:,} parameters"

    def values(self, call: QueryCall, weights: Sequence[Tensor]) -> Values:
        if call.name == SETTINGS:
            return [Chain.parse(call.details).tags(self.local.member.party.name, self._masked)]
        self.check_inputs(weights)
        net = with_weights(self.net, call, weights)
        rows, parameters = self.data.sample(self.local.agreement.rate), list(net.parameters())
        tables = [(x, x.weight.detach().clone()) for x in changes.limited_tables(net).values()]
        totals: list[Tensor | None] = [None, None]
        divisor = 1.0
        if rows:
            total, weight = checked(self.loss(net, self.local.prepared(self.data.batch(rows), net)))
            if weight < 0:
                raise ValueError(f"its loss returned the weight {weight:g}, which is negative")
            # The gradient of a sum may overflow float16 where that of the mean does not.
            half = any(p.dtype == torch.float16 for p in parameters)
            divisor = differentiate(net, total, 2 ** len(rows).bit_length() if half else 1)
            totals = [total, weight]
        self._warn_of_changed_parameters(net, weights)
        gradients = [Term(parameters[index].grad, divisor) for index in call.trainable]
        lookups = [changes.shrunk_rows(*pair) for pair in tables]
        return [*totals, *gradients, *lookups, *self._changes(net, weights, len(rows))]

    def _changes(self, net: nn.Module, weights: Sequence[Tensor], rows: int) -> Values:
        names, first = (x.name for x in self.model.buffers), len(self.model.parameters)
        before = dict(zip(names, weights[first:], strict=True))
        now = dict(net.named_buffers())
        if added := [name for name in now if name not in before]:
            raise ValueError(
                f"a forward pass adds the buffer {added[0]!r}; call the model once first"
            )
        if self._norms:
            self._norms.follow(before, now, rows)
        each = (x for k in before for x in changes.change_of(k, now[k], before[k], rows))
        return [as_tensor(rows, "rows"), *each] if before else []

    def _warn_of_changed_parameters(self, net: nn.Module, weights: Sequence[Tensor]) -> None:
        """Ever more rarely, since it reads all the weights."""
        self._requests += self._requests >= 0
        if self._requests < 0 or self._requests.bit_count() != 1:
            return
        tables = {id(x.weight) for x in changes.limited_tables(net).values()}
        for (name, p), before in zip(net.named_parameters(), weights, strict=False):
            if id(p) not in tables and not p.detach().cpu().isclose(before, 0, 0, True).all():
                self._requests = -1
                return self.local.tell(
                    f"changes the parameter {name!r} in a forward pass, and that change is lost. "
                    "Make it after each optimizer step instead."
                )

    def encode(self, call: QueryCall, encoding: Layout, values: Summand, content: str) -> Pieces:
        if (terms := values.terms) and call.name != SETTINGS:
            self._proportion.warn_if_odd(terms, encoding.exponents, len(call.trainable))
            self._rounding.in_gradients(encoding, terms, terms[1].peak)
        return super().encode(call, encoding, values, content)

    @classmethod
    def segments_of(
        cls, model: Architecture, call: QueryCall, agreement: Agreement
    ) -> list[Segment]:
        """The loss, its weight, gradients and lookups; then the rows and the buffers' changes."""
        wide = any(x.dtype == torch.float64 for x in model.tensors)
        span = span_of(torch.float64 if wide else torch.float32)
        segments = [Segment("loss", (), span), Segment("weight", (), span)]
        for x in (model.parameters[index] for index in call.trainable):
            segments.append(Segment(f"gradient {x.name}", x.shape, span_of(x.dtype)))
        for name, kind, own in model.layers:
            if kind in ("Embedding", "EmbeddingBag") and own["max_norm"] != "None":
                segments.append(changes.lookup_segment(name, int(float(own["num_embeddings"]))))
        segments += [Segment("rows", (), span)] * bool(model.buffers)
        each = (changes.buffer_segments(x.name, x.shape, x.dtype) for x in model.buffers)
        return [*segments, *itertools.chain(*each)]

    @classmethod
    def read(
        cls, total: Total, net: nn.Module, call: QueryCall, reduction: str, agreement: Agreement
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """It also makes in `net` the changes that the sites' forward passes made."""
        (loss, weight, *gradients), first = total.values, 2 + len(call.trainable)
        for index, table in enumerate(tables := changes.limited_tables(net).values(), first):
            changes.shrink(table, total.values[index])
        first += len(tables) + 1
        for index, buffer in zip(itertools.count(first, 2), net.buffers()):
            pair, rows = slice(index, index + 2), total.values[first - 1]
            if max(total.magnitudes[pair]) > ZERO and rows > 0:
                changes.move(buffer, total.values[pair], rows)
        # As in torch, a parameter that no site's loss depends on gets no gradient. With nothing to
        # average over, the loss is NaN, as in torch, and no parameter moves.
        divisor = 1.0 if reduction == "sum" else float(weight)
        each = zip(call.trainable, gradients, total.magnitudes[2:], strict=False)
        factor = divisor and 1 / divisor
        means = {index: x.contiguous().mul_(factor) for index, x, size in each if size != ABSENT}
        return loss / divisor, means
