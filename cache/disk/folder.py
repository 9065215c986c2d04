"""The files in a disk cache's folder, and whether it is ours to use."""

import os
from itertools import islice
from pathlib import Path
from uuid import uuid4

from ..errors import CacheError

MARKER = "FORMAT"
MARKER_TEXT = "sendonce disk cache 2"
FORMAT_1_TEXT = "sendonce disk cache 1"
INDEX = "index.sqlite"
FORMAT_1_DATABASE = "blocks.sqlite"
PACKS = "packs"
DISCARDED = "discarded"
"""Packs whose index is gone. There may be too many to delete at once."""


def is_cache_file(name: str) -> bool:
    return name in (MARKER, PACKS, DISCARDED) or name.startswith((INDEX, FORMAT_1_DATABASE))


def delete_database(file: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        file.with_name(file.name + suffix).unlink(missing_ok=True)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.index = path / INDEX
        self.format_1 = path / FORMAT_1_DATABASE
        self.packs = path / PACKS

    def holds_a_cache(self) -> bool:
        return (self.path / MARKER).exists() or self._has_database()

    def is_in_use(self) -> bool:
        """Stricter, for a folder that may be anybody's."""
        return (self.path / MARKER).exists() and self._has_database()

    def claim(self, guest: bool) -> None:
        """A guest leaves format 1's marker, since the site may still be a version that needs it."""
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        marker = self.path / MARKER
        found = marker.read_bytes()[:80].decode(errors="replace").strip() if marker.exists() else ""
        if found not in (MARKER_TEXT, FORMAT_1_TEXT) and (found or self._has_database()):
            raise CacheError(
                f"{self.path} holds a cache of format {found or 'unknown'!r}, and this "
                f"version uses {MARKER_TEXT!r}; use another folder, or delete this one"
            )
        if not found or (found == FORMAT_1_TEXT and not guest):
            _replace_text(marker, MARKER_TEXT + "\n")
        if not self.index.exists():
            self._discard_packs()
            for suffix in ("-wal", "-shm"):
                self.index.with_name(INDEX + suffix).unlink(missing_ok=True)
            self.index.touch(0o600)  # SQLite gives its other files the same mode.
        for file in (self.index, self.format_1):
            if file.exists() and not os.access(file, os.R_OK | os.W_OK):
                raise PermissionError(0, "Permission denied")

    def delete_discarded(self, most: int = 16) -> bool:
        """Whether there was anything to delete."""
        if not (discarded := self.path / DISCARDED).exists():
            return False
        if (folder := next(discarded.iterdir(), None)) is None:
            discarded.rmdir()
            return True
        with os.scandir(folder) as entries:
            names = [entry.name for entry in islice(entries, most)]
        for name in names:
            (folder / name).unlink(missing_ok=True)
        if not names:
            folder.rmdir()
        return True

    def _has_database(self) -> bool:
        return self.index.exists() or self.format_1.exists()

    def _discard_packs(self) -> None:
        if self.packs.exists():
            (self.path / DISCARDED).mkdir(0o700, exist_ok=True)
            self.packs.rename(self.path / DISCARDED / uuid4().hex)


def _replace_text(file: Path, text: str) -> None:
    """No crash leaves it half written, which would make the next start refuse the folder."""
    draft = file.with_name(f"{file.name}.{os.getpid()}")
    try:
        draft.touch(0o600)
        with draft.open("w") as out:
            out.write(text)
            out.flush()
            os.fsync(out.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
