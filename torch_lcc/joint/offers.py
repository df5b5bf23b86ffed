"""A site's argument to a joint polynomial: checked when it is offered, and what is public of it."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from cryptography.exceptions import InvalidSignature
from numpy.typing import NDArray

from torch_lcc import tables
from torch_lcc.errors import BoundError, NonFiniteError, PrecisionWarning, check_count, warn
from torch_lcc.field import quantize
from torch_lcc.field.primes import Shape
from torch_lcc.joint.fixed import precision_of
from torch_lcc.joint.identifiers import digest_of_ids
from torch_lcc.local.data import Unfit
from torch_lcc.local.frames import as_numbers, column_names
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import Party
from torch_lcc.protocol.profile import DTYPES, TensorSpec
from torch_lcc.protocol.text import check_name, typed

MAX_OFFER_ENTRIES = 1 << 27


class Offer(NamedTuple):
    """What every party knows of one site's argument: its dtype, shape, bound and options.

    Its site signs it, so that the coordinator cannot make others trace with shapes of its own.

    `name` is the function's, and only helps the coordinator to find the offers that go together.
    """

    name: str
    kind: str
    shape: Shape
    bound: float
    ids: bool
    additive: bool
    signature: str = ""

    @classmethod
    def parse(cls, data: object) -> "Offer":
        """Raises only `ValueError`, whatever the object."""
        name, kind, shape, bound, ids, additive, signature = typed(data, list)
        spec = TensorSpec.parse([name, kind, shape])
        bound = typed(bound, float if spec.dtype.is_floating_point else int)
        if not 0 < bound < math.inf or not 0 < math.prod(spec.shape) <= MAX_OFFER_ENTRIES:
            raise ValueError("an offer's bound or size is out of range")
        if typed(ids, bool) | typed(additive, bool) and not spec.shape:
            raise ValueError("an offer has no rows")
        return cls(name, kind, spec.shape, bound, ids, additive, typed(signature, str))

    @property
    def dtype(self) -> torch.dtype:
        return DTYPES[self.kind]

    def signed(self, site: Membership) -> "Offer":
        signature = site.key.sign(self._statement(site.agreement.fingerprint))
        return self._replace(signature=signature.hex())

    def verify(self, site: Party, fingerprint: str) -> None:
        try:
            site.public_key.verify(bytes.fromhex(self.signature), self._statement(fingerprint))
        except (InvalidSignature, ValueError):
            raise ValueError(f"the offer of {site.name} is not one that it signed") from None

    def _statement(self, fingerprint: str) -> bytes:
        return b"torch_lcc offer 1\0" + json.dumps([fingerprint, self[:-1]]).encode()


def name_of(f: object) -> str:
    """The name of a function, of the one inside a `partial`, or of a module's class."""
    f = getattr(f, "func", f)
    return str(getattr(f, "__name__", type(f).__name__))[:200]


class Offering(NamedTuple):
    """A function and a site's own argument to it, which stays at the site.

    `values` are in float64 or int64. `ids` is a hash, which leaves the site only as shares.

    `pins` has what other sites' arguments must be, by site, and `limit` the most evaluations.
    """

    f: Callable[..., Any]
    offer: Offer
    values: NDArray[Any]
    ids: bytes | None
    pins: dict[str, dict[str, Any]]
    limit: int | None

    def check_pins(self, site: str, offer: Offer) -> None:
        """Raises `ValueError` unless that site's offer is as this one expects."""
        for what, pinned in self.pins.get(site, {}).items():
            wanted = _checked_bound(pinned, offer.dtype) if what == "bound" else pinned
            if (declared := getattr(offer, what)) != wanted:
                raise ValueError(
                    f"it pins the {what} at {site} to {pinned}, and that is {declared}"
                )


