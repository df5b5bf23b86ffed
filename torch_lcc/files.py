"""Reading and writing the files that people handle: private keys, identities and agreements."""

import json
import os
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from cryptography.exceptions import UnsupportedAlgorithm

from torch_lcc.errors import ClusterError, PlanError
from torch_lcc.protocol.agreement import Agreement
from torch_lcc.protocol.document import parse
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.parties import identity_of, parse_private

T = TypeVar("T")
MAX_FILE_BYTES = 4 << 20
KEY_FORMAT, KEY_VERSION = "torch_lcc party key", 1
_KINDS = {
    1: "with a coordinator, for Federation and Site.serve. Peers need one made with --relay",
    2: "among peers, which has no coordinator. Use lcc.Peer, and `torch-lcc relay`",
}


def read_text(path: Path) -> str:
    """A small text file in UTF-8, UTF-16 or UTF-32, or failing those in Windows-1252.

    The last is a guess. It cannot go wrong unnoticed, because it would change the fingerprint.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than {MAX_FILE_BYTES >> 20} MiB")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        # UTF-8 beside other bytes, or whole words of them, as in Chinese or Cyrillic code pages.
        if re.search(rb"[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}", data):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"line {line} is not in UTF-8; save the file as UTF-8") from None
        text = data.decode("cp1252")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def write_private(path: Path, content: Mapping[str, object]) -> None:
    """Write a new JSON file that only this user can read."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(content, file, indent=1)


def read_private(path: Path, format: str, version: int) -> dict[str, Any]:
    """Read such a file, and check its mode, `format` and `version`."""
    _require_private(path)
    content = json.loads(path.read_bytes())  # From bytes, it detects the encoding.
    if (found := content.pop("format")) != format:
        raise ValueError(f"its format is {found!r:.40} and not {format!r}")
    if (found := content.pop("version")) != version:
        raise ClusterError(
            f"{path} has key format {found!r:.40} and this torch_lcc reads format {version}. "
            "Upgrade torch_lcc."
        )
    return dict(content)


def _require_private(path: Path) -> None:
    status = path.stat()
    mode = status.st_mode & 0o777
    # Root hands a secret to a service through its group, as Kubernetes and systemd do.
    if mode & 0o077 and (mode, status.st_uid) != (0o440, 0):
        raise ClusterError(
            f"other users can access {path}. Run `chmod 600 {shlex.quote(str(path))}` or, for a "
            "Kubernetes secret, set defaultMode: 0400."
        )


def read_key(path: Path) -> str:
    """The private key in a party's `.key` file, as PEM."""
    try:
        if path.suffix == ".pub":
            raise ClusterError(f"{path} is a public identity; give this party's .key file")
        private_key = str(read_private(path, KEY_FORMAT, KEY_VERSION)["private_key"])
        parse_private(private_key)
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        UnsupportedAlgorithm,
    ) as error:
        raise ClusterError(
            f"{path} is not a party's key: {error}. Make one with `torch-lcc party NAME`."
        ) from error
    return private_key


def read_agreement(path: str | os.PathLike[str]) -> Agreement:
    """The agreement in a file."""
    return read_typed(path, "agreement", parse)[1]


def read_typed(path: str | os.PathLike[str], what: str, parse: Callable[[str], T]) -> tuple[str, T]:
    """A TOML file's text, and what `parse` makes of it. An error shows the line."""
    text = ""
    try:
        return (text := read_text(Path(path).expanduser())), parse(text)
    except (ValueError, PlanError) as error:
        from torch_lcc.protocol.mistakes import explained

        kind = PlanError if isinstance(error, PlanError) else ValueError
        raise kind(f"{path} is not a usable {what}: {explained(text, error)}") from error


def load_membership(
    agreement: str | os.PathLike[str], key: str | os.PathLike[str], *roles: str, version: int = 0
) -> Membership:
    """A party's agreement and key, which must be that of a party with one of these `roles`.

    With a `version`, the agreement must be of that kind.
    """
    text, terms = read_typed(agreement, "agreement", parse)
    if version not in (0, terms.version):
        raise ClusterError(f"{agreement} is an agreement {_KINDS[terms.version]}")
    member = Membership(text, read_key(Path(key).expanduser()))
    if (rank := terms.ranks.get(identity_of(member.key.public_key()))) is None:
        raise ClusterError(
            f"{key} is not the key of any party to {agreement}. Use the key whose .pub file "
            "went into that agreement."
        )
    if terms.role(rank) not in roles:
        needed = " or ".join(f"a {role}'s" for role in roles)
        raise ClusterError(f"{key} is the key of {member.title}, and this needs {needed}")
    return member
