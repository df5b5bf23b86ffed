"""A layer's coded rounds as nodes of autograd's graph, to any order of derivative."""

import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lcc.cluster.session import Session
from torch_lcc.errors import UnsupportedError, WorkerMemoryError
from torch_lcc.program.products import Dense, Product
from torch_lcc.rounds.report import StepReport
from torch_lcc.training.layered.cache import WeightCache
from torch_lcc.training.layered.call import LayerCall
from torch_lcc.training.layered.layer import Layer
from torch_lcc.training.layered.remote import RemoteTensor
from torch_lcc.training.layered.rollback import SavedBuffers, Watch
from torch_lcc.training.layered.weights import Weight, Weights
from torch_lcc.training.layered.widths import Needs
from torch_lcc.training.planning import Options
from torch_lcc.training.torch_internals import NoTorchFunction, eagerly, is_batched

Gradients = Sequence[Tensor | None]


def needs_of(x: Tensor | None, weight: Tensor) -> Needs:
    """Which gradients autograd will ask of a product of these two."""
    training = torch.is_grad_enabled()
    return Needs(training and x is not None and x.requires_grad, training and weight.requires_grad)


class _Tether(np.ndarray):
    """The memory of a saved tensor, which keeps a call alive and holds its id.

    Autograd drops saved tensors after the backward pass, or with the graph if none comes, so the
    workers' shares last exactly that long. Checkpointing drops them at once and has the forward
    pass make new ones, and then the id leads to the new call.
    """

    call: LayerCall


_calls: weakref.WeakValueDictionary[int, LayerCall] = weakref.WeakValueDictionary()
_numbers = itertools.count()


def _tether(call: LayerCall) -> Tensor:
    memory = np.array([number := next(_numbers)], np.int64).view(_Tether)
    memory.call = _calls[number] = call
    return torch.from_numpy(memory)


class CodedProduct(torch.autograd.Function):
    """A layer's coded product, for autograd. `x` is None if the workers hold it."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor | None, weight: Tensor, layer: Layer, call: LayerCall
    ) -> Tensor:
        with NoTorchFunction():
            outputs = call.forward(x, weight).to(weight)
        if any(call.needs):
            needed = x if call.needs.weight_gradient else None, weight
            kept = (t.clone() if t is not None and t.is_inference() else t for t in needed)
            ctx.save_for_backward(*kept, _tether(call))
            ctx.layer, ctx.needs, ctx.call = layer, call.needs, weakref.ref(call)
            ctx.devices = [t is not None and t.device for t in (x, weight)]
        return outputs

    @staticmethod
    @eagerly
    def backward(ctx: Any, *signals: Tensor) -> tuple[Tensor | None, ...]:
        layer, call = ctx.layer, ctx.call()
        with layer.watch.backward():
            if is_batched(signals[0]):
                return (
                    *_on_the_owner(layer, ctx.needs, signals[0], *ctx.saved_tensors[:2]),
                    None,
                    None,
                )
            # Otherwise nothing is unpacked, so that an operand may have been changed in place.
            if call is None or torch.is_grad_enabled():
                x, weight, tether = ctx.saved_tensors
                call = call or _calls.get(int(tether)) or _repeated(layer, ctx.needs, x, weight)
            if torch.is_grad_enabled():
                gradients = CodedGradients.apply(signals[0], x, weight, layer, call)
            else:
                gradients = _gradients(layer, call, signals[0])
        return *_placed(gradients, ctx.devices), None, None


class CodedGradients(torch.autograd.Function):
    """The gradients of a product's input and weight, as a function of all three."""

    @staticmethod
    def forward(
        ctx: Any, signal: Tensor, x: Tensor | None, weight: Tensor, layer: Layer, call: LayerCall
    ) -> tuple[Tensor | None, ...]:
        ctx.save_for_backward(signal, x, weight)
        ctx.set_materialize_grads(False)
        ctx.layer, ctx.devices = layer, [t is not None and t.device for t in (signal, x, weight)]
        return _placed(_gradients(layer, call, signal), [weight.device] * 2)

    @staticmethod
    @eagerly
    def backward(ctx: Any, *signals: Tensor) -> tuple[Tensor | None, ...]:
        """A product is bilinear, so these are products of the same layer with other operands.

        With u and v for the signals that reach the two gradients, the scalar to differentiate is
        ⟨signal, product(u, weight) + product(x, v)⟩.
        """
        layer: Layer = ctx.layer

        def gradients(signal: Tensor, u: Tensor | None, v: Tensor | None) -> Gradients:
            terms, of_x, of_weight = [], None, None
            if u is not None:
                wanted = Needs(False, ctx.needs_input_grad[2])
                term, (_, of_weight) = _with_gradients(layer, u, weight, signal, wanted)
                terms.append(term)
            if v is not None:
                wanted = Needs(x is not None and ctx.needs_input_grad[1], False)
                term, (of_x, _) = _with_gradients(layer.private(), x, v, signal, wanted)
                terms.append(term)
            return sum(terms[1:], terms[0]) if terms else None, of_x, of_weight

        with layer.watch.backward():
            signal, x, weight = ctx.saved_tensors
            results = _past_overflow(layer, gradients, signal, *signals)
        return *_placed(results, ctx.devices), None, None


