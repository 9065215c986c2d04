"""One peer's blocks: answered from memory, filled from the store, and written through to it."""

import time

from ..protocol.codec.block import NEVER, Block, Want
from .guarded_store import GuardedStore
from .memory import MemoryBlocks, MemoryCache
from .store import Found, keyed_anchors


class Namespace(MemoryBlocks):
    """With nothing behind memory."""

    @property
    def layered(self) -> bool:
        """Whether `fetch` can find anything that memory lacks."""
        return False

    @property
    def congested(self) -> bool:
        """Whether to wait for `room` before adding more."""
        return False

    async def room(self) -> None:
        """Returns once the store has caught up, or has failed."""

    async def fetch(self, want: Want) -> dict[int, Block]:
        """Loads what is wanted into memory, and returns the wanted blocks that exist."""
        return {name: block for name in want.blocks if (block := self.peek(name)) is not None}


class StoredNamespace(Namespace):
    def __init__(self, memory: MemoryCache, space: str, store: GuardedStore) -> None:
        super().__init__(memory, space)
        self._space = space
        self._store = store

    @property
    def layered(self) -> bool:
        return self._store.breaker.readable

    @property
    def congested(self) -> bool:
        return self._store.breaker.writable and self._store.writes.congested

    async def room(self) -> None:
        await self._store.room()

    def get(self, name: int) -> Block | None:
        block = super().get(name)
        if block is not None and block.stored_at < self._store.refresh_before:
            self._mark_used(block)
        return block

    def add(self, block: Block) -> None:
        known = self.peek(block.name)
        super().add(block)
        if known is not None and known.stored_at >= self._store.refresh_before:
            block.stored_at = known.stored_at
            if known.data == block.data:
                return
        block.stored_at = NEVER
        self._store.put_block(self._space, block)

    def follow(self, name: int, successor: int) -> None:
        if self.successor(name) != successor:
            super().follow(name, successor)
            self._store.put_successor(self._space, name, successor)

    async def fetch(self, want: Want) -> dict[int, Block]:
        blocks: dict[int, Block] = {}
        missing = []
        for name in dict.fromkeys(want.blocks):
            if (block := self.peek(name)) is not None:
                blocks[name] = block
            elif (block := self._store.writes.find(self._space, name)) is not None:
                blocks[name] = block
                super().add(block)
            else:
                missing.append(name)
        if self.layered:
            successors = [name for name in want.successors if self.successor(name) is None]
            anchors = self._unknown(keyed_anchors(want.anchors))
            if missing or successors or anchors:
                found = await self._store.read(self._space, Want(missing, successors, anchors))
                loaded = self._load(found)
                self._store.stats.hits += len(loaded)
                self._store.stats.misses += len(missing) - len(loaded)
                blocks |= loaded
        for block in blocks.values():
            if block.stored_at < self._store.refresh_before:
                self._mark_used(block)
        return blocks

    def _unknown(self, anchors: bytes) -> bytes:
        if not self.overlap(anchors):
            return anchors
        each = (anchors[at : at + 8] for at in range(0, len(anchors), 8))
        return b"".join([anchor for anchor in each if not self.overlap(anchor)])

    def _load(self, found: Found) -> dict[int, Block]:
        """What reached memory while the store was answering is newer, and stays."""
        for name, successor in found.successors.items():
            if self.successor(name) is None:
                super().follow(name, successor)
        for anchor, name in found.anchors:
            self.note_anchors(anchor, name)
        blocks, now = {}, time.monotonic()
        for block, age in found.blocks:
            if (newer := self.peek(block.name)) is not None:
                blocks[block.name] = newer
            elif block.is_rotten():
                self._store.stats.errors += 1
            else:
                block.stored_at = now - age
                super().add(block)
                blocks[block.name] = block
        return blocks

    def _mark_used(self, block: Block) -> None:
        """The store does not see hits in memory, and would take its hottest blocks for cold."""
        if self._store.breaker.writable:
            self._store.put_block(self._space, block, stored=True)
            if (successor := self.successor(block.name)) is not None:
                self._store.put_successor(self._space, block.name, successor)
