"""Loads the compiled extension and passes tensors to it."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch.utils.dlpack import to_dlpack

from torch_lcc.errors import UnsupportedError

try:
    extension = importlib.import_module("torch_lcc._C")
except ModuleNotFoundError as error:
    raise ImportError(
        f"torch_lcc was imported from {Path(__file__).parents[1]}, which has no compiled "
        "extension. Build it by running `pip install -e .` in the checkout. If you already "
        "installed it with `pip install .`, run Python from another folder."
    ) from error


def cuda_obstacle() -> str | None:
    """Why this process cannot run the CUDA kernels, if it cannot."""
    if not extension.with_cuda:
        return (
            "this build of torch_lcc has no CUDA kernels; reinstall it with nvcc on PATH and "
            "TORCH_LCC_CUDA=ON"
        )
    if not torch.cuda.is_available():
        return f"torch {torch.__version__} sees no CUDA GPU on this machine"
    return None


def room(*shape: int, dtype: torch.dtype = torch.int16) -> torch.Tensor:
    """Room on the CPU that something other than a kernel fills, or that one fills in parts."""
    x = torch.empty(shape, dtype=dtype, device="cpu")
    extension.prefer_huge_pages(x.data_ptr(), x.nbytes)
    return x


def call(kernel: str, primes: Sequence[int], first: torch.Tensor, *rest: Any) -> Any:
    """Run a kernel where `first` lives: on torch's threads, or on its current CUDA stream."""
    if not first.is_cuda:
        lane = torch.get_num_threads()
    elif obstacle := cuda_obstacle():
        raise UnsupportedError(f"field arithmetic on {first.device} is unavailable: {obstacle}")
    else:
        lane = torch.cuda.current_stream(first.device).cuda_stream
    return getattr(extension, kernel)(to_dlpack(first), *map(_export, rest), primes, lane)


def _export(argument: Any) -> Any:
    if isinstance(argument, torch.Tensor):
        return to_dlpack(argument)
    return [_export(item) for item in argument] if isinstance(argument, list) else argument
