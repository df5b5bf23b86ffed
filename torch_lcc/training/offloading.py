"""`offload`: layer-by-layer mode in place, without a wrapper around the module."""

import copy
import weakref
from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import nn

from torch_lcc.cluster.api import Cluster, pool_of
from torch_lcc.coding.budget import Budget
from torch_lcc.field import quantize
from torch_lcc.training.api import PATCH, ModelAPI, coded_model
from torch_lcc.training.forwarding import signed_like
from torch_lcc.training.model import CodedModel


class Offload(ModelAPI):
    """What `offload` returns. The module stays offloaded whether or not this is kept."""

    def __init__(self, coded: CodedModel) -> None:
        self._coded, self._patches = coded, _patch(coded)

    def remove(self) -> None:
        """Make the module plain again, with every deep copy that has been made of it."""
        for patch in list(self._patches):
            if patch.family is self._patches:
                patch.remove()
        self._coded.cache.clear()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Offload":
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(_coded=copy.deepcopy(self._coded, memo))
        return twin


def offload(
    module: nn.Module,
    cluster: Cluster,
    *,
    privacy: int = 1,
    stragglers: int = 0,
    adversaries: int = 0,
    shards: int | None = None,
    precision: int = quantize.DEFAULT_PRECISION,
    private_weights: bool = True,
    verify: bool = False,
    writer: Any = None,
    log_interval: int = 10,
) -> Offload:
    """From now on, calls of `module` and of its layers run their products with weights coded.

    The module keeps its class, attributes, signature and checkpoints, so trainers and other
    libraries take it as before. The options are those of `LCCDataParallel`.
    """
    pool = pool_of(cluster)
    budget = Budget(pool.workers, privacy, stragglers, adversaries, shards, verify)
    coded = coded_model(module, pool, budget, precision, private_weights, writer, log_interval)
    return Offload(coded)


class ForwardPatch:
    """A layer's replaced `forward`, through which its calls find their model, also in a copy.

    Hooks would miss direct calls of `forward`, which peft makes, and torch skips them on an
    interrupt, which would leave the interception on. `family` has all patches that one `offload`
    led to. `model` is None once this is removed.
    """

    def __init__(
        self, layer: nn.Module, model: CodedModel, family: "weakref.WeakSet[ForwardPatch]"
    ) -> None:
        self.layer, self.family = layer, family
        self.model: CodedModel | None = model
        self.earlier: Callable[..., Any] | None = vars(layer).get("forward")
        self.function = signed_like(_forward, layer.forward)

    def remove(self) -> None:
        """If something has wrapped the layer's `forward` since, ours stays and does nothing."""
        self.model, own = None, vars(self.layer)
        if getattr(own.get("forward"), "__func__", None) is self.function:
            del own["forward"], own[PATCH]
            own.update({"forward": self.earlier} if self.earlier else {})

    def __deepcopy__(self, memo: dict[int, Any]) -> "ForwardPatch":
        twin = memo[id(self)] = object.__new__(ForwardPatch)
        vars(twin).update(vars(self))
        twin.layer, twin.earlier = copy.deepcopy((self.layer, self.earlier), memo)
        # A copy of one layer stays with the model, in which it is likely to be put.
        if self.model is not None and id(self.model.module) in memo:
            twin.model = copy.deepcopy(self.model, memo)
        self.family.add(twin)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled module loads as a plain one, with or without this library."""
        return bool, ()


def _patch(model: CodedModel) -> weakref.WeakSet[ForwardPatch]:
    """Patch the module and each part of it with parameters, since any may be called alone."""
    family: weakref.WeakSet[ForwardPatch] = weakref.WeakSet()
    for layer in model.module.modules():
        if own := vars(layer).get(PATCH):
            own.model, own.family = model, family
        elif layer is model.module or next(layer.parameters(), None) is not None:
            own = ForwardPatch(layer, model, family)
            vars(layer).update({PATCH: own, "forward": MethodType(own.function, layer)})
        if own:
            family.add(own)
    return family


def _forward(layer: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    own = vars(layer).get(PATCH)
    function = (own and own.earlier) or type(layer).forward.__get__(layer, type(layer))
    if not own or own.model is None:
        return function(*args, **kwargs)
    return own.model.forward_of(layer, function, args, kwargs)
