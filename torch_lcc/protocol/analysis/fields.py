"""Taking the values out of a table that a person wrote, with errors that know their place."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from torch_lcc.protocol.mistakes import Mistake, Place
from torch_lcc.protocol.text import check_name

_MOST_ITEMS = 1000


def suggestion(word: object, choices: Collection[str]) -> str:
    """The end of an error that says that a word is none of these."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word)[:80].lower(), by_lower, 1)
    listed = ", ".join(map(repr, list(choices)[:20])) or "none"
    return f"; did you mean {by_lower[close[0]]!r}?" if close else f"; there are {listed}"


class Fields:
    """A table at some `place`, which errors call `what`."""

    def __init__(self, table: object, place: Place, what: str) -> None:
        self.place, self.what = place, what
        if not isinstance(table, Mapping):
            raise Mistake(place, f"{what} must be a table, got {table!r:.60}")
        self.table = {key: value for key, value in table.items() if value is not None}

    def fail(self, key: str, words: str) -> NoReturn:
        raise Mistake((*self.place, key), f"in {self.what}, {words}")

    def expect(self, required: Collection[str], optional: Collection[str] = ()) -> None:
        """A key that is not understood may be one that its writer relies on."""
        for key in self.table:
            if key not in (known := [*required, *optional]):
                self.fail(key, f"the key {key!r:.80} is unknown{suggestion(key, known)}")
        if missing := [key for key in required if key not in self.table]:
            raise Mistake(self.place, f"{self.what} lacks {', '.join(missing)}")

    def text(self, key: str, longest: int = 200) -> str:
        """Empty if the key is not there."""
        return self._text(key, self.table[key], longest) if key in self.table else ""

    def choice(self, key: str, choices: Collection[str]) -> str:
        if (value := self.text(key)) not in choices:
            self.fail(key, f"{key} cannot be {value!r}{suggestion(value, choices)}")
        return value

    def number(self, key: str, default: float) -> float:
        return self._number(key, self.table[key]) if key in self.table else default

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.table.get(key, False), bool):
            self.fail(key, f"{key} must be true or false, without quotes; got {value!r:.40}")
        return value

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of words, in which a number stands for its digits."""
        items = (str(x) if isinstance(x, int | float) else x for x in self._list(key))
        return tuple(item and self._text(key, item, 200) for item in items)

    def numbers(self, key: str) -> tuple[float, ...]:
        return tuple(self._number(key, item) for item in self._list(key))

    def _list(self, key: str) -> Collection[Any]:
        items = self.table.get(key, [])
        if not isinstance(items, list | tuple) or len(items) > _MOST_ITEMS:
            rule = f"a list in brackets, of up to {_MOST_ITEMS} items"
            self.fail(key, f"{key} must be {rule}; got {items!r:.60}")
        if not all(isinstance(x, str) or _is_finite(x) for x in items):
            self.fail(key, f"{key} can hold only text and finite numbers, got {items!r:.60}")
        return items

    def _text(self, key: str, value: object, longest: int) -> str:
        try:  # Any kind of space in text is a space.
            spaced = " ".join(value.split()) if isinstance(value, str) else value
            return check_name(spaced, key, longest)
        except ValueError as error:
            self.fail(key, str(error))

    def _number(self, key: str, value: Any) -> float:
        if isinstance(value, bool) or not _is_finite(value):
            self.fail(key, f"{key} takes finite numbers, without quotes; got {value!r:.40}")
        return float(value)


def _is_finite(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300
