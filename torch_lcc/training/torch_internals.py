"""The private interfaces of torch that only the owner's training uses.

As with `torch_lcc.torch_internals`, check this file against each new release of torch.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from types import CodeType, FrameType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch._prims_common import suggest_memory_format as memory_format
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import Variable, forward_ad
from torch.nn.modules.loss import _Loss as LossLayer
from torch.nn.utils._expanded_weights import ExpandedWeight
from torch.overrides import _get_current_function_mode_stack as function_modes
from torch.utils import checkpoint
from torch.utils._python_dispatch import _disable_current_modes as no_dispatch_modes

from torch_lcc.torch_internals import is_functorch_wrapped

__all__ = [
    "ExpandedWeight",
    "FakeTensor",
    "FunctionalTensor",
    "LossLayer",
    "function_modes",
    "memory_format",
    "no_dispatch_modes",
]


T = TypeVar("T", bound=Tensor)
Function = TypeVar("Function", bound=Callable[..., Any])
# A context in which no mode or subclass sees calls.
NoTorchFunction = torch._C.DisableTorchFunction
_CALL = nn.Module._call_impl.__code__
_REENTRANT = checkpoint.CheckpointFunction.forward.__code__
# As a subclass's `__torch_function__`, this leaves every call to `__torch_dispatch__`.
NO_TORCH_FUNCTION = torch._C._disabled_torch_function_impl


def tensor_without_storage(
    kind: type[T], shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> T:
    """An instance of a subclass with a shape, a dtype and a device, but no values."""
    return Tensor._make_wrapper_subclass(kind, shape, dtype=dtype, device=device)


def view_base(x: Tensor) -> Tensor | None:
    """The tensor that `x` is a view of."""
    return x._base


def is_batched(x: Tensor) -> bool:
    """Whether it stands for a batch of tensors, under the old `vmap` or the new."""
    return is_functorch_wrapped(x) or torch._C._functorch.is_legacy_batchedtensor(x)


def in_functorch() -> bool:
    """Whether a transform such as `vmap` is running."""
    return torch._C._are_functorch_transforms_active()


def in_forward_ad(*tensors: Tensor) -> bool:
    """Whether any of them carries a forward-mode derivative."""
    return forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(x).tangent is not None for x in tensors
    )


def has_own_dispatch(x: Tensor) -> bool:
    """Whether it is of a subclass that computes for itself, and may have no values in memory."""
    return type(x).__torch_dispatch__ is not Tensor.__torch_dispatch__


def stored_entries(sparse: Tensor) -> int:
    """How many entries a sparse tensor stores."""
    return sparse._nnz()


def eagerly(function: Function) -> Function:
    """Keep `torch.compile` out of it, without the seconds that it takes to import the compiler."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(Function, call)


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


def parameter_slots(layer: nn.Module) -> dict[str, Any]:
    """The layer's own table. Writing to it skips the checks and hooks of an assignment."""
    return layer._parameters


def buffer_slots(layer: nn.Module) -> dict[str, Tensor | None]:
    """As `parameter_slots`, for buffers."""
    return layer._buffers


def backward_pass_id() -> int:
    """Autograd's number for the running backward pass, or −1."""
    return torch._C._current_graph_task_id()


def in_backward_pass() -> bool:
    """Whether autograd is running a backward pass."""
    return backward_pass_id() != -1


def after_backward_pass(callback: Callable[[], None]) -> None:
    """Run `callback` when the current backward pass ends, unless it fails."""
    Variable._execution_engine.queue_callback(callback)
