"""Runs ordinary torch code on symbolic values."""

import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_lcc.errors import UnsupportedError
from torch_lcc.program.rules.registry import RULES, Call, NotPolynomial
from torch_lcc.program.value import Value
from torch_lcc.torch_internals import TorchDispatchMode, is_functorch_wrapped, overload_name, pytree

# These read only the shape of their argument.
_FACTORIES = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones"}
_FACTORIES |= {"new_full", "new_empty", "new_empty_strided", "zero", "is_same_size"}
_PRODUCTS = {"mm", "bmm", "mv", "dot"}
# These reach a tensor's memory without passing the dispatcher.
_READERS = {"tolist", "numpy", "__array__", "__dlpack__"}
# What torch's own complaints mean here.
_UNTRACEABLE = {
    "is not allocated": "building a tensor from secret entries (use torch.stack)",
    "storage": "reaching a tensor's memory",
    "autograd.Function": "a custom autograd.Function",
    "custom_function_call": "a custom autograd.Function",
    "captured Tensor": "updating a buffer in place",
    "non-functional tensor": "updating a captured tensor in place",
}
_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(__file__).parents[1]))


class Traced(NamedTuple):
    """A function's results, flattened. `structure` puts them back together."""

    values: list[Value]
    dtypes: list[torch.dtype]
    structure: pytree.TreeSpec


def trace(
    f: Callable[..., Any],
    values: Sequence[Value],
    dtypes: Sequence[torch.dtype],
    captures: bool = True,
) -> Traced:
    """Call `f` on placeholders for `values`. Raises `UnsupportedError` unless it is polynomial.

    Tensors that `f` captures become public constants, or without `captures` are refused.
    """
    tracer = _Tracer(values[0].lift, captures)
    inputs = [tracer.placeholder(*pair) for pair in zip(values, dtypes, strict=True)]

    def on_copies(*args: Tensor) -> Any:
        with _NoReading():
            return f(*(arg.clone() for arg in args))

    # Functionalisation rewrites in-place updates and writes through views as pure operators.
    try:
        with cpu_by_default(), tracer:
            leaves, structure = pytree.tree_flatten(torch.func.functionalize(on_copies)(*inputs))
    except RuntimeError as error:
        for symptom, what in _UNTRACEABLE.items():
            if symptom in str(error):
                raise _refusal(what, traceback.extract_tb(error.__traceback__)) from error
        raise
    for leaf in leaves:
        if not isinstance(leaf, Tensor):
            raise TypeError(f"the function must return tensors, got {type(leaf).__name__}")
    results = [tracer.lift(tracer.symbolic(leaf)) for leaf in leaves]
    return Traced(results, [leaf.dtype for leaf in leaves], structure)


def cpu_by_default() -> AbstractContextManager[object]:
    """For running the user's code on CPU tensors, which the tensors that it makes must meet."""
    # In torch 2.4, `get_default_device` raises after `set_default_device(None)`.
    return nullcontext() if torch.empty(0, device=None).is_cpu else torch.device("cpu")


