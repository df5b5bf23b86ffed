"""Runs a module on stand-ins for its tensors, to learn what one-round mode can do with it."""

import contextlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError
from torch_lcc.field.primes import Shape
from torch_lcc.modules import dtype_of, first_layer
from torch_lcc.program.trace import cpu_by_default
from torch_lcc.torch_internals import DropoutLayer, TorchDispatchMode, forward_hooks
from torch_lcc.training.one_round.criteria import LAYERED_ADVICE, Link, without
from torch_lcc.training.torch_internals import LossLayer, buffer_slots, parameter_slots

_RESHAPING = (nn.Identity, nn.Flatten, nn.Unflatten)
_POLYNOMIAL = (
    *_RESHAPING,
    *(nn.Sequential, nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict),
    *(nn.Linear, nn.Conv1d, nn.Conv2d, nn.PixelShuffle, nn.PixelUnshuffle),
    *(nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d),
    *(nn.ZeroPad1d, nn.ZeroPad2d, nn.ConstantPad1d, nn.ConstantPad2d),
    *(nn.ReflectionPad1d, nn.ReflectionPad2d, nn.ReplicationPad1d, nn.ReplicationPad2d),
)
# Operators that only move or convert values, and those to which `F.linear` comes down.
_MOVES = {"view", "_unsafe_view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "t"}
_MOVES |= {"select", "slice", "alias", "clone", "contiguous", "to", "_to_copy", "type_as"}
_LINEAR = (["linear"], ["addmm"], ["mm"], ["mm", "add"])
_LIBRARIES = ("torch.", "torch_lcc.", "builtins")
# What every module has for torch's own use, and how deep other attributes are compared.
_BOOKKEEPING, _DEPTH = frozenset(vars(nn.Module())), 4


def require_polynomial_layers(module: nn.Module, link: Link | None) -> None:
    """Name every torch layer that is not polynomial. Tracing judges the user's own classes."""
    refused = [
        f"{name or 'the module'} ({type(layer).__name__})"
        for name, layer in module.named_modules()
        if type(layer).__module__.startswith("torch.nn.modules")
        and not isinstance(layer, (*_POLYNOMIAL, *(link.layers if link else ())))
        and type(layer) is not nn.Module
        and not isinstance(layer, LossLayer)
        and not (isinstance(layer, DropoutLayer) and layer.p == 0)
    ]
    if refused:
        raise UnsupportedError(
            f"one-round mode needs a polynomial model, and cannot run these layers: "
            f"{', '.join(refused)}. Use torch_lcc.nn.Square or Polynomial as activations and "
            f"average pooling, without dropout or normalisation. Or: {LAYERED_ADVICE}"
        )


def structure(module: nn.Module) -> list[object]:
    """The objects that a trace of the module depends on."""
    return [
        part
        for layer in module.modules()
        for part in (layer, *parameter_slots(layer).values(), *forward_hooks(layer))
    ]


def settings(module: nn.Module) -> list[object]:
    """The Python values that a trace may have read, from layers and from their own classes.

    Lists that are equal mean that none has changed. Modes have traces of their own.
    """
    found: list[object] = []
    for layer in module.modules():
        classes = (k for k in type(layer).__mro__ if not k.__module__.startswith(_LIBRARIES))
        for table in (vars(layer), *map(vars, classes)):
            found += (
                (name, _frozen(value, _DEPTH))
                for name, value in table.items()
                if name not in _BOOKKEEPING and not name.startswith("__")
            )
    return found


def _frozen(value: object, depth: int) -> object:
    """A copy to compare. What is not plain data stands for itself."""
    if isinstance(value, np.ndarray | np.generic):
        return value.shape, value.tobytes()
    if isinstance(value, int | float | complex | str | bytes | None):
        return repr(value)
    if depth and isinstance(value, Mapping):
        return [(key, _frozen(item, depth - 1)) for key, item in value.items()]
    if depth and isinstance(value, list | tuple | set | frozenset):
        return [_frozen(item, depth - 1) for item in value]
    if depth and not callable(value) and not isinstance(value, Tensor | ModuleType):
        return id(value), _frozen(getattr(value, "__dict__", None), depth - 1)
    return id(value)


def has_own_code(module: nn.Module) -> bool:
    """Whether the module runs code other than that of known layers."""
    return any(
        not type(layer).__module__.startswith(_LIBRARIES) or forward_hooks(layer)
        for layer in module.modules()
    )


def likely_shapes(module: nn.Module) -> Iterator[Shape]:
    """Shapes of one input row to try before any data has come."""
    layer = first_layer(module)
    if isinstance(layer, nn.Linear):
        yield (layer.in_features,)
    elif isinstance(layer, nn.Conv1d | nn.Conv2d):
        yield from ((layer.in_channels, *[size] * len(layer.kernel_size)) for size in range(1, 65))


class _Operations(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._names: list[str] = []

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._names.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))

    def only_linear(self) -> bool:
        return [name for name in self._names if name not in _MOVES] in _LINEAR


