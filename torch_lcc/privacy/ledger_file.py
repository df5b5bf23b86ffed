"""A ledger that lasts, in a file that several processes may share."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_lcc.files import read_text
from torch_lcc.privacy.ledger import Ledger
from torch_lcc.protocol.text import typed

_FORMAT, _VERSION = "torch_lcc privacy ledger", 1


class FileLedger(Ledger):
    """One agreement's counts, in a file. A request is on the disk before any row is read for it.

    `others` is what was spent under other agreements. Raises `ValueError` for a file that cannot be
    read, which must never pass for an empty one.
    """

    def __init__(self, path: Path, fingerprint: str) -> None:
        super().__init__()
        self.path, self._fingerprint, self.others = path.expanduser().resolve(), fingerprint, 0
        self.update({})

    @contextmanager
    def _open(self) -> Iterator[None]:
        """Read, and write back, under a lock: two processes may have been given one key."""
        own = self._fingerprint
        try:
            with open(f"{self.path}.lock", "a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                stored, self.others = self._read(), 0
                for key, count in stored.items():
                    fingerprint, _, name = key.partition("/")
                    if fingerprint == own:
                        self.counts[name] = max(self.counts[name], count)
                    elif not name:
                        self.others += count
                yield
                named = {f"{own}/{name}": count for name, count in self.counts.items() if name}
                self._write({**stored, own: self.spent, **named})
        except OSError as error:
            raise ValueError(f"its privacy ledger cannot be kept: {error.strerror}") from error

    def _read(self) -> dict[str, int]:
        try:
            content = typed(json.loads(read_text(self.path)), dict)
            if content.get("format") != _FORMAT:
                raise ValueError(f"its format is not {_FORMAT!r}")
            if content.get("version") != _VERSION:
                raise ValueError(f"it is not version {_VERSION}; if it is newer, upgrade torch_lcc")
            counts = {k: typed(v, int) for k, v in typed(content.get("answered"), dict).items()}
            if min(counts.values(), default=0) < 0:
                raise ValueError("a count is negative")
        except FileNotFoundError:
            return {}
        except (ValueError, RecursionError) as error:
            raise ValueError(f"its privacy ledger cannot be read: {error}") from error
        return counts

    def _write(self, counts: dict[str, int]) -> None:
        with open(new := f"{self.path}.new", "w") as file:
            json.dump({"format": _FORMAT, "version": _VERSION, "answered": counts}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        os.replace(new, self.path)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
