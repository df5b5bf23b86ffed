"""The audit file: a line of JSON for everything that a site answers or refuses."""

import json
import os
import stat
from datetime import datetime, timezone
from pathlib import Path

from torch_lcc.protocol.membership import Membership

_FORMAT = {"format": "torch_lcc audit", "version": 1}
_START = json.dumps(_FORMAT).encode()[:-1] + b","
# What a line says of a request, and its value where that does not apply. See docs/formats.md.
_BLANK: dict[str, object] = {
    "request": None,
    "name": None,
    "step": None,
    "sites": [],
    "workers": [],
    "repeat": False,
    "weights": None,
    "bytes": 0,
    "spent": None,
    "outside_budget": False,
    "refused": None,
}


class Audit:
    """Appends to the file at `path`. Raises `ValueError` if it cannot, or that is another file."""

    def __init__(self, path: Path, member: Membership) -> None:
        self._path, self._member = path.expanduser().absolute(), member
        self.check()

    def check(self) -> None:
        """Raise unless the file can be opened for another line."""
        self._append(b"")

    def record(self, **fields: object) -> None:
        """The line is on the disk when this returns."""
        agreement = self._member.agreement
        heading = {
            "time": datetime.now(timezone.utc).isoformat(timespec="milliseconds"),
            "agreement": agreement.fingerprint,
            "site": self._member.party.name,
            "coordinator": None,
            agreement.role(0): agreement.listener.name,
            "budget": agreement.dp and agreement.dp.steps,
        }
        self._append(json.dumps(_FORMAT | heading | _BLANK | fields).encode() + b"\n")

    def _append(self, line: bytes) -> None:
        """The file is opened anew each time, so that it can be moved away and archived."""
        try:
            with open(self._path, "ab") as file:
                if os.fstat(file.fileno()).st_size and self._last_byte() != b"\n":
                    line = b"\n" + line  # A full disk cut the last line short.
                file.write(line)
                file.flush()
                if stat.S_ISREG(os.fstat(file.fileno()).st_mode):  # A pipe has nothing to sync.
                    os.fsync(file.fileno())
        except OSError as error:
            raise ValueError(f"its audit file cannot be written: {error.strerror}") from error

    def _last_byte(self) -> bytes:
        with open(self._path, "rb") as file:
            if file.read(len(_START)) != _START:
                raise ValueError(
                    "its audit file holds something other than an audit of version 1; if that is "
                    "a newer one, upgrade torch_lcc"
                )
            file.seek(-1, os.SEEK_END)
            return file.read()
