"""Read small text files as people and their editors really save them."""

import codecs
from contextlib import suppress
from pathlib import Path

from ..errors import SettingsError

MAX_FILE_SIZE = 4 << 20  # Room for a system's whole CA bundle, in UTF-16.

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\ufffd"
"""Stands for a byte of a legacy code page: harmless in a comment, never guessed in a value."""


def read_text(path: Path | str) -> str:
    """The file's text, with no byte-order mark and with every line ending in a bare newline."""
    data = _read_bytes(Path(path))
    text = data.decode(_encoding_of(data), errors="replace")
    if "\0" in text:
        raise SettingsError(f"{path} is not a text file; check the path, or save it as UTF-8")
    # Joining files leaves marks in the middle, and DOS tools leave a Ctrl-Z at the end.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_secret(path: Path | str) -> str:
    """The one line of a token or password file."""
    secret = read_text(path).strip()
    if not secret:
        raise SettingsError(f"{path} is empty; put the secret in it, on one line")
    if "\n" in secret:
        raise SettingsError(f"{path} has several lines; leave only the secret in it")
    if UNREADABLE in secret:
        raise SettingsError(f"{path} is in an unknown encoding; save it as UTF-8")
    return secret


def renewed_secret(path: Path | None, first: str | None) -> str | None:
    """What the file holds now. A pipe, or a file that is being replaced, leaves the `first`."""
    with suppress(SettingsError, OSError):
        if path is not None and path.is_file():
            return read_secret(path)
    return first


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        fix = "let this user read it" if isinstance(error, PermissionError) else "check the path"
        raise SettingsError(f"cannot read {path}: {error.strerror}; {fix}") from None
    if len(data) > MAX_FILE_SIZE:
        raise SettingsError(f"{path} is larger than {MAX_FILE_SIZE >> 20}MiB; check the path")
    return data


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in the high byte of each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
