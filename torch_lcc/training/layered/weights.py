"""Which tensors of a forward pass are weights, and whose."""

import math
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_lcc.training.torch_internals import (
    buffer_slots,
    parameter_slots,
    running_layer,
    view_base,
)


class Weight(NamedTuple):
    """A tensor that does not depend on the inputs. If it comes from a parameter, it has `layers`.

    Only the module's parameters and their views are `own`. Anything else may hold data, and
    data may have chosen a view that is not `whole`.
    """

    name: str
    layers: tuple[str, ...] | None
    own: bool = False
    whole: bool = False


UNKNOWN, _CONSTANT = Weight("a computed weight", ()), Weight("a computed weight", None)


class Weights:
    """A weight is a parameter, a view of one, or what is computed from parameters and buffers.

    It walks the module once for a call, and lists its `parameters`, and its `buffers` by place.
    """

    def __init__(self, module: nn.Module) -> None:
        self._layers: dict[int, str] = {}
        self._known: dict[int, Weight] = {}
        # These also keep them alive, or another tensor could come to have the same id.
        self.parameters: list[Tensor] = []
        self.buffers: dict[tuple[nn.Module, str], Tensor] = {}
        self._computed = WeakIdKeyDictionary()
        for prefix, layer in module.named_modules():
            holder = self._layers[id(layer)] = prefix.partition("parametrizations.")[0].rstrip(".")
            for name, x in (*parameter_slots(layer).items(), *buffer_slots(layer).items()):
                if x is None:
                    continue
                if name in buffer_slots(layer):
                    self.buffers[layer, name] = x
                    self._known.setdefault(id(x), _CONSTANT)
                elif (earlier := self._known.get(id(x))) and earlier.layers:
                    self._known[id(x)] = earlier._replace(layers=(*earlier.layers, holder))
                else:
                    self.parameters.append(x)
                    self._known[id(x)] = Weight(
                        f"{prefix}.{name}".lstrip("."), (holder,), True, True
                    )

    def find(self, x: object) -> Weight | None:
        if not isinstance(x, Tensor):
            return None
        if found := self._known.get(id(x)):
            return found
        if (base := view_base(x)) is not None and (found := self._known.get(id(base))):
            entries = math.prod(n for n, stride in zip(x.shape, x.stride(), strict=True) if stride)
            return found._replace(whole=found.whole and entries == base.numel())
        return self._computed.get(x) or (UNKNOWN if isinstance(x, nn.Parameter) else None)

    def note(self, args: tuple[Any, ...], kwargs: dict[str, Any], result: object) -> None:
        """Learn from a call whose tensors are all weights or buffers."""
        if not args or not isinstance(result, Tensor | tuple):
            return
        sources = []
        for argument in (*args, *kwargs.values()):
            for x in argument if isinstance(argument, list | tuple) else (argument,):
                if isinstance(x, Tensor):
                    if (source := self.find(x)) is None:
                        return
                    sources.append(source)
        if sources:
            first = next((source for source in sources if source.layers is not None), _CONSTANT)
            for y in result if isinstance(result, tuple) else (result,):
                if isinstance(y, Tensor):
                    self._computed[y] = UNKNOWN._replace(layers=first.layers)

    def users(self, weight: Weight) -> tuple[str, ...]:
        """The layers to credit with a product. Of several that hold the weight, the one running."""
        holders = weight.layers or ()
        if len(holders) == 1:
            return holders
        running = self._layers.get(id(running_layer()))
        return holders if running is None or (holders and running not in holders) else (running,)
