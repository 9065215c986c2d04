"""Pack files: records end to end, in the order in which they crossed. No record ever changes."""

import errno
import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

from msgspec import Struct

from ...protocol.buffers import Bytes
from .folder import exists
from .limits import LARGEST_PACK

log = logging.getLogger(__name__)

PIECES_PER_WRITE = 1024
"""The most that one call may take, on Linux and macOS."""
BYTES_PER_WRITE = 512 << 10
"""For 2 MiB or more, Linux takes whole huge pages. In a virtual machine that gives free ones back
to its host, those cost five times the CPU."""
_ABSENT = (FileNotFoundError, NotADirectoryError)
_PASSING = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
"""Errors that say nothing about the file."""
_IN_ORDER = attrgetter("pack", "start")


class Place(Struct, frozen=True, gc=False):
    """Where a record lies."""

    pack: int
    start: int
    length: int


class Packs:
    """Nothing is synced: after a power cut, a torn record fails its check like any damaged one."""

    def __init__(self, folder: Path) -> None:
        self.errors = 0
        """Reads that failed."""
        self._folder = folder
        self._last_bad: int | None = None

    def read(self, places: Iterable[Place]) -> dict[Place, memoryview]:
        """Neighbours take one call together. Those that cannot be read are left out."""
        runs_by_pack: dict[int, list[list[Place]]] = {}
        pack, end, run = None, 0, list[Place]()
        for place in sorted(set(places), key=_IN_ORDER):
            if 0 <= place.start <= place.start + place.length <= LARGEST_PACK:
                if place.start != end or place.pack != pack:
                    runs_by_pack.setdefault(pack := place.pack, []).append(run := [])
                run.append(place)
                end = place.start + place.length
        records: dict[Place, memoryview] = {}
        for pack, runs in runs_by_pack.items():
            try:  # A `Path` takes longer to make than the file does to open.
                file = os.open(f"{self._folder}/{pack:010}", os.O_RDONLY)
            except OSError as error:
                self._note_unreadable(pack, error)
                continue
            try:
                records |= self._read_runs(pack, file, runs)
            finally:
                os.close(file)
        return records

    def append(self, pack: int, start: int, pieces: Sequence[Bytes]) -> None:
        """Whatever lies beyond `start` is from a write that was never committed."""
        if not self._folder.exists():
            self._folder.mkdir(0o700, exist_ok=True)
        file = os.open(self._path(pack), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        try:
            if os.fstat(file).st_size != start:
                os.ftruncate(file, start)
            for some in _in_writes(pieces):
                if (done := os.writev(file, some)) < sum(map(len, some)):
                    rest = memoryview(b"".join(some))[done:]
                    while rest:
                        rest = rest[os.write(file, rest) :]
        finally:
            os.close(file)

    def drop_uncommitted(self, newest: int, size: int, next_pack: int) -> None:
        """What a crash has left beyond the end that the index knows."""
        with suppress(*_ABSENT):
            if self._path(newest).stat().st_size > size:
                os.truncate(self._path(newest), size)
        last = next_pack
        while exists(self._path(last)):
            last += 1
        for pack in reversed(range(next_pack, last)):
            self.delete(pack)

    def delete(self, pack: int) -> None:
        with suppress(*_ABSENT):
            self._path(pack).unlink()

    def _read_runs(self, pack: int, file: int, runs: list[list[Place]]) -> dict[Place, memoryview]:
        records = {}
        while runs:
            first, last = (run := runs.pop())[0].start, run[-1]
            try:
                view = memoryview(os.pread(file, last.start + last.length - first, first))
            except OSError as error:
                if len(run) > 1:  # A bad sector need not cost its neighbours.
                    runs += [[place] for place in run]
                else:
                    self._note_unreadable(pack, error)
                continue
            for place in run:
                records[place] = view[place.start - first : place.start - first + place.length]
        return records

    def _note_unreadable(self, pack: int, error: OSError) -> None:
        if error.errno in _PASSING:
            raise error
        if isinstance(error, _ABSENT):
            return
        self.errors += 1
        if self._last_bad is None or pack > self._last_bad:
            self._last_bad = pack
            log.warning(
                "%s cannot be read, and its blocks will cross again: %s", self._path(pack), error
            )

    def _path(self, pack: int) -> Path:
        return self._folder / f"{pack:010}"


def _in_writes(pieces: Sequence[Bytes]) -> Iterator[Sequence[Bytes]]:
    first = size = 0
    for end, piece in enumerate(pieces, 1):
        size += len(piece)
        if size >= BYTES_PER_WRITE or end - first == PIECES_PER_WRITE or end == len(pieces):
            yield pieces[first:end]
            first, size = end, 0