class _Tracer(TorchDispatchMode):
    def __init__(self, lift: Callable[[Any], Value], captures: bool) -> None:
        super().__init__()
        self.lift, self._captures = lift, captures
        self._constants: dict[int, Any] = {}
        # Holding each placeholder keeps its id from being reused.
        self._known: dict[int, tuple[Tensor, Value]] = {}

    def placeholder(self, value: Value, dtype: torch.dtype) -> Tensor:
        tensor = torch.empty(value.shape, dtype=dtype, device="cpu")
        self._known[id(tensor)] = (tensor, value)
        return tensor

    def symbolic(self, x: Any) -> Any:
        return self._known[id(x)][1] if id(x) in self._known else x

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise _refusal(f"{name}, which is random,")
        tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        secret = [x for x in tensors if id(x) in self._known]
        captured = any(id(x) not in self._known and id(x) not in self._constants for x in tensors)
        if captured and not self._captures and name not in ("lift_fresh", *_FACTORIES):
            raise UnsupportedError(
                "the model uses a tensor that is neither a parameter nor a buffer"
                f"{_place(traceback.extract_stack())}, and workers would see it. Keep it secret "
                "with register_buffer."
            )
        if not secret or name in _FACTORIES:
            constant = func(*args, **kwargs)
            self._constants.update({id(x): x for x in pytree.tree_leaves(constant)})
            return constant
        if name == "_local_scalar_dense":
            raise _refusal("reading a secret value (item, bool or a branch)")
        if name.endswith("_") and name[:-1] in RULES:
            return self._in_place(func, name, args, kwargs)
        if name not in RULES:
            raise _refusal(name)
        symbolic_args, symbolic_kwargs = pytree.tree_map(self.symbolic, (args, kwargs))
        if name == "index" and any(isinstance(index, Value) for index in symbolic_args[1]):
            raise _refusal("indexing by secret values")
        try:
            like = _result_like(func, name, args, kwargs)
            several = isinstance(like, list | tuple)
            first = next(x for x in like if x is not None) if several else like
            if name in _PRODUCTS and len({x.dtype for x in tensors}) > 1:
                dtypes = " and ".join(dict.fromkeys(str(x.dtype) for x in tensors))
                _check_cast(
                    name, secret[-1], first.dtype, f"one of {dtypes} (convert them to one dtype)"
                )
            _check_cast(name, secret[-1] if name != "copy" else args[1], first.dtype)
            call = Call(func, tuple(first.shape), first.dtype, self.lift)
            result = RULES[name](call, *symbolic_args, **symbolic_kwargs)
        except NotPolynomial as reason:
            raise _refusal(f"{name}, as {reason},") from None
        results = [
            None if x is None else self.placeholder(value.reshape(*x.shape), x.dtype)
            for value, x in (zip(result, like, strict=True) if several else [(result, like)])
        ]
        return type(like)(results) if several else results[0]

    def _in_place(self, func: Any, name: str, args: Any, kwargs: Any) -> Tensor:
        """Torch's composite operators update their own temporaries, which have no other views."""
        pure = getattr(getattr(torch.ops.aten, name[:-1]), overload_name(func))
        value = self.symbolic(self.__torch_dispatch__(pure, (), args, kwargs))
        target: Tensor = args[0].resize_(value.shape)
        self._known[id(target)] = (target, value)
        return target


def _result_like(func: Any, name: str, args: Any, kwargs: Any) -> Any:
    """The shape and dtype of an operator's result, found without computing it."""
    if name == "index":
        # The shape depends on the values of a mask, so the indices must be real and constant.
        return func(*args, **kwargs)
    args, kwargs = pytree.tree_map_only(Tensor, lambda x: x.to("meta"), (args, kwargs))
    return func(*args, **{key: value for key, value in kwargs.items() if key != "device"})


def _check_cast(name: str, source: Any, result: torch.dtype, what: str = "") -> None:
    rounds = source.is_floating_point() and not result.is_floating_point
    logical = result == torch.bool and (source.dtype != torch.bool or name == "add")
    if rounds or logical or result.is_complex:
        raise NotPolynomial(what or f"a conversion to {result}")


class _NoReading(TorchFunctionMode):
    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        # Captured tensors are plain; everything made inside the function is wrapped.
        if name in _READERS and is_functorch_wrapped(args[0]):
            raise _refusal(f"reading a tensor with {name}")
        return func(*args, **(kwargs or {}))


def _place(frames: traceback.StackSummary) -> str:
    """The innermost line of the user's code under the latest call of `trace`."""
    start = max(i for i, f in enumerate(frames) if (f.filename, f.name) == (__file__, "trace"))
    own = [frame for frame in frames[start:] if not frame.filename.startswith(_LIBRARIES)]
    return f" at {own[-1].filename}:{own[-1].lineno}: `{own[-1].line}`" if own else ""


def _refusal(what: str, frames: traceback.StackSummary | None = None) -> UnsupportedError:
    return UnsupportedError(
        f"{what} is not a supported polynomial operation"
        f"{_place(frames or traceback.extract_stack())}. Workers can add, multiply and rearrange "
        "tensors; do anything else outside it."
    )
