"""A user's arrays, tables and numbers as tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_lcc.errors import NestedError


def as_tensor(values: Any, name: str, borrow: bool = False) -> Tensor:
    """A dense, real, detached CPU tensor from a tensor, an array, a pandas table or a number.

    An array is copied, unless the caller only needs to `borrow` it and torch can use it as it is.
    """
    if is_pandas(values):
        values, borrow = _from_pandas(values, name), True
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
    """Whether it is a DataFrame or a Series. pandas is never imported."""
    return hasattr(type(values), "iloc") and hasattr(values, "to_numpy")


def _from_pandas(table: Any, name: str) -> np.ndarray:
    """A copy, in float64 with NaN for what is missing unless NumPy has a dtype for all columns."""
    columns = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    for column, dtype in columns:
        if getattr(getattr(dtype, "categories", None), "dtype", dtype).kind not in "biuf":
            raise TypeError(f"{name} must hold numbers, but column {column!r} has dtype {dtype}")
    values: np.ndarray = table.to_numpy()
    if values.dtype == object:
        values = table.astype("Float64").to_numpy("float64", na_value=np.nan)
    return np.array(values, order="C")
