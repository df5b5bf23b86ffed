"""Stands in for shared inputs while the user's `forward` runs."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_lcc.rounds.report import StepReport
from torch_lcc.torch_internals import pytree
from torch_lcc.training.encoded import HeldBatch, LayerInputs
from torch_lcc.training.torch_internals import NO_TORCH_FUNCTION, tensor_without_storage

_RESHAPES = {"view", "_unsafe_view", "reshape", "squeeze", "unsqueeze", "detach", "alias"}
_RESHAPES |= {"flatten", "unflatten"}


class RemoteInputs:
    """The inputs behind some `RemoteTensor`s: a batch's, cast to each of `dtypes` in turn.

    `values` is set once they have had to be fetched.
    """

    def __init__(
        self,
        batch: HeldBatch,
        dtypes: Sequence[torch.dtype],
        device: torch.device,
        report: StepReport,
    ) -> None:
        self.batch, self.dtypes, self.device, self.report = batch, dtypes, device, report
        self.values: Tensor | None = None

    @property
    def for_layer(self) -> LayerInputs | None:
        """Not once the values are here, as the model may have changed them."""
        return self.batch.for_layer if self.values is None else None

    def fetch(self) -> Tensor:
        if self.values is None:
            values = reduce(Tensor.to, self.dtypes, self.batch.fetch(self.report))
            self.values = values.to(self.device).contiguous()
        return self.values


class RemoteTensor(Tensor):
    """Reshapes and casts are free, and a coded layer uses the shares. Other uses fetch it."""

    source: RemoteInputs
    __torch_function__ = NO_TORCH_FUNCTION  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, source: RemoteInputs, shape: Sequence[int]) -> "RemoteTensor":
        self = tensor_without_storage(cls, shape, source.dtypes[-1], source.device)
        self.source = source
        return self

    def __init__(self, source: RemoteInputs, shape: Sequence[int]) -> None:
        pass

    def fetch(self) -> Tensor:
        return self.source.fetch().view(self.shape)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"RemoteTensor(shape={tuple(self.shape)})"

    @classmethod
    def __torch_dispatch__(cls, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        first, name = args[0], func.overloadpacket.__name__
        if name == "_to_copy" and first.source.values is None:
            old, dtype = first.source, kwargs.get("dtype") or first.dtype
            if dtype.is_floating_point:
                device = kwargs.get("device") or first.device
                return RemoteTensor(
                    RemoteInputs(old.batch, [*old.dtypes, dtype], device, old.report), first.shape
                )
        if name in _RESHAPES and isinstance(first, RemoteTensor):
            reshaped = func(torch.empty(first.shape, device="meta"), *args[1:], **(kwargs or {}))
            return RemoteTensor(first.source, reshaped.shape)
        fetched, options = pytree.tree_map_only(
            RemoteTensor, RemoteTensor.fetch, (args, kwargs or {})
        )
        result = func(*fetched, **options)
        return first if isinstance(first, RemoteTensor) and result is fetched[0] else result
