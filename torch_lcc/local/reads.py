"""Which attributes a model's code reads, found from its names without running it.

One that the code also changes is a result, such as a kept activation, and is left out.
"""

import dis
import inspect
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

from torch import nn

from torch_lcc.torch_internals import forward_hooks

_CHANGING = ("append", "extend", "add", "update", "setdefault", "add_", "copy_")
_MOVING = ("to", "cuda", "type_as")


def names_read(layers: Sequence[nn.Module], loss: object = None) -> set[str]:
    """By `forward`, `training_step`, `train`, hooks and the loss, and methods that they name."""
    others = (
        *(hook for layer in layers for hook in forward_hooks(layer)),
        getattr(loss, "func", loss),
    )
    return _reached(frozenset(map(type, layers)), frozenset(map(_code, others)))


@lru_cache(maxsize=16)
def _reached(kinds: frozenset[type], others: frozenset[CodeType | None]) -> set[str]:
    methods = defaultdict(list)
    for kind in {base for own in kinds for base in own.__mro__} - {nn.Module, object}:
        for name, member in vars(kind).items():
            methods[name].append(member)
    methods.pop("__init__", None)
    properties = {name for name, own in methods.items() if isinstance(own[0], property)}
    roots = (x for name in ("forward", "training_step", "train") for x in methods.pop(name, ()))
    waiting, read, written = [*others, *map(_code, roots)], set[str](), set[str]()
    while waiting:
        if (code := waiting.pop()) is None:
            continue
        reads, writes = _names_in(code)
        read |= reads
        # A property writes only to keep what it returns.
        written |= set() if code.co_name in properties else writes
        waiting += (_code(x) for name in reads for x in methods.pop(name, ()))
        waiting += (x for x in code.co_consts if isinstance(x, CodeType))
    return read - written


def _code(function: Any) -> CodeType | None:
    code = getattr(inspect.unwrap(getattr(function, "fget", function)), "__code__", None)
    return code if isinstance(code, CodeType) else None


def _names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """The attributes that it may read, also by `getattr`, and those that it changes."""
    steps = list(dis.get_instructions(code))
    reads = {x.argval for x in steps if x.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    reads |= {x for x in code.co_consts if isinstance(x, str) and x.isidentifier()}
    writes, moved = {x.argval for x in steps if x.opname == "STORE_ATTR"}, set()
    for one, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if isinstance(one.argval, str) and (
            second.argval in _CHANGING or third.opname == "STORE_SUBSCR"
        ):
            writes.add(one.argval)
        elif second.argval in _MOVING and one.opname == "LOAD_ATTR":
            moved.add(one.argval)
    return reads, writes - moved