class Probe:
    """The module run on the owner with random weights and inputs, to learn its structure.

    An identity between polynomials that holds at a random point almost surely holds everywhere.
    No secret enters, so what is learnt here may shape the public program.
    """

    def __init__(self, module: nn.Module, row: Shape, link: Link | None) -> None:
        """It runs without the `link`, once that has been found at its end."""
        self._link, self._linear_for = link, dict[int, bool]()
        self._module, self._generator = module, torch.Generator().manual_seed(0)
        self._dtype = dtype_of(module)
        self._state = {
            name: self._random(x.shape, x.dtype) / max(1, x[:1].numel() if x.ndim else 1) ** 0.5
            if x.is_floating_point()
            else (self._random(x.shape, torch.float32) > 0).to(x.dtype)
            for name, x in named_tensors(module).items()
        }
        self._x = self._random((3, *row), self._dtype)
        try:
            with torch.random.fork_rng(devices=[]):
                self._z = self._run(self._state, self._x)
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"the model cannot take a trial batch of shape {(3, *row)}: {error}. Check the "
                "number of features, and that it takes any number of rows."
            ) from error
        if not isinstance(self._z, Tensor) or self._z.shape[:1] != (3,):
            raise UnsupportedError(
                "one-round mode needs one tensor with an output row for each input row. "
                + LAYERED_ADVICE
            )
        self.output = tuple(self._z.shape[1:])
        if link is not None and not self._ends_in(link):
            raise UnsupportedError(f"in one-round mode {link.requirement}. {LAYERED_ADVICE}")

    def sole_linear(self) -> nn.Linear | None:
        """The `nn.Linear` that takes whole rows, if in either mode all else is reshapes and casts.

        Values alone would not show a clamp or a branch that this trial happens to miss.
        """
        layers = list(self._module.modules())
        linear = [layer for layer in layers if isinstance(layer, nn.Linear)]
        if len(linear) != 1 or any(map(forward_hooks, layers)):
            return None
        (layer,), modes = linear, [layer.training for layer in layers]
        names = {id(x): name for name, x in self._module.named_parameters()}
        own = [x for x in (layer.weight, layer.bias) if x is not None]
        if layer.weight.shape[1:] != (self._x[0].numel(),) or any(id(x) not in names for x in own):
            return None
        state = [(names[id(x)], self._state[names[id(x)]]) for x in own]
        expected = F.linear(self._x.flatten(1), *(x for _, x in state))
        try:
            for training in (True, False):
                for part in layers:
                    part.training = training
                z = self._run(self._state, self._x, operations := _Operations())
                same = operations.only_linear() and self._close(z.reshape(3, -1), expected)
                if not same or (has_own_code(self._module) and not self.is_linear_for(3)):
                    return None
        except Exception:
            return None
        finally:
            for part, training in zip(layers, modes, strict=True):
                part.training = training
        return layer if self._is_linear_in(dict(state)) else None

    def is_linear_for(self, rows: int) -> bool:
        """Whether the sole layer is all that runs for so many rows, and no value is read."""
        if rows not in self._linear_for:
            state = {name: x.to("meta") for name, x in self._state.items()}
            x = self._x.new_empty((rows, *self._x.shape[1:]), device="meta")
            try:
                self._run(state, x, operations := _Operations())
            except Exception:
                return False
            self._linear_for[rows] = operations.only_linear()
        return self._linear_for[rows]

    def unchanged(self) -> bool:
        """Whether the module still computes the same, whatever variables its code reads."""
        try:
            z = self._run(self._state, self._x)
        except Exception:
            return False
        return z.shape == self._z.shape and z.allclose(self._z, 0, 0, equal_nan=True)

    def require_independent_rows(self) -> None:
        mixed = torch.cat([self._x[:1], self._random(self._x[1:].shape, self._dtype), self._x[:1]])
        z = self._run(self._state, mixed)
        if not (self._close(z[0], self._z[0]) and self._close(z[-1], self._z[0])):
            raise UnsupportedError(
                "the model mixes the rows of a batch, which sharding would change. "
                + LAYERED_ADVICE
            )

    def head(self) -> list[str]:
        """Parameters in which the output is linear, so that Σ z·r = Σ ⟨weight, gradient⟩."""
        for prefix, layer in reversed(list(self._module.named_modules())):
            names = [name for name, _ in layer.named_parameters(prefix, recurse=False)]
            with contextlib.suppress(KeyError):  # A tied parameter goes by its first name.
                if names and self._is_linear_in({name: self._state[name] for name in names}):
                    return names
        return []

    def _is_linear_in(self, own: dict[str, Tensor]) -> bool:
        """Its derivative must say so too, which it may not after `detach`."""
        doubled = {**self._state, **{name: 2 * x for name, x in own.items()}}
        if not self._close(self._run(doubled, self._x), 2 * self._z):
            return False
        with torch.inference_mode(False), torch.enable_grad():
            one = torch.ones((), dtype=self._dtype, device="cpu", requires_grad=True)
            state = {name: x * one if name in own else x.clone() for name, x in self._state.items()}
            with substituted(self._module, state), without(self._link):
                z = self._module(self._x.clone())
            energy = (z * self._z.clone()).sum()
            slope = energy.requires_grad and torch.autograd.grad(energy, one, allow_unused=True)[0]
        return isinstance(slope, Tensor) and self._close(slope, energy.detach())

    def _random(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        return torch.randn(shape, generator=self._generator, device="cpu").to(dtype)

    def _ends_in(self, link: Link) -> bool:
        copies = {name: value.clone() for name, value in self._state.items()}
        with torch.no_grad(), torch.random.fork_rng(devices=[]), substituted(self._module, copies):
            return self._close(self._module(self._x.clone()), link.apply(self._z))

    def _run(
        self, state: Mapping[str, Tensor], x: Tensor, observer: _Operations | None = None
    ) -> Tensor:
        copies, x = {name: value.clone() for name, value in state.items()}, x.clone()
        with torch.no_grad(), substituted(self._module, copies), without(self._link):
            with observer or contextlib.nullcontext():
                z: Tensor = self._module(x)
            return z

    def _close(self, a: Tensor, b: Tensor) -> bool:
        tolerance = max(1e-5, 4 * torch.finfo(self._dtype).eps)
        return a.shape == b.shape and bool((a - b).abs().max() <= tolerance * b.abs().max())


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    """A module's parameters and buffers."""
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


@contextmanager
def substituted(module: nn.Module, replacements: Mapping[str, Tensor]) -> Iterator[None]:
    """Replace every parameter and buffer, then undo that and whatever `forward` has assigned.

    The replacements are on the CPU, so tensors that `forward` makes meanwhile go there too.
    `torch.func.functional_call` leaves the replacements behind in a layer that occurs twice.
    """
    by_id = {id(x): replacements[name] for name, x in named_tensors(module).items()}
    tables: list[dict[str, Any]] = [
        table
        for layer in module.modules()
        for table in (parameter_slots(layer), buffer_slots(layer), vars(layer))
    ]
    originals = [dict(table) for table in tables]
    try:
        for table in tables:
            table.update({name: by_id[id(x)] for name, x in table.items() if id(x) in by_id})
        with cpu_by_default():
            yield
    finally:
        for table, original in zip(tables, originals, strict=True):
            table.clear()
            table.update(original)
