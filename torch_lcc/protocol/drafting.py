"""Drafting an agreement: a default, and its TOML text with a comment on each term."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.document import COUNTS, DP_TERMS


def usual_privacy(sites: int, hosted: bool) -> int:
    """The default T: half of the sites if they host the workers, and otherwise 1."""
    return max(1, sites // 2 * hosted)


def dump(agreement: Agreement) -> str:
    """The text of an agreement's file."""
    lines = [
        "# A torch_lcc study. `torch-lcc explain` says what it means and gives its fingerprint.",
        f"version = {agreement.version}",
        f"address = {_string(agreement.address)}  # where all dial the {agreement.role(0)}",
        *(f"{name} = {getattr(agreement, name)}  # {why}" for name, why in COUNTS.items()),
        f"rate = {agreement.rate!r}  # the part of its rows that a site samples for a step",
    ]
    if agreement.min_bits:
        lines.append(f"min_bits = {agreement.min_bits}  # the fewest bits for a gradient's entry")
    for name in ("columns", "outside_budget"):
        if names := getattr(agreement, name):
            lines.append(f"{name} = [{', '.join(map(_string, names))}]")
    if agreement.dp is not None:
        given = {name: value for name, value in vars(agreement.dp).items() if value is not None}
        lines += ["", "[dp]  # differential privacy"]
        lines += [f"{name} = {value!r}  # {DP_TERMS[name]}" for name, value in given.items()]
    for table, parties in {
        f"[{agreement.role(0)}]": [agreement.listener],
        "[[sites]]": agreement.sites,
        "[[workers]]": () if agreement.hosted else agreement.workers,
    }.items():
        for party in parties:
            lines += ["", table, *(f"{k} = {_string(v)}" for k, v in vars(party).items() if v)]
    if agreement.analyses:
        plan = json.loads(agreement.analyses)
        variables, analyses = plan.pop("variables"), plan.pop("analyses", [])
        lines += ["", "[plan]  # what `torch-lcc run` computes", *_entries(plan)]
        lines += ["", "[plan.variables]", *_entries(variables)]
        for analysis in analyses:
            lines += ["", "[[plan.analyses]]", *_entries(analysis)]
    return "\n".join(lines) + "\n"


def _entries(table: Mapping[str, Any]) -> Iterator[str]:
    for key in sorted(table, key=lambda key: (key != "name", key not in ("kind", "type"))):
        value = table[key]
        text = f"{{ {', '.join(_entries(value))} }}" if isinstance(value, dict) else _string(value)
        yield f"{key if key.isascii() and key.isidentifier() else _string(key)} = {text}"


def _string(text: object) -> str:
    return json.dumps(text, ensure_ascii=False)  # For printable text, this is TOML too.
