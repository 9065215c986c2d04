"""Writes on their way to the store."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from ..protocol.codec.block import Block
from .stats import TierStats
from .store import Changes

ENTRY_SIZE = 200
"""What a change costs in memory, beside any block's bytes."""
MAX_ENTRIES = 512
"""In one batch. Small blocks and successors are limited by their number, not their bytes."""
GATHER_SECONDS = 0.005
"""How long a small batch waits for company."""
BULK, BULK_SECONDS = 256 << 10, 0.1
"""One of this size is from a long stream, and waits longer, since much of a write's cost is fixed.
So does one with only hints."""

OnLost = Callable[[str, int], None]
"""Hears of a block that will not reach the store: its namespace and its name."""


@dataclass(slots=True)
class Batch:
    changes: dict[str, Changes] = field(default_factory=lambda: defaultdict(Changes))
    size: int = 0
    entries: int = 0

    @property
    def has_only_hints(self) -> bool:
        return not any(it.blocks or it.used or it.lost for it in self.changes.values())


class WriteQueue:
    """A queue of batches. It is congested at half its limit, and drops what would pass the limit.

    The upper half is for frames that were already under way when it became congested.
    """

    def __init__(self, limit: int, batch_size: int, stats: TierStats, on_lost: OnLost) -> None:
        self.size = 0
        self._limit = limit
        self._batch_size = min(batch_size, limit // 4)
        self._stats = stats
        self._on_lost = on_lost
        self._batches: deque[Batch] = deque()
        self._taken: list[Batch] = []
        self._open: Batch | None = None
        self._is_awaited = False
        """Somebody waits for room, so no batch should wait for company."""
        self._stirred, self._shrunk = asyncio.Event(), asyncio.Event()

    @property
    def congested(self) -> bool:
        return self.size > self._limit // 2

    def find(self, space: str, names: set[int]) -> dict[int, Block]:
        found: dict[int, Block] = {}
        for batch in (*self._taken, *self._batches):
            if (changes := batch.changes.get(space)) is not None:
                for blocks in (changes.used, changes.blocks):
                    found |= {name: blocks[name] for name in blocks.keys() & names}
        return found

    def put(self, space: str, new: Changes) -> None:
        """A successor joins its block if that is still waiting, as a store keeps the two as one."""
        successors = dict(new.successors)
        if self._open is not None and (new.blocks or new.lost) and self._open.has_only_hints:
            self._stirred.set()  # It was to wait for longer than these may.
        for name in new.lost:
            if batch := self._reserve(ENTRY_SIZE):
                batch.changes[space].lost.add(name)
        for name, trail in new.trails.items():
            if batch := self._reserve(ENTRY_SIZE + len(trail)):
                batch.changes[space].trails[name] = trail
        for blocks in (new.used, new.blocks):
            for name, block in blocks.items():
                size = ENTRY_SIZE + len(block.data)
                if block.likeness is not None:
                    size += len(block.likeness[1]) + len(block.likeness[2])
                if (batch := self._reserve(size)) is None:
                    self._on_lost(space, name)
                    continue
                changes = batch.changes[space]
                (changes.used if blocks is new.used else changes.blocks)[name] = block
        for batch in reversed(self._batches) if successors else ():
            if (waiting := batch.changes.get(space)) is not None:
                blocks, used = waiting.blocks, waiting.used
                for name in [it for it in successors if it in blocks or it in used]:
                    waiting.successors[name] = successors.pop(name)
        for name, after in successors.items():
            if batch := self._reserve(ENTRY_SIZE):
                batch.changes[space].successors[name] = after

    async def next_batch(self) -> Batch:
        """The oldest, once it is full or has waited. It is counted and found until `release`."""
        while True:
            while not self._batches:
                self._stirred.clear()
                await self._stirred.wait()
            for least, seconds in ((0, GATHER_SECONDS), (BULK, BULK_SECONDS)):
                is_filling = len(self._batches) == 1 and not self._is_awaited
                batch = self._open if is_filling else None
                if batch is not None and (batch.size >= least or batch.has_only_hints):
                    self._stirred.clear()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(seconds):
                            await self._stirred.wait()
            if self._batches:
                return self._take()

    def release(self, batch: Batch, *, written: bool) -> None:
        self._taken = [it for it in self._taken if it is not batch]
        if not written:
            for space, changes in batch.changes.items():
                self._stats.dropped_writes += len(changes)
                for name in changes.all_blocks():
                    self._on_lost(space, name)
        self.size -= batch.size
        self._is_awaited = False
        self._shrunk.set()

    def drop_all(self) -> None:
        while self._batches:
            self.release(self._take(), written=False)

    async def shrink_to(self, size: int, seconds: float) -> None:
        if self.size <= size:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self.size > size:
                    self._is_awaited = True
                    self._stirred.set()
                    self._shrunk.clear()
                    await self._shrunk.wait()

    async def wait_for_writes(self, seconds: float) -> None:
        await self.shrink_to(self._limit // 2, seconds)

    def _take(self) -> Batch:
        self._taken.append(batch := self._batches.popleft())
        if batch is self._open:
            self._open = None
        return batch

    def _reserve(self, size: int) -> Batch | None:
        if self.size + size > self._limit:
            self._stats.dropped_writes += 1
            return None
        batch = self._open
        if batch is None or batch.size >= self._batch_size or batch.entries >= MAX_ENTRIES:
            batch = self._open = Batch()
            self._batches.append(batch)
            self._stirred.set()
        batch.entries += 1
        batch.size += size
        self.size += size
        return batch
