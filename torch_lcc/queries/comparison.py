"""Whether the sites fit together and can answer a query, for a coordinator and peers alike."""

from collections import Counter
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, TypeVar, cast

from torch_lcc import queries
from torch_lcc.errors import SiteError
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.frames import decode_meta
from torch_lcc.protocol.profile import Architecture, Layer, Profile, TensorSpec
from torch_lcc.protocol.text import listed, optionals, quote, texts_by_name, typed
from torch_lcc.queries.base import OPT_IN, Descriptions

T = TypeVar("T")
FAILED = (
    "some site's computation raised an error, or gave NaN or infinity. Only that site's own "
    "terminal says which and why, since the cause may reveal its rows. The model is unchanged. "
    "Common causes are a blank cell, weights that have diverged, BatchNorm on one row, and a sum "
    "that needs the model and was not given it."
)


def read_profile(data: bytes, rows: Mapping[str, queries.Row]) -> Profile:
    """A profile whose queries have parsed their descriptions. Raises only `ValueError`."""
    fields = decode_meta(data)
    model, columns, targets = map(fields.get, ("model", "columns", "targets"))
    described = typed(fields.get("queries"), dict).items()
    return Profile(
        None if model is None else parse_model(model),
        None if columns is None else listed(columns, str),
        None if targets is None else listed(targets, str),
        listed(fields.get("allow"), str),
        {k: rows[k].load().parse(own) for k, own in described if k in rows and own is not None},
        optionals(fields.get("held"), str),
        max(0, typed(fields.get("spent"), int)),
    )


def parse_model(data: object) -> Architecture:
    """Raises only `ValueError`, whatever the object."""
    parameters, buffers, layers = listed(data, list)
    return Architecture(
        tuple(map(TensorSpec.parse, parameters)),
        tuple(map(TensorSpec.parse, buffers)),
        tuple(
            Layer(typed(name, str), typed(kind, str), texts_by_name(settings))
            for name, kind, settings in listed(layers, list)
        ),
    )


def require_alike(profiles: Mapping[str, Profile], agreement: Agreement) -> None:
    """What can be told when they join, before any query is run."""
    require_one_model({name: own.model for name, own in profiles.items() if own.model})
    _require_schema(profiles)
    for kind, row in queries.rows_for(agreement).items():
        if any(kind in own.queries for own in profiles.values()):
            row.load().compare({name: own.queries.get(kind) for name, own in profiles.items()})


def descriptions(
    profiles: Mapping[str, Profile], kind: str, model: Architecture | None, whose: str
) -> Descriptions:
    """Checks what every query needs before any site is asked, so that none answers in vain.

    `model` is the one that the query is given, if there is one.
    """
    for name, profile in profiles.items():
        if kind not in profile.allow:
            allowed = ", ".join(map(quote, profile.allow[:10])) or "nothing"
            raise SiteError(f"site {name} does not allow {kind!r} requests; it allows {allowed}")
    if model is not None:
        _require_model({name: own.model for name, own in profiles.items()}, model, whose)
    _require_schema(profiles)
    return {name: profile.queries.get(kind) for name, profile in profiles.items()}


def require_one_model(models: Mapping[str, Architecture]) -> None:
    """Raise `SiteError`, naming a site whose model is not that of most."""
    if models:
        usual = Counter(model.tensors for model in models.values()).most_common(1)[0][0]
        alike = [name for name, model in models.items() if model.tensors == usual]
        # The middle one by its layers is among the majority, if there is one.
        middle = sorted(alike, key=lambda name: str(models[name].layers))[len(alike) // 2]
        _require_model(models, models[middle], f"site {middle}")


def _require_model(
    models: Mapping[str, Architecture | None], model: Architecture, whose: str
) -> None:
    for name, own in models.items():
        if own is None:
            raise SiteError(f"site {name} has no model; give its Site a net")
        if found := difference(own, model):
            raise SiteError(
                f"site {name} has another architecture: it has {found[0]} where {whose} has "
                f"{found[1]}. Every party must build the same model."
            )


def _require_schema(profiles: Mapping[str, Profile]) -> None:
    """Raise `SiteError` unless the sites that name their columns name the same."""
    advice = " To have columns matched by name, list them in the agreement."
    common({name: own.columns for name, own in profiles.items()}, "list of columns", advice)
    common({name: own.targets for name, own in profiles.items()}, "list of targets")


def difference(one: Architecture, other: Architecture) -> tuple[str, str] | None:
    """The first thing that each has where the other has something else."""
    if one == other:
        return None
    for own, others in ((one.parameters, other.parameters), (one.buffers, other.buffers)):
        for a, b in zip_longest(own, others, fillvalue="nothing"):
            if a != b:
                return str(a), str(b)
    for mine, theirs in zip_longest(one.layers, other.layers):
        if mine is None or theirs is None or not _fits(mine, theirs):
            return str(mine or "nothing"), str(theirs or "nothing")
    return None


def _fits(one: Layer, other: Layer) -> bool:
    """Releases of torch list different settings, so only those that both have count."""
    both = one.settings.keys() & other.settings.keys()
    return one[:2] == other[:2] and all(one.settings[k] == other.settings[k] for k in both)


def outputs_by_site(sites: Descriptions, name: str, private: bool) -> dict[str, Any]:
    """The tensors of each site's sum with this name. `private` is for differential privacy."""
    for site, sums in sites.items():
        if name not in (sums or ()):
            offered = ", ".join(map(quote, list(sums or ())[:10])) or "none"
            raise SiteError(
                f"site {site} offers no sum named {name!r}; it offers {offered}{OPT_IN * private}"
            )
    each = {site: sums[name] for site, sums in sites.items()}
    keys = {site: [x.name for x in own] for site, own in each.items() if own}
    for site, own_keys in keys.items():
        if own_keys != keys[first := next(iter(keys))]:  # Then they may come from the rows.
            raise SiteError(
                f"site {site} has another result of the sum {name!r} than site {first}: its keys "
                "differ. Keys are public, so they must be fixed and not taken from the rows."
            )
    return each


def common(by_site: Mapping[str, T | None], what: str, advice: str = "") -> T | None:
    """The value that all sites have that have one. Raises `SiteError`, naming one that differs."""
    values = {name: value for name, value in by_site.items() if value is not None}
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


def of_all(by_site: Mapping[str, T | None], what: str, lack: str) -> T:
    """As `common`, where every site must have one. The error says that a site "has" `lack`."""
    for name, value in by_site.items():
        if value is None:
            raise SiteError(f"site {name} has {lack}")
    return cast(T, common(by_site, what))


def _shown(value: object) -> str:
    parts = value if isinstance(value, tuple) else [value]
    return ", ".join(quote(part) if isinstance(part, str) else str(part) for part in parts)[:500]
