"""The model that a site computes with, a new copy for every request, and its randomness."""

import copy
import hmac
import random
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc.local.data import Unfit
from torch_lcc.protocol.profile import tensors_of
from torch_lcc.protocol.request import QueryCall
from torch_lcc.torch_internals import draw_masks_from_the_generator, pytree, reseed_whole


def copy_of(net: nn.Module, copies: dict[int, Any] | None = None) -> nn.Module:
    """A copy of the model for one use, whose own random generators have secret states.

    A cache in a plain attribute would let earlier requests give each site other weights.

    So would a generator whose seed the coordinator knows, as its numbers may switch layers off.
    `copies` is as for `deepcopy`: what stands in it by its id is used in place of a copy.
    """
    copies = {} if copies is None else copies
    net = copy.deepcopy(net, copies)
    for x in copies.values():
        if isinstance(x, np.random.Generator):
            x.bit_generator.state = type(x.bit_generator)().state
        elif isinstance(x, torch.Generator):
            reseed_whole(x)
        elif isinstance(x, np.random.RandomState) or type(x) is random.Random:
            x.seed()
    return net


def forget_seeds() -> None:
    """Give this process's generators secret states, so that nobody can predict dropout."""
    torch.seed()
    reseed_whole(torch.default_generator)
    draw_masks_from_the_generator()
    np.random.seed()
    random.seed()


class NoiseKeys:
    """Derives the keys of the noise that a site adds before it rounds, from the site's `secret`."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def derive(self, asked: str, values: Sequence[NDArray[Any]]) -> bytes:
        """A key that repeats only for the same request and the same values."""
        mac = hmac.new(self._secret, f"torch_lcc rounding 1 {asked}".encode(), "sha256")
        for x in values:
            mac.update(np.ascontiguousarray(x).data)
        return mac.digest()

    def generator_state(self) -> bytes:
        """It changes when a computation draws random numbers, whose noise must then be new."""
        return torch.get_rng_state().numpy().tobytes()


def with_weights(net: nn.Module, call: QueryCall, weights: Sequence[Tensor]) -> nn.Module:
    """A copy of the model with a request's weights, modes and trainable parameters.

    Modes come first, since a layer's `train` may change its weights, as LoRA's merging does.
    """
    net = copy_of(net)
    for module, mode in zip(list(net.modules()), call.modes or "", strict=True):
        if module is net or module.training != (mode == "1"):
            module.train(mode == "1")
            module.training = mode == "1"
    with torch.no_grad():
        for x, value in zip(tensors_of(net), weights, strict=True):
            x.copy_(value)
    trainable = set(call.trainable)
    for index, parameter in enumerate(net.parameters()):
        parameter.requires_grad_(index in trainable).grad = None
    return net


class Avoiding(TorchFunctionMode):
    """Raises `Unfit` on a computation with one of the `originals`, which no request updates."""

    def __init__(self, originals: Sequence[Tensor]) -> None:
        super().__init__()
        self._ids = set(map(id, originals))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and not self._ids.isdisjoint(
            map(id, pytree.tree_leaves((args, kwargs)))
        ):
            raise Unfit(
                "its loss reaches the model that Site was given, in place of the copy with the "
                "coordinator's weights. Use the loss's own argument, and in the model a method "
                "in place of a lambda that captures self"
            )
        return result
