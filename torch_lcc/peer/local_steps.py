"""Local steps: each site trains alone for a round, and the sites then sum their weights' changes.

The mean change is the gradient for an outer optimizer. Plain averaging is known as FedAvg, and
Nesterov's momentum as DiLoCo. Correcting the drift follows SCAFFOLD.
"""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_lcc.errors import check_count, warn
from torch_lcc.local.changes import limited_tables
from torch_lcc.local.criteria import widened
from torch_lcc.peer import optimizers
from torch_lcc.peer.methods import EveryStep, Method, set_gradient
from torch_lcc.peer.pooling import ByName, Pooling
from torch_lcc.peer.sums import Sums

Outer = Callable[[list[nn.Parameter]], Optimizer]
_CHANGE, _MEAN = "change of", "mean gradient of"
# An entry that is never summed is warned of if it is this part of its tensor's norm.
_NOTABLE = 0.1


def method_for(
    every: int | None, outer: Outer | None, correct_drift: bool
) -> Callable[[Sums, Pooling], Method]:
    """What these arguments of `synchronize` ask for."""
    if every is None:
        if outer is not None or correct_drift:
            raise ValueError("outer and correct_drift are for local steps, so they need every=")
        return EveryStep
    if not (outer is None or callable(outer)):
        raise TypeError(
            "outer must be a function from parameters to an optimizer, as in lambda parameters: "
            f"torch.optim.SGD(parameters, lr=0.7, momentum=0.9); got {type(outer).__name__}"
        )
    return partial(
        LocalSteps, check_count("every", every, 1), outer or _average, bool(correct_drift)
    )


def _average(parameters: list[nn.Parameter]) -> Optimizer:
    return torch.optim.SGD(parameters, lr=1)


@dataclass
class _Round:
    """A round so far. Dicts are by parameter."""

    start: ByName = field(default_factory=dict)
    steps: int = 0
    # Whether any optimizer has stepped, if only to join a step of the round before.
    moved: bool = False
    # The sum of the steps' weights.
    weight: float = 0
    # The sums of the gradients before their correction, and how many went into each.
    gradients: ByName = field(default_factory=dict)
    terms: dict[str, int] = field(default_factory=dict)


