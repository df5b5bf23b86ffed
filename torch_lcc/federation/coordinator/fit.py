"""Whether the sites fit each other and the coordinator's model. Errors here name the site."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

from torch_lcc.errors import SiteError
from torch_lcc.federation.architecture import Architecture
from torch_lcc.federation.coordinator.seats import Seat
from torch_lcc.federation.profile import MAX_COLUMNS, Outputs, Profile
from torch_lcc.field.tensor import Shape
from torch_lcc.protocol.text import quote

T = TypeVar("T", bound=Hashable)
OPT_IN = ". Under differential privacy a site releases only what its outside_budget names."


def require_alike(seats: Sequence[Seat]) -> None:
    """What can be told when they join, before the coordinator's own model is known."""
    models = [(name, profile.model) for name, profile in _profiles(seats) if profile.model]
    if models:
        usual = Counter(model.tensors for _, model in models).most_common(1)[0][0]
        alike = [(name, model) for name, model in models if model.tensors == usual]
        # The middle one by its layers is among the majority, if there is one.
        reference, model = sorted(alike, key=lambda named: str(named[1].layers))[len(alike) // 2]
        for name, other in models:
            _require_model(name, other, model, f"site {reference}")
    _require_schema(seats)


def require_allowed(seats: Sequence[Seat], kind: str) -> None:
    """Before any site is asked, so that the others answer nothing in vain."""
    for name, profile in _profiles(seats):
        if kind not in profile.allow:
            allowed = ", ".join(map(quote, profile.allow[:10])) or "nothing"
            raise SiteError(f"site {name} does not allow {kind!r} requests; it allows {allowed}")


def require_model(seats: Sequence[Seat], model: Architecture) -> None:
    for name, profile in _profiles(seats):
        if profile.model is None:
            raise SiteError(f"site {name} has no model; give its Site a net")
        _require_model(name, profile.model, model, "the coordinator")


def reduction(seats: Sequence[Seat]) -> str:
    _require_schema(seats)
    return _of_all(
        seats, lambda p: p.reduction, "reduction", "no loss; give its Site data and a criterion"
    )


def row(seats: Sequence[Seat]) -> Shape:
    _require_schema(seats)
    shape = _of_all(seats, lambda p: p.row, "shape of a row", "no input rows of one shape")
    if not 0 < math.prod(shape) <= MAX_COLUMNS:
        raise SiteError(f"moments takes rows of 1 to {MAX_COLUMNS} columns, got shape {shape}")
    return shape


def outputs(seats: Sequence[Seat], name: str, private: bool) -> Outputs:
    for site, profile in _profiles(seats):
        if name not in profile.sums:
            offered = ", ".join(map(quote, list(profile.sums)[:10])) or "none"
            raise SiteError(
                f"site {site} offers no sum named {name!r}; it offers {offered}{OPT_IN * private}"
            )
    lack = (
        f"no result for the sum {name!r}, which failed when it started; its own terminal says why"
    )
    keys = {site: [x.name for x in own] for site, p in _profiles(seats) if (own := p.sums[name])}
    for site, own_keys in keys.items():
        if own_keys != keys[first := next(iter(keys))]:  # Then they may come from the rows.
            raise SiteError(
                f"site {site} has another result of the sum {name!r} than site {first}: its keys "
                "differ. Keys are public, so they must be fixed and not taken from the rows."
            )
    return _of_all(seats, lambda p: p.sums[name], f"result of the sum {name!r}", lack)


def _profiles(seats: Sequence[Seat]) -> Iterator[tuple[str, Profile]]:
    return ((seat.name, seat.profile) for seat in seats if seat.profile is not None)


def _require_model(name: str, own: Architecture, wanted: Architecture, whose: str) -> None:
    if difference := own.difference(wanted):
        raise SiteError(
            f"site {name} has another architecture: it has {difference[0]} where {whose} has "
            f"{difference[1]}. Every party must build the same model."
        )


def _require_schema(seats: Sequence[Seat]) -> None:
    advice = " To have columns matched by name, list them in the agreement."
    _common(seats, lambda profile: profile.columns, "list of columns", advice)
    _common(seats, lambda profile: profile.targets, "list of targets")
    _common(seats, lambda profile: profile.criterion, "criterion")


def _of_all(seats: Sequence[Seat], get: Callable[[Profile], T | None], what: str, lack: str) -> T:
    for name, profile in _profiles(seats):
        if get(profile) is None:
            raise SiteError(f"site {name} has {lack}")
    value = _common(seats, get, what)
    assert value is not None
    return value


def _common(
    seats: Sequence[Seat], get: Callable[[Profile], T | None], what: str, advice: str = ""
) -> T | None:
    """The value that all have that have one."""
    values = {name: value for name, p in _profiles(seats) if (value := get(p)) is not None}
    if not values:
        return None
    usual = Counter(values.values()).most_common(1)[0][0]
    reference = next(name for name, value in values.items() if value == usual)
    for name, value in values.items():
        if value != usual:
            raise SiteError(
                f"site {name} has another {what}: {_shown(value)}, where site {reference} has "
                f"{_shown(usual)}.{advice}"
            )
    return usual


def _shown(value: object) -> str:
    parts = value if isinstance(value, tuple) else [value]
    return ", ".join(quote(part) if isinstance(part, str) else str(part) for part in parts)[:500]
