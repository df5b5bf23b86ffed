"""A linear or convolutional layer, and its inputs and weight as the workers hold them."""

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.cluster.uploads import EncodedOperand
from torch_lcc.field.primes import Field, Shape
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program.products import Product
from torch_lcc.rounds.report import StepReport
from torch_lcc.training import rows, scales
from torch_lcc.training.encoded import EncodedRows, LayerInputs
from torch_lcc.training.freivalds import Sketches, combine_rows, equal
from torch_lcc.training.layered.cache import BalancedWeight, WeightCache
from torch_lcc.training.layered.recomputation import Operand
from torch_lcc.training.layered.rollback import Watch
from torch_lcc.training.layered.widths import Widths
from torch_lcc.training.planning import Options
from torch_lcc.training.rows import Rows
from torch_lcc.training.scales import Balanced, Rounding, Side, Table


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

    @property
    def hides_weight(self) -> bool:
        return self.options.private_weights and self.options.privacy > 0

    @property
    def shard(self) -> Shape:
        """The shape of one worker's share of the inputs."""
        return (rows.per_shard(self.session, self.shape[0]), *self.shape[1:])

    def private(self) -> "Layer":
        """For a weight that may depend on data, so that even a repetition must not show."""
        return self._replace(options=self.options._replace(private_weights=True), cache=None)

    def encode_rows(
        self, rounding: Rounding, field: Field, sketches: Sketches | None = None
    ) -> EncodedRows:
        """Round and share inputs or an error signal."""
        x, embed = rounding.table.x, partial(rounding.embed, field)
        return EncodedRows(
            self.session, (len(x), *x.row_shape), field, embed, self.report, sketches
        )


class CodedInputs:
    """A layer's inputs in one call: `encoded` for the workers, and what stays `on_owner`.

    They have `scales` if they are balanced.
    """

    encoded: EncodedRows
    scales: Balanced

    def __init__(self, layer: Layer, widths: Widths) -> None:
        self._layer, self._widths, self.on_owner = layer, widths, Operand(None)

    def balance(self, x: Tensor | None) -> Rounding | None:
        """Choose their scales. Returns how to round them, unless they are stored already."""
        if (stored := self._layer.stored) is not None:
            self.encoded, self.scales = stored.encoded, stored.scales
            self.on_owner = Operand(None, stored.outliers)
            return None
        assert x is not None
        # A weight takes on the columns' steps, so a public one would show them.
        table, by_column = self._table(x), self._layer.options.hides_scales
        self.scales, rounding = scales.balance(table, self._widths.input_rms, by_column)
        self.on_owner = Operand(x, scales.outliers_of(table, self.scales))
        return rounding

    def fit(self, x: Tensor, weight: Balanced) -> tuple[Side, Rounding]:
        """Scale them to suit a balanced weight."""
        self.on_owner, taps = Operand(x), math.prod(self._layer.product.weight_shape[2:])
        norm = self._widths.of_output.norm / math.sqrt(taps)
        return scales.fit_rows(self._table(x), weight.columns.steps, norm)

    def encode(self, rounding: Rounding, field: Field, trains_weight: bool) -> None:
        secrets, product = self._layer.options.secrets, self._layer.product
        sketches = Sketches(secrets, product if trains_weight else None) if secrets else None
        self.encoded = self._layer.encode_rows(rounding, field, sketches)

    def confirm_output(self, weight: EncodedOperand, rank: int, outputs: list[FieldTensor]) -> bool:
        """Freivalds's check of a worker's reply in the forward pass."""
        sketches, share = self.encoded.sketches, weight.shares[rank - 1]
        return sketches is not None and sketches.rows.confirms(
            rank, self._layer.product, share, outputs[0]
        )

    def confirm_weight_gradient(self, rank: int, signal: FieldTensor, reply: FieldTensor) -> bool:
        """The same for the weight's gradient, given that worker's share of the error signal."""
        sketch = self.encoded.sketches and self.encoded.sketches.columns
        return bool(sketch and equal(sketch.combine(rank, reply), sketch.expect(rank, signal)))

    def _table(self, x: Tensor) -> Table:
        return Table(Rows.of(x, f"the input of {self._layer.name}"))


class CodedWeight:
    """A layer's weight in one call: its shares as an `operand`, and what stays `on_owner`.

    It has `scales` once it is balanced. If it is `cached`, the shares outlast the call.
    """

    scales: Balanced

    def __init__(self, layer: Layer, widths: Widths) -> None:
        self._layer, self._widths, self.on_owner = layer, widths, Operand(None)
        self.operand, self.cached = EncodedOperand([0]), False

    def table(self, weight: Tensor) -> Table:
        return Table(Rows.of(weight, self._layer.name), self._layer.product.groups)

    def balance(self, weight: Tensor, table: Table, field: Field) -> None:
        """Scale and encode it, so that it serves the product in either direction."""
        self._use(weight, self._balanced(table, field, False))

    def balance_frozen(self, weight: Tensor, field: Field) -> None:
        """As `balance`, unless the workers have it so already or can keep it from now on."""
        layer, own = self._layer, self._widths
        kept = layer.cache and layer.cache.get(
            layer.name,
            (layer.product.groups, own.weight_rms, own.weight_field, layer.hides_weight),
            weight,
            layer.session,
            layer.report,
            lambda copy: self._balanced(self.table(copy), own.weight_field, True),
        )
        self.cached = kept is not None
        self._use(weight, kept or self._balanced(self.table(weight), field, False))

    def encode(self, rounding: Rounding, field: Field, streamed: bool) -> EncodedOperand:
        """Round and share it. If it is large and `streamed`, pieces leave as they are encoded."""
        layer, count = self._layer, len(rounding.down)
        uploader, embed = layer.session.uploader, partial(rounding.embed, field)
        if not layer.hides_weight:
            return EncodedOperand([0], [embed(0, count)] * layer.session.plan.workers)
        if not streamed or layer.options.secrets or layer.product.groups > 1:
            return EncodedOperand([0], uploader.encode([embed(0, count)]))
        shape = layer.product.weight_shape
        return uploader.encode_rows(
            [0], shape, count, field, lambda span: [embed(span.start, span.stop)], layer.report
        )

    def confirm_input_gradient(self, rank: int, signal: FieldTensor, reply: FieldTensor) -> bool:
        """Freivalds's check of a worker's reply, given its share of the error signal."""
        secrets = self._layer.options.secrets
        assert secrets is not None
        vectors = secrets.vectors(rank, signal.shape[0], signal.field)
        weight = self.operand.shares[rank - 1].narrowed(signal.field)
        expected = self._layer.product.input_gradient(combine_rows(vectors, signal), weight)
        return equal(combine_rows(vectors, reply), expected)

    def _balanced(self, table: Table, field: Field, streamed: bool) -> BalancedWeight:
        balanced, rounding = scales.balance(table, self._widths.weight_rms)
        operand = self.encode(rounding, field, streamed)
        if self._layer.options.secrets:
            own = operand.shares
            operand.check = lambda rank, share: equal(share, own[rank - 1])
        return BalancedWeight(balanced, scales.outliers_of(table, balanced), operand)

    def _use(self, weight: Tensor, balanced: BalancedWeight) -> None:
        self.scales, outliers, self.operand = balanced
        self.on_owner = Operand(weight, outliers)
