"""The shares that a worker keeps, and whether it has room for more."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from torch import Tensor

from torch_lcc import machine
from torch_lcc.field import native
from torch_lcc.field.primes import Shape, field_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.launch.limits import control_groups
from torch_lcc.program import format
from torch_lcc.protocol.programs import read_bundles

# Left free, so that a full worker can still talk and compute: in memory, and in address space.
_RESERVE_BYTES, _RESERVE_ADDRESSES = 64 << 20, 16 << 20
_BLOCK = 1 << 20
# Asking the kernel takes time, so it is done once for this many bytes.
_UNCHECKED_BYTES = 4 << 20
# In a control group of version 2 and of version 1: the limit, the use, and the statistics' prefix.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


@dataclass
class _Whole:
    """A share that comes in pieces. `spans` has the entries of each piece that is here."""

    share: FieldTensor
    spans: dict[int, range] = field(default_factory=dict)

    @property
    def complete(self) -> bool:
        spans = sorted(self.spans.values(), key=lambda span: span.start)
        starts = [*(span.start for span in spans), math.prod(self.share.shape)]
        return starts == [0, *(span.stop for span in spans)]


class Shares:
    """A worker's stored shares by name. A piece has a name too, so that repair can ask for it."""

    def __init__(self) -> None:
        self._held: dict[int, FieldTensor] = {}
        self._wholes: dict[int, _Whole] = {}
        self._whole_of: dict[int, int] = {}
        self._unchecked = 0

    def __len__(self) -> int:
        return len(self._held)

    def get(self, name: int) -> FieldTensor | None:
        whole = self._wholes.get(name)
        return whole.share if whole and whole.complete else self._held.get(name)

    def require_room(self, size: int) -> None:
        """Raise an out-of-memory error unless `size` more bytes leave the reserve free."""
        self._unchecked += size
        if self._unchecked < _UNCHECKED_BYTES:
            return
        if spare_memory() < size + _RESERVE_BYTES:
            machine.return_freed()
            if spare_memory() < size + _RESERVE_BYTES:
                raise MemoryError
        # In blocks, since freed shares may leave the room in gaps between small survivors.
        _ = [np.empty(n, np.uint8) for n in (size, *[_BLOCK] * (_RESERVE_ADDRESSES // _BLOCK))]
        self._unchecked = 0

    def store(self, meta: dict[str, Any], payload: Tensor) -> None:
        """Keep what a STORE frame carries, on the payload's device."""
        (name,) = format.integers([meta["name"]])
        primes = field_of(format.integers(meta["primes"]))
        shape, seeded = _shape(meta["shape"]), [0] if meta.get("seed") else []
        cut = read_bundles(payload, primes, [[shape]], seeded)
        if (size := 2 * len(primes.primes) * math.prod(shape)) != payload.nbytes:
            self.require_room(size)
        (share,) = cut()
        self.drop([name])
        self._held[name] = self._place(name, share, **meta["within"]) if "within" in meta else share

    def drop(self, names: Iterable[int]) -> None:
        for name in names:
            self._held.pop(name, None)
            if (whole := self._whole_of.pop(name, None)) is not None:
                del self._wholes[whole].spans[name]
                if not self._wholes[whole].spans:
                    del self._wholes[whole]

    def keep_only(self, names: Iterable[int]) -> None:
        self.drop(self._held.keys() - set(names))

    def clear(self) -> None:
        self.keep_only(())

    def _place(
        self, name: int, piece: FieldTensor, whole: int, shape: object, start: int
    ) -> FieldTensor:
        """Copy a piece into its whole, and return it as a view of that."""
        whole, start = format.integers([whole, start])
        if (target := self._wholes.get(whole)) is None:
            size = (len(piece.field.primes), *_shape(shape))
            if not (on_gpu := piece.residues.is_cuda):
                self.require_room(2 * math.prod(size))
            room = piece.residues.new_empty(size) if on_gpu else native.room(*size)
            target = _Whole(FieldTensor(piece.field, room))
        span = range(start, start + math.prod(piece.shape))
        view = target.share.flat[:, span.start : span.stop]
        if start < 0 or view.shape != piece.flat.shape:
            raise ValueError("a piece does not fit its share")
        target.spans[name], self._wholes[whole], self._whole_of[name] = span, target, whole
        return FieldTensor(piece.field, view.copy_(piece.flat))


def _shape(sizes: object) -> Shape:
    return format.Program((format.integers(sizes),), (), ()).shapes[0]


def spare_memory() -> int:
    """Bytes that this process can still fill before the kernel kills something.

    An allocation beyond that succeeds, so it cannot tell.
    """
    spare = [psutil.virtual_memory().available + _free_swap()]
    for folder, files in itertools.product(control_groups("memory"), _CGROUP_FILES):
        with contextlib.suppress(OSError, ValueError, KeyError):
            spare.append(_spare_in_group(folder, *files))
    return min(spare)


def _free_swap() -> int:
    # psutil's swap_memory also reads counters that containers lack, and warns about them.
    with contextlib.suppress(OSError), open("/proc/meminfo") as lines:
        return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("SwapFree:"))
    return 0


def _spare_in_group(folder: Path, limit: str, use: str, prefix: str) -> int:
    """Raises `ValueError` if it has no limit. Cached files count as used, but give way."""
    spare = int((folder / limit).read_text()) - int((folder / use).read_text())
    statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    return spare + sum(int(statistics[f"{prefix}{state}_file"]) for state in ("active", "inactive"))
