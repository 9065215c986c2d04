"""Blocks in a folder on disk. One thread reads and one writes, so reads do not wait for writes.

A fault costs as little as it can. A record that cannot be read is a miss. A write that the disk
refuses, for any reason, leaves the cache readable, and each check then tries a write until one
works. Only damage to the index makes the cache start afresh.
"""

import asyncio
import errno
import logging
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

from ...protocol.codec.block import Want
from ..errors import CacheError, StoreError, StoreFullError
from ..store import Changes, Checkup, Found, Holding, Peer, Written
from ..threads import Threads
from ..url import DiskUrl
from .contents import Contents
from .database import is_damage
from .folder import Folder
from .index import SWEPT
from .limits import Limits

log = logging.getLogger(__name__)

PAUSE_SECONDS = 0.01
"""Between the steps of `forget`, so that a running site can take the write lock."""

_FAULTS = (sqlite3.Error, OSError, CacheError, TypeError, ValueError, OverflowError)
"""The last three come from wrong values in the index."""


class _Worker:
    """A thread, and the connections that only it touches."""

    def __init__(self) -> None:
        self.thread = Threads(1, "disk-cache")
        self.contents: Contents | None = None
        self.inode: int | None = None
        self.may_write = False
        """Whether the index's permissions and its disk allowed that when it was opened."""

    def disconnect(self) -> None:
        if self.contents is not None:
            self.contents.close()
            self.contents = None


