"""A store at work: guarded reads, writes behind the streams' backs, and a regular check."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar
from uuid import UUID

from ..protocol.codec.block import Block, Want
from .admission import Admission
from .breaker import Breaker, idle_clock
from .capacity_estimate import CapacityEstimate
from .directory import Directory
from .errors import StoreError
from .fill_clock import FillClock
from .read_ahead import ReadAhead
from .stats import TierStats
from .store import Found, Peer, Store
from .tasks import Tasks
from .write_queue import OnLost, WriteQueue

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
START_SECONDS = 1.0
FLUSH_SECONDS = 5.0
GATHER_SECONDS = 0.005
"""How long a small batch waits for company."""
REFRESH_SECONDS = 300.0
"""A block in use is marked so again after this time, or sooner in a store that fills quickly."""
MAX_READS = 4
"""Under way at once."""
MAX_PEERS = 4096
"""Whose names are held here for the store's list of peers."""

T = TypeVar("T")


class GuardedStore:
    def __init__(
        self, store: Store, uuid: UUID, queue_size: int, on_lost: OnLost, admission: Admission
    ) -> None:
        self.uuid = uuid
        self.admission = admission
        self.directory = Directory(has_store=True)
        self.stats = TierStats(store.kind)
        self.writes = WriteQueue(queue_size, store.batch_size, self.stats, on_lost)
        self.breaker = Breaker(self.stats, self.writes.drop_all)
        self.reads = ReadAhead(self._read, self._following)
        """They find nothing if the store fails."""
        self.refresh_before = time.monotonic() - min(REFRESH_SECONDS, store.ttl / 4)
        """A block that was last stored earlier is due to be marked as used."""
        self._store = store
        self._on_lost = on_lost
        self._turns = asyncio.Semaphore(MAX_READS)
        self._checked = asyncio.Event()
        self._identified = self._has_started = False
        self._tasks = Tasks()
        self._names: dict[str, str] = {}
        self._unrecorded: set[str] = set()
        self._fill_clock = FillClock()
        self._capacity = CapacityEstimate()
        self._tallied = 0

    async def start(self, patience: float = START_SECONDS) -> None:
        await self._store.open()
        # Tripping the breaker empties the queue, so no stream waits for a writer that has failed.
        self._tasks.keep_running(self._write, "the cache's writer", self.breaker.fail)
        self._tasks.keep_running(self._watch, "the cache's check", self.breaker.fail)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._checked.wait(), patience)
        self._has_started = True

    async def close(self) -> None:
        await self.reads.close()
        if self._tasks:
            await self.writes.shrink_to(0, FLUSH_SECONDS)
            await self._tasks.close()
            if self.breaker.writable:
                with suppress(StoreError):
                    await self._record_peers(self._store.read_timeout)
        self.breaker.readable = self.breaker.writable = False
        self.writes.drop_all()
        await self._store.close()

    def meet(self, space: str, name: str) -> None:
        self._names.pop(space, None)
        self._names[space] = name
        self._unrecorded.add(space)
        if len(self._names) > MAX_PEERS:
            oldest = next(iter(self._names))
            del self._names[oldest]
            self._unrecorded.discard(oldest)

    def put_block(self, space: str, block: Block, *, stored: bool = False) -> None:
        if not self.breaker.writable:
            self.stats.dropped_writes += not stored
        elif self.writes.put_block(space, block, stored=stored):
            return
        self._on_lost(space, block.name)

    def put_successor(self, space: str, name: int, successor: int) -> None:
        if self.breaker.writable:
            self.writes.put_successor(space, name, successor)
        else:
            self.stats.dropped_writes += 1

    async def wait_for_writes(self) -> None:
        await self.writes.wait_for_writes(self._store.write_timeout * 4)

    async def _read(self, space: str, want: Want) -> Found:
        found = await self._ask(partial(self._store.read, space, want)) or Found()
        if self.admission.share < 1:
            # A store that keeps part of a cycle takes few writes. Unless reads age its blocks too,
            # it evicts them out of turn, and one burst of new data spoils two rounds.
            self._fill(sum(len(block.data) for block, _ in found.blocks))
        return found

    def _fill(self, size: int) -> None:
        self._fill_clock.wrote(size, self.stats.capacity)
        self.refresh_before = max(self.refresh_before, self._fill_clock.refresh_before)

    async def _following(self, space: str, run: list[int], count: int) -> list[int]:
        return await self._ask(partial(self._store.following, space, run, count)) or []

    async def _ask(self, ask: Callable[[], Awaitable[T]]) -> T | None:
        """None if the store fails."""
        timeout = self._store.read_timeout
        # The wait for a turn ends too: the reads ahead either finish or trip the breaker.
        async with self._turns:
            if self.breaker.readable:
                began = idle_clock()
                with suppress(StoreError):
                    async with self.breaker.guard(timeout):
                        answer = await ask()
                    self.breaker.note_read(idle_clock() - began, slow=timeout / 4)
                    return answer
        return None

    async def _write(self) -> None:
        writes = self.writes
        while True:
            await writes.waiting.wait()
            if not writes.has_full_batch:
                await asyncio.sleep(GATHER_SECONDS)
            if not writes.waiting.is_set():
                continue
            batch, written = writes.take(), False
            try:
                async with self.breaker.guard(self._store.write_timeout):
                    plain, size, lost = await self._store.write(batch.changes)
                written = True
                self.stats.dropped_writes += lost
                self._unrecorded |= batch.changes.keys() & self._names.keys()
                self._capacity.wrote(plain, size)
                self.admission.set_room(self._capacity.size)
                self._fill(size)
            except StoreError:
                pass  # The breaker has counted and logged it.
            finally:
                writes.release(batch, written=written)

    async def _watch(self) -> None:
        while True:
            self.reads.expire()
            try:
                await self._check()
            except StoreError:
                pass  # The breaker has counted and logged it.
            finally:
                self._checked.set()
            await asyncio.sleep(CHECK_SECONDS)

    async def _check(self) -> None:
        store, stats = self._store, self.stats
        async with self.breaker.guard(store.write_timeout):
            checkup = await store.check(self.uuid)
        now = time.monotonic()
        self._fill_clock.checked(checkup.intake, checkup.capacity)
        overdue = now - min(REFRESH_SECONDS, store.ttl / 4)
        self.refresh_before = max(self.refresh_before, self._fill_clock.refresh_before, overdue)
        if checkup.blank and self._identified:
            log.warning("the %s cache has lost its contents, and will fill again", store.kind)
            self.refresh_before = now
            self._unrecorded |= self._names.keys()
        if checkup.uuid != self.uuid and self._has_started:
            log.info("new links use the UUID in the %s cache, %s", store.kind, checkup.uuid)
        self.uuid, self._identified = checkup.uuid, True
        stats.size, stats.capacity = checkup.size, checkup.capacity
        stats.evictions = checkup.evictions
        self.breaker.passed(checkup.refusal)
        self._capacity.capacity = checkup.capacity
        self.admission.set_room(self._capacity.size)
        async with self.breaker.guard(store.write_timeout):
            peers = await store.peers()
        self.directory.load(peers, asked_at=now)
        if self.breaker.writable:
            await self._record_peers(store.write_timeout)
            await self._tally()

    async def _tally(self) -> None:
        if traffic := self.admission.traffic - self._tallied:
            self._tallied += traffic
            async with self.breaker.guard(self._store.write_timeout):
                total = await self._store.tally(traffic)
            if total is not None:
                self._capacity.tallied(traffic, total, self.admission.share)

    async def _record_peers(self, timeout: float) -> None:
        now = int(time.time())
        if peers := [Peer(space, self._names[space], now) for space in self._unrecorded]:
            async with self.breaker.guard(timeout):
                await self._store.meet(peers)
            self._unrecorded -= {peer.space for peer in peers}
