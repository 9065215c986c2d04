"""Blocks in memory, for all peers under one bound, the least recently used going first."""

import mmap
import os
from collections import OrderedDict
from hashlib import blake2b

from ..protocol.codec import kernel
from ..protocol.codec.block import Block
from .stats import TierStats

# The index has four places for each anchor that a full cache holds, so that few are pushed out.
INDEX_SHARE = 32
# What a block costs beyond its bytes: its objects, and the gaps that it leaves in the heap.
BLOCK_OVERHEAD = 768
HEAP_SLACK = 32


def _cost(block: Block) -> int:
    size = len(block.data)
    return size + size // HEAP_SLACK + BLOCK_OVERHEAD


class MemoryCache:
    def __init__(self, size: int) -> None:
        index_size = max(size // INDEX_SHARE, 64)
        self.stats = TierStats("memory", size=index_size, capacity=size)
        self.blocks: OrderedDict[int, Block] = OrderedDict()
        # Anchors and successors. Mapped, so that pages cost nothing until they are used.
        self.index = memoryview(mmap.mmap(-1, index_size, mmap.MAP_PRIVATE))
        self.added = 0
        """Bytes ever added: the clock by which index entries age."""
        self._secret = os.urandom(16)

    def namespace(self, key: str) -> "MemoryBlocks":
        return MemoryBlocks(self, key)

    def salts(self, key: str) -> tuple[int, int, int]:
        """Keyed, so that a peer cannot choose a UUID whose entries land on another's."""
        salts = blake2b(key.encode(), key=self._secret, digest_size=32).digest()
        return int.from_bytes(salts[:16]), int.from_bytes(salts[16:24]), int.from_bytes(salts[24:])


class MemoryBlocks:
    """One namespace of a MemoryCache."""

    def __init__(self, cache: MemoryCache, key: str) -> None:
        self._cache = cache
        self._blocks = cache.blocks
        self._index = cache.index
        self._stats = cache.stats
        prefix, self._anchor_salt, self._successor_salt = cache.salts(key)
        self._prefix = prefix << 64

    def peek(self, name: int) -> Block | None:
        return self._blocks.get(self._prefix | name)

    def get(self, name: int) -> Block | None:
        key = self._prefix | name
        block = self._blocks.get(key)
        if block is None:
            self._stats.misses += 1
            return None
        self._stats.hits += 1
        self._blocks.move_to_end(key)
        # A block that stays in use outlives its index entries unless they are renewed.
        if self._cache.added - block.indexed_at > self._stats.capacity // 2:
            self._index_block(block)
        return block

    def lacks(self, names: list[int]) -> list[int]:
        absent = []
        for name in names:
            if (key := self._prefix | name) in self._blocks:
                self._blocks.move_to_end(key)
            else:
                absent.append(name)
        return absent

    def add(self, block: Block) -> None:
        key, stats, cost = self._prefix | block.name, self._stats, _cost(block)
        if key in self._blocks:
            stats.size -= _cost(self._blocks.pop(key))
        self._blocks[key] = block
        stats.size += cost
        self._cache.added += cost
        self._index_block(block)
        while stats.size > stats.capacity and self._blocks:
            stats.size -= _cost(self._blocks.popitem(last=False)[1])
            stats.evictions += 1

    def successor(self, name: int) -> int | None:
        names = kernel.index_get(self._index, name.to_bytes(8, "little"), self._successor_salt)
        return names[0] if names else None

    def follow(self, name: int, successor: int) -> None:
        kernel.index_put(self._index, name.to_bytes(8, "little"), self._successor_salt, successor)

    def similar(self, anchors: bytes) -> list[int]:
        return list(dict.fromkeys(kernel.index_get(self._index, anchors, self._anchor_salt)))

    def overlap(self, anchors: bytes) -> int:
        return len(kernel.index_get(self._index, anchors, self._anchor_salt))

    def note_anchors(self, anchors: bytes, name: int) -> None:
        kernel.index_put(self._index, anchors, self._anchor_salt, name)

    def _index_block(self, block: Block) -> None:
        block.indexed_at = self._cache.added
        kernel.index_put(self._index, block.anchors, self._anchor_salt, block.name)