def offering(
    f: Callable[..., Any], x: Any, bound: Any, ids: Any, additive: bool, others: Any, limit: Any
) -> Offering:
    """Check the arguments of `Site.offer`."""
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}")
    try:
        given, x = x, as_numbers(x, "x")
    except Unfit as trouble:
        raise TypeError(f"x must be a tensor, an array or a DataFrame; {trouble}") from None
    spec = TensorSpec.of("x", x)
    if not 0 < x.numel() <= MAX_OFFER_ENTRIES:
        raise ValueError(f"x must have 1 to {MAX_OFFER_ENTRIES:,} entries, got shape {spec.shape}")
    if not spec.shape and (additive or ids is not None):
        raise ValueError("with ids or additive=True, x must have rows, and it is a single number")
    real = x.is_floating_point()
    bound = _checked_bound(bound, x.dtype)
    if real and x.ndim == 2 and len(blank := (~x.isfinite()).any(0).nonzero()):
        name = (column_names(given) or range(x.shape[1]))[int(blank[0])]
        raise NonFiniteError(
            f"x must be finite, but its column {name!r} has a blank, NaN or infinity"
        )
    if real:
        quantize.largest(x, "x")
    values = x.to(torch.float64 if real else torch.int64, copy=True).contiguous().numpy()
    if (beyond := (values > bound) | (values < -bound)).any():
        position = tuple(np.argwhere(beyond)[0].tolist())
        raise BoundError(
            f"x holds {values[position]} at position {position}, beyond bound={bound}. Clip x, or "
            "raise the bound; it is public, so do not take it from the data."
        )
    if real:
        _warn_of_small_columns(values, bound, x.dtype)
    offer = Offer(name_of(f), str(x.dtype), spec.shape, bound, ids is not None, bool(additive))
    hashed = None if ids is None else digest_of_ids(ids, len(values))
    _warn_of_indexes(given, ids)
    limit = None if limit is None else check_count("limit", limit, 1)
    return Offering(f, offer, values, hashed, _checked_pins(others), limit)


def _checked_pins(others: Any) -> dict[str, dict[str, Any]]:
    example = "as in {'insurer': {'shape': (1000, 2), 'bound': 100}}"
    if not isinstance(others, Mapping | None):
        raise TypeError(f"others must be a dict by site, {example}; got {type(others).__name__}")
    pins = {}
    for site, given in (others or {}).items():
        if not isinstance(given, Mapping) or not given.keys() <= {"shape", "bound", "dtype"}:
            raise TypeError(
                f"others can pin each site's shape, bound and dtype, {example}; got {given!r:.80}"
            )
        pins[check_name(site, "a site's name in others")] = pin = dict(given)
        if "shape" in pin:
            if not isinstance(pin["shape"], tuple | list):
                raise TypeError(f"the shape pinned for {site} must be a tuple, {example}")
            pin["shape"] = tuple(check_count("a pinned size", size, 1) for size in pin["shape"])
        if "bound" in pin:
            _checked_bound(pin["bound"], torch.float64)
        if not isinstance(pin.get("dtype", torch.int64), torch.dtype):
            raise TypeError(f"the dtype pinned for {site} must be torch's, got {pin['dtype']!r}")
    return pins


def _checked_bound(bound: Any, dtype: torch.dtype) -> float:
    bound = bound.item() if getattr(bound, "ndim", None) == 0 else bound
    if isinstance(bound, bool) or not isinstance(bound, int | float):
        raise TypeError(f"bound must be one number for all of x, got {type(bound).__name__}")
    if not 0 < bound < 1e300:
        raise ValueError(f"bound must be above 0 and finite, got {bound!r}")
    if (widest := quantize.integer_bound(dtype)) is not None:
        return max(1, min(math.floor(bound), widest))
    # Values that were clipped to it in their own dtype may lie a rounding error beyond it.
    own = float(torch.tensor(float(bound), dtype=torch.float64, device="cpu").to(dtype))
    return max(float(bound), own if math.isfinite(own) else 0)


def _warn_of_small_columns(values: NDArray[np.float64], bound: float, dtype: torch.dtype) -> None:
    bits = precision_of(dtype)
    peaks = np.abs(values).reshape(-1, values.shape[-1] if values.ndim > 1 else 1).max(0)
    if len(small := np.flatnonzero((peaks > 0) & (peaks < bound * 2.0 ** (-bits // 2)))):
        warnings.warn(
            f"x is rounded at 2^-{bits} of bound={bound:g}, so its column {small[0]} keeps under "
            f"half of its bits. Lower the bound, or scale the columns alike"
            f"{'' if dtype == torch.float64 else ', or offer float64'}.",
            PrecisionWarning,
            stacklevel=4,
        )


def _warn_of_indexes(x: Any, ids: Any) -> None:
    if tables.indexes_differ(x, ids):
        trouble = (
            "x and ids have different indexes, and are paired by position. Give ids.loc[x.index]"
        )
    elif ids is None and tables.is_labelled(x):
        trouble = (
            "x has a labelled index, but the sites' rows are paired by position. Sort it, and give "
            "ids=x.index at every site to check that the rows are the same; or reset the index"
        )
    else:
        return
    warn(f"{trouble}.")
