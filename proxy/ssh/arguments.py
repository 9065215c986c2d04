"""Reads the command line as ssh would, and takes sendonce's own options out of it."""

import getopt
import os
from typing import Any, NamedTuple

from .options import OPTIONS
from .process import RunError
lazy from ...cache.url import redact
lazy from ..errors import SettingsError
lazy from ..settings.options import OPTIONS as SITE_OPTIONS
lazy from ..settings.raw import RawSetting

SSH_LETTERS = "1246ab:c:e:fgi:kl:m:no:p:qstvxAB:CD:E:F:GI:J:KL:MNO:P:Q:R:S:TVw:W:XYy"
PLAIN_FLAGS = {"-t", "-f", "-G", "-N", "-O", "-Q", "-V", "-W"}
"""With these there is a terminal or no command, or ssh leaves its pipes behind."""


class Invocation(NamedTuple):
    plain: list[str]
    """The arguments that make ssh do the same by itself."""
    ssh_options: list[tuple[str, str]]
    host: str
    command: str
    """Empty if the run is one for plain ssh."""
    own: dict[str, str]
    """sendonce's flags, by key."""

    def has(self, flag: str) -> bool:
        return any(it == flag for it, _ in self.ssh_options)

    def connecting(self) -> list[str]:
        """ssh's arguments up to the command, less those that the halves carry out themselves."""
        words = []
        for flag, value in self.ssh_options:
            if flag not in ("-n", "-s"):
                words += [flag, value] if f"{flag[1]}:" in SSH_LETTERS else [flag]
        return [*words, "--", self.host]


def parse(arguments: list[str]) -> Invocation:
    own: dict[str, str] = {}
    options: list[tuple[str, str]] = []
    plain, rest = [], list(arguments)
    try:
        while rest and rest[0].startswith("-") and rest[0] not in ("-", "--"):
            if rest[0].startswith("--"):
                _take_own(rest, own)
            else:
                plain += _take_ssh_option(rest, options)
    except getopt.GetoptError:  # ssh explains the mistake, or knows a newer option.
        return Invocation(plain + rest, options, "", "", own)
    plain += rest
    try:
        # ssh takes options after the host too, until a "--".
        if rest[:1] == ["--"]:
            host, words = "".join(rest[1:2]), rest[2:]
        else:
            host, (later, words) = "".join(rest[:1]), getopt.getopt(rest[1:], SSH_LETTERS)
            options += later
    except getopt.GetoptError:
        host, words = "", []
    is_plain = any(flag in PLAIN_FLAGS for flag, _ in options)
    return Invocation(plain, options, host, "" if is_plain else " ".join(words), own)


def read_settings(own: dict[str, str]) -> dict[str, Any]:
    """The values of the options that are set, by key. A flag beats its variable."""
    given = {it.key: (os.environ.get(it.variable, "").strip(), it.variable) for it in OPTIONS}
    given = {key: source for key, source in given.items() if source[0]}
    given |= {key: (text, f"--{key}") for key, text in own.items()}
    return {key: _checked(key, *source) for key, source in given.items()}


def _take_own(rest: list[str], own: dict[str, str]) -> None:
    flag, equals, value = rest.pop(0).partition("=")
    option = next((it for it in OPTIONS if flag == f"--{it.key}"), None)
    if option is None:
        raise RunError(f"there is no option {flag}; see `sendonce ssh --help`")
    if option.metavar and not equals and not rest:
        raise RunError(f"{flag} needs a value: {option.metavar}")
    own[option.key] = value if equals else rest.pop(0) if option.metavar else "true"


def _take_ssh_option(rest: list[str], options: list[tuple[str, str]]) -> list[str]:
    """Returns the one or two words that it took."""
    try:
        found, _ = getopt.getopt(taken := rest[:1], SSH_LETTERS)
    except getopt.GetoptError:
        found, _ = getopt.getopt(taken := rest[:2], SSH_LETTERS)
    options += found
    del rest[: len(taken)]
    return taken


def _checked(key: str, text: str, origin: str) -> Any:
    raw = RawSetting(text, origin)
    try:
        if key in ("no-cache", "stats"):
            return raw.boolean()
        if key == "far-path":
            return raw.text()
        if key == "far-cache" and redact(text) != text:
            raise raw.error("a password would show in `ps`; set SENDONCE_CACHE at the far host")
        return SITE_OPTIONS[key.removeprefix("far-")].kind.read(raw)
    except SettingsError as error:
        raise RunError(str(error)) from None