class DiskStore:
    kind = "disk"
    needs_trails = False
    read_timeout = 4.0
    write_timeout = 10.0

    def __init__(self, url: DiskUrl, guest: bool) -> None:
        self._set_limits(Limits(url.size, url.ttl))
        self._guest = guest
        self._folder = Folder(url.path)
        self._full = f"no space is left for {url.path}"
        self._was_checked = self._was_refused = False
        self._damaged: int | None = None
        """The inode of an index that is to be replaced."""
        self._traffic = 0
        self._reader, self._writer = _Worker(), _Worker()

    async def exists(self) -> bool:
        try:
            return self._folder.holds_a_cache()
        except OSError as error:
            raise StoreError(error.strerror) from None

    async def open(self) -> None:
        try:
            await self._writer.thread.run(self._claim)
        except OSError as error:
            if not _is_full(error):
                raise CacheError(
                    f"cannot keep a cache in {self._folder.path}: {error.strerror}; "
                    "choose a folder that this user can write"
                ) from None

    async def close(self) -> None:
        for worker in (self._reader, self._writer):
            with suppress(TimeoutError, sqlite3.Error, RuntimeError):  # The last: closed already.
                await asyncio.wait_for(worker.thread.run(worker.disconnect), self.read_timeout)
            worker.thread.close()

    async def check(self, uuid: UUID) -> Checkup:
        try:
            return await self._call(self._writer, partial(self._check, uuid))
        except StoreError:
            if self._was_checked or not self._damaged:
                raise
        # A short run may end before the next check.
        return await self._call(self._writer, partial(self._check, uuid))

    async def read(self, space: str, want: Want) -> Found:
        return await self._call(self._reader, lambda it: it.read(space, want))

    async def following(self, space: str, run: list[int], count: int) -> list[int]:
        return await self._call(self._reader, lambda it: it.following(space, run[-1], count))

    async def write(self, batch: dict[str, Changes]) -> Written:
        return await self._call(self._writer, lambda it: it.write(batch))

    async def tally(self, traffic: int) -> int:
        """A folder has no replicas."""
        self._traffic += traffic
        return self._traffic

    async def recall(self) -> bytes:
        return await self._writer.thread.run(self._folder.recall)

    async def remember(self, lessons: bytes) -> None:
        await self._writer.thread.run(partial(self._folder.remember, lessons))

    async def meet(self, peers: list[Peer]) -> None:
        await self._call(self._writer, lambda it: it.meet(peers))

    async def peers(self) -> list[Peer]:
        return await self._call(self._reader, lambda it: it.index.peers())

    async def holdings(self) -> dict[str, Holding]:
        return await self._call(self._reader, Contents.holdings)

    async def forget(self, space: str) -> None:
        while await self._call(self._writer, lambda it: it.forget_some_of_format_1(space)):
            await asyncio.sleep(PAUSE_SECONDS)
        await self._call(self._writer, lambda it: it.disown(space))
        while await self._call(self._writer, Contents.erase_some):
            await asyncio.sleep(PAUSE_SECONDS)
        for table in SWEPT:
            sweep = partial(Contents.sweep_some, table=table)
            at = await self._call(self._writer, partial(sweep, start=None))
            while at is not None:
                await asyncio.sleep(PAUSE_SECONDS)
                at = await self._call(self._writer, partial(sweep, start=at))
        if trouble := await self._call(self._writer, lambda it: it.trouble):
            raise StoreError(trouble)

    def _set_limits(self, limits: Limits) -> None:
        self._limits, self.ttl, self.batch_size = limits, limits.ttl, limits.batch_size

    async def _call[T](self, worker: _Worker, job: Callable[[Contents], T]) -> T:
        return await worker.thread.run(partial(self._work, worker, job))

    def _claim(self) -> None:
        with self._folder.locked():
            self._folder.claim(self._guest)

    def _work[T](self, worker: _Worker, job: Callable[[Contents], T]) -> T:
        is_open = False
        try:
            contents, is_open = self._connection(worker), True
            return job(contents)
        except _FAULTS as error:
            if self._is_damage(worker, error):
                self._damaged = worker.inode
            elif _is_full(error) or (is_open and worker is self._writer):
                raise StoreFullError(self._refusal(error)) from None
            raise StoreError(f"{self._folder.path}: {error}") from None

    def _is_damage(self, worker: _Worker, error: Exception) -> bool:
        # A bit in the file's header can make it read-only.
        is_read_only = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_READONLY
        return is_damage(error) or (is_read_only and worker.may_write)

    def _refusal(self, error: Exception) -> str:
        self._was_refused = True
        return self._full if _is_full(error) else f"{self._folder.path}: {error}"

    def _connection(self, worker: _Worker) -> Contents:
        """Follows the index if it is deleted or replaced, and replaces one that is damaged."""
        folder, is_writer = self._folder, worker is self._writer
        is_current = worker.inode == folder.index_inode() and not (is_writer and self._damaged)
        if worker.contents is not None and is_current:
            return worker.contents
        worker.disconnect()
        with folder.locked():
            if is_writer:
                # Another process may have replaced it already.
                if self._damaged and self._damaged == folder.index_inode():
                    log.warning("the disk cache in %s is damaged, and starts afresh", folder.path)
                    folder.index.unlink()
                self._damaged = None
                folder.claim(self._guest)
            worker.inode, worker.may_write = folder.index_inode(), folder.is_index_writable()
            worker.contents = Contents(folder, self._limits)
        if self._guest:
            worker.contents.take_site_limits()
            self._set_limits(worker.contents.limits)
        return worker.contents

    def _check(self, uuid: UUID, contents: Contents) -> Checkup:
        blank, refusal = False, ""
        try:
            uuid, blank = contents.identify(uuid)
            contents.flush()
            if not self._guest:
                contents.record_limits()
                if self._was_checked:  # The site's start waits for the first.
                    contents.tidy()
            if self._was_refused:
                contents.try_writing()
                self._was_refused = False
        except (sqlite3.Error, OSError) as error:
            if self._is_damage(self._writer, error):
                raise
            refusal = self._refusal(error)
        self._was_checked = True
        if not refusal and self._is_nearly_full():
            with suppress(sqlite3.OperationalError):
                contents.index.checkpoint()
            if self._is_nearly_full():
                refusal = self._full
        checkup = Checkup(
            *(uuid, blank, contents.size(), self._limits.size, contents.evictions, refusal),
            trouble=contents.trouble,
            peers_stamp=contents.peers_stamp(),
        )
        if not self._writer.may_write:
            self._writer.disconnect()  # SQLite has opened it read-only, and would keep it so.
        return checkup

    def _is_nearly_full(self) -> bool:
        return shutil.disk_usage(self._folder.path).free < self.batch_size


def _is_full(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    # A quota or a limit on file size shows as a failed write.
    extended = getattr(error, "sqlite_errorcode", 0)
    return extended in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
