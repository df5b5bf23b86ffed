"""Comparing the peers' models before the first sum: their layers, and their plain attributes."""

import json
import os

import numpy as np

from torch_lcc import errors
from torch_lcc.errors import SiteError
from torch_lcc.local import settings
from torch_lcc.peer.shared_model import SharedModel
from torch_lcc.peer.sums import Sums
from torch_lcc.protocol.equality import TAG_BITS, Chain, Masked
from torch_lcc.protocol.frames import decode_meta
from torch_lcc.protocol.history import Call
from torch_lcc.protocol.profile import Architecture
from torch_lcc.protocol.text import listed, quote
from torch_lcc.queries.comparison import parse_model, require_one_model
from torch_lcc.queries.differences import ALIKE


def compare_models(sums: Sums, model: SharedModel, words: str) -> None:
    """Raise `SiteError` if their architectures differ, and warn of an attribute that does."""
    own = settings.of_model(model.net, without=model.is_local)
    text = json.dumps({"model": model.architecture().json(), "settings": list(own)}).encode()
    sites = {name: read_model(name, text) for name, text in sums.gather(words, text).items()}
    require_one_model({name: found[0] for name, found in sites.items()})
    if not (names := sorted(set(own).intersection(*(found[1] for found in sites.values())))):
        return
    masked, call = (
        {name: Masked(own[name], os.urandom(32)) for name in names},
        Call("description", words),
    )
    points = np.zeros((len(sites), len(names), 8), np.int64)
    points[sums.member.site_index] = [
        np.frombuffer(bytes.fromhex(x.shown), "<u4") for x in masked.values()
    ]
    shown = ([x.tobytes().hex() for x in row] for row in sums.integers(call, points).astype("<u4"))
    chain = Chain(names, dict(zip(sites, shown, strict=True)), ())
    try:
        tags = chain.tags(sums.member.party.name, masked)
    except ValueError:
        raise SiteError("some site's masked settings cannot be read") from None
    found = {
        name: pair for name, *pair in chain.differences(sums.integers(call, tags, TAG_BITS), sites)
    }
    for name, (one, other) in found.items():
        errors.warn(
            f"sites {one} and {other} differ in the model's {quote(name)}. {ALIKE}, or name "
            "its layer in local=."
        )


def read_model(site: str, text: bytes) -> tuple[Architecture, tuple[str, ...]]:
    """A site's model, and its settings' names. Raises only `SiteError`, whatever the bytes."""
    try:
        fields = decode_meta(text)
        return parse_model(fields.get("model")), listed(fields.get("settings"), str)
    except ValueError:
        raise SiteError(f"the description of site {site}'s model cannot be read") from None