def _with_gradients(
    layer: Layer, x: Tensor | None, weight: Tensor, signal: Tensor, wanted: Needs
) -> tuple[Tensor, Gradients]:
    needs = Needs(*(a or b for a, b in zip(wanted, needs_of(x, weight), strict=True)))
    call = LayerCall(layer, needs)
    y = CodedProduct.apply(x, weight, layer, call)
    return y, CodedGradients.apply(signal, x, weight, layer, call) if any(wanted) else (None, None)


def _gradients(layer: Layer, call: LayerCall, signal: Tensor) -> Gradients:
    with NoTorchFunction():
        return _past_overflow(layer, call.backward, signal)


def _on_the_owner(
    layer: Layer, needs: Needs, signal: Tensor, x: Tensor | None, weight: Tensor
) -> Gradients:
    """Under `vmap`, as in a vectorized Jacobian, a signal's values cannot be read."""
    if not isinstance(layer.product, Dense) or (x is None and needs.weight_gradient):
        raise UnsupportedError(
            f"{layer.name} cannot take batched gradients. Leave out vectorize or is_grads_batched."
        )
    return (
        signal.mm(weight) if needs.input_gradient else None,
        signal.t().mm(x.to(weight)) if x is not None else None,
    )


def _past_overflow(layer: Layer, compute: Callable[..., Gradients], *signals: Any) -> Gradients:
    """`GradScaler` expects to find an overflow in the gradients. Workers see the usual requests."""
    if not layer.watch.may_overflow or all(s is None or s.isfinite().all() for s in signals):
        return compute(*signals)
    results = compute(*(None if s is None else torch.zeros_like(s) for s in signals))
    return [None if result is None else result * math.nan for result in results]


def _repeated(layer: Layer, needs: Needs, x: Tensor | None, weight: Tensor) -> LayerCall:
    """For when a hook has saved a copy of the tether, and let the call go."""
    if x is None and layer.stored is None:  # No gradient depends on it.
        x = weight.new_zeros(layer.shape)
    call = LayerCall(layer, needs)
    with torch.no_grad(), NoTorchFunction():
        call.forward(x, weight)
    return call


def _placed(gradients: Gradients, devices: Sequence[torch.device]) -> tuple[Tensor | None, ...]:
    """Autograd sees to the dtypes."""
    return tuple(None if g is None else g.to(d) for g, d in zip(gradients, devices, strict=True))


class Step(NamedTuple):
    """One call of a model in layer-by-layer mode, through which each of its products runs coded.

    `begin` makes it the model's current step, and may be called again.
    """

    session: Session
    options: Options
    report: StepReport
    watch: Watch
    cache: WeightCache
    begin: Callable[[], None]
    weights: Weights
    buffers: SavedBuffers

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
