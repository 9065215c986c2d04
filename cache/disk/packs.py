"""Pack files: records end to end, in the order in which they crossed. No record ever changes."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Place(NamedTuple):
    """Where a record lies."""

    pack: int
    start: int
    length: int


class Packs:
    """Nothing is synced: after a power cut, a torn record fails its check like any damaged one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, places: Iterable[Place]) -> dict[Place, memoryview]:
        """Neighbours take one call together. Those whose pack is gone are left out."""
        runs: list[list[Place]] = []
        for place in sorted(set(places)):
            last = runs[-1][-1] if runs else None
            if last and (last.pack, last.start + last.length) == place[:2]:
                runs[-1].append(place)
            else:
                runs.append([place])
        records: dict[Place, memoryview] = {}
        for run in runs:
            pack, first, _ = run[0]
            with suppress(FileNotFoundError):
                view = memoryview(self._read(pack, first, run[-1].start + run[-1].length - first))
                records |= {it: view[it.start - first :][: it.length] for it in run}
        return records

    def append(self, pack: int, start: int, data: bytes) -> None:
        """Whatever lies beyond `start` is from a write that was never committed."""
        self._folder.mkdir(0o700, exist_ok=True)
        file = os.open(self._path(pack), os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        try:
            if os.fstat(file).st_size != start:
                os.ftruncate(file, start)
            view = memoryview(data)
            while view:
                view = view[os.write(file, view) :]
        finally:
            os.close(file)

    def drop_uncommitted(self, newest: int, size: int, next_pack: int) -> None:
        """What a crash has left beyond the end that the index knows."""
        with suppress(FileNotFoundError):
            if self._path(newest).stat().st_size > size:
                os.truncate(self._path(newest), size)
        last = next_pack
        while self._path(last).exists():
            last += 1
        for pack in reversed(range(next_pack, last)):
            self.delete(pack)

    def delete(self, pack: int) -> None:
        self._path(pack).unlink(missing_ok=True)

    def _path(self, pack: int) -> Path:
        return self._folder / f"{pack:010}"

    def _read(self, pack: int, start: int, length: int) -> bytes:
        file = os.open(self._path(pack), os.O_RDONLY)
        try:
            return os.pread(file, length, start)
        finally:
            os.close(file)
