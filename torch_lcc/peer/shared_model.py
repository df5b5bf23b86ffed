"""The part of a user's model that the sites have in common, and what passes do to it."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_lcc.errors import UnsupportedError
from torch_lcc.local.model import BATCH_NORMS
from torch_lcc.peer.lookups import Lookups
from torch_lcc.peer.torch_internals import is_exported, is_persistent
from torch_lcc.protocol.profile import Architecture
from torch_lcc.torch_internals import is_functorch_wrapped

_COUNT = "num_batches_tracked"


class Buffer(NamedTuple):
    """Where a buffer is. A forward pass may put another tensor there."""

    module: nn.Module
    attribute: str

    @property
    def value(self) -> Tensor:
        return self.module.get_buffer(self.attribute)


class _Earlier(NamedTuple):
    """A buffer's tensor before a pass, and a copy of its values."""

    tensor: Tensor
    values: Tensor


class _Hook:
    """A module's hook that does nothing in a copy or a pickle of the model."""

    def __init__(self, action: Callable[[Any], object] = bool) -> None:
        self._action = action

    def __call__(self, module: nn.Module, inputs: Any, *_: object) -> None:
        self._action(inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()


class SharedModel:
    """A model without what `local` names, and without buffers that are not saved, such as caches.

    It calls `on_forward` before a pass, and `on_gradient` when a parameter has got one. It notes
    what this site's own passes do to the buffers.
    """

    def __init__(
        self,
        net: nn.Module,
        local: Iterable[str],
        on_forward: Callable[[], object],
        on_gradient: Callable[[Tensor], None],
    ) -> None:
        Architecture.of(net)
        for layer in (x for x in net.modules() if isinstance(x, torch.jit.ScriptModule)):
            if layer is net or any(True for _ in layer.buffers()):
                raise UnsupportedError("TorchScript takes no hooks, so synchronize the plain model")
        self.net, self._local = net, _check_local(net, local)
        self.parameters: dict[str, nn.Parameter] = {}
        self.own_parameters: list[nn.Parameter] = []
        self.buffers: dict[str, Buffer] = {}
        # The buffers that have changed since the last sum, and those that a compiled pass may have.
        self._changed: dict[str, _Earlier] = {}
        self._unsure: dict[str, _Earlier] = {}
        # `rows` is the size of BatchNorm's last batch.
        self.lookups, self.rows = Lookups(net, {}), 1
        self._on_forward, self._on_gradient = on_forward, on_gradient
        self._hooks: list[Any] = []
        # The ids of all that is hooked, with the objects themselves, so that no id is used again.
        self._hooked: dict[int, object] = {}

    def refresh(self) -> bool:
        """Follow the model, which may have gained layers. Returns whether it has changed."""
        tensors = _named_tensors(self.net)
        own = {
            id(x) for name, x in tensors if self.is_local(name)
        }  # Under any of a tensor's names.
        named = dict(self.net.named_parameters())
        self.parameters = {name: p for name, p in named.items() if id(p) not in own}
        self.own_parameters = [p for p in named.values() if id(p) in own]
        buffers, self.buffers = [*self.buffers], {}
        for name, x in self.net.named_buffers():
            path, _, attribute = name.rpartition(".")
            if id(x) not in own and is_persistent(
                module := self.net.get_submodule(path), attribute
            ):
                self.buffers[name] = Buffer(module, attribute)
        self._changed = {name: x for name, x in self._changed.items() if name in self.buffers}
        self._note_changes(self._unsure)
        watched = (*named.values(), self.net, *(buffer.module for buffer in self.buffers.values()))
        if changed := set(self._hooked) != set(map(id, watched)) or buffers != [*self.buffers]:
            self.unhook()
            self._hooked = {id(x): x for x in watched}
            self._hook(list(named.values()))
        return changed

    def is_hooked(self, parameter: Tensor) -> bool:
        return id(parameter) in self._hooked

    def architecture(self) -> Architecture:
        whole, kept = Architecture.of(self.net), {*self.parameters, *self.buffers}
        # A layer's settings go with its tensors, as a head's number of classes does.
        own = {
            name.rpartition(".")[0] for name, _ in _named_tensors(self.net) if self.is_local(name)
        }
        return Architecture(
            tuple(x for x in whole.parameters if x.name in kept),
            tuple(x for x in whole.buffers if x.name in kept),
            tuple(x for x in whole.layers if x.name not in own and not self.is_local(x.name)),
        )

    @property
    def before(self) -> dict[str, Tensor]:
        """The earlier values of the buffers that this site's passes have changed."""
        return {name: earlier.values for name, earlier in self._changed.items()}

    def buffer_values(self) -> dict[str, Tensor]:
        return {name: buffer.value for name, buffer in self.buffers.items()}

    def starting_values(self) -> dict[str, Tensor]:
        """Every tensor, as it was before this site's passes."""
        return {**self.parameters, **self.buffer_values(), **self.before, **self.lookups.before}

    def resume(self, before: Mapping[str, Tensor]) -> None:
        """Take up an earlier run's `before`."""
        values = {name: self.buffers[name].value for name in before}
        self._changed = {name: _Earlier(x, before[name].to(x)) for name, x in values.items()}

    def undo(self, name: str) -> None:
        """Take back this site's change of a buffer. A graph that has saved it stays usable."""
        buffer, earlier = self.buffers[name], self._changed.pop(name, None)
        if earlier and buffer.value is not earlier.tensor:  # The new one may be the user's data.
            setattr(buffer.module, buffer.attribute, earlier.values.clone())
        elif earlier and earlier.values.shape == buffer.value.shape:
            buffer.value.data.copy_(earlier.values)

    def unhook(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()
        self._hooked = {}

    def _hook(self, parameters: Sequence[nn.Parameter]) -> None:
        for p in filter(torch.is_floating_point, parameters):
            trains = p.requires_grad  # A frozen one takes no hook, but may be thawed later.
            self._hooks.append(
                p.requires_grad_().register_post_accumulate_grad_hook(self._on_gradient)
            )
            p.requires_grad_(trains)
        before, self.lookups = self.lookups.before, Lookups(self.net, self.parameters)
        for name, table in self.lookups.tables:
            self.lookups.before |= {name: before[name]} if name in before else {}
            self._hooks.append(
                table.register_forward_pre_hook(_Hook(self.lookups.keeper(name, table)))
            )
        # Not every loop calls the model itself, so each layer with buffers is watched too.
        by_module: dict[nn.Module, list[str]] = {}
        for name, buffer in self.buffers.items():
            by_module.setdefault(buffer.module, []).append(name)
        for module, names in (by_module | {self.net: list(self.buffers)}).items():
            self._watch(module, names)

    def _watch(self, module: nn.Module, names: list[str]) -> None:
        copies: dict[str, _Earlier] = {}
        places = {name: self.buffers[name] for name in names}

        def enter(inputs: Any) -> None:
            if is_exported():
                return
            self._on_forward()
            if isinstance(module, BATCH_NORMS) and module.training and inputs:
                self.rows = inputs[0].shape[0]
            # A compiled graph cannot branch on values, so the next sum compares those.
            kept = self._unsure if torch.compiler.is_dynamo_compiling() else copies
            for name, (owner, attribute) in places.items():
                x = getattr(owner, attribute, None)
                if x is not None and name not in self._changed and name not in self._unsure:
                    kept[name] = _Earlier(x, x.detach().clone())

        def leave(_: object) -> None:
            if not torch.compiler.is_dynamo_compiling():
                self._note_changes(copies)

        self._hooks.append(module.register_forward_pre_hook(_Hook(enter), prepend=True))
        if names:
            self._hooks.append(module.register_forward_hook(_Hook(leave)))

    def _note_changes(self, copies: dict[str, _Earlier]) -> None:
        """Empty `copies`. Values are compared, since BatchNorm's kernels leave no other trace."""
        changed = set()
        for name, earlier in copies.items():
            now = getattr(*self.buffers[name], None) if name in self.buffers else None
            if now is not None and not is_functorch_wrapped(now) and not earlier.values.equal(now):
                changed.add(name)
        for name in changed.copy():  # On an empty batch, BatchNorm changes only its count.
            if name.endswith(_COUNT):
                changed |= {name.removesuffix(_COUNT) + x for x in ("running_mean", "running_var")}
        self._changed = {name: copies[name] for name in changed & copies.keys()} | self._changed
        copies.clear()

    def is_local(self, name: str) -> bool:
        """Whether `local` names this tensor or layer, or one that has it."""
        return any(f"{name}.".startswith(f"{own}.") for own in self._local)


def _named_tensors(net: nn.Module) -> list[tuple[str, Tensor]]:
    return [
        *net.named_parameters(remove_duplicate=False),
        *net.named_buffers(remove_duplicate=False),
    ]


def _check_local(net: nn.Module, local: Iterable[str]) -> list[str]:
    names = [local] if isinstance(local, str) or not isinstance(local, Iterable) else list(local)
    known = [name for name, _ in (*_named_tensors(net), *net.named_modules(remove_duplicate=False))]
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"local must list names, as in ['head']; got a {type(name).__name__}")
        if not name or name not in known:
            close = difflib.get_close_matches(name, known, 1)
            raise ValueError(
                f"local names {name!r}, which is no parameter, buffer or layer of the model"
                + "".join(f"; did you mean {other!r}?" for other in close)
            )
    return names
