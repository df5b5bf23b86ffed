"""One linear or convolutional layer's three products, as two coded rounds.

To train the weight, the inputs are balanced and kept on the workers; the weight is fitted to them
going forward, and the error signal going backward. Otherwise the inputs are fitted to a balanced
weight. The input's gradient always uses a balanced weight. See `training.scales`.
"""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.rounds.report import timing
from torch_lcc.training import rows, scales
from torch_lcc.training.layered import accuracy
from torch_lcc.training.layered.layer import CodedInputs, CodedWeight, Layer
from torch_lcc.training.layered.recomputation import Operand, Recomputer
from torch_lcc.training.layered.widths import Needs, widths
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Rounding, Table


class LayerCall:
    """One use of a layer. It owns the shares that its backward pass reuses.

    `field` is the wider of its two rounds' fields.
    """

    def __init__(self, layer: Layer, needs: Needs) -> None:
        self._layer, self.needs, precision = layer, needs, layer.options.precision
        rms = None if layer.stored is None else layer.stored.scales.rms
        self._widths = own = widths(
            layer.product, layer.shape[0], layer.shard, precision, layer.hides_weight, needs, rms
        )
        self.field = max(own.forward.field(), own.backward.field(), key=lambda f: f.modulus)
        self._inputs, self._weight = CodedInputs(layer, own), CodedWeight(layer, own)
        self._recomputer = Recomputer(layer.product, layer.name, precision, layer.report)

    def forward(self, x: Tensor | None, w: Tensor) -> Tensor:
        """The product of the inputs and the weight. `x` is None if they are stored already."""
        layer, needs, own = self._layer, self.needs, self._widths
        session, report, inputs, weight = layer.session, layer.report, self._inputs, self._weight
        session.pool.yield_cores()
        weight.on_owner = Operand(w)
        # Both operands are scaled before either is sent, since one may hold a NaN.
        with timing(report, "encode"):
            later: Callable[[], object] = bool
            if x is not None and not needs.weight_gradient:
                weight.balance_frozen(w, self.field)
                down, rounding = inputs.fit(x, weight.scales)
                inputs.encode(rounding, own.forward.field(), False)
                used, across = weight.operand, weight.scales.rows
            else:
                if layer.cache is not None and needs.weight_gradient:
                    layer.cache.forget(layer.name)
                table, of_inputs = weight.table(w), inputs.balance(x)
                down, steps = inputs.scales.rows, inputs.scales.columns.steps
                across, rounding = scales.fit_rows(table, steps, own.of_output.norm)
                if of_inputs is not None:  # They travel while the weight is encoded.
                    inputs.encode(of_inputs, self.field, needs.weight_gradient)
                    session.uploader.store(inputs.encoded.operand, report)
                used = weight.encode(rounding, own.forward.field(), streamed=True)
                if needs.input_gradient:  # Only the backward pass needs it.
                    later = partial(weight.balance, w, table, own.backward.field())
        verifier = partial(inputs.confirm_output, used) if layer.options.secrets else None
        decoded = session.compute_in_field(
            own.forward, [inputs.encoded.operand, used], report, (), verifier, meanwhile=later
        )
        del used, verifier
        if needs.input_gradient:
            session.uploader.store(weight.operand, report)
        self._drop_copies()
        with timing(report, "decode"):
            shards = [terms[0] for terms in decoded.terms[0]]
            result = accuracy.of_rows(
                shards, down, across, w.dtype, layer.product, own.of_output, False
            )
            tolerance = accuracy.tolerance(own.of_output, layer.options.precision)
            y = self._recomputer.output(result, tolerance, inputs.on_owner, weight.on_owner)
        if not needs.weight_gradient:
            inputs.on_owner = Operand(None)
        return y

    def backward(self, signal: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The gradients of the input and the weight."""
        layer, needs, own = self._layer, self.needs, self._widths
        report, product, inputs, weight = layer.report, layer.product, self._inputs, self._weight
        for_weight = for_input = EncodedOperand([0])  # The program reads only those it needs.
        layer.session.pool.yield_cores()
        with timing(report, "encode"):
            table = Table(Rows.of(signal, f"the gradient that reaches {layer.name}"))
            if needs.weight_gradient:
                steps = inputs.scales.rows.steps
                outputs, rounding = scales.fit_columns(table, steps, own.of_weight.norm)
                for_weight = self._encode_signal(rounding)
            if needs.input_gradient:
                norm = own.of_input.norm / math.sqrt(math.prod(product.weight_shape[2:]))
                samples, rounding = scales.fit_rows(table, weight.scales.rows.steps, norm)
                for_input = self._encode_signal(rounding)
        decoded = layer.session.compute_in_field(
            own.backward,
            [inputs.encoded.operand, weight.operand, for_weight, for_input],
            report,
            (0,) if needs.weight_gradient else (),
            partial(self._confirm, for_weight, for_input) if layer.options.secrets else None,
        )
        of_input, of_weight, given, dtype = None, None, Operand(table.x.values), signal.dtype
        with timing(report, "decode"):
            if needs.weight_gradient:
                integers, (_, rows_, channels) = decoded.terms[0][0][0], inputs.scales
                result = accuracy.of_weight(integers, outputs, channels, dtype, product.groups)
                tolerance = accuracy.tolerance(own.of_weight, layer.options.precision)
                of_weight = self._recomputer.weight_gradient(
                    result, tolerance, given, inputs.on_owner, rows_.outliers
                )
            if needs.input_gradient:
                shards = [terms[0] for terms in decoded.terms[-1]]
                _, rows_, channels = weight.scales
                result = accuracy.of_rows(
                    shards, samples, channels, dtype, product, own.of_input, True
                )
                tolerance = accuracy.tolerance(own.of_input, layer.options.precision)
                of_input = self._recomputer.input_gradient(
                    result, tolerance, given, weight.on_owner, rows_.outliers
                )
        return of_input, of_weight

    def _encode_signal(self, rounding: Rounding) -> EncodedOperand:
        layer, field = self._layer, self._widths.backward.field()
        if not layer.options.secrets:
            return layer.encode_rows(rounding, field).operand
        # Replies are checked against the whole shares.
        embed, height = partial(rounding.embed, field), layer.shard[0]
        blocks = rows.blocks(embed, layer.session.plan.shards, height, range(height))
        return EncodedOperand([0], layer.session.uploader.encode(blocks))

    def _drop_copies(self) -> None:
        """The owner's own are not needed again, except the weight's for checking a gradient."""
        layer, needs, inputs = self._layer, self.needs, self._inputs.encoded.operand
        inputs.shares = ()
        if not self._weight.cached and not (needs.input_gradient and layer.options.secrets):
            self._weight.operand.shares = ()
        if layer.stored is None and not needs.weight_gradient:
            inputs.release()

    def _confirm(
        self,
        for_weight: EncodedOperand,
        for_input: EncodedOperand,
        rank: int,
        outputs: list[FieldTensor],
    ) -> bool:
        return (
            not self.needs.weight_gradient
            or self._inputs.confirm_weight_gradient(rank, for_weight.shares[rank - 1], outputs[0])
        ) and (
            not self.needs.input_gradient
            or self._weight.confirm_input_gradient(rank, for_input.shares[rank - 1], outputs[-1])
        )
