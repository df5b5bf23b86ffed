"""Showing the line of a TOML text on which somebody made a mistake, and what the mistake is."""

import bisect
import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from torch_lcc.protocol.document import tomllib

# Keys of tables and places in lists, from the top.
Place = tuple[str | int, ...]
_LONGEST_VALUE = 200
_OUTSIDE_TEXT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")
_UNCLOSED = "a bracket is not closed"
_TWICE = "this is there already. Each analysis is headed [[analyses]], with two brackets"
# What a line has outside its strings and comments, and what to say then.
_CAUSES = {
    r"[“”„‘’«»]": 'it has curly quotes; use straight ones, "like these"',
    r"[\"']": "a quote is not closed",
    r"=\s*-?\d+,\d+\s*($|[,}])": "a number has a decimal comma; use a point",
    r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b": "write true or false, in lower case",
    r"=.*(?<!\d)\.\d": "a number needs a digit before its point",
    r"^\s*(//|;)": "a comment starts with #",
    r"^\s*[\w.]+\s*:": "write = in place of the colon",
    r"=(.*[\[,])?\s*(?!true|false)([^\W\d]|[?<>])[^=,\]}]*($|[,\]}])": "text must be in quotes",
    r"^\s*(\[[^\]]*|\[\[[^\]]*\])\s*$(?<![,0\s])": _UNCLOSED,
    r"^[^=]*(\w\s+\w|[^\x00-\x7f]|[()/%?])[^=]*=": "a name with such signs or spaces needs quotes",
    r"[\d\]]\s+[\w\[]": "a comma is missing",
    r",\s*[,}]": "there is a comma too many",
    r"\{[^}]*$": "a { must be closed on its own line",
}


class Mistake(ValueError):
    """What is wrong with the value at a `place`."""

    def __init__(self, place: Place, words: str) -> None:
        super().__init__(words)
        self.place = place


def explained(text: str, error: Exception) -> str:
    """The error's words, after the number and text of its line if that can be found."""
    lines, words = text.replace("\r\n", "\n").split("\n"), str(error)
    if isinstance(error, tomllib.TOMLDecodeError):
        found = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", words)
        number = int(found[1]) if found and found[1] else len(text.rstrip().split("\n"))
        number, words = _blame(lines, number, words.removesuffix(found[0] if found else ""))
    else:
        places = [error.place] if isinstance(error, Mistake) else _guesses(text, words)
        number = next(filter(None, (_line_of(lines, place) for place in places)), 0)
    return f"line {number}, {lines[number - 1].strip()[:120]!r}: {words}" if number else words


def _blame(lines: list[str], number: int, words: str) -> tuple[int, str]:
    """The line and the cause. A parser may stumble only some lines after a mistake."""
    if words.startswith("Cannot "):
        return number, _TWICE if "analyses" in lines[number - 1] else "this name is there already"
    starts = range(number, max(0, number - _LONGEST_VALUE), -1)
    start = next((x for x in starts if _parsed(lines[: x - 1]) is not None), number)
    for each in range(start, number + 1):
        if cause := _cause(lines[each - 1]):
            return each, cause
    if words.startswith("Unclosed") or start < number:
        anew = number == start or re.match(r"\s*(\[|[^=]*=)", lines[number - 1])
        return (start, _UNCLOSED) if anew else (number, "a comma or a bracket is missing near here")
    return number, words


def _parsed(lines: list[str]) -> Any:
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError):
        return None


def _cause(line: str) -> str:
    bare = _OUTSIDE_TEXT.sub(lambda found: "" if found[0][0] == "#" else "0", line)
    for character in bare:
        if character not in " \t" and (character.isspace() or not character.isprintable()):
            name = unicodedata.name(character, "control character").lower()
            name = name.replace("no-break", "non-breaking")
            return f"it has a {name} (U+{ord(character):04X}); type that part again"
    causes = (words for pattern, words in _CAUSES.items() if re.search(pattern, bare[:1000]))
    return next(causes, "a backslash in text must be doubled" * ("\\" in line))


def _guesses(text: str, words: str) -> list[Place]:
    """For an error that names no place: the entries whose key or value it speaks of, best first."""

    def entries(value: Any, place: Place) -> Iterator[tuple[Place, Any]]:
        yield place, value
        if isinstance(value, dict | list):
            for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
                yield from entries(inner, (*place, key))

    def score(place: Place, value: Any) -> int:
        key, shown = str(place[-1]), isinstance(value, str) and repr(value)[:60] in words
        named = re.match(rf"(the |an |version \d has a )?{re.escape(key)}\b", words)
        within = len(place) > 1 and f"entry {_after(place[1])} of {place[0]}" in words
        return 3 * (f"key {key!r}" in words) + 2 * shown + bool(named) + within

    with contextlib.suppress(RecursionError):
        scored = [(score(*x), x[0]) for x in entries(tomllib.loads(text), ()) if x[0]]
        return [place for points, place in sorted(scored, key=lambda x: -x[0])[:1] if points]
    return []


def _after(index: str | int) -> int:
    return index + 1 if isinstance(index, int) else 0


def _line_of(lines: list[str], place: Place) -> int:
    """The first line of the statement with which the text comes to have that place, or 0."""

    def has(count: int) -> bool:
        for end in range(count, min(count + _LONGEST_VALUE, len(lines)) + 1):
            if (value := _parsed(lines[:end])) is not None:
                try:
                    for key in place:
                        value = value[key]
                except (LookupError, TypeError):
                    return False
                return True
        return False

    number = bisect.bisect_left(range(len(lines) + 1), True, key=has)
    return number if number <= len(lines) else _line_of(lines, place[:-1])
