"""Checking names and addresses that people write, and the JSON that other parties send."""

import re
import unicodedata
from typing import Any, TypeVar

T = TypeVar("T")
_HOST = re.compile(r"[^\s/@.]{1,63}(\.[^\s/@.]{1,63})*\.?")


def normal(text: str) -> str:
    """Text without spaces around it, and with accents stored in one way."""
    return unicodedata.normalize("NFC", text).strip()


def check_name(name: object, what: str, longest: int = 64) -> str:
    """A printable name in its normal form, or an error about `what` it names."""
    if not isinstance(name, str):
        raise ValueError(f"{what} must be text, got {name!r:.80}")
    if not (0 < len(normal(name)) <= longest and name.isprintable()):
        raise ValueError(f"{what} must be 1 to {longest} printable characters, got {name!r:.80}")
    return normal(name)


def likeness(name: str) -> str:
    """A key that is the same for names that a reader would take for one."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())) or name


def typed(value: object, kind: type[T]) -> T:
    """A JSON value of exactly this type, so that `True` does not pass for 1."""
    if type(value) is not kind:
        raise ValueError(f"expected {kind.__name__}, got {type(value).__name__}")
    return value


def listed(value: object, kind: type[T]) -> tuple[T, ...]:
    """A JSON list of values of exactly this type."""
    items: list[Any] = typed(value, list)
    return tuple(typed(item, kind) for item in items)


def optionals(value: object, kind: type[T]) -> tuple[T | None, ...]:
    """As `listed`, where an entry may be null."""
    items: list[Any] = typed(value, list)
    return tuple(None if item is None else typed(item, kind) for item in items)


def texts_by_name(value: object) -> dict[str, str]:
    """A JSON object whose values are text."""
    return {name: typed(text, str) for name, text in typed(value, dict).items()}


Address = tuple[str, int]


def parse_address(text: str) -> Address:
    """The host and port in `HOST:PORT`."""
    host, _, port = str(text).rpartition(":")
    if not (_HOST.fullmatch(host) and port.isdecimal() and int(port) < 65536):
        raise ValueError(f"an address must be HOST:PORT, got {text!r:.100}")
    return host.strip("[]"), int(port)


def format_address(address: Address) -> str:
    """An address as `HOST:PORT`."""
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def quote(text: object) -> str:
    """Another party's words, safe for a log or an error: short, on one line, without controls."""
    return repr(str(text)[:300])
