"""A value as the operator gave it, which remembers where, so that a mistake can say so."""

import difflib
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from ..errors import SettingsError
from .text import UNREADABLE

_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")
_NEGATION = re.compile("no|never|without|skip|dis|deny|block|close")


@dataclass(frozen=True, repr=False)
class RawSetting:
    value: object
    origin: str
    """Such as `--cache-size`, `SENDONCE_CACHE_SIZE` or `site.toml: cache-size`."""
    folder: Path = Path()
    """Where a relative path starts."""

    def error(self, problem: str) -> SettingsError:
        return SettingsError(f"{self.origin}: {problem}")

    def inner(self, value: object, key: str | None = None) -> Self:
        """Something inside this value."""
        return replace(self, value=value, origin=f"{self.origin}.{key}" if key else self.origin)

    def text(self) -> str:
        value = self.value
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            kinds = {bool: "true or false", list: "a list", dict: "a table"}
            raise self.error(f"takes one value in quotes, not {kinds.get(type(value), 'a date')}")
        text = str(value).strip()
        if not text:
            raise self.error("is empty; give it a value, or leave it out")
        if UNREADABLE in text:
            raise self.error("has a character in an unknown encoding; save the file as UTF-8")
        if any(char < " " and char not in "\t\n" for char in text):
            raise self.error("has a control character; in TOML, put backslashes in 'single quotes'")
        return text

    def parsed[T](self, parse: Callable[[str], T]) -> T:
        try:
            return parse(self.text())
        except ValueError as error:
            raise self.error(str(error)) from None

    def boolean(self) -> bool:
        if isinstance(self.value, bool):
            return self.value
        word = self.text().lower()
        if word not in _TRUE + _FALSE:
            raise self.error(f"{word!r} is neither true nor false; write one of those")
        return word in _TRUE

    def path(self) -> Path:
        try:
            return self.folder / Path(self.text()).expanduser()
        except RuntimeError:
            raise self.error("names an unknown home folder; write the whole path") from None

    def items(self) -> list[Self]:
        """The members of a list. One value stands for a list of one."""
        values = self.value if isinstance(self.value, list) else [self.value]
        return [self.inner(value) for value in values]

    def words(self) -> list[Self]:
        """Like `items`, for values that never hold a comma or a space: those divide them."""
        texts = (item.text().replace(",", " ") for item in self.items())
        return [self.inner(word) for text in texts for word in text.split()]

    def table(
        self, keys: Collection[str], dotted: tuple[str, str] | None = None
    ) -> dict[str, Self]:
        """The entries of a table that may have only `keys`, under their usual spelling.

        `dotted` is the KIND and NAME of a `[KIND.NAME]` table.
        """
        if not isinstance(self.value, dict):
            raise self.error(f"must be a table, with keys from: {', '.join(keys)}")
        entries: dict[str, Self] = {}
        for spelled, value in self.value.items():
            key = usual_spelling(spelled)
            if key not in keys:
                if isinstance(value, dict) and dotted:
                    name = ".".join([dotted[1], *_path_to_keys(spelled, value)])
                    raise self.error(f'a name with dots needs quotes: [{dotted[0]}."{name}"]')
                raise self.error(f"unknown key {spelled!r}; {self._advice(key, keys)}")
            if key in entries:
                raise self.error(f"{key} is set twice; keep one")
            entries[key] = self.inner(value, spelled)
        return entries

    def _advice(self, key: str, keys: Collection[str]) -> str:
        if near := nearest(key, keys):
            return f"did you mean {near!r}?"
        # In TOML, a setting added at the end of a file lands in the last table.
        return f"use one of {', '.join(keys)}, and put the site's settings above the first [table]"


def _path_to_keys(name: str, value: object) -> list[str]:
    """TOML takes each dot in a bare name for another table."""
    path = []
    while isinstance(value, dict):
        path.append(name)
        name, value = next(iter(value.items()), ("", None))
    return path


def usual_spelling(key: str) -> str:
    return key.strip().lstrip("-").lower().replace("_", "-")


def nearest(word: str, choices: Collection[str], likeness: float = 0.7) -> str | None:
    """A likely spelling of `word`. One that says the opposite looks much the same, and is none."""
    close = difflib.get_close_matches(word, choices, 1, likeness)
    return next((it for it in close if not _are_opposed(word, it)), None)


def _are_opposed(word: str, choice: str) -> bool:
    word, choice = (usual_spelling(it).removeprefix("sendonce-") for it in (word, choice))
    if bool(_NEGATION.match(word)) != bool(_NEGATION.match(choice)):
        return True
    # These also begin plain words, so they count only if the likeness grows without them.
    return any(
        _likeness(one.removeprefix(prefix), other) > _likeness(one, other)
        for one, other in ((word, choice), (choice, word))
        for prefix in ("un", "de")
        if not other.startswith(prefix)
    )


def _likeness(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
