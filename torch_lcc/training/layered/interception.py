"""Redirects a forward pass's products with weights to coded layers."""

import types
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc.errors import UnsupportedError
from torch_lcc.program.products import Dense, Product
from torch_lcc.torch_internals import pytree
from torch_lcc.training.layered import convolutions, einsum, usage
from torch_lcc.training.layered.function import Step
from torch_lcc.training.layered.remote import RemoteTensor
from torch_lcc.training.layered.weights import UNKNOWN, Weight
from torch_lcc.training.torch_internals import (
    NoTorchFunction,
    eagerly,
    function_modes,
    has_own_dispatch,
    in_backward_pass,
    in_forward_ad,
    in_functorch,
    no_dispatch_modes,
    recomputations,
)

# Each matrix of a batch takes a round, which for so many with so few multiply-adds is all waiting.
_MANY_MATRICES, _TINY = 32, 1 << 16

# These read no value of their other tensor.
_LIKE = frozenset({Tensor.type_as, Tensor.to, Tensor.view_as, Tensor.reshape_as})

# A mode is switched off inside the function that it intercepts, which would hide attention's
# projections. This copy of torch's function does not hand itself over, so it runs under the mode.
_attention = types.FunctionType(
    F.multi_head_attention_forward.__code__,
    {**vars(F), "has_torch_function": lambda _: False},
    argdefs=F.multi_head_attention_forward.__defaults__,
)


