"""Blocks in a folder on disk. SQLite runs on two threads, so reads do not wait for writes."""

import asyncio
import errno
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar
from uuid import UUID

from ...protocol.codec.block import Want
from ..errors import CacheError, StoreError, StoreFullError
from ..store import FORMAT, Changes, Checkup, Found, Holding, Peer
from ..url import DiskUrl
from .tables import Tables

log = logging.getLogger(__name__)

MARKER = "FORMAT"
MARKER_TEXT = f"sendonce disk cache {FORMAT}"
DATABASE = "blocks.sqlite"

T = TypeVar("T")


class _Worker:
    """A thread, and the connection that only it touches."""

    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, "disk-cache")
        self.tables: Tables | None = None
        self.inode = 0

    def disconnect(self) -> None:
        if self.tables is not None:
            self.tables.close()
            self.tables = None


class DiskStore:
    kind = "disk"
    read_timeout = 4.0
    write_timeout = 10.0

    def __init__(self, url: DiskUrl, guest: bool) -> None:
        self._set_limits(url.size, url.ttl)
        self._guest = guest
        self._folder = url.path
        self._file = url.path / DATABASE
        self._damaged = False
        self._reader, self._writer = _Worker(), _Worker()

    async def exists(self) -> bool:
        try:
            return any(path.name in (MARKER, DATABASE) for path in self._folder.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            raise StoreError(f"{self._folder}: {error.strerror}") from None

    async def open(self) -> None:
        try:
            await asyncio.wrap_future(self._writer.thread.submit(self._claim_folder))
        except OSError as error:
            if not _is_full(error):
                raise CacheError(
                    f"cannot keep a cache in {self._folder}: {error.strerror}; "
                    "choose a folder that this user can write"
                ) from None

    async def close(self) -> None:
        for worker in (self._reader, self._writer):
            with suppress(TimeoutError, sqlite3.Error, RuntimeError):  # The last: closed already.
                closed = asyncio.wrap_future(worker.thread.submit(worker.disconnect))
                await asyncio.wait_for(closed, self.read_timeout)
            worker.thread.shutdown(wait=False, cancel_futures=True)

    async def check(self, uuid: UUID) -> Checkup:
        return await self._call(self._writer, partial(self._check, uuid))

    async def read(self, space: str, want: Want) -> Found:
        return await self._call(self._reader, lambda tables: tables.read(space, want))

    async def write(self, batch: dict[str, Changes]) -> int:
        await self._call(self._writer, lambda tables: tables.write(batch, self._budget()))
        return 0

    async def meet(self, peers: list[Peer]) -> None:
        await self._call(self._writer, lambda tables: tables.meet(peers))

    async def peers(self) -> list[Peer]:
        return await self._call(self._reader, Tables.peers)

    async def holdings(self) -> dict[str, Holding]:
        return await self._call(self._reader, Tables.holdings)

    async def forget(self, space: str) -> None:
        while await self._call(self._writer, lambda tables: tables.forget_some(space)):
            await asyncio.sleep(0.01)  # Lets a running site take the write lock.

    def _set_limits(self, size: int, ttl: int) -> None:
        self._size, self.ttl = size, ttl
        self.batch_size = min(2 << 20, size // 64)
        self._log_size = min(16 << 20, size // 32)
        # The write-ahead log passes its size by one batch, and the index pages that this touches.
        self._reserve = min(48 << 20, size // 6)

    async def _call(self, worker: _Worker, job: Callable[[Tables], T]) -> T:
        return await asyncio.wrap_future(worker.thread.submit(self._work, worker, job))

    def _work(self, worker: _Worker, job: Callable[[Tables], T]) -> T:
        try:
            return job(self._connection(worker))
        except (sqlite3.Error, OSError, CacheError) as error:
            if _is_full(error):
                raise StoreFullError(f"no space is left for {self._folder}") from None
            if _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                self._damaged = True
            raise StoreError(f"{self._folder}: {error}") from None

    def _connection(self, worker: _Worker) -> Tables:
        """Follows the file if it is deleted or replaced, and replaces one that is damaged."""
        if worker is self._writer and (self._damaged or not self._file.exists()):
            worker.disconnect()
            self._claim_folder()
        inode = self._file.stat().st_ino
        if worker.tables is None or worker.inode != inode:
            worker.disconnect()
            worker.tables, worker.inode = Tables(self._file, self._log_size), inode
            if self._guest and (limits := worker.tables.limits()):
                self._set_limits(*limits)
                worker.tables.log_size = self._log_size
        return worker.tables

    def _claim_folder(self) -> None:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        marker = self._folder / MARKER
        found = marker.read_bytes()[:80].decode(errors="replace").strip() if marker.exists() else ""
        if found != MARKER_TEXT:
            if found or self._file.exists():
                raise CacheError(
                    f"{self._folder} holds a cache of format {found or 'unknown'!r}, and this "
                    f"version reads only {MARKER_TEXT!r}; upgrade, or choose another folder"
                )
            with os.fdopen(os.open(marker, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(MARKER_TEXT + "\n")
                file.flush()
                os.fsync(file.fileno())
        if self._damaged:
            log.warning("the disk cache in %s is damaged, and starts afresh", self._folder)
            self._file.unlink(missing_ok=True)
            self._damaged = False
        # Not opened if it exists: closing any descriptor would drop SQLite's locks on it.
        if not self._file.exists():
            for suffix in ("-wal", "-shm"):
                self._file.with_name(DATABASE + suffix).unlink(missing_ok=True)
            self._file.touch(0o600)  # SQLite gives its other files the same mode.
        elif not os.access(self._file, os.R_OK | os.W_OK):
            raise PermissionError(0, "Permission denied")

    def _budget(self) -> int:
        """For the database. On a filling disk it stops growing, and reuses its own pages."""
        held = self._file.stat().st_size
        spare = shutil.disk_usage(self._folder).free - 2 * self._reserve
        return min(self._size - self._reserve, max(held + max(spare, 0), 4 * self.batch_size))

    def _check(self, uuid: UUID, tables: Tables) -> Checkup:
        blank, refusal = False, ""
        try:
            uuid, blank = tables.identify(uuid)
            if not self._guest:
                tables.record_limits(self._size, self.ttl)
                tables.tidy(self._budget(), self.ttl)
        except sqlite3.Error as error:
            if not _is_full(error):
                raise
            refusal = f"no space is left for {self._folder}"
        if not refusal and shutil.disk_usage(self._folder).free < self.batch_size:
            with suppress(sqlite3.OperationalError):
                tables.checkpoint()  # Gives back the log's space.
            if shutil.disk_usage(self._folder).free < self.batch_size:
                refusal = f"no space is left for {self._folder}"
        return Checkup(uuid, blank, tables.used_size(), self._size, tables.evictions, refusal)


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _is_full(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    # A quota or a limit on file size shows as a failed write.
    extended = getattr(error, "sqlite_errorcode", 0)
    return extended in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
