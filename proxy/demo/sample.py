"""What the demo sends when it is given nothing: real files that every machine with Python has."""

import os
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import SettingsError
from .files import Item, tar_entry

MAX_SIZE = 32 << 20
EDIT_EVERY = 20
_NOT_THE_LIBRARY = {"site-packages", "dist-packages", "__pycache__"}


def sample_items() -> tuple[str, list[Item]]:
    """A sentence that describes the items, and the items."""
    sources = _library_sources()
    edited = {name: _edit(name, sources[name]) for name in list(sources)[::EDIT_EVERY]}
    original, copy = _tar(sources), _tar(sources | edited)
    description = (
        f"Sending {len(sources):,} files of Python's standard library as a tar, then a copy with "
        f"{len(edited):,} of them edited, then that copy again."
    )
    return description, [
        _item("stdlib.tar", original),
        _item("an edited copy", copy),
        _item("that copy again", copy),
    ]


def _library_sources() -> dict[str, bytes]:
    library = Path(sysconfig.get_path("stdlib"))
    sources, size = {}, 0
    for path in _python_files(library):
        with suppress(OSError):
            sources[str(path.relative_to(library))] = source = path.read_bytes()
            size += len(source)
        if size >= MAX_SIZE:
            break
    if not sources:
        raise SettingsError(f"found no sample files in {library}; name some files of your own")
    return sources


def _python_files(library: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(library):
        subfolders[:] = sorted(set(subfolders) - _NOT_THE_LIBRARY)
        yield from (Path(folder, name) for name in sorted(names) if name.endswith(".py"))


def _edit(name: str, source: bytes) -> bytes:
    """Add one line and drop another, which shifts all that follows."""
    lines = source.splitlines(keepends=True)
    del lines[len(lines) * 2 // 3 : len(lines) * 2 // 3 + 1]
    lines.insert(len(lines) // 3, b"# This line is new in %b.\n" % os.fsencode(name))
    return b"".join(lines)


def _tar(files: dict[str, bytes]) -> list[bytes]:
    return [
        piece for name, data in files.items() for piece in tar_entry(name, len(data), 0, [data])
    ]


def _item(label: str, pieces: list[bytes]) -> Item:
    return Item(label, sum(map(len, pieces)), lambda: pieces)
