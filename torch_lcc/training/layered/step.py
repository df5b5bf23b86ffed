"""One call of a model, and how each of its products reaches the workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.errors import WorkerMemoryError
from torch_lcc.program.products import Dense, Product
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.layered.cache import WeightCache
from torch_lcc.training.layered.function import CodedProduct, needs_of
from torch_lcc.training.layered.layer import Layer, LayerCall
from torch_lcc.training.layered.remote import RemoteTensor
from torch_lcc.training.layered.rollback import Watch
from torch_lcc.training.layered.weights import Weight
from torch_lcc.training.planning import Options


class Step(NamedTuple):
    """`begin` makes it the model's current step, and may be called again."""

    session: Session
    options: Options
    report: StepReport
    watch: Watch
    cache: WeightCache
    begin: Callable[[], None]

    def multiply(
        self, found: Weight, product: Product, x: Tensor, weight: Tensor, on_shares: bool
    ) -> Tensor:
        self.begin()
        shape = tuple(x.shape)
        layer = Layer(
            self.session,
            self.options,
            self.report,
            found.name,
            product,
            shape,
            self.watch,
            self.cache,
        )
        # Anything in a weight's place but a whole parameter may depend on data, so is never public.
        layer = layer if found.whole else layer.private()
        if isinstance(x, RemoteTensor):
            if on_shares and (y := _on_shares(layer, x, weight)) is not None:
                return y
            x = x.fetch()
        caches = self.session.pool.caches
        while True:
            caching = caches.allowed
            try:
                y = CodedProduct.apply(x, weight, layer, LayerCall(layer, needs_of(x, weight)))
            except WorkerMemoryError:
                if caches.allowed == caching:  # Otherwise kept weights have just made room.
                    raise
            else:
                return cast(Tensor, y)


def _on_shares(layer: Layer, x: RemoteTensor, weight: Tensor) -> Tensor | None:
    """The product from the shares that workers hold, unless they do not suit this layer."""
    stored = x.source.for_layer
    if stored is None or x.shape != (*stored.shape[:-1], stored.shape[-1] - stored.ones):
        return None
    used = F.pad(weight, (0, 1)) if stored.ones else weight
    layer = layer._replace(
        session=stored.encoded.session,
        product=Dense(tuple(used.shape)) if stored.ones else layer.product,
        shape=stored.shape,
        stored=stored,
    )
    call = LayerCall(layer, needs_of(None, weight))
    if call.field.modulus > stored.encoded.field.modulus:
        return None
    result: Tensor = CodedProduct.apply(None, used, layer, call)
    if stored.shift is None:
        return result
    return result + (weight.double() @ stored.shift.to(weight.device, torch.float64)).to(result)
