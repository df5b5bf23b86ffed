"""The handle that `Peer.synchronize` returns, and its stored state."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_lcc.errors import check_count
from torch_lcc.peer.synchronizer import Synchronized, check_weight
from torch_lcc.protocol.layout import Segment

_FORMAT = {"format": "torch_lcc peer state", "version": 1}


class Synchronizer:
    """Controls how one model is pooled."""

    def __init__(self, synchronized: Synchronized) -> None:
        self._own = synchronized

    @property
    def weight(self) -> float:
        """This site's w in Σwg/Σw, such as the step's rows or tokens. Set it before `backward`."""
        return self._own.weight

    @weight.setter
    def weight(self, weight: float | Tensor) -> None:
        self._own.weight = check_weight(weight)

    @contextlib.contextmanager
    def no_sync(self) -> Iterator[None]:
        """Backward passes in the block only accumulate. The next one after it pools them all."""
        before, self._own.paused = self._own.paused, True
        try:
            yield
        finally:
            self._own.paused = before

    def state_dict(self) -> dict[str, Any]:
        """All that a run needs to resume bit for bit. With `every` or 13 bits, sites' differ."""
        pooling = self._own.pooling
        scales = {segment.name: exponent for segment, exponent in pooling.scales.known.items()}
        state = {**_FORMAT, "step": pooling.step, "scales": scales, **self._own.method.state()}
        return state | ({"carried": pooling.clamped.state()} if pooling.clamped else {})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take in a `state_dict`. Every site must load that of the same step, or none may."""
        if not isinstance(state, Mapping) or state.get("format") != _FORMAT["format"]:
            raise ValueError("state must come from the state_dict() of what synchronize returned")
        if state.get("version") != _FORMAT["version"]:
            raise ValueError(
                f"the state has version {state.get('version')!r:.40} and this torch_lcc reads "
                "version 1. Upgrade torch_lcc."
            )
        step, scales = check_count("the state's step", state.get("step")), state.get("scales")
        if not isinstance(scales, Mapping):
            raise ValueError("the state has no scales")
        pooling, method = self._own.pooling, self._own.method
        # Frozen parameters too, which may have trained before, or be thawed later.
        segments = {x.name: x for x in pooling.segments(method.kinds, pooling.model.parameters)}
        known = {x: _exponent(scales[name], x) for name, x in segments.items() if name in scales}
        if not isinstance(carried := state.get("carried", {}), Mapping):
            raise ValueError("the state's remainders must be a dict")
        if carried and not pooling.clamped:
            raise ValueError("the state has remainders from bits=13, which other bits would lose")
        for name, x in carried.items():
            fits = name in segments and torch.is_tensor(x) and x.shape == (segments[name].size,)
            if not fits or x.dtype not in (torch.float32, torch.float64):
                raise ValueError(f"the state's remainder of {name!r:.80} does not fit this model")
        method.load(state)
        if pooling.clamped:
            pooling.clamped.load(carried)
        pooling.scales.known, pooling.step = known, step

    def remove(self) -> None:
        """Finish a partial round of local steps, and make the model a plain one again."""
        try:
            self._own.finish()
        finally:
            self._own.remove()


def _exponent(saved: object, segment: Segment) -> float:
    if isinstance(saved, float) and abs(saved) <= 2048:  # A clamped tensor's is in eighths.
        return math.ceil(8 * saved) / 8 if segment.clamped else math.ceil(saved)
    return check_count("a scale", saved, -2048, 2048)
