"""Every private interface of torch that the library uses.

Torch promises nothing about these, so this is the file to check against a new release.
"""

from __future__ import annotations

import ctypes
import datetime
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from types import CodeType, FrameType
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch._prims_common import suggest_memory_format as memory_format
from torch._subclasses.fake_tensor import FakeTensor
from torch.autograd import Variable, forward_ad
from torch.nn.modules.dropout import _DropoutNd as DropoutLayer
from torch.nn.modules.loss import _Loss as LossLayer
from torch.nn.utils._expanded_weights import ExpandedWeight
from torch.overrides import _get_current_function_mode_stack as function_modes
from torch.utils import _pytree as pytree
from torch.utils import checkpoint
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._python_dispatch import _disable_current_modes as no_dispatch_modes

__all__ = [
    "DropoutLayer",
    "ExpandedWeight",
    "FakeTensor",
    "LossLayer",
    "TorchDispatchMode",
    "function_modes",
    "memory_format",
    "no_dispatch_modes",
    "pytree",
]

T = TypeVar("T", bound=Tensor)
Function = TypeVar("Function", bound=Callable[..., Any])

# A context in which no mode or subclass sees calls.
NoTorchFunction = torch._C.DisableTorchFunction
# Two `int8` matrices' product in `int32`.
int8_product = torch._int_mm
_CALL = nn.Module._call_impl.__code__
_REENTRANT = checkpoint.CheckpointFunction.forward.__code__

# As a subclass's `__torch_function__`, this leaves every call to `__torch_dispatch__`.
NO_TORCH_FUNCTION = torch._C._disabled_torch_function_impl


