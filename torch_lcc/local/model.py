"""The model that a site computes with, a new copy for every request, and its randomness."""

import copy
import hmac
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_lcc.protocol.profile import tensors_of
from torch_lcc.protocol.request import QueryCall
from torch_lcc.torch_internals import DropoutLayer, draw_masks_from_the_generator, reseed_whole

M = TypeVar("M", bound=nn.Module | None)
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class _Detaching(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def snapshot(module: M) -> M:
    """A copy of a user's module, which may hold results, as pruning and `weight_norm` do."""
    with _Detaching():
        return _deep_copy(module, {})


def _deep_copy(module: M, copies: dict[int, Any]) -> M:
    """TorchScript copies a parameter by an operation, which would tie it to the original."""
    with torch.no_grad():
        new = copy.deepcopy(module, copies)
    if module is not None and new is not None and is_scripted(module):
        for p, original in zip(new.parameters(), module.parameters(), strict=True):
            p.requires_grad_(original.requires_grad).grad = None
    return new


def is_scripted(net: nn.Module) -> bool:
    return any(isinstance(layer, torch.jit.ScriptModule) for layer in net.modules())


def trial_copy(net: nn.Module, training: bool) -> nn.Module:
    """A copy in that mode, but for the layers that are random or mix rows only while they train."""
    (net := copy_of(net)).train(training)
    for layer in net.modules():
        layer.training &= not isinstance(layer, (DropoutLayer, *BATCH_NORMS))
    net.zero_grad()
    return net


def copy_of(net: nn.Module, copies: dict[int, Any] | None = None) -> nn.Module:
    """A copy of the model for one use, whose own random generators have secret states.

    A cache in a plain attribute would let earlier requests give each site other weights.

    So would a generator whose seed the coordinator knows, as its numbers may switch layers off.
    `copies` is as for `deepcopy`: what stands in it by its id is used in place of a copy.
    """
    copies = {} if copies is None else copies
    net = _deep_copy(net, copies)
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

    def derive(self, asked: str, values: Iterable[NDArray[Any]]) -> bytes:
        """A key that repeats only for the same request and the same values.

        It is an HMAC of their GMAC, a fast universal hash, which is never shown.
        """
        label = f"torch_lcc rounding 2 {asked}".encode()
        key = hmac.digest(self._secret, b"hash " + label, "sha256")
        gmac = Cipher(algorithms.AES(key), modes.GCM(bytes(12))).encryptor()
        for x in values:
            gmac.authenticate_additional_data(np.ravel(x).view(np.uint8).data)
        return hmac.digest(self._secret, label + gmac.finalize() + gmac.tag, "sha256")

    def computing(self, call: QueryCall, work: Callable[[], Any]) -> Any:
        """Do a request's `work`. A served site has the process's generators to itself."""
        return work()

    def generator_state(self) -> bytes:
        """It changes when a computation draws random numbers, whose noise must then be new."""
        return torch.get_rng_state().numpy().tobytes()


def with_weights(net: nn.Module, call: QueryCall, weights: Sequence[Tensor]) -> nn.Module:
    """A copy of the model with a request's weights, modes and trainable parameters.

    Modes come first, since a layer's `train` may change its weights, as LoRA's merging does.
    """
    net = copy_of(net)
    pairs = list(zip(net.modules(), call.modes or "", strict=True))
    for module, mode in pairs + pairs[1:]:  # Twice, since a later parent may share a layer.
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
