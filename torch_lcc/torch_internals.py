"""The private interfaces of torch that several parties use. Some folders have their own.

Torch promises nothing about these, so check this file against each new release.
"""

import ctypes
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.dropout import _DropoutNd as DropoutLayer
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["DropoutLayer", "TorchDispatchMode", "pytree"]


# Two `int8` matrices' product in `int32`.
int8_product = torch._int_mm


def change_count(x: object) -> int:
    """How often a tensor was changed in place; 0 for anything that keeps no count."""
    return x._version if isinstance(x, Tensor) and not x.is_inference() else 0


def is_functorch_wrapped(x: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(x)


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


def overload_name(operator: Any) -> str:
    """`"Tensor"` for `aten.add.Tensor`."""
    return str(operator._overloadname)


def forward_hooks(layer: nn.Module) -> list[object]:
    return [*layer._forward_hooks.values(), *layer._forward_pre_hooks.values()]
