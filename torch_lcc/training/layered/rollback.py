"""Puts buffers back when a forward pass fails, and `.grad` when a backward pass does.

By then autograd has accumulated the gradients of the layers behind the one that failed.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import torch
from torch import Tensor, nn

from torch_lcc.torch_internals import change_count
from torch_lcc.training.torch_internals import (
    after_backward_pass,
    backward_pass_id,
    buffer_slots,
    ends_recomputation,
    in_backward_pass,
)

# Is given a function that finds what a backward pass added to each parameter's `.grad`.
Finished = Callable[[Callable[[], dict[str, Tensor]]], None]


class _BackwardPass:
    """The gradients as they were before one backward pass.

    It lives as long as autograd's callbacks hold it, which is until the pass ends or fails.
    """

    def __init__(self) -> None:
        self.steps: dict[int, object] = {}
        self.failed = False  # A traceback may keep it alive.
        # By the parameter's id: the parameter, its `.grad`, and a copy of that.
        self.before: dict[int, tuple[Tensor, Tensor | None, Tensor | None]] = {}


_passes: weakref.WeakValueDictionary[int, _BackwardPass] = weakref.WeakValueDictionary()


class Watch:
    """Guards a module's gradients. `finished` is called once for each `step` and backward pass."""

    def __init__(self, module: nn.Module, step: object, finished: Finished) -> None:
        self._module, self._step, self._finished = module, step, finished
        # Whether signals are scaled so far up that they are expected to overflow now and then.
        self.may_overflow = False
        self._outer: weakref.ref[_BackwardPass] | None = None

    def notice_autocast(self) -> None:
        self.may_overflow = self.may_overflow or any(
            torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.float16
            for device in ("cpu", "cuda")
        )

    def at(self, x: object) -> None:
        """Start guarding when a backward pass reaches `x`."""
        if isinstance(x, Tensor) and x.grad_fn is not None:
            x.register_hook(self._reached)

    @contextlib.contextmanager
    def backward(self) -> Iterator[None]:
        """If this is part of a backward pass and fails, restore each `.grad` that it guards."""
        current = self._begin() if in_backward_pass() else None
        try:
            yield
        except BaseException as error:
            if current is not None and not ends_recomputation(error):
                current.failed = True
                with torch.no_grad():
                    for p, grad, copy in current.before.values():
                        p.grad = None if grad is None or copy is None else grad.copy_(copy)
            raise

    def _reached(self, _: Tensor) -> None:
        self._begin()

    def _begin(self) -> _BackwardPass:
        # A reentrant checkpoint runs a backward pass inside another, and the two count as one.
        outer = self._outer() if self._outer else None
        record = _BackwardPass() if outer is None or outer.failed else outer
        current = _passes.setdefault(backward_pass_id(), record)
        self._outer = weakref.ref(current)
        if id(self._step) not in current.steps:
            current.steps[id(self._step)] = self._step
            for p in self._module.parameters():
                if id(p) not in current.before:
                    current.before[id(p)] = p, p.grad, None if p.grad is None else p.grad.clone()
            after_backward_pass(lambda: self._finished(partial(self._added, current)))
        return current

    def _added(self, current: _BackwardPass) -> dict[str, Tensor]:
        added = {}
        for name, p in self._module.named_parameters():
            if p.grad is not None:
                earlier = current.before[id(p)][2]
                added[name] = p.grad if earlier is None else p.grad - earlier
        return added


class SavedBuffers:
    """One copy of each of these buffers, which are given by their layers and names."""

    def __init__(self, buffers: Mapping[tuple[nn.Module, str], Tensor]) -> None:
        self._buffers = buffers
        distinct = {id(x): x for x in buffers.values()}
        self._before = {key: (x.clone(), change_count(x)) for key, x in distinct.items()}

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """If the block fails, they are as they were."""
        try:
            yield
        except BaseException as error:
            for (layer, name), x in () if ends_recomputation(error) else self._buffers.items():
                buffer_slots(layer)[name] = _restored(x, *self._before[id(x)])
            raise


def _restored(buffer: Tensor, before: Tensor, changes: int) -> Tensor:
    """The very tensor if it can be. A needless write would spoil a graph that has saved it."""
    with torch.no_grad(), contextlib.suppress(RuntimeError):
        dense = buffer.layout == torch.strided
        same = buffer.equal(before) if dense else change_count(buffer) == changes
        if same or buffer.shape == before.shape:
            return buffer if same else buffer.copy_(before)
    return before
