"""An agreement as TOML text, and the checks of what people write in it."""

import difflib
import json
import sys
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

from torch_lcc.protocol.agreement import VERSION, Agreement, DifferentialPrivacy
from torch_lcc.protocol.parties import Party, check_identity
from torch_lcc.protocol.text import check_name

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_COUNTS = {
    "privacy": "T: so many workers together learn nothing",
    "stragglers": "S: so many may be slow or dead",
    "adversaries": "A: so many may lie",
    "absent": "so many sites may be left out of a training step",
}
# The terms of differential privacy, of which the last two are optional.
DP_TERMS = {
    "epsilon": "what all the steps together may spend",
    "delta": "the chance that this bound fails",
    "clip": "the largest norm of one row's gradient",
    "steps": "the requests that a site answers, retries included",
    "rows": "a rough total over all sites",
    "honest_sites": "so many sites' noise must be enough",
    "delay": "seconds after which sites reply",
}
_REQUIRED = ("version", "address", *_COUNTS, "rate", "coordinator", "sites", "workers")


@lru_cache(maxsize=8)
def parse(text: str) -> Agreement:
    """The agreement in a text. Raises only `ValueError` or `PlanError`, whatever that is."""
    try:
        terms = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it nests too deeply") from None
    if "version" in terms and (type(terms["version"]), terms["version"]) != (int, VERSION):
        raise ValueError(
            f"it has version {terms['version']!r:.40} and this torch_lcc reads version {VERSION}. "
            "If it is newer, upgrade torch_lcc"
        )
    _check_keys(terms, "it", _REQUIRED, ["columns", "dp"])
    try:
        return Agreement(
            address=check_name(terms["address"], "address", 300),
            coordinator=_party(terms["coordinator"], "coordinator"),
            sites=_parties(terms["sites"], "sites"),
            workers=_parties(terms["workers"], "workers", "run_by"),
            rate=check_rate(terms["rate"]),
            columns=check_columns(terms.get("columns")),
            dp=check_dp(terms["dp"], "[dp]") if "dp" in terms else None,
            **{name: terms[name] for name in _COUNTS},
        )
    except TypeError as error:
        raise ValueError(str(error)[:200]) from error


def dump(agreement: Agreement) -> str:
    """The text of an agreement's file."""
    lines = [
        "# A torch_lcc study. `torch-lcc explain` says what it means and gives its fingerprint.",
        f"version = {VERSION}",
        f"address = {_string(agreement.address)}  # where every party dials the coordinator",
        *(f"{name} = {getattr(agreement, name)}  # {why}" for name, why in _COUNTS.items()),
        f"rate = {agreement.rate!r}  # the part of its rows that a site samples for a step",
    ]
    if agreement.columns is not None:
        lines.append(f"columns = [{', '.join(map(_string, agreement.columns))}]")
    if agreement.dp is not None:
        given = {name: value for name, value in vars(agreement.dp).items() if value is not None}
        lines += ["", "[dp]  # differential privacy"]
        lines += [f"{name} = {value!r}  # {DP_TERMS[name]}" for name, value in given.items()]
    for table, parties in {
        "[coordinator]": [agreement.coordinator],
        "[[sites]]": agreement.sites,
        "[[workers]]": agreement.workers,
    }.items():
        for party in parties:
            lines += ["", table, *(f"{k} = {_string(v)}" for k, v in vars(party).items() if v)]
    return "\n".join(lines) + "\n"


def check_rate(rate: Any) -> float:
    """A sampling rate as a float."""
    if isinstance(rate, bool | str) or not hasattr(rate, "__float__") or not 0 < rate <= 1:
        raise ValueError(f"rate must be a number above 0 and at most 1, got {rate!r:.40}")
    return float(rate)


def check_columns(columns: object) -> tuple[str, ...] | None:
    """Columns' names in their normal form."""
    if columns is None:
        return None
    if isinstance(columns, str | dict) or not isinstance(columns, Iterable):
        raise ValueError(f"columns must be a list of names, got {columns!r:.80}")
    return tuple(check_name(name, "a column's name", 1000) for name in columns)


def check_dp(table: object, where: str) -> DifferentialPrivacy:
    """The terms of differential privacy in a table."""
    if not isinstance(table, dict):
        raise ValueError("dp must be a table, headed [dp]")
    _check_keys(table, where, list(DP_TERMS)[:-2], list(DP_TERMS)[-2:])
    return DifferentialPrivacy(**table)


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # For printable text, this is TOML too.


def _parties(tables: object, where: str, *more: str) -> tuple[Party, ...]:
    if not isinstance(tables, list):
        raise ValueError(f"{where} must be a list of tables, each headed [[{where}]]")
    return tuple(_party(table, f"entry {n} of {where}", *more) for n, table in enumerate(tables, 1))


def _party(table: object, where: str, *more: str) -> Party:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table with a name and an identity")
    _check_keys(table, where, ("name", "identity", *more))
    return Party(
        check_name(table["name"], f"the name in {where}"),
        check_identity(table["identity"], f"the identity in {where}"),
        *(check_name(table[key], f"{key} in {where}") for key in more),
    )


def _check_keys(
    table: dict[str, Any], where: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    """A key that is not understood may be a term that its writer relies on."""
    for key in table:
        if key not in required and key not in optional:
            close = difflib.get_close_matches(key[:80].lower(), [*required, *optional], 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            hint = hint or "; the study's own terms go above the first table" * (
                key in (*_REQUIRED, "columns")
            )
            hint = "; it belongs in a table headed [dp]" if key in DP_TERMS else hint
            raise ValueError(f"{where} has the unknown key {key!r:.80}{hint}")
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
