"""Turn the paths that the user named into things to send, without holding them in memory."""

import os
import stat
import tarfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path

from ..errors import SettingsError

PIECE = 1 << 20
MAX_LISTED = 20
"""A folder with more files than this goes as one tar, as a backup of it would."""

Skip = Callable[[str, str], None]
"""Told the name of something that is left out, and why."""


@dataclass(frozen=True, eq=False)
class Item:
    """What one stream carries, and one row reports."""

    label: str
    size: int | None
    """An estimate, for the progress bar. None for a pipe."""
    read: Callable[[], Iterable[bytes]]
    """Reading may raise UnreadableError."""


class UnreadableError(Exception):
    """Stands apart from OSError, which during a transfer means that the stream broke."""


def find_items(paths: Sequence[Path], skip: Skip) -> list[Item]:
    items = []
    for path in paths:
        try:
            status = path.stat()
        except FileNotFoundError, NotADirectoryError:
            raise SettingsError(f"{path} does not exist; check the path") from None
        except OSError as error:
            skip(str(path), _reason(error))
            continue
        if stat.S_ISDIR(status.st_mode):
            items += _folder_items(path, skip)
        elif stat.S_ISREG(status.st_mode):
            items.append(_file_item(path, status.st_size))
        elif stat.S_ISFIFO(status.st_mode):  # As from `sendonce demo <(pg_dump ...)`.
            items.append(_file_item(path, None))
        else:
            skip(str(path), "not a regular file")
    return items


def tar_entry(name: str, size: int, mtime: float, content: Iterable[bytes]) -> Iterator[bytes]:
    header = tarfile.TarInfo(name)
    header.size, header.mtime = size, int(mtime)
    yield header.tobuf(tarfile.GNU_FORMAT)
    yield from content
    yield bytes(-size % tarfile.BLOCKSIZE)


def _file_item(path: Path, size: int | None) -> Item:
    return Item(str(path), size, partial(_read_file, path))


def _folder_items(folder: Path, skip: Skip) -> list[Item]:
    files = list(_walk(folder, skip))
    if not files:
        skip(str(folder), "no files in it")
    if len(files) <= MAX_LISTED:
        return [_file_item(path, status.st_size) for path, status in files]
    size = sum(status.st_size + tarfile.BLOCKSIZE * 3 // 2 for _, status in files)
    label = f"{folder} (tar of {len(files):,} files)"
    return [Item(label, size, partial(_read_as_tar, folder, files, skip))]


def _walk(folder: Path, skip: Skip) -> Iterator[tuple[Path, os.stat_result]]:
    """Regular files in name order. Symbolic links are not followed, so there are no loops."""
    pending = [folder]
    while pending:
        path = pending.pop()
        try:
            status = path.stat(follow_symlinks=path is folder)
            if stat.S_ISDIR(status.st_mode):
                pending += sorted(path.iterdir(), reverse=True)
            elif stat.S_ISREG(status.st_mode):
                yield path, status
            else:
                is_link = stat.S_ISLNK(status.st_mode)
                skip(str(path), "a symbolic link" if is_link else "not a regular file")
        except OSError as error:
            skip(str(path), _reason(error))


def _read_as_tar(
    folder: Path, files: Sequence[tuple[Path, os.stat_result]], skip: Skip
) -> Iterator[bytes]:
    # Nothing unpacks this, so a file that has changed size since the walk does no harm.
    for path, status in files:
        name = str(path.relative_to(folder))
        try:
            yield from tar_entry(name, status.st_size, status.st_mtime, _read_file(path))
        except UnreadableError as error:
            skip(str(path), str(error))


def _read_file(path: Path) -> Iterator[bytes]:
    try:
        # Opened without blocking, a pipe that has no writer reads as empty instead of hanging.
        with FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            while piece := file.read(PIECE):
                yield piece
    except OSError as error:
        raise UnreadableError(_reason(error)) from None


def _reason(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
