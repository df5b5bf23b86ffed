"""Faults for `Cluster(faults={rank: fault})`. They act inside the real worker process."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, get_args

from torch_lcc.errors import check_count

__all__ = ["Crash", "Garble", "Lie", "Slow"]


def _check_probability(probability: float) -> None:
    if not 0 <= probability <= 1:
        raise ValueError(f"probability must be between 0 and 1, got {probability}")


def _check_mode(mode: str, modes: Sequence[str]) -> None:
    if mode not in modes:
        raise ValueError(f"mode must be one of {', '.join(map(repr, modes))}, got {mode!r}")


@dataclass(frozen=True)
class Slow:
    """Wait `seconds` before an answer, with this probability."""

    seconds: float
    probability: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.seconds < math.inf:
            raise ValueError(f"seconds must be finite and not negative, got {self.seconds}")
        _check_probability(self.probability)


@dataclass(frozen=True)
class Crash:
    """Die by SIGKILL once `after` steps are over; with `mid_message`, halfway through a reply."""

    after: int = 0
    mid_message: bool = False

    def __post_init__(self) -> None:
        check_count("after", self.after)


@dataclass(frozen=True)
class Lie:
    """Send a well-formed wrong result, with this probability.

    `"random"` replaces every entry and `"one_entry"` changes one residue. With `"collude"` all
    such workers agree on a constant polynomial, and skip the work so that they answer first.
    """

    mode: str = "random"
    probability: float = 1.0

    def __post_init__(self) -> None:
        _check_mode(self.mode, ("random", "one_entry", "collude"))
        _check_probability(self.probability)


GARBLES = ("short", "long", "duplicate", "replay", "out_of_range", "huge")


@dataclass(frozen=True)
class Garble:
    """Send a complete but invalid frame in place of a result; of a random kind by default."""

    mode: str = "any"

    def __post_init__(self) -> None:
        _check_mode(self.mode, ("any", *GARBLES))


@dataclass(frozen=True)
class Hold:
    """For tests: keep every answer back for as long as the file at `path` exists."""

    path: str


Fault = Slow | Crash | Lie | Garble | Hold
Faults = Mapping[int, Fault | Sequence[Fault]]
_KINDS: dict[str, type[Fault]] = {kind.__name__: kind for kind in get_args(Fault)}


def describe(faults: Faults | None, workers: int) -> dict[int, list[Any]]:
    """Each rank's faults as JSON data."""
    if not isinstance(faults, Mapping | None):
        raise TypeError(f"faults must map ranks to faults, got {type(faults).__name__}")
    described = {}
    for rank, given in (faults or {}).items():
        listed: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not all(type(fault) in _KINDS.values() for fault in listed):
            raise TypeError(
                f"faults[{rank!r}] must be an instance from torch_lcc.faults, such as Lie(); "
                f"got {given!r}"
            )
        described[check_count("a rank in faults", rank, 1, workers)] = [
            [type(fault).__name__, asdict(fault)] for fault in listed
        ]
    return described


def rebuild(described: Sequence[Any]) -> list[Fault]:
    """The faults that `describe` gave for one rank."""
    return [_KINDS[name](**fields) for name, fields in described]
