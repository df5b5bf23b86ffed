"""`Peer.synchronize`: following a model's passes and steps, and deciding when it is pooled."""

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_lcc.errors import UnsupportedError, check_count, warn
from torch_lcc.peer import optimizers
from torch_lcc.peer.launching import require_no_group
from torch_lcc.peer.methods import Method
from torch_lcc.peer.pooling import Pooling
from torch_lcc.peer.shared_model import SharedModel
from torch_lcc.peer.sums import Sums
from torch_lcc.peer.torch_internals import EndOfBackward, driver_of_backward, unwrapped
from torch_lcc.protocol.agreement import BITS, Agreement

# Steps of other models' optimizers, after which a model that has had no gradient is warned of.
_IDLE_STEPS = 10
# The sites' sum and its noise must fit the field, so with more, too few bits are left for each.
_MOST_SITES = {26: 16, 13: 64}


class Options(NamedTuple):
    """The arguments of `synchronize`. `method` makes what decides the sums."""

    weight: float | Tensor
    local: Iterable[str]
    when: Callable[[], object] | None
    scaler: Any
    bits: int
    method: Callable[[Sums, Pooling], Method]


class Synchronized:
    """One model that is pooled. It is an `optimizers.Follower`."""

    def __init__(self, models: "Models", net: nn.Module, options: Options) -> None:
        self.weight, self.paused, self.touched = check_weight(options.weight), False, False
        self._models, self._when, self._scaler = models, options.when, options.scaler
        self._thread = threading.get_ident()
        self._used, self._steps_past, self._warned = False, 0, False
        self._wrapper, net = net, unwrapped(net)
        self.model = SharedModel(net, options.local, models.require_no_group, self._on_gradient)
        self.pooling = Pooling(models.sums, self.model, models.count, options.bits)
        self.method = options.method(models.sums, self.pooling)

    def end_pass(self) -> None:
        driver = driver_of_backward(self._thread)
        paused = self.paused or not getattr(self._wrapper, "require_backward_grad_sync", True)
        if paused or not (self._when() if self._when else driver.steps):
            return
        scaler = driver.scaler if self._scaler is None else self._scaler
        scale = scaler.get_scale() if scaler is not None and scaler.is_enabled() else None
        with torch.no_grad():
            self.method.end_pass(self.weight, scale)

    def knows(self, parameter: Tensor) -> bool:
        return self.model.is_hooked(parameter)

    def look_for(self, strangers: list[Tensor]) -> None:
        if gained := set(map(id, self.model.net.parameters())).intersection(map(id, strangers)):
            self.pooling.follow_model()
            for parameter in strangers:
                if id(parameter) in gained:
                    self.method.on_gradient(parameter)

    def before_step(
        self, optimizer: Optimizer, parameters: list[Tensor], strangers: list[Tensor]
    ) -> None:
        if own := set(map(id, filter(self.knows, parameters))):
            shared = self.model.parameters.items()
            with torch.no_grad():
                self.method.before_step(optimizer, {name: p for name, p in shared if id(p) in own})
        if strangers and own:
            self._warn(
                "an optimizer steps on pooled parameters and on others, such as one of shape "
                f"{tuple(strangers[0].shape)}, that are in no synchronized model. Those come to "
                "differ between sites. Put them in the model, and if that is meant, in local=."
            )
        self._steps_past += bool(strangers)
        self.warn_if_idle(_IDLE_STEPS)

    def after_step(self, optimizer: Optimizer) -> None:
        self.method.after_step(optimizer)

    def finish(self) -> None:
        if (
            self in self._models.active
            and self._models.sums.open
            and not self._models.sums.session.over
        ):
            self.method.finish()

    def warn_if_idle(self, steps: int) -> None:
        if self._steps_past >= steps and not self._used:
            self._warn(
                "optimizers have taken steps, but no gradient of the synchronized model has been "
                "pooled, so each site trains alone. Synchronize the very model that trains: after "
                "PEFT has wrapped it, or inside model_init."
            )

    def _warn(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warn(message)

    def remove(self) -> None:
        self.model.unhook()
        optimizers.unfollow(self)
        self._models.active = [other for other in self._models.active if other is not self]

    def _on_gradient(self, parameter: Tensor) -> None:
        if not self.touched:
            self._models.require_no_group()
        self.touched = self._used = True
        self.method.on_gradient(parameter)
        self._models.end_of_backward.expect()


class Models:
    """A peer's synchronized models. After a backward pass they are pooled, the oldest first."""

    def __init__(self, sums: Sums) -> None:
        self.sums, self.count = sums, 0
        self.active: list[Synchronized] = []
        self.end_of_backward = EndOfBackward(self._end_pass)

    def add(self, net: nn.Module, options: Options) -> Synchronized:
        when, scaler = options.when, options.scaler
        if not (when is None or callable(when)):
            raise TypeError(f"when must be a function without arguments, got {type(when).__name__}")
        if not (scaler is None or hasattr(scaler, "get_scale")):
            raise TypeError(f"scaler must be a torch.amp.GradScaler, got {type(scaler).__name__}")
        _check_bits(options.bits, self.sums.agreement)
        self.require_no_group()
        new = Synchronized(self, net, options)
        if any(other.knows(p) for other in optimizers.followers() for p in net.parameters()):
            raise ValueError("the model is synchronized already; call remove() on its handle first")
        new.pooling.follow_model()
        self.active, self.count = [*self.active, new], self.count + 1
        optimizers.follow(new)
        return new

    def require_no_group(self) -> None:
        require_no_group(self.sums.ranks.size if self.sums.ranks else 1)

    def close(self, failed: bool) -> None:
        """Close the peer, and make its models plain again."""
        models = self.active

        def compare() -> None:
            for model in models:
                if model.pooling.to_compare:
                    model.pooling.compare_last()

        finished = False
        try:
            for model in () if failed else models:
                model.finish()
            finished = not failed
        finally:
            for model in models:
                model.pooling.follow_model()
                model.remove()
            count = sum(len(model.pooling.to_compare) for model in models)
            self.sums.close(not finished, count, compare)
        for model in () if failed else models:
            model.warn_if_idle(1)

    def _end_pass(self) -> None:
        touched = [model for model in self.active if model.touched]
        for model in touched:
            model.touched = False
        for model in touched:
            model.end_pass()


def check_weight(weight: Any) -> float:
    """A site's weight as a float."""
    if isinstance(weight, str | bytes) or not hasattr(weight, "__float__"):
        raise TypeError(f"weight must be a number, got {type(weight).__name__}")
    if not 0 <= (number := float(weight)) < math.inf:
        raise ValueError(f"weight must be finite and not negative, got {number}")
    return number


def _check_bits(bits: int, agreement: Agreement) -> None:
    if check_count("bits", bits) not in BITS:
        raise ValueError(f"bits must be 39, 26 or 13, got {bits}")
    if bits < (fewest := agreement.min_bits or BITS[1]):
        raise UnsupportedError(
            f"bits={bits} is fewer than the {fewest} that the agreement allows. All parties need a "
            f"new one, made by `torch-lcc agree --min-bits {bits}`; `explain` says what that risks."
        )
    if (sites := len(agreement.sites)) > (most := _MOST_SITES.get(bits, sites)):
        raise UnsupportedError(f"bits={bits} is for up to {most} sites, got {sites}. Use 39.")