class Interception(TorchFunctionMode):
    """A torch function mode under which products with weights run on the workers."""

    def __init__(self, module: nn.Module, step: Step, used: usage.Usage) -> None:
        super().__init__()
        self.module, self._step, self._usage, self._weights = module, step, used, step.weights
        # The dtypes of inputs that a layer took although its weight has another.
        self.cast: set[torch.dtype] = set()

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Also stands in for the function that a checkpoint calls again in the backward pass."""
        self._step.watch.notice_autocast()
        with self._step.watch.backward(), self:
            return function(*args, **kwargs)

    @eagerly
    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            with self:
                return _attention(*args, **kwargs)
        if not usage.is_product(func):
            result = func(*args, **kwargs)
            self._weights.note(args[:1] if func in _LIKE else args, kwargs, result)
            return result
        self._step.watch.notice_autocast()
        coded = None
        if func is F.linear:
            coded = self._linear(*args, **kwargs)
        elif func in convolutions.READERS:
            coded = self._convolution(func, args, kwargs)
        elif func in einsum.READERS and kwargs.get("out") is None:
            coded = self._einsum(func, args, kwargs)
        result = func(*args, **kwargs) if coded is None else coded
        if func in einsum.READERS:
            self._weights.note(args, kwargs, result)
        if not in_backward_pass():
            count = usage.multiply_adds(func, args, kwargs, result)
            self._usage.total += count
            self._usage.coded += 0 if coded is None else count
        self._step.watch.at(coded)  # A loss may use a layer's output and never pass the model's.
        return result

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        found = self._weights.find(weight) or UNKNOWN
        _require_support(found, input, weight)
        if input.ndim == 0 or weight.ndim not in (1, 2) or input.shape[-1] != weight.shape[-1]:
            raise ValueError(
                f"{found.name} has shape {tuple(weight.shape)} and cannot take inputs of "
                f"shape {tuple(input.shape)}. Check the number of features."
            )
        if input.layout != torch.strided and weight.layout == torch.strided:
            input = input.to_dense(masked_grad=False)  # Workers must not see where the zeros are.
        if not _codable(input, weight):
            return None
        x = input if input.ndim == 2 else input.reshape(-1, input.shape[-1])
        y = self._dense(found, x, weight if weight.ndim == 2 else weight[None])
        y = y.reshape(input.shape[:-1] + weight.shape[:-1])
        return y if bias is None else y + bias

    def _convolution(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
        call = convolutions.READERS[func](*args, **kwargs)
        found = self._weights.find(call.weight) or UNKNOWN
        transposed = func in convolutions.TRANSPOSED
        if ordinary := func is F.conv1d or func is F.conv2d:
            _require_support(found, call.input, call.weight)
        if not _codable(call.input, call.weight):
            return None
        try:
            empty = convolutions.on_no_rows(func, call, args, kwargs)
        except RuntimeError as error:
            shape = tuple(call.input.shape)
            raise ValueError(
                f"{found.name} cannot take inputs of shape {shape}: {error}"
            ) from error
        y = convolutions.convolve(call, transposed, empty.shape[2:], partial(self._product, found))
        return y if ordinary else y.to(_autocast_dtype(call.weight))

    def _einsum(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
        product = einsum.read(func, args, kwargs)
        if product is None or len(product.operands) != 2:
            return None
        found = [self._weights.find(x) for x in product.operands]
        sides = [(w.own, side, w) for side, w in enumerate(found) if w and w.layers is not None]
        if not sides:
            return None
        _, side, weight = max(sides)
        if not _codable(product.operands[1 - side], product.operands[side]):
            return None
        like = _miniature(func, args, kwargs, product.operands[side].dtype)
        # Products of a weight with a constant vector cost the owner less than encoding it would.
        if like is None or not product.multiply_adds or (all(found) and like.ndim < 2):
            return None
        matrices = einsum.Matrices.of(product, side)
        if matrices.number > 1 and not weight.own:  # Such as learned queries, copied for each row.
            return None
        if matrices.number > _MANY_MATRICES and product.multiply_adds < matrices.number * _TINY:
            return None
        y = product.finish(matrices.multiply(partial(self._dense, weight)))
        return _laid_out(y.to(like.dtype), like)

    def _dense(self, found: Weight, x: Tensor, weight: Tensor) -> Tensor:
        return self._product(found, Dense(tuple(weight.shape)), x, weight)

    def _product(self, found: Weight, product: Product, x: Tensor, weight: Tensor) -> Tensor:
        self._usage.layers.update(self._weights.users(found))
        if x.dtype != weight.dtype:
            self.cast.add(x.dtype)
        checkpoints = list(recomputations(Interception.run.__code__))
        for holder, name in checkpoints:
            function = getattr(holder, name)
            if getattr(function, "func", None) != self.run:
                setattr(holder, name, partial(self.run, function))
        # By the time that a checkpoint repeats this, shared inputs may have been fetched.
        return self._step.multiply(found, product, x, weight, on_shares=not checkpoints)


def intercepts(module: nn.Module) -> bool:
    """Whether a call of that module is running here."""
    return any(isinstance(m, Interception) and m.module is module for m in function_modes())


def _require_support(found: Weight, x: Tensor, weight: Tensor) -> None:
    if (feature := _obstacle(x, weight)) is not None:
        raise UnsupportedError(
            f"{found.name} cannot run coded with {feature}. For that call use the plain module: "
            "model.module, or an offloaded one after remove()."
        )


def _obstacle(x: Tensor, weight: Tensor) -> str | None:
    """The name of a feature of torch that would keep every layer from running coded."""
    if in_functorch():
        return "torch.func transforms such as vmap and grad"
    if in_forward_ad(x, weight):
        return "forward-mode differentiation"
    return "nested tensors" if x.is_nested or weight.is_nested else None


def _codable(x: Tensor, weight: Tensor) -> bool:
    return (
        _obstacle(x, weight) is None
        and weight.is_floating_point()
        and not x.is_complex()
        and all(t.layout == torch.strided and t.numel() and not t.is_meta for t in (x, weight))
        and not has_own_dispatch(weight)
        and (isinstance(x, RemoteTensor) or not has_own_dispatch(x))
    )


def _autocast_dtype(weight: Tensor) -> torch.dtype:
    device = weight.device.type
    lowered = torch.is_autocast_enabled(device) and weight.dtype != torch.float64
    return torch.get_autocast_dtype(device) if lowered else weight.dtype


def _miniature(
    func: Any, args: Sequence[Any], kwargs: dict[str, Any], dtype: torch.dtype
) -> Tensor | None:
    """The call on tiny tensors of `dtype`, whose axes agree where the real ones do.

    It shows the result's dtype and the order of its strides. None if torch refuses the call.
    """
    lengths = {0: 0, 1: 1}

    def shrunk(x: Tensor) -> Tensor:
        shape = [lengths.setdefault(n, len(lengths)) for n in x.shape]
        return torch.zeros(shape, dtype=dtype, device=x.device)

    with NoTorchFunction(), no_dispatch_modes():
        small, options = pytree.tree_map_only(Tensor, shrunk, (args, kwargs))
        try:
            like: Tensor = func(*small, **options)
        except (RuntimeError, IndexError, TypeError, ValueError):
            return None
    return like


def _laid_out(y: Tensor, like: Tensor) -> Tensor:
    order = sorted(range(y.ndim), key=lambda axis: -like.stride()[axis])
    if like.is_contiguous():
        return y.contiguous()
    return y.permute(order).contiguous().permute([order.index(axis) for axis in range(y.ndim)])
