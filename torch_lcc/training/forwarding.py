"""What lets the wrapper pass for its module: methods, signature, class and checkpoint keys."""

import contextlib
import inspect
from collections import OrderedDict
from collections.abc import Callable, Generator, Mapping
from functools import lru_cache, wraps
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import nn

from torch_lcc.training.model import CodedModel, Function

_PREFIX = "module."


class SignedForward:
    """A wrapper's `forward`, with the signature of its module unless that is one of torch's."""

    def __init__(self, function: Function) -> None:
        self._function = function

    def __get__(self, wrapper: Any, _: object = None) -> Function:
        if wrapper is None:
            return self._function
        if type(wrapper.module).__module__.startswith("torch.") or torch.compiler.is_compiling():
            return MethodType(self._function, wrapper)
        return MethodType(signed_like(self._function, wrapper.module.forward), wrapper)


def is_for_trainer(module: nn.Module) -> bool:
    """Whether Hugging Face's `Trainer` finds its labels, or how to save it, from its class."""
    if any(kind.__module__.startswith(("transformers.", "peft.")) for kind in type(module).__mro__):
        return True
    try:
        names = inspect.signature(type(module).forward).parameters
    except (TypeError, ValueError):
        return False
    return any("label" in name or name == "return_loss" for name in names)


def passed_on(value: Any, model: CodedModel, wrapper: nn.Module) -> Any:
    """A module's attribute as its wrapper shows it: a method runs coded.

    One that returns the module returns the wrapper.
    """
    if not (inspect.ismethod(value) and isinstance(value.__self__, nn.Module)):
        return value

    @wraps(value)
    def method(*args: Any, **kwargs: Any) -> Any:
        result = model.method(value, args, kwargs)
        if inspect.isgenerator(result):
            return _resumed(result, lambda resume, x: model.method(resume, (x,), {}))
        return wrapper if result is model.module else result

    return method


def _resumed(
    generator: Generator[Any, Any, Any], run: Callable[[Function, Any], Any]
) -> Generator[Any, Any, Any]:
    """The caller's code between two items is not intercepted."""
    sent = None
    with contextlib.closing(generator):
        while True:
            try:
                item = run(generator.send, sent)
            except StopIteration as stop:
                return stop.value
            sent = yield item


def without_prefix(state: Mapping[str, Any], module: nn.Module) -> Mapping[str, Any]:
    """A whole or partial checkpoint of the module, whose keys may have the prefix that DDP adds."""
    own = module.state_dict().keys()
    stripped = OrderedDict((key.removeprefix(_PREFIX), x) for key, x in state.items())
    if len(stripped) < len(state) or len(own & stripped.keys()) <= len(own & state.keys()):
        return state
    # Layers read their versions from it.
    if (versions := getattr(state, "_metadata", None)) is not None:
        versions = {
            "" if k == "module" else k.removeprefix(_PREFIX): v for k, v in versions.items()
        }
        vars(stripped)["_metadata"] = versions
    return stripped


def signed_like(method: Function, original: Function) -> Function:
    """A copy of `method`, named `forward`, that once bound has the signature of `original`."""
    if inspect.ismethod(original) and isinstance(original.__func__, FunctionType):
        return _for_function(method, original.__func__)
    return _signed(method, original, bound=True)


def _signed(method: Function, original: Function, bound: bool = False) -> Function:
    def forward(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return method(self, *args, **kwargs)  # TorchScript needs the plain module; call remove().

    with contextlib.suppress(TypeError, ValueError):  # Not everything has a signature.
        signature = inspect.signature(original)
        first = [inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)] * bound
        signature = signature.replace(parameters=[*first, *signature.parameters.values()])
        vars(forward)["__signature__"] = signature
    forward.__doc__ = original.__doc__
    return forward


_for_function = lru_cache(maxsize=256)(_signed)
