"""The plain attributes that a model's and a criterion's code reads, as digests that sites compare.

A digest can be guessed, so it leaves a site only when masked.
"""

import enum
import hashlib
import inspect
import numbers
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Set
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_lcc.local.criteria import Criterion, settings_of
from torch_lcc.local.reads import names_read
from torch_lcc.protocol.profile import bytes_of, digest_of, torch_kind

MOST_SETTINGS = 200
# Those that follow the asker or change no result, and texts that say where things are at a site.
_IGNORED = {*vars(nn.Module()), "inplace", "gradient_checkpointing", "use_cache", "dtype", "device"}
_PLACES = re.compile("(^|_)(path|dir|file)s?($|_)")
_DEPTH = 4


def of_model(
    net: nn.Module,
    loss: object = None,
    only: Collection[str] | None = None,
    without: Callable[[str], bool] = lambda _: False,
) -> dict[str, str]:
    """By attribute, a digest of its values in all the layers but those that it is to do `without`.

    `only` names the attributes to look up.
    """
    layers, found = [x for x in net.named_modules() if not without(x[0])], defaultdict(list)
    names = names_read([x for _, x in layers])
    wanted = names_read([x for _, x in layers], loss) if only is None else set(only)
    for path, layer in layers:
        kind: Any = type(layer)
        own = _class_attributes(kind) | vars(layer)
        # The architecture has torch's constants, and hooks such as pruning's set their tensor anew.
        derived = {name.rpartition("_")[0] for name, _ in layer.named_parameters(recurse=False)}
        library = kind.__module__.startswith(("torch.", "torch_lcc.", "transformers."))
        constants = getattr(kind if library else torch_kind(layer), "__constants__", ())
        for name in own.keys() & wanted - _IGNORED - derived - set(constants):
            if (
                not (library and name[0] == "_")
                and (text := _text(own[name], name, names)) is not None
            ):
                found[name].append((path, text))
    return {name: _digest(values) for name, values in sorted(found.items())[:MOST_SETTINGS]}


def of_criterion(criterion: Criterion) -> dict[str, str]:
    """For one of torch's own, only the tensors and numbers that are not public."""
    given, values, found = criterion.given, criterion.private_settings, {}
    if isinstance(given, nn.Module) and not criterion.known:
        found = of_model(given)
        for path, layer in list(given.named_modules())[1:]:
            values |= {f"{path}.{name}": x for name, x in settings_of(layer).items()}
        values |= dict(given.named_buffers())
    elif inspect.isfunction(given) and not criterion.known:
        values |= inspect.getclosurevars(given).nonlocals
    elif not criterion.known:
        values |= getattr(given, "__dict__", {})
    values = {k: settings_of(x) if isinstance(x, nn.Module) else x for k, x in values.items()}
    texts = [(name, _text(value, name, ())) for name, value in values.items()][:MOST_SETTINGS]
    return {name: _digest(text) for name, text in texts if text is not None} | found


@lru_cache(maxsize=1024)
def _class_attributes(kind: type) -> dict[str, Any]:
    pairs = (pair for base in reversed(kind.__mro__) for pair in vars(base).items())
    return {k: x for k, x in pairs if not k.startswith("__") and not hasattr(x, "__get__")}


def _text(x: Any, name: str, names: Collection[str], depth: int = 0) -> str | None:
    """Alike for values that mean the same, and None for what is no setting.

    Of an object such as a config, only the attributes with these `names` count.
    """
    if isinstance(x, Tensor | np.ndarray):
        if getattr(x, "requires_grad", False) or getattr(x.dtype, "kind", "f") not in "biuf":
            return None
        x = x.to_dense() if isinstance(x, Tensor) else torch.from_numpy(x.copy())
        if x.numel() != 1:
            return f"{tuple(x.shape)} {digest_of(bytes_of(x if x.is_complex() else x.float()))}"
        x = x.item()
    if isinstance(x, numbers.Real | np.bool_):
        return str(int(cast(Any, x))) if float(x).is_integer() else f"{np.float32(x):.9g}"
    if x is None or isinstance(x, str | enum.Enum):
        return None if isinstance(x, str) and _PLACES.search(name) else str(x)
    if getattr(x, "__name__", "") == "<lambda>":
        x = [x.__code__.co_names, x.__code__.co_consts, inspect.getclosurevars(x).nonlocals]
    elif inspect.isroutine(x):
        return str(getattr(x, "__name__", ""))
    elif isinstance(x, partial):
        x = [x.func, x.args, x.keywords]
    elif (
        not isinstance(x, Mapping | nn.Module | type) and hasattr(x, "__dict__") and name[0] != "_"
    ):
        # scikit-learn's fitted values end in an underscore.
        x = {
            k: v
            for k, v in vars(x).items()
            if k[0] != "_" and k not in _IGNORED and (k in names or k[-1] == "_")
        }
    elif isinstance(x, Mapping) and hasattr(type(x), "__getattr__"):  # As Lightning's hparams.
        x = {key: value for key, value in x.items() if key in names}
    if depth > _DEPTH or not isinstance(x, Mapping | list | tuple | set | frozenset):
        return None
    pairs = (
        x.items()
        if isinstance(x, Mapping)
        else enumerate(sorted(x, key=str) if isinstance(x, Set) else x)
    )
    texts = ((str(key), _text(part, str(key) or " ", names, depth + 1)) for key, part in pairs)
    return str(parts) if (parts := sorted(pair for pair in texts if pair[1] is not None)) else None


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
