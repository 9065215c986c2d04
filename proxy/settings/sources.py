"""The three places that settings come from, each read into one shape: key to raw value."""

import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from ..errors import SettingsError
from .options import OPTIONS
from .raw import RawSetting, nearest, usual_spelling
from .text import UNREADABLE, read_text

log = logging.getLogger(__name__)

Source = dict[str, RawSetting]

CONFIG_VARIABLE = "SENDONCE_CONFIG"

# What Kubernetes sets for each Service whose name starts with "sendonce".
_INJECTED = re.compile(r".*_(SERVICE_HOST|PORT(_.*)?)")
_VARIABLES = {option.variable: option for option in OPTIONS.values()}


def from_flags(flags: Mapping[str, object]) -> Source:
    return {
        key: RawSetting(value, "PEER" if key == "dial" else f"--{key}")
        for key, value in flags.items()
    }


def from_environment(environ: Mapping[str, str]) -> Source:
    source: Source = {}
    for variable, text in environ.items():
        if not variable.startswith("SENDONCE_") or not text.strip():
            continue
        if option := _VARIABLES.get(variable):
            divide = option.kind.many and option.key != "forward"  # Its options follow commas.
            value = [part for part in text.split(",") if part.strip()] if divide else text
            source[option.key] = RawSetting(value, variable)
        elif variable != CONFIG_VARIABLE and not _INJECTED.fullmatch(variable):
            _warn_if_misspelt(variable)
    return source


def from_file(path: Path) -> Source:
    text = read_text(path)
    try:
        document = tomllib.loads(_with_plain_indents(text))
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path}: {_explain(str(error), text)}") from None
    source: Source = {}
    for spelled, value in document.items():
        key = usual_spelling(spelled)
        if key not in OPTIONS:
            near = nearest(key, OPTIONS, 0.6)
            fix = f"did you mean {near!r}?" if near else "keys are the flags' names: see --help"
            raise SettingsError(f"{path}: unknown key {spelled!r}; {fix}")
        if key in source:
            raise SettingsError(f"{path}: {key} is set twice; keep one")
        source[key] = RawSetting(value, f"{path}: {spelled}", path.absolute().parent)
    return source


def _warn_if_misspelt(variable: str) -> None:
    """Others may use our prefix, so a strange variable is never an error."""
    if near := nearest(variable, [*_VARIABLES, CONFIG_VARIABLE], 0.9):
        log.warning("%s is not a setting, and is ignored; did you mean %s?", variable, near)


def _with_plain_indents(text: str) -> str:
    """Text copied from a web page has no-break and zero-width spaces around its keys."""
    return re.sub(
        r"(?m)^[^\"'#\n]*|[^\S\n]+$",
        lambda match: re.sub(r"[^\S\n]|\u200b", " ", match[0]),
        text,
    )


def _explain(problem: str, text: str) -> str:
    """Add the key and a likely fix. The line itself may hold a secret, and is never shown."""
    lines = text.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", problem)
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    setting = re.match(r"\s*([\w.-]+)\s*=\s*(.*)", line)
    if "overwrite" in problem or "twice" in problem:
        fix = 'set it once, with a list such as ["a", "b"] for several values'
    elif UNREADABLE in line.partition("#")[0]:
        fix = "a character is in an unknown encoding, so save the file as UTF-8"
    elif line.startswith("```"):
        fix = "remove the lines of backticks"
    elif re.search("[\u2018\u2019\u201c\u201d]", line):
        fix = 'use straight quotes (")'
    elif "\\" in line:
        fix = "put a value with backslashes in 'single quotes'"
    elif setting and not setting[2].startswith(('"', "'", "[", "{")):
        fix = "put the value in quotes"
    else:
        fix = 'the file is TOML, with lines such as cache-size = "1GiB"'
    return f"{setting[1] + ': ' if setting else ''}{problem}; {fix}"
