"""Following every optimizer's steps, since a trainer makes its own, and finding their models."""

import contextlib
import weakref
from functools import cache
from typing import Any, Protocol

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)


class Follower(Protocol):
    """A synchronized model, as the hooks see it. `parameters` are all of one optimizer's."""

    def knows(self, parameter: Tensor) -> bool: ...

    def look_for(self, strangers: list[Tensor]) -> None:
        """Take in those of these parameters that the model has gained."""

    def before_step(
        self, optimizer: Optimizer, parameters: list[Tensor], strangers: list[Tensor]
    ) -> None:
        """`strangers` have a gradient, and are in no synchronized model."""

    def after_step(self, optimizer: Optimizer) -> None: ...


# Optimizers that the library itself steps.
unfollowed: "weakref.WeakSet[Optimizer]" = weakref.WeakSet()
_followers: "list[weakref.ref[Follower]]" = []


def follow(follower: Follower) -> None:
    """From now on, tell it of every step."""
    _install()
    _followers.append(weakref.ref(follower))


def unfollow(follower: Follower) -> None:
    """Stop that."""
    for reference in list(_followers):
        if reference() in (follower, None):
            with contextlib.suppress(ValueError):  # Another thread may have been first.
                _followers.remove(reference)


def followers() -> list[Follower]:
    """Those of every peer in this process."""
    return [follower for reference in list(_followers) if (follower := reference()) is not None]


def _announce(optimizer: Optimizer) -> None:
    parameters, models = (
        [p for group in optimizer.param_groups for p in group["params"]],
        followers(),
    )

    def strangers() -> list[Tensor]:
        given = (p for p in parameters if p.grad is not None)
        return [p for p in given if not any(model.knows(p) for model in models)]

    if unknown := strangers():
        for model in models:
            model.look_for(unknown)
        unknown = strangers()
    for model in models:
        model.before_step(optimizer, parameters, unknown)


def _before(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    """An optimizer that is given a closure has its gradients only when that has run."""
    if not _followers or optimizer in unfollowed:
        return None
    if not callable(closure := kwargs.get("closure", args[1] if len(args) > 1 else None)):
        return _announce(optimizer)

    def announced() -> Any:
        loss = closure()
        _announce(optimizer)
        return loss

    if "closure" in kwargs:
        return args, {**kwargs, "closure": announced}
    return (args[0], announced, *args[2:]), kwargs


def _after(optimizer: Optimizer, *_: object) -> None:
    for model in followers():
        model.after_step(optimizer)


@cache
def _install() -> None:
    """The hooks stay for good: removing one while another thread steps would fail that step."""
    register_optimizer_step_pre_hook(_before)
    register_optimizer_step_post_hook(_after)
