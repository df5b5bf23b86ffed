"""A call of a module under interception: its arguments, their dtypes, and what is refused."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Proxy

from torch_lcc.errors import LCCError, UnsupportedError
from torch_lcc.field.arrays import as_tensor, is_pandas
from torch_lcc.torch_internals import pytree
from torch_lcc.training.batches import SharedInputs, held_of
from torch_lcc.training.layered import rollback
from torch_lcc.training.layered.function import Step
from torch_lcc.training.layered.interception import Interception
from torch_lcc.training.layered.remote import RemoteInputs, RemoteTensor
from torch_lcc.training.layered.usage import Usage
from torch_lcc.training.torch_internals import ExpandedWeight, FakeTensor


class Layered:
    """Runs a module's code in layer-by-layer mode."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self.usage = module, Usage()
        # The dtypes of first arguments that the module's own layers have turned out not to take.
        self._refused: set[torch.dtype] = set()

    def forward(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """The module's own `function`, whose first argument may be an array of any dtype."""
        floats = [p for p in self._module.parameters() if p.dtype.is_floating_point]
        like = floats[0] if floats else torch.empty(0, device="cpu")
        x = args[0] if args else None
        if isinstance(x, np.ndarray) or is_pandas(x):
            x, *_ = args = (as_tensor(x, "inputs").to(like.device), *args[1:])
        # A model of mixed dtypes knows best what it wants.
        foreign = (
            isinstance(x, Tensor | SharedInputs)
            and x.dtype.is_floating_point
            and x.dtype != like.dtype
            and len({p.dtype for p in floats}) == 1
        )

        def call(first: Callable[[Tensor], Tensor]) -> tuple[Any, Interception]:
            own, options = self._prepared(step, args, kwargs)
            return self._run(step, function, (first(own[0]), *own[1:]) if foreign else own, options)

        if x is None or not foreign or x.dtype in self._refused:
            return call(lambda x: x.to(like.dtype))[0]
        try:
            result, mode = call(lambda x: x if isinstance(x, RemoteTensor) else x.clone())
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, LCCError):
                raise
        else:
            # If only a coded layer's cast let the model run, all of it counts as cast.
            cast = x.dtype if x.dtype in mode.cast else None
            return _mapped(Tensor, lambda y: y.to(like.dtype) if y.dtype == cast else y, result)
        # Layers on the owner, such as LayerNorm, take only their own dtype.
        result, _ = call(lambda x: x.to(like.dtype))
        self._refused.add(x.dtype)
        return result

    def method(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """Any other function that uses the module."""
        return self._run(step, function, *self._prepared(step, args, kwargs))[0]

    def require_support(self, arguments: Sequence[object]) -> None:
        kinds = {type(x) for x in (*arguments, *self._module.parameters())}
        for found, feature, advice in (
            (torch.jit.is_tracing(), "torch.jit.trace", _TRACING),
            (any(issubclass(kind, Proxy) for kind in kinds), "torch.fx tracing", _TRACING),
            (FakeTensor in kinds, "torch.export and tracing with fake tensors", _TRACING),
            (
                ExpandedWeight in kinds,
                "expanded weights",
                'Use Opacus\'s grad_sample_mode="hooks".',
            ),
        ):
            if found:
                raise UnsupportedError(f"coded layers do not support {feature}. {advice}")

    def _prepared(
        self, step: Step, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Sequence[Any], dict[str, Any]]:
        def remote(x: SharedInputs) -> Tensor:
            device = next((p.device for p in self._module.parameters()), torch.device("cpu"))
            return RemoteTensor(RemoteInputs(held_of(x), [x.dtype], device, step.report), x.shape)

        own, options = _mapped(SharedInputs, remote, (tuple(args), kwargs))
        return own, options

    def _run(
        self, step: Step, function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[Any, Interception]:
        mode = Interception(self._module, step, self.usage)
        with rollback.buffers_kept(self._module):
            result = mode.run(function, *args, **kwargs)
        for output in pytree.tree_leaves(result):
            step.watch.at(output)
        return result, mode


_TRACING = "Trace the plain module: model.module, or an offloaded one after remove()."


def _mapped(kind: type, change: Callable[[Any], Any], tree: Any) -> Any:
    """Containers are rebuilt only if something in them changes, since a callee may fill them."""
    leaves, structure = pytree.tree_flatten(tree)
    new = [change(x) if isinstance(x, kind) else x for x in leaves]
    same = all(a is b for a, b in zip(leaves, new, strict=True))
    return tree if same else pytree.tree_unflatten(new, structure)
