"""A store at work: guarded reads, writes behind the streams' backs, and a regular check."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

from ..protocol.codec.block import Want
from .admission import Admission
from .breaker import Breaker, idle_clock
from .capacity_estimate import CapacityEstimate
from .core_gauge import CoreGauge
from .directory import Directory
from .errors import StoreError
from .fill_clock import FillClock
from .lessons import Lessons
from .read_ahead import ReadAhead
from .stats import TierStats
from .store import Changes, Found, Peer, Store
from .tasks import Tasks
from .threads import Threads
from .write_queue import OnLost, WriteQueue

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
START_SECONDS = 1.0
FLUSH_SECONDS = 5.0
REFRESH_SECONDS = 300.0
"""A block in use is marked so again after this time, or sooner in a store that fills quickly."""
SLOWEST_WRITE = 1 << 20
"""Bytes a second. A write is given this long for its size, beyond the store's fixed limit."""
MAX_READS = 4
"""Under way at once."""
MAX_PEERS = 4096
"""Whose names are held here for the store's list of peers."""
SEEN_SECONDS = 60
"""How far the list may lag behind a peer's writes. Each change makes every replica read it."""
SAVED_SHARE = 1 / 64
"""What admission has learnt is saved once traffic of this share of the room has passed."""
SAVE_SECONDS = 60.0
"""That waits for a pause in the traffic, but for no longer than this."""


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
        self.needs_trails = store.needs_trails
        self.gauge = CoreGauge()
        self.threads = Threads(2, "cache", self.gauge)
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
        self._tallied = self._saved = 0
        self._saved_at = time.monotonic()
        self._peers_stamp: object = None
        self._trouble = ""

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
            await self.writes.shrink_to(0, FLUSH_SECONDS * self.breaker.writable)
            await self._tasks.close()
            if self.breaker.writable:
                with suppress(StoreError):
                    await self._record_peers(self._store.read_timeout)
                    await self._save_lessons(self._store.read_timeout, after=0)
        self.breaker.shut()
        self.writes.drop_all()
        self.threads.close()
        await self._store.close()

    def meet(self, space: str, name: str) -> None:
        self._names.pop(space, None)
        self._names[space] = name
        self._unrecorded.add(space)
        if len(self._names) > MAX_PEERS:
            oldest = next(iter(self._names))
            del self._names[oldest]
            self._unrecorded.discard(oldest)

    def put(self, space: str, changes: Changes) -> None:
        if self.breaker.writable or self.breaker.is_awaited:
            self.reads.note_written(space, changes.blocks)
            self.writes.put(space, changes)
            return
        self.stats.dropped_writes += len(changes.blocks) + len(changes.successors)
        for name in changes.all_blocks():
            self._on_lost(space, name)

    async def wait_for_writes(self) -> None:
        await self.writes.wait_for_writes(self._store.write_timeout * 4)

    async def _read(self, space: str, want: Want) -> Found:
        if (found := await self._ask(partial(self._store.read, space, want))) is None:
            return Found(errors=1)  # The breaker has counted it.
        self.stats.errors += found.errors
        if self.admission.share < 1:
            # A store that keeps part of a cycle takes few writes. Unless reads age its blocks too,
            # it evicts them out of turn, and one burst of new data spoils two rounds.
            self._fill(int(len(found.ages) * self._capacity.usual_cost))
        return found

    def _fill(self, size: int) -> None:
        self._fill_clock.wrote(size, self.stats.capacity)
        self.refresh_before = max(self.refresh_before, self._fill_clock.refresh_before)

    async def _following(self, space: str, run: list[int], count: int) -> list[int]:
        return await self._ask(partial(self._store.following, space, run, count)) or []

    async def _ask[T](self, ask: Callable[[], Awaitable[T]]) -> T | None:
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
            batch, written = await writes.next_batch(), False
            try:
                # A store that starts along with the site should still get the first transfer.
                # It has a minute. No stream waits meanwhile, and the queue drops its excess.
                await self.breaker.is_known.wait()
                seconds = self._store.write_timeout + batch.size // SLOWEST_WRITE
                async with self.breaker.guard(seconds):
                    plain, size, deltas, lost = await self._store.write(batch.changes)
                written = True
                for space, changes in batch.changes.items():
                    # A read ahead may have got the old record while these were waiting.
                    self.reads.note_written(space, changes.blocks)
                self.stats.dropped_writes += lost
                lately = time.time() - min(SEEN_SECONDS, self._store.ttl / 4)
                for space in batch.changes.keys() & self._names.keys():
                    if not self.directory.is_listed_since(space, lately):
                        self._unrecorded.add(space)
                self._capacity.wrote(plain, size)
                self.admission.set_room(self._capacity.size)
                self._fill(size + deltas)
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
        store, stats, now = self._store, self.stats, time.monotonic()
        async with self.breaker.guard(store.write_timeout):
            checkup = await store.check(self.uuid)
            if not self._identified:
                self._resume(Lessons.parse(await store.recall()), checkup.capacity)
        self._fill_clock.checked(checkup.intake, checkup.capacity)
        overdue = now - min(REFRESH_SECONDS, store.ttl / 4)
        self.refresh_before = max(self.refresh_before, self._fill_clock.refresh_before, overdue)
        if checkup.blank and self._identified:
            log.warning("the %s cache has lost its contents, and will fill again", store.kind)
            self.refresh_before = time.monotonic()
            self._unrecorded |= self._names.keys()
        if checkup.uuid != self.uuid and self._has_started:
            log.info("new links use the UUID in the %s cache, %s", store.kind, checkup.uuid)
        self.uuid, self._identified = checkup.uuid, True
        stats.size, stats.capacity = checkup.size, checkup.capacity
        stats.evictions = checkup.evictions
        self.breaker.passed(checkup.refusal)
        self._note_trouble(checkup.trouble)
        self._capacity.capacity = checkup.capacity
        self.admission.set_room(self._capacity.size)
        await self._follow_peers(checkup.peers_stamp, asked_at=now)
        if self.breaker.writable:
            await self._record_peers(store.write_timeout)
            if self.admission.traffic == self._tallied or now - self._saved_at > SAVE_SECONDS:
                await self._save_lessons(store.write_timeout, SAVED_SHARE * self.admission.room)
            await self._tally()

    async def _follow_peers(self, stamp: object, asked_at: float) -> None:
        if stamp is None:
            return
        if stamp != self._peers_stamp:
            async with self.breaker.guard(self._store.write_timeout):
                self.directory.load(await self._store.peers())
            self._peers_stamp = stamp
        self.directory.confirm(asked_at)

    def _note_trouble(self, trouble: str) -> None:
        if trouble and trouble != self._trouble:
            log.warning("the %s cache works only in part: %s", self._store.kind, trouble)
        elif self._trouble and not trouble:
            log.info("the %s cache is whole again", self._store.kind)
        self._trouble = trouble
        if self.breaker.writable:
            self.stats.healthy, self.stats.problem = not trouble, trouble

    def _resume(self, lessons: Lessons | None, capacity: int) -> None:
        if lessons is not None:
            self._capacity.written = lessons.written
            self.admission.resume(lessons, has_same_room=capacity == lessons.capacity)
            if lessons.step:  # The store is turning over, and nothing says how far it has got.
                self.refresh_before = time.monotonic()

    async def _save_lessons(self, timeout: float, after: float) -> None:
        """If more traffic than this has passed since they were last saved."""
        if self._identified and self.admission.traffic - self._saved > after:
            self._saved, self._saved_at = self.admission.traffic, time.monotonic()
            lessons = self.admission.lessons(self.stats.capacity, self._capacity.written).packed()
            async with self.breaker.guard(timeout):
                await self._store.remember(lessons)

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