def tensor_without_storage(
    kind: type[T], shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> T:
    return Tensor._make_wrapper_subclass(kind, shape, dtype=dtype, device=device)


def view_base(x: Tensor) -> Tensor | None:
    """The tensor that `x` is a view of."""
    return x._base


def change_count(x: object) -> int:
    """How often a tensor was changed in place; 0 for anything that keeps no count."""
    return x._version if isinstance(x, Tensor) and not x.is_inference() else 0


def is_functorch_wrapped(x: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(x)


def is_batched(x: Tensor) -> bool:
    """Whether it stands for a batch of tensors, under the old `vmap` or the new."""
    return is_functorch_wrapped(x) or torch._C._functorch.is_legacy_batchedtensor(x)


def in_functorch() -> bool:
    return torch._C._are_functorch_transforms_active()


def in_forward_ad(*tensors: Tensor) -> bool:
    return forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(x).tangent is not None for x in tensors
    )


def has_own_dispatch(x: Tensor) -> bool:
    """Whether it is of a subclass that computes for itself, and may have no values in memory."""
    return type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__


def stored_entries(sparse: Tensor) -> int:
    return sparse._nnz()


def eagerly(function: Function) -> Function:
    """Keep `torch.compile` out of it, without the seconds that it takes to import the compiler."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(Function, call)


def start_openmp_team(size: int) -> None:
    """Have the OpenMP that torch links keep so many threads until the calling one ends."""
    _on_openmp_team(ctypes.CDLL(None).getpid, None, size)


@contextmanager
def flushing_denormals() -> Iterator[None]:
    """Have torch's CPU threads take denormal numbers for zero, as they are up to 100 times slower.

    `torch.set_flush_denormal` reaches only the calling thread, so the others copy its state.
    """
    library = ctypes.CDLL(torch._C.__file__)
    before, flushing = ctypes.create_string_buffer(256), ctypes.create_string_buffer(256)
    library.fegetenv(before)
    try:
        torch.set_flush_denormal(True)
        library.fegetenv(flushing)
        _on_openmp_team(library.fesetenv, flushing, torch.get_num_threads())
        yield
    finally:
        _on_openmp_team(library.fesetenv, before, torch.get_num_threads())
        library.fesetenv(before)


def _on_openmp_team(function: Any, argument: Any, size: int) -> None:
    if parallel := getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None):
        parallel(function, argument, size, 0)


def reseed_whole(generator: torch.Generator) -> None:
    """Give it a secret state. On the CPU, `seed()` derives all 624 words of that from 32 bits."""
    generator.seed()
    if generator.device.type == "cpu":
        state, words = generator.get_state(), bytearray(os.urandom(624 * 8))
        state[24 : 24 + len(words)] = torch.frombuffer(words, dtype=torch.uint8)
        generator.set_state(state)


@cache
def draw_masks_from_the_generator() -> object:
    """From now on, every entry of a dropout mask on the CPU takes bits of torch's generator.

    On Intel processors torch may take just 32 for a whole mask, to seed MKL. It never does that for
    a probability that is a tensor.
    """

    def bernoulli(x: Tensor, p: float = 0.5, *, generator: torch.Generator | None = None) -> Tensor:
        return x.bernoulli_(x.new_tensor(p, dtype=torch.float64), generator=generator)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Torch remarks on every kernel that is replaced.
        library = torch.library.Library("aten", "IMPL")
        library.impl("bernoulli_.float", bernoulli, "CPU")
    return library  # The cache keeps it, and so the kernel, alive.


def running_layer() -> nn.Module | None:
    """The innermost module that is being called."""
    return next((frame.f_locals["self"] for frame in _frames() if frame.f_code is _CALL), None)


def recomputations(outermost: CodeType) -> Iterator[tuple[object, str]]:
    """For each checkpoint under way inside that code, the attribute with the function to repeat.

    Torch restores autocast and random state for it, but no mode, and has no hook that could.
    """
    for frame in _frames():
        if frame.f_code is outermost:
            return
        if frame.f_code is _REENTRANT:
            yield frame.f_locals["ctx"], "run_function"
        # Which of that module's functions drives the generator differs between releases.
        elif frame.f_globals is vars(checkpoint) and (generator := frame.f_locals.get("gen")):
            yield generator.gi_frame.f_locals["new_frame"], "recompute_fn"


def ends_recomputation(error: BaseException) -> bool:
    """Whether it is only how a checkpoint stops once it has all that it needs."""
    return isinstance(error, checkpoint._StopRecomputationError)


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        yield frame
        frame = frame.f_back


def overload_name(operator: Any) -> str:
    """`"Tensor"` for `aten.add.Tensor`."""
    return str(operator._overloadname)


def parameter_slots(layer: nn.Module) -> dict[str, Any]:
    """The layer's own table. Writing to it skips the checks and hooks of an assignment."""
    return layer._parameters


def buffer_slots(layer: nn.Module) -> dict[str, Tensor | None]:
    """As `parameter_slots`, for buffers."""
    return layer._buffers


def forward_hooks(layer: nn.Module) -> list[object]:
    return [*layer._forward_hooks.values(), *layer._forward_pre_hooks.values()]


def backward_pass_id() -> int:
    return torch._C._current_graph_task_id()


def in_backward_pass() -> bool:
    return backward_pass_id() != -1


def after_backward_pass(callback: Callable[[], None]) -> None:
    """Run `callback` when the current backward pass ends, unless it fails."""
    Variable._execution_engine.queue_callback(callback)


def default_store() -> dist.Store:
    """The store of the initialised process group."""
    return dist.distributed_c10d._get_default_store()


def default_store_host() -> str | None:
    """The host of that store, if it is reached over TCP."""
    store = default_store()
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store.host if isinstance(store, dist.TCPStore) else None


def gloo_pair(store: dist.Store, rank: int, host: str, timeout: datetime.timedelta) -> Any:
    """A two-rank gloo group that listens on `host`; no public constructor takes one."""
    gloo: Any = dist.ProcessGroupGloo
    options = gloo._Options()
    options._devices = [gloo.create_device(hostname=host)]
    options._timeout = timeout
    options._threads = 1
    return gloo(store, rank, 2, options)
