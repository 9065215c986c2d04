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

OnLost = Callable[[str, int], None]
"""Hears of a block that will not reach the store: its namespace and its name."""


@dataclass(slots=True)
class Batch:
    changes: dict[str, Changes] = field(default_factory=lambda: defaultdict(Changes))
    size: int = 0
    entries: int = 0
    is_taken: bool = False


class WriteQueue:
    """A queue of batches. It is congested at half its limit, and drops what would pass the limit.

    The upper half is for frames that were already under way when it became congested.
    """

    def __init__(self, limit: int, batch_size: int, stats: TierStats, on_lost: OnLost) -> None:
        self.size = 0
        self.waiting = asyncio.Event()
        """Set while there is a batch to write."""
        self._limit = limit
        self._batch_size = min(batch_size, limit // 4)
        self._stats = stats
        self._on_lost = on_lost
        self._batches: deque[Batch] = deque()
        self._open: Batch | None = None
        self._blocks: dict[tuple[str, int], tuple[Block, Batch]] = {}
        self._shrunk = asyncio.Event()

    @property
    def congested(self) -> bool:
        return self.size > self._limit // 2

    def find(self, space: str, name: int) -> Block | None:
        return self._blocks.get((space, name), (None,))[0]

    def put_block(self, space: str, block: Block, *, stored: bool) -> bool:
        if (batch := self._reserve(ENTRY_SIZE + len(block.data))) is None:
            return False
        changes = batch.changes[space]
        (changes.used if stored else changes.blocks)[block.name] = block
        self._blocks[space, block.name] = block, batch
        return True

    def put_successor(self, space: str, name: int, successor: int) -> None:
        """It joins its block if that is still waiting, since a store keeps the two as one."""
        _, its_batch = self._blocks.get((space, name), (None, None))
        if (batch := self._reserve(ENTRY_SIZE, its_batch)) is not None:
            batch.changes[space].successors[name] = successor

    @property
    def has_full_batch(self) -> bool:
        return bool(self._batches) and self._batches[0] is not self._open

    def take(self) -> Batch:
        """The oldest batch. It is still counted and found until `release`."""
        batch = self._batches.popleft()
        batch.is_taken = True
        if batch is self._open:
            self._open = None
        if not self._batches:
            self.waiting.clear()
        return batch

    def release(self, batch: Batch, *, written: bool) -> None:
        for space, changes in batch.changes.items():
            for block in (*changes.blocks.values(), *changes.used.values()):
                if self.find(space, block.name) is block:
                    del self._blocks[space, block.name]
                if not written:
                    self._on_lost(space, block.name)
            if not written:
                self._stats.dropped_writes += len(changes)
        self.size -= batch.size
        self._shrunk.set()

    def drop_all(self) -> None:
        while self._batches:
            self.release(self.take(), written=False)

    async def shrink_to(self, size: int, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self.size > size:
                    self._shrunk.clear()
                    await self._shrunk.wait()

    async def wait_for_writes(self, seconds: float) -> None:
        await self.shrink_to(self._limit // 2, seconds)

    def _reserve(self, size: int, batch: Batch | None = None) -> Batch | None:
        if self.size + size > self._limit:
            self._stats.dropped_writes += 1
            return None
        if batch is None or batch.is_taken:
            batch = self._open
            if batch is None or batch.size >= self._batch_size or batch.entries >= MAX_ENTRIES:
                batch = self._open = Batch()
                self._batches.append(batch)
                self.waiting.set()
            batch.entries += 1
        batch.size += size
        self.size += size
        return batch
