"""One peer's blocks: answered from memory, filled from the store, and written through to it."""

import time
from math import inf

from ..protocol.codec import kernel
from ..protocol.codec.block import Block, Want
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
        self._key = space
        self._store = store

    @property
    def layered(self) -> bool:
        return self._store.breaker.readable

    @property
    def congested(self) -> bool:
        return self._store.breaker.writable and self._store.writes.congested

    async def room(self) -> None:
        await self._store.room()

    def space(self) -> kernel.Space:
        if not self._store.breaker.writable:
            return self._stored_at(-inf)
        return self._arena, self._tag, time.monotonic(), self._store.refresh_before

    def record(self, news: kernel.News) -> None:
        added, stale, followed, _ = news
        for name, data, anchors in added:
            self._store.put_block(self._key, Block(name, bytes(data), anchors))
        # The store does not see hits in memory, and would take its hottest blocks for cold.
        for block in filter(None, map(self.peek, stale)):
            self._store.put_block(self._key, block, stored=True)
            if (successor := self._successor(block.name)) is not None:
                self._store.put_successor(self._key, block.name, successor)
        for name, successor in followed:
            self._store.put_successor(self._key, name, successor)

    async def fetch(self, want: Want) -> dict[int, Block]:
        blocks: dict[int, Block] = {}
        missing = []
        for name in dict.fromkeys(want.blocks):
            if (block := self.peek(name)) is not None:
                blocks[name] = block
            elif (block := self._store.writes.find(self._key, name)) is not None:
                blocks[name] = block
                self._add_wanted(self.space(), block)
            else:
                missing.append(name)
        if self.layered:
            successors = [name for name in want.successors if self._successor(name) is None]
            anchors = self._unknown(keyed_anchors(want.anchors))
            if missing or successors or anchors:
                found = await self._store.read(self._key, Want(missing, successors, anchors))
                loaded = self._load(found)
                self._store.stats.hits += len(loaded)
                self._store.stats.misses += len(missing) - len(loaded)
                blocks |= loaded
        return blocks

    def _add_wanted(self, space: kernel.Space, block: Block) -> None:
        """It must not be pushed out by the rest of its batch."""
        kernel.add_block(space, block.name, block.data, block.anchors)
        self.lacks([block.name])

    def _stored_at(self, when: float) -> kernel.Space:
        return self._arena, self._tag, when, -inf

    def _successor(self, name: int) -> int | None:
        return kernel.successor(self._timeless, name)

    def _unknown(self, anchors: bytes) -> bytes:
        if not kernel.get_hints(self._timeless, anchors):
            return anchors
        each = (anchors[at : at + 8] for at in range(0, len(anchors), 8))
        return b"".join([anchor for anchor in each if not kernel.get_hints(self._timeless, anchor)])

    def _load(self, found: Found) -> dict[int, Block]:
        """What reached memory while the store was answering is newer, and stays."""
        for name, successor in found.successors.items():
            if self._successor(name) is None:
                kernel.follow(self._timeless, name, [successor])
        for anchor, name in found.anchors:
            kernel.put_hints(self._timeless, anchor, name)
        blocks, now = {}, time.monotonic()
        for block, age in found.blocks:
            if (newer := self.peek(block.name)) is not None:
                blocks[block.name] = newer
            elif block.is_rotten():
                self._store.stats.errors += 1
            else:
                self._add_wanted(self._stored_at(now - age), block)
                blocks[block.name] = block
        return blocks
