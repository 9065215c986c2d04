"""The files in a disk cache's folder, and whether it is ours to use."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
LESSONS = "lessons"
DISCARDED = "discarded"
"""Packs whose index is gone. There may be too many to delete at once."""
MAX_LESSONS = 1 << 20
LOCK_SECONDS = 3


def exists(path: Path) -> bool:
    """Unlike `Path.exists`, it does not take a disk's error for a file's absence."""
    try:
        path.stat()
    except FileNotFoundError, NotADirectoryError:
        return False
    return True


def is_cache_file(name: str) -> bool:
    return name in (MARKER, PACKS, DISCARDED, LESSONS) or name.startswith(
        (INDEX, FORMAT_1_DATABASE)
    )


def delete_database(file: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        file.with_name(file.name + suffix).unlink(missing_ok=True)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.index = path / INDEX
        self.format_1 = path / FORMAT_1_DATABASE
        self.packs = path / PACKS
        self.lessons = path / LESSONS

    def holds_a_cache(self) -> bool:
        return exists(self.path / MARKER) or self._has_database()

    def is_in_use(self) -> bool:
        """Stricter, for a folder that may be anybody's. One that cannot be read is not."""
        return (self.path / MARKER).exists() and (self.index.exists() or self.format_1.exists())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Several processes may share the folder. They take turns to set it up or start afresh."""
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        handle = os.open(self.path, os.O_RDONLY)
        try:
            _lock(handle)
            yield
        finally:
            os.close(handle)

    def claim(self, guest: bool) -> None:
        """While `locked`. A guest leaves format 1's marker, which the site may still need."""
        marker = self.path / MARKER
        found = marker.read_bytes()[:80].decode(errors="replace").strip() if exists(marker) else ""
        if found not in (MARKER_TEXT, FORMAT_1_TEXT) and (found or self._has_database()):
            raise CacheError(
                f"{self.path} holds a cache of format {found or 'unknown'!r}, and this "
                f"version uses {MARKER_TEXT!r}; use another folder, or delete this one"
            )
        if not found or (found == FORMAT_1_TEXT and not guest):
            _replace_text(marker, MARKER_TEXT + "\n")
        if not exists(self.index):
            self._discard_packs()
            for suffix in ("-wal", "-shm"):
                self.index.with_name(INDEX + suffix).unlink(missing_ok=True)
            self.index.touch(0o600)  # SQLite gives its other files the same mode.
        for file in (self.index, self.format_1):
            if exists(file) and not os.access(file, os.R_OK | os.W_OK):
                raise PermissionError(0, "Permission denied")

    def index_inode(self) -> int | None:
        try:
            return self.index.stat().st_ino
        except FileNotFoundError:
            return None

    def is_index_writable(self) -> bool:
        files = [self.index.with_name(INDEX + suffix) for suffix in ("", "-wal", "-shm")]
        return all(os.access(it, os.W_OK) for it in (self.path, *files) if exists(it))

    def recall(self) -> bytes:
        with suppress(OSError), self.lessons.open("rb") as file:
            return file.read(MAX_LESSONS)
        return b""

    def remember(self, lessons: bytes) -> None:
        """They carry a checksum, so a write that is torn or overlapped loses only them."""
        with suppress(OSError):
            self.lessons.unlink(missing_ok=True)
            self.lessons.touch(0o600)
            self.lessons.write_bytes(lessons)

    def lessons_size(self) -> int:
        with suppress(OSError):
            return self.lessons.stat().st_size
        return 0

    def delete_discarded(self, most: int = 16) -> bool:
        """Whether there was anything to delete."""
        if not exists(discarded := self.path / DISCARDED):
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
        return exists(self.index) or exists(self.format_1)

    def _discard_packs(self) -> None:
        if exists(self.packs):
            (self.path / DISCARDED).mkdir(0o700, exist_ok=True)
            self.packs.rename(self.path / DISCARDED / uuid4().hex)


def _lock(handle: int) -> None:
    """It gives up on a holder that has been stopped, and on a file system that has no locks."""
    ends = time.monotonic() + LOCK_SECONDS
    with suppress(OSError):
        while time.monotonic() < ends:
            with suppress(BlockingIOError):
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(0.005)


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