class LocalSteps(Method):
    """Sums after `every` optimizer steps.

    Where a model has several optimizers, a step is over once all that took the last have taken it,
    or one of them goes on to the next. They are known by the name of their first parameter.
    """

    def __init__(
        self, every: int, outer: Outer, correct_drift: bool, sums: Sums, pooling: Pooling
    ) -> None:
        super().__init__(sums, pooling)
        self.kinds = (_CHANGE, _MEAN) if correct_drift else (_CHANGE,)
        self._every, self._make_outer = every, outer
        self._outer: Optimizer | None = None
        self._round, self._weight = _Round(), 1.0
        self._corrections: ByName = {}
        self._optimizers: weakref.WeakSet[Optimizer] = weakref.WeakSet()
        self._expected: set[str] = set()
        self._stepped: set[str] = set()
        self._corrected: set[str] = set()
        # The outermost optimizer that is stepping; and the scale of a step that will be skipped.
        self._stepping: tuple[Optimizer, str] | None = None
        self._skipping: float | None = None
        self._watching = True

    def end_pass(self, weight: float, scale: float | None) -> None:
        """A step that the scaler will skip is counted now, since no optimizer may tell of it."""
        self._warn_if_moved_by_hand()
        self._begin()
        self._weight, earlier, self._corrected = weight, self._skipping, set()
        self._skipping = scale if scale is not None and self._overflowed() else None
        if self._skipping not in (None, earlier):  # A skip lowers the scale, so this is a new step.
            self._count_step()

    def before_step(self, optimizer: Optimizer, own: ByName) -> None:
        self._optimizers.add(optimizer)
        if self._skipping is not None or not own:  # A fused one is called for a skipped step too.
            return
        if self._stepping is None:
            if (name := next(iter(own))) in self._stepped:
                self._count_step()
            self._stepping = optimizer, name
        self._begin()
        if _MEAN in self.kinds:
            scale = getattr(optimizer, "grad_scale", None)  # A fused one unscales by itself.
            for name in own.keys() & self._round.start.keys() - self._corrected:
                if own[name].requires_grad:
                    self._correct(name, own[name], 1 if scale is None else float(scale))
            self._corrected |= own.keys()

    def after_step(self, optimizer: Optimizer) -> None:
        if self._stepping is None or self._stepping[0] is not optimizer:
            return
        (_, name), self._stepping, self._corrected = self._stepping, None, set()
        self._round.moved = True
        if self._expected and not self._stepped and name not in self._expected:
            self._expected.add(name)  # A newcomer has joined the step that was just counted.
            return
        self._stepped.add(name)
        if self._stepped >= self._expected:
            self._count_step()

    def finish(self) -> None:
        if self._stepped:
            self._count_step()
        if self._round.steps or self._round.moved:
            self._end_round()
        lacking = self.pooling.clamped.lacking if self.pooling.clamped else {}
        if names := [k for k, x in lacking.items() if k.startswith(_CHANGE) and x > _NOTABLE]:
            warn(
                f"bits=13 has cut much off this site's last {names[0]}, and no round follows to "
                "add it. Train for another round, or with more bits."
            )

    def state(self) -> dict[str, Any]:
        names = {id(p): name for name, p in self.pooling.model.parameters.items()}
        groups = self._outer.param_groups if self._outer else []
        return {
            "every": self._every,
            "round": {
                k: dict(x) if isinstance(x, dict) else x for k, x in vars(self._round).items()
            },
            "optimizers": sorted(self._expected),
            "buffers": self.pooling.model.before,
            "corrections": dict(self._corrections),
            "outer": self._outer and self._outer.state_dict(),
            "outer_parameters": [[names[id(p)] for p in group["params"]] for group in groups],
        }

    def load(self, state: Mapping[str, Any]) -> None:
        if state.get("every") != self._every:
            saved = f"{state.get('every')!r:.20}"
            raise ValueError(f"the state is from every={saved}, and this has every={self._every}")
        model, outer = self.pooling.model, None
        try:
            round_ = _Round(**state["round"])
            round_.terms, expected = dict(round_.terms), set(state["optimizers"])
            round_.start, round_.gradients = (
                self._placed(round_.start),
                self._placed(round_.gradients),
            )
            corrections = self._placed(state["corrections"])
            if state["outer"]:
                groups = [
                    [model.parameters[x] for x in names] for names in state["outer_parameters"]
                ]
                outer = self._new_outer([p for group in groups for p in group])
                # Groups that were added as layers thawed are part of the saved state.
                outer.param_groups = [{**outer.param_groups[0], "params": x} for x in groups]
                outer.load_state_dict(state["outer"])
            model.resume(state["buffers"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"the state does not fit this model: {error!r}") from error
        self._round, self._corrections, self._outer = round_, corrections, outer
        self.pooling.held, self._expected, self._stepped = set(round_.start), expected, set()

    def _placed(self, saved: Mapping[str, Tensor]) -> ByName:
        parameters = self.pooling.model.parameters
        for name, x in saved.items():
            if x.shape != parameters[name].shape:
                raise ValueError(f"the state has another shape for {name!r}: {tuple(x.shape)}")
        return {name: x.to(parameters[name].device) for name, x in saved.items()}

    def _begin(self) -> None:
        """Keep the weights from before the round, and before the first one compare them."""
        pooling, start = self.pooling, self._round.start
        if not (start and pooling.has_compared):
            self.sums.in_turn(pooling.compare_once, start)
        values = pooling.trained | {
            k: x for k, x in pooling.model.lookups.before.items() if k in pooling.trained
        }
        start.update({k: p.detach().clone() for k, p in values.items() if k not in start})
        pooling.model.lookups.before.clear()  # What they shrank is part of the round's change.
        pooling.held = set(start)

    def _warn_if_moved_by_hand(self) -> None:
        """Only until an optimizer has stepped. A `max_norm` moves its table in a forward pass."""
        if not self._watching or self._round.moved or self._expected:
            return
        trained, tables = self.pooling.trained, limited_tables(self.pooling.model.net).values()
        moved = (trained[k] for k, x in self._round.start.items() if not trained.get(k, x).equal(x))
        if set(map(id, moved)) - {id(table.weight) for table in tables}:
            self._watching = False
            warn(
                "the weights have changed, but no torch.optim.Optimizer has stepped. every= counts "
                "such steps, so each site trains alone. Update the weights with an optimizer."
            )

    def _correct(self, name: str, p: Tensor, scale: float) -> None:
        """Note this site's own gradient, then add the sites' last mean less its own."""
        round_ = self._round
        round_.terms[name] = round_.terms.get(name, 0) + 1
        if p.grad is not None:
            own = widened(p.grad.to_dense()) / scale
            round_.gradients[name] = own.add_(round_.gradients.get(name, 0))
        if name in self._corrections:
            correction = self._corrections[name] * scale
            set_gradient(p, correction if p.grad is None else correction + p.grad)

    def _overflowed(self) -> bool:
        """As the scaler will find, which looks only at what optimizers step on."""
        groups = [group for optimizer in self._optimizers for group in optimizer.param_groups]
        stepped = [p for group in groups for p in group["params"]]
        gradients = (p.grad for p in stepped or self.pooling.model.net.parameters())
        return not all(x is None or x.to_dense().isfinite().all() for x in gradients)

    def _count_step(self) -> None:
        self._expected, self._stepped = self._stepped or self._expected, set()
        self._round.steps += 1
        self._round.weight += self._weight
        if self._round.steps >= self._every:
            self._end_round()

    @torch.no_grad()
    def _end_round(self) -> None:
        """A round that fails leaves this site's own weights as they were."""
        pooling, round_ = self.pooling, self._round
        self.sums.in_turn(pooling.compare_once, round_.start)
        trained = {name: p for name, p in pooling.trained.items() if name in round_.start}
        start = {name: round_.start[name] for name in trained}
        parts = {_CHANGE: {k: widened(start[k]) - widened(p) for k, p in trained.items()}}
        if _MEAN in self.kinds:
            parts[_MEAN] = {k: x / round_.terms[k] for k, x in round_.gradients.items()}
        weight = round_.weight / round_.steps if round_.steps else self._weight
        # After an interrupt it is one step over, which the round that is taken up leaves out.
        what = f"{min(round_.steps, self._every)} local steps{{}} in round"
        if (means := self.sums.in_turn(pooling.mean, what, parts, weight, 1, start)) is None:
            raise pooling.not_finite("change of weights", "Then resume from a checkpoint.")
        for name, p in trained.items():
            p.copy_(start[name])
        self._step_outer(trained, means[_CHANGE])
        for name, pooled in means.get(_MEAN, {}).items():
            own = parts[_MEAN].get(name, 0)
            self._corrections[name] = pooled.to(widened(trained[name])) - own
        self._round, pooling.held = _Round(), set()

    def _step_outer(self, trained: Mapping[str, nn.Parameter], changes: ByName) -> None:
        outer = self._outer = self._outer or self._new_outer(list(trained.values()))
        known = {id(p): p for group in outer.param_groups for p in group["params"]}
        if thawed := [p for p in trained.values() if id(p) not in known]:
            outer.add_param_group({"params": thawed})
        kept = [(p, p.grad) for p in (*known.values(), *thawed)]
        try:
            for p, _ in kept:
                p.grad = None
            for name, change in changes.items():
                set_gradient(trained[name], change)
            outer.step()
        finally:
            for p, gradient in kept:
                p.grad = gradient

    def _new_outer(self, parameters: list[nn.Parameter]) -> Optimizer:
        if not isinstance(outer := self._make_outer(parameters), Optimizer):
            raise TypeError(f"outer must return an optimizer, got {type(outer).__name__}")
        optimizers.unfollowed.add(outer)
        return outer
