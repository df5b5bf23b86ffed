"""A user's arrays, tables and numbers as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.errors import NestedError


def as_tensor(values: Any, name: str, borrow: bool = False) -> Tensor:
    """A dense, real, detached CPU tensor from a tensor, an array, a table or a number.

    An array is copied, unless the caller only needs to `borrow` it and torch can use it as it is.
    """
    if type(values) is not Tensor and is_table(values := unmasked(values)):
        from torch_lcc import tables

        values, borrow = tables.matrix(values, name), True
    if not isinstance(values, Tensor):
        try:
            # Torch refuses odd strides and warns about read-only arrays.
            if isinstance(values, np.ndarray) and not (
                borrow
                and values.flags.writeable
                and values.flags.forc
                and min((0, *values.strides)) == 0
            ):
                values = values.copy()
            values = torch.as_tensor(values, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            kind = type(values).__name__ + (
                f" of {values.dtype}" if hasattr(values, "dtype") else ""
            )
            raise TypeError(
                f"{name} must be a tensor or an array of numbers, got {kind}"
            ) from error
    x: Tensor = values.detach()
    if x.is_nested:
        raise NestedError(f"{name} must not be a nested tensor; pad it to one length")
    if x.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {x.dtype}")
    return x.cpu() if x.layout == torch.strided else x.cpu().to_dense()


def is_pandas(values: object) -> bool:
    """Whether it is a DataFrame or a Series of pandas."""
    return hasattr(type(values), "iloc") and hasattr(values, "to_numpy")


def is_table(values: object) -> bool:
    """Whether it is a table or a column of pandas, polars or Arrow."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    return is_pandas(values) or not libraries.isdisjoint(("polars", "pyarrow"))


def unmasked(x: Any) -> Any:
    """A masked array or tensor as a plain one, with NaN for what is masked."""
    if isinstance(x, torch.masked.MaskedTensor):
        x = np.ma.array(x.get_data().detach().cpu(), mask=~x.get_mask().cpu())
    if not isinstance(x, np.ma.MaskedArray):
        return x
    return np.where(x.mask, np.nan, x.data) if np.ma.is_masked(x) else x.data
