"""Reading an agreement's TOML text, and the checks of what people write in it."""

import difflib
import sys
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

from torch_lcc.protocol.agreement import Agreement, DifferentialPrivacy
from torch_lcc.protocol.parties import Party, check_identity
from torch_lcc.protocol.text import check_name

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

COUNTS = {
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
_REQUIRED = ("version", "address", *COUNTS, "rate", "sites")
# By version, the keys that it needs beside those, and its optional ones.
_KEYS = {
    1: (["coordinator", "workers"], ["columns", "dp"]),
    2: (["relay"], ["workers", "columns", "dp", "outside_budget", "min_bits", "plan"]),
}


@lru_cache(maxsize=8)
def parse(text: str) -> Agreement:
    """The agreement in a text. Raises only `ValueError` or `PlanError`, whatever that is."""
    try:
        terms = tomllib.loads(text)
    except RecursionError:
        raise ValueError("it nests too deeply") from None
    if type(version := terms.get("version", 1)) is not int or version not in _KEYS:
        raise ValueError(
            f"it has version {version!r:.40} and this torch_lcc reads versions 1 and 2. If it is "
            "newer, upgrade torch_lcc"
        )
    if "variables" in terms and "address" not in terms:
        raise ValueError("it is a plan. Put it in an agreement with `torch-lcc agree --plan`")
    if ("relay" if version == 1 else "coordinator") in terms:
        raise ValueError("version 1 has a coordinator, and version 2 a relay")
    _check_keys(terms, "it", [*_REQUIRED, *_KEYS[version][0]], _KEYS[version][1])
    try:
        return Agreement(
            address=check_name(terms["address"], "address", 300),
            coordinator=_party(terms["coordinator"], "coordinator") if version == 1 else None,
            relay=_party(terms["relay"], "relay") if version == 2 else None,
            sites=_parties(terms["sites"], "sites"),
            workers=_parties(terms.get("workers", []), "workers", "run_by"),
            outside_budget=check_sums(terms.get("outside_budget")),
            min_bits=terms.get("min_bits"),
            analyses=_plan(terms["plan"]) if "plan" in terms else None,
            rate=check_rate(terms["rate"]),
            columns=check_columns(terms.get("columns")),
            dp=check_dp(terms["dp"], "[dp]") if "dp" in terms else None,
            **{name: terms[name] for name in COUNTS},
        )
    except TypeError as error:
        raise ValueError(str(error)[:200]) from error


def check_rate(rate: Any) -> float:
    """A sampling rate as a float."""
    if isinstance(rate, bool | str) or not hasattr(rate, "__float__") or not 0 < rate <= 1:
        raise ValueError(f"rate must be a number above 0 and at most 1, got {rate!r:.40}")
    return float(rate)


def check_columns(columns: object) -> tuple[str, ...] | None:
    """Columns' names in their normal form."""
    return None if columns is None else _names(columns, "columns", "a column's name")


def check_sums(sums: object) -> tuple[str, ...] | None:
    """The names of the sums outside the budget, in their normal form and order."""
    names = () if sums is None else _names(sums, "outside_budget", "a sum's name")
    return tuple(sorted(set(names))) or None


def _names(names: object, term: str, what: str) -> tuple[str, ...]:
    if isinstance(names, str | dict) or not isinstance(names, Iterable):
        raise ValueError(f"{term} must be a list of names, got {names!r:.80}")
    return tuple(check_name(name, what, 1000) for name in names)


def check_dp(table: object, where: str) -> DifferentialPrivacy:
    """The terms of differential privacy in a table."""
    if not isinstance(table, dict):
        raise ValueError("dp must be a table, headed [dp]")
    _check_keys(table, where, list(DP_TERMS)[:-2], list(DP_TERMS)[-2:])
    return DifferentialPrivacy(**table)


def _plan(table: object) -> str:
    from torch_lcc.protocol.analysis.plan import AnalysisPlan  # Few agreements have one.

    return AnalysisPlan(table, ("plan",)).json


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
                key in (*_REQUIRED, "columns", "outside_budget", "min_bits")
            )
            hint = "; it belongs in a table headed [dp]" if key in DP_TERMS else hint
            raise ValueError(f"{where} has the unknown key {key!r:.80}{hint}")
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
