"""The private interfaces of torch and of trainers that a peer uses.

They promise nothing about these, so check this file against each new release.
"""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import nn

_TRAINERS = ("accelerate", "lightning", "lightning_fabric", "pytorch_lightning")
_pausing = threading.Lock()


class EndOfBackward:
    """Calls `action` when the outermost backward pass ends in which `expect` was called.

    Reentrant checkpointing runs a pass inside one node of another. Such a pass hands the call on to
    the nodes that follow. A hook on the model's outputs would miss a loop that calls its layers one
    by one, and would fire for `torch.autograd.grad`.
    """

    def __init__(self, action: Callable[[], object]) -> None:
        self._action, self._task = action, -1
        self._handles: list[Any] = []

    def expect(self, *_: object) -> None:
        if self._task != (task := torch._C._current_graph_task_id()):
            self._task = task
            # DDP's own callback may be queued later, or by another callback. This one is last.
            _queue(partial(_queue, partial(_queue, self._ended)))

    def _ended(self) -> None:
        if (outer := torch._C._current_autograd_node()) is not None:
            following = (node for node, _ in outer.next_functions if node is not None)
            self._handles += [node.register_prehook(self.expect) for node in following]
            return
        while self._handles:
            self._handles.pop().remove()
        self._action()


def _queue(callback: Callable[[], object]) -> None:
    engine: Any = torch.autograd.Variable._execution_engine
    engine.queue_callback(callback)


def unwrapped(net: nn.Module) -> nn.Module:
    """A model without DDP or `torch.compile` around it, which not every site may have."""
    if isinstance(net, nn.parallel.DistributedDataParallel):
        return unwrapped(net.module)
    inner = getattr(net, "_modules", {}).get("_orig_mod")
    return net if inner is None else unwrapped(inner)


class Driver(NamedTuple):
    """What a trainer means by its backward pass: whether a step follows, and its loss scaler."""

    steps: bool = True
    scaler: Any = None


def driver_of_backward(thread: int) -> Driver:
    """Of accelerate or Lightning, if one of them has called `backward`.

    Neither tells a model, so this looks at the callers. On a GPU those are on the user's `thread`.
    """
    driver = Driver()
    for frame in (*_stack(sys._getframe()), *_stack(_frame_of(thread))):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if frame.f_code.co_name != "backward" or package not in _TRAINERS:
            continue
        if isinstance(caller := frame.f_locals.get("self"), nn.Module):
            continue  # Its attributes are the user's.
        if package == "accelerate":
            return Driver(getattr(caller, "sync_gradients", True), getattr(caller, "scaler", None))
        driver = driver._replace(scaler=getattr(caller, "scaler", driver.scaler))
        if (module := getattr(caller, "lightning_module", None)) is not None:
            return driver._replace(steps=not module.trainer.fit_loop._should_accumulate())
    return driver


def _frame_of(thread: int) -> FrameType | None:
    """What another thread is running.

    Python before 3.12 can collect garbage while it lists the threads, and may then deadlock.
    """
    if thread == threading.get_ident():
        return None
    with _pausing:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return sys._current_frames().get(thread)
        finally:
            if collecting:
                gc.enable()


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_persistent(module: nn.Module, buffer: str) -> bool:
    """Whether a module's own buffer is part of its `state_dict`."""
    return buffer not in module._non_persistent_buffers_set


def is_exported() -> bool:
    """Whether `torch.export` is tracing the caller.

    `torch.compiler.is_exporting` is also true on other threads, and in some releases whenever
    `torch.compile` traces it.
    """
    if torch.compiler.is_dynamo_compiling():
        return getattr(torch.compiler, "_is_exporting_flag", False)
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
