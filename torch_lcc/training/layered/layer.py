"""One linear or convolutional layer's three products, as two coded rounds.

To train the weight, the inputs are balanced and kept on the workers; the weight is fitted to them
going forward, and the error signal going backward. Otherwise the inputs are fitted to a balanced
weight. The input's gradient always uses a balanced weight. See `training.scales`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_lcc.cluster.operands import EncodedOperand
from torch_lcc.cluster.session import Session
from torch_lcc.field.tensor import Field, FieldTensor, Shape
from torch_lcc.program.products import Product
from torch_lcc.rounds.report import StepReport, timing
from torch_lcc.training import rows, scales
from torch_lcc.training.encoded import EncodedRows, LayerInputs
from torch_lcc.training.freivalds import Sketches, combine_rows, equal
from torch_lcc.training.layered import accuracy
from torch_lcc.training.layered.cache import BalancedWeight, WeightCache
from torch_lcc.training.layered.recomputation import Operand, Recomputer
from torch_lcc.training.layered.rollback import Watch
from torch_lcc.training.layered.widths import Needs, widths
from torch_lcc.training.planning import Options
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Rounding, Side, Table


class Layer(NamedTuple):
    """A product with a weight, on inputs of `shape`, which may be `stored` on the workers already.

    With a `cache`, a weight that is not trained stays there.
    """

    session: Session
    options: Options
    report: StepReport
    name: str
    product: Product
    shape: Shape
    watch: Watch
    cache: WeightCache | None
    stored: LayerInputs | None = None

    def private(self) -> Layer:
        """For a weight that may depend on data, so that even a repetition must not show."""
        return self._replace(options=self.options._replace(private_weights=True), cache=None)


class LayerCall:
    """One use of a layer. It owns the shares that its backward pass reuses."""

    def __init__(self, layer: Layer, needs: Needs) -> None:
        session, options, report, name, product, shape, _, cache, stored = layer
        self._session, self._options, self._report = session, options, report
        self._name, self._product, self.needs, self._stored = name, product, needs, stored
        self._private = options.private_weights and options.privacy > 0
        self._shard = (rows.per_shard(session, shape[0]), *shape[1:])
        level = None if stored is None else stored.scales.level
        self._widths = widths(
            product, shape[0], self._shard, options.precision, self._private, needs, level
        )
        self._fields = self._widths.forward.field(), self._widths.backward.field()
        self.field = max(self._fields, key=lambda field: field.modulus)
        self._taps = math.prod(product.weight_shape[2:])
        self._recomputer = Recomputer(product, name, options.precision, report)
        self._kept_weight, self._inputs = EncodedOperand([0]), Operand(None)
        self._cache, self._owns_weight = cache, True

    def forward(self, x: Tensor | None, weight: Tensor) -> Tensor:
        """`x` is None if the inputs are stored already."""
        session, report, needs, own = self._session, self._report, self.needs, self._widths
        session.pool.yield_cores()
        self._weight, dtype = Operand(weight), weight.dtype
        # Both operands are scaled before either is sent, since one may hold a NaN.
        with timing(report, "encode"):
            later: Callable[[], object] = bool
            if x is not None and not needs.weight_gradient:
                self._hold_weight(weight)
                used, (down, across) = self._kept_weight, self._fit_inputs(x)
            else:
                if self._cache is not None and needs.weight_gradient:
                    self._cache.forget(self._name)
                table, inputs = self._table(weight), self._balance_inputs(x)
                down, steps = self._input_scales.rows, self._input_scales.columns.steps
                across, rounding = scales.fit_rows(table, steps, own.of_output.norm)
                if inputs is not None:  # They travel while the weight is encoded.
                    self._encode_inputs(inputs, self.field)
                    session.uploader.store(self._x.operand, report)
                used = self._encode_weight(rounding, self._fields[0], streamed=True)
                if needs.input_gradient:  # Only the backward pass needs it.
                    later = partial(self._balance_weight, table, weight, self._fields[1])
        verifier = partial(self._confirm_forward, used) if self._options.secrets else None
        decoded = session.compute_in_field(
            own.forward, [self._x.operand, used], report, (), verifier, meanwhile=later
        )
        del used, verifier
        if needs.input_gradient:
            session.uploader.store(self._kept_weight, report)
        self._drop_copies()
        with timing(report, "decode"):
            shards = [terms[0] for terms in decoded.terms[0]]
            result = accuracy.of_rows(
                shards, down, across, dtype, self._product, own.of_output, False
            )
            tolerance = accuracy.tolerance(own.of_output, self._options.precision)
            y = self._recomputer.output(result, tolerance, self._inputs, self._weight)
        if not needs.weight_gradient:
            self._inputs = Operand(None)
        return y

    def backward(self, signal: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The gradients of the input and the weight."""
        report, needs, own = self._report, self.needs, self._widths
        precision = self._options.precision
        for_weight = for_input = EncodedOperand([0])  # The program reads only those it needs.
        self._session.pool.yield_cores()
        with timing(report, "encode"):
            table = Table(Rows.of(signal, f"the gradient that reaches {self._name}"))
            if needs.weight_gradient:
                steps = self._input_scales.rows.steps
                outputs, rounding = scales.fit_columns(table, steps, own.of_weight.norm)
                for_weight = self._encode_signal(rounding)
            if needs.input_gradient:
                norm = own.of_input.norm / math.sqrt(self._taps)
                samples, rounding = scales.fit_rows(table, self._weight_scales.rows.steps, norm)
                for_input = self._encode_signal(rounding)
        decoded = self._session.compute_in_field(
            own.backward,
            [self._x.operand, self._kept_weight, for_weight, for_input],
            report,
            (0,) if needs.weight_gradient else (),
            partial(self._confirm_backward, for_weight, for_input)
            if self._options.secrets
            else None,
        )
        of_input, of_weight, given, dtype = None, None, Operand(table.x.values), signal.dtype
        with timing(report, "decode"):
            if needs.weight_gradient:
                integers, (_, rows_, channels) = decoded.terms[0][0][0], self._input_scales
                result = accuracy.of_weight(
                    integers, outputs, channels, dtype, self._product.groups
                )
                tolerance = accuracy.tolerance(own.of_weight, precision)
                of_weight = self._recomputer.weight_gradient(
                    result, tolerance, given, self._inputs, rows_.outliers
                )
            if needs.input_gradient:
                shards = [terms[0] for terms in decoded.terms[-1]]
                _, rows_, channels = self._weight_scales
                result = accuracy.of_rows(
                    shards, samples, channels, dtype, self._product, own.of_input, True
                )
                tolerance = accuracy.tolerance(own.of_input, precision)
                of_input = self._recomputer.input_gradient(
                    result, tolerance, given, self._weight, rows_.outliers
                )
        return of_input, of_weight

    def _balance_inputs(self, x: Tensor | None) -> Rounding | None:
        """Returns how to round them, unless they are stored."""
        if self._stored is not None:
            self._x, self._input_scales = self._stored.encoded, self._stored.scales
            self._inputs = Operand(None, self._stored.outliers)
            return None
        assert x is not None
        table = Table(Rows.of(x, f"the input of {self._name}"))
        # A weight takes on the columns' steps, so a public one would show them.
        self._input_scales, rounding = scales.balance(
            table, self._widths.input_level, self._options.hides_scales
        )
        self._inputs = Operand(x, scales.outliers_of(table, self._input_scales))
        return rounding

    def _fit_inputs(self, x: Tensor) -> tuple[Side, Side]:
        """Returns the sides that give the output's rows and its columns."""
        table = Table(Rows.of(x, f"the input of {self._name}"))
        norm = self._widths.of_output.norm / math.sqrt(self._taps)
        samples, rounding = scales.fit_rows(table, self._weight_scales.columns.steps, norm)
        self._inputs = Operand(x)
        self._encode_inputs(rounding, self._fields[0])
        return samples, self._weight_scales.rows

    def _encode_inputs(self, rounding: Rounding, field: Field) -> None:
        secrets, x = self._options.secrets, rounding.table.x
        product = self._product if self.needs.weight_gradient else None
        self._x = EncodedRows(
            self._session,
            (len(x), *x.row_shape),
            field,
            partial(rounding.embed, field),
            self._report,
            Sketches(secrets, product) if secrets else None,
        )

    def _table(self, weight: Tensor) -> Table:
        return Table(Rows.of(weight, self._name), self._product.groups)

    def _hold_weight(self, weight: Tensor) -> None:
        """Balance a weight that is not trained, or find that the workers have it so."""
        own = self._widths
        kept = (
            None
            if self._cache is None
            else self._cache.get(
                self._name,
                (self._product.groups, own.weight_level, own.weight_field, self._private),
                weight,
                self._session,
                self._report,
                lambda copy: self._balanced(self._table(copy), own.weight_field, True),
            )
        )
        if kept is None:
            self._balance_weight(self._table(weight), weight, self.field)
        else:
            self._use(weight, kept)
            self._owns_weight = False

    def _balance_weight(self, table: Table, weight: Tensor, field: Field) -> None:
        self._use(weight, self._balanced(table, field, False))

    def _balanced(self, table: Table, field: Field, streamed: bool) -> BalancedWeight:
        balanced, rounding = scales.balance(table, self._widths.weight_level)
        operand = self._encode_weight(rounding, field, streamed)
        if self._options.secrets:
            own = operand.shares
            operand.check = lambda rank, share: equal(share, own[rank - 1])
        return BalancedWeight(balanced, scales.outliers_of(table, balanced), operand)

    def _use(self, weight: Tensor, balanced: BalancedWeight) -> None:
        self._weight_scales, outliers, self._kept_weight = balanced
        self._weight = Operand(weight, outliers)

    def _encode_weight(self, rounding: Rounding, field: Field, streamed: bool) -> EncodedOperand:
        """If it is large and `streamed`, its pieces leave as they are encoded."""
        uploader, count = self._session.uploader, len(rounding.down)
        if not self._private:
            return EncodedOperand(
                [0], [rounding.embed(field, 0, count)] * self._session.plan.workers
            )
        if not streamed or self._options.secrets or self._product.groups > 1:
            return EncodedOperand([0], uploader.encode([rounding.embed(field, 0, count)]))
        return uploader.encode_rows(
            [0],
            self._product.weight_shape,
            count,
            field,
            lambda span: [rounding.embed(field, span.start, span.stop)],
            self._report,
        )

    def _encode_signal(self, rounding: Rounding) -> EncodedOperand:
        session, field, height = self._session, self._fields[1], self._shard[0]
        embed, x = partial(rounding.embed, field), rounding.table.x
        if not self._options.secrets:
            return EncodedRows(session, (len(x), *x.row_shape), field, embed, self._report).operand
        # Replies are checked against the whole shares.
        blocks = rows.blocks(embed, session.plan.shards, height, range(height))
        return EncodedOperand([0], session.uploader.encode(blocks))

    def _drop_copies(self) -> None:
        """The owner's own are not needed again, except the weight's for checking a gradient."""
        self._x.operand.shares = ()
        if self._owns_weight and not (self.needs.input_gradient and self._options.secrets):
            self._kept_weight.shares = ()
        if self._stored is None and not self.needs.weight_gradient:
            self._x.operand.release()

    def _confirm_forward(
        self, weight: EncodedOperand, rank: int, outputs: list[FieldTensor]
    ) -> bool:
        sketches = self._x.sketches
        return sketches is not None and sketches.rows.confirms(
            rank, self._product, weight.shares[rank - 1], outputs[0]
        )

    def _confirm_backward(
        self,
        for_weight: EncodedOperand,
        for_input: EncodedOperand,
        rank: int,
        outputs: list[FieldTensor],
    ) -> bool:
        by_columns = self._x.sketches and self._x.sketches.columns
        if self.needs.weight_gradient and not (
            by_columns
            and equal(
                by_columns.combine(rank, outputs[0]),
                by_columns.expect(rank, for_weight.shares[rank - 1]),
            )
        ):
            return False
        if not self.needs.input_gradient:
            return True
        assert self._options.secrets is not None
        signal = for_input.shares[rank - 1]
        vectors = self._options.secrets.vectors(rank, signal.shape[0], signal.field)
        weight = self._kept_weight.shares[rank - 1].narrowed(signal.field)
        expected = self._product.input_gradient(combine_rows(vectors, signal), weight)
        return equal(combine_rows(vectors, outputs[-1]), expected)
