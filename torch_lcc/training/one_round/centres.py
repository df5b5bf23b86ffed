"""What recentring remembers, in a form that another run can take over."""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_lcc.training.one_round.surrogate import Slope

_DIGEST_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class Centre:
    """The weights about which some batches' losses are expanded, and the curvature used."""

    weights: dict[str, Tensor]
    slope: float


class Centres:
    """Batches are known by their content, so that their order and number need not be saved."""

    def __init__(self, classes: bool) -> None:
        self.slope = Slope(classes)
        # Each batch's true loss when it was last recentred. Sharing it anew does not erase that.
        self._losses: dict[str, float] = {}
        # From a loaded state: the centre, if any, of each copy of a batch that has yet to come.
        self._awaited: dict[str, list[Centre | None]] = {}

    def claim(self, key: str) -> Centre | None:
        """The centre that the next copy of this batch had when the loaded state was saved."""
        copies = self._awaited.get(key)
        return copies.pop(0) if copies else None

    def next_slope(self, losses: Iterable[tuple[str, float]]) -> float:
        """It backs off if the true loss has risen since these batches were last recentred."""
        rise = math.fsum(now - self._losses.get(key, now) for key, now in losses)
        return (self.slope.backed_off() if rise > 0 else self.slope).value

    def note(
        self, slope: float, losses: Iterable[tuple[str, float]], live: Collection[str]
    ) -> None:
        """Record a recentring. Batches that are not `live` any more are forgotten."""
        self.slope, self._awaited = self.slope._replace(value=slope), {}
        self._losses = {key: loss for key, loss in self._losses.items() if key in live}
        self._losses.update(losses)

    def save(self, live: Iterable[tuple[str, Centre | None]]) -> dict[str, Any]:
        """`live` has the batches that workers hold, in the order of sharing."""
        awaited = [(key, centre) for key, copies in self._awaited.items() for centre in copies]
        numbers: dict[Centre, int] = {}
        batches: dict[str, list[int | None]] = {}
        for key, centre in [*live, *awaited]:
            number = None if centre is None else numbers.setdefault(centre, len(numbers))
            batches.setdefault(key, []).append(number)
        centres = [
            {"weights": {name: x.clone() for name, x in c.weights.items()}, "slope": c.slope}
            for c in numbers
        ]
        losses = dict(self._losses)
        return {"slope": self.slope.value, "losses": losses, "centres": centres, "batches": batches}

    def load(self, saved: Mapping[str, Any], own: Mapping[str, Tensor]) -> None:
        """`own` has the module's tensors. Nothing changes unless all of `saved` is usable."""
        slope, centres = _slope(saved["slope"]), {}
        for number, item in enumerate(saved["centres"]):
            weights = {name: x.detach().to("cpu", copy=True) for name, x in item["weights"].items()}
            if {n: x.shape for n, x in weights.items()} != {n: x.shape for n, x in own.items()}:
                raise ValueError("its weights are those of another model")
            centres[number] = Centre(weights, _slope(item["slope"]))
        losses = {key: float(loss) for key, loss in saved["losses"].items()}
        awaited = {
            key: [None if number is None else centres[number] for number in copies]
            for key, copies in saved["batches"].items()
        }
        self.slope, self._losses, self._awaited = self.slope._replace(value=slope), losses, awaited


def fingerprint(*tensors: Tensor) -> str:
    digest = hashlib.sha256()
    for x in tensors:
        digest.update(f"{x.dtype} {tuple(x.shape)}".encode())
        for part in x.split(max(1, _DIGEST_ENTRIES // max(1, x[0].numel()))):
            flat = part.new_empty(part.shape).copy_(part).view(-1)
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]


def _slope(value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError(f"its slope is {value!r}")
    return float(value)
