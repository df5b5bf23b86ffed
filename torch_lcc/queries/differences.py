"""The asker's half of comparing settings: those of the sites' criteria and models, and its own."""

import os
from collections.abc import Iterable
from dataclasses import replace

from torch import nn

from torch_lcc import errors
from torch_lcc.local import settings
from torch_lcc.protocol.equality import SETTINGS, Chain, Masked
from torch_lcc.protocol.layout import Segment
from torch_lcc.protocol.text import quote
from torch_lcc.queries.asker import Asker
from torch_lcc.queries.base import Descriptions
from torch_lcc.queries.loss import LossKind

_MODEL = "model's "
_BUFFER = "Only parameters and buffers reach the sites, so make it a buffer"
ALIKE = "So they compute different losses, and their sum is not the pooled one. Give all the same"


def warn_of_differences(asker: Asker, net: object) -> None:
    """Sites are compared once, when each is first there, and `net` again whenever it changes."""
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be an nn.Module, got {type(net).__name__}")
    sites = {name: own for name, own in asker.present().items() if isinstance(own, LossKind)}
    if len(sites) < 2:
        return
    shared = sorted(set.intersection(*(set(own.masked) for own in sites.values())))
    wanted = [name.removeprefix(_MODEL) for name in shared if name.startswith(_MODEL)]
    own = {_MODEL + k: x for k, x in settings.of_model(net, only=wanted).items()} if wanted else {}
    keys = {name: (SETTINGS, name, *site.masked.values()) for name, site in sites.items()}
    if not asker.memory.issuperset(keys.values()):
        _compare_public(asker, sites)
        compared = _compare_masked(asker, sites, shared, own) if shared else sites
        asker.memory.update(keys[name] for name in compared)
        asker.memory.update(own.items())
    for name in (pair[0] for pair in own.items() if pair not in asker.memory):
        _warn(asker, name, f"the {_shown(name)} has changed in net, but not at the sites", _BUFFER)


def _compare_public(asker: Asker, sites: Descriptions) -> None:
    first: dict[str, tuple[str, str]] = {}
    for site, own in sites.items():
        for name, value in own.public.items():
            if (usual := first.setdefault(name, (site, value)))[1] != value:
                trouble = (
                    f"the sites' criteria differ in {quote(name)}: site {usual[0]} has "
                    f"{quote(usual[1])} and site {site} has {quote(value)}"
                )
                _warn(asker, name, trouble, ALIKE)


def _compare_masked(
    asker: Asker, sites: Descriptions, names: list[str], own: dict[str, str]
) -> Iterable[str]:
    """Returns the sites that took part."""
    masked = {name: Masked(own.get(name, ""), os.urandom(32)) for name in names}
    shown = {site: [x.masked[name] for name in names] for site, x in sites.items()}
    chain, present = Chain(names, shown, [x.shown for x in masked.values()]), set[str]()

    def segments(taking_part: Descriptions) -> list[Segment]:
        present.clear()
        present.update(taking_part)
        return [chain.segment]

    call = replace(asker.call(SETTINGS), details=tuple(chain))
    total = asker.total(call, segments).values[0].numpy()
    for name, one, other in chain.differences(total, present):
        advice = "Give all the same levels, in one order" if name.startswith("name") else ALIKE
        _warn(asker, name, f"sites {one} and {other} differ in the {_shown(name)}", advice)
    for place, site in enumerate(shown):
        for index, name in enumerate(names):
            theirs = name in own and site in present and asker.own_site in (None, site)
            if theirs and masked[name].tag(shown[site][index]) != total[place, 1, index]:
                _warn(asker, name, f"net differs from site {site} in the {_shown(name)}", _BUFFER)
    return present.intersection(sites)


def _shown(name: str) -> str:
    """It comes from the sites, so it is quoted."""
    return quote(name)[1:-1].replace("\\'", "'")


def _warn(asker: Asker, name: str, trouble: str, advice: str) -> None:
    if ("warned", name) not in asker.memory:
        asker.memory.add(("warned", name))
        errors.warn(f"{trouble}. {advice}.")
