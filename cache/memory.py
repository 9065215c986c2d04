"""Blocks in memory, for all peers in one arena of fixed size. The kernel keeps it in order."""

import os
from hashlib import blake2b
from math import inf

from ..protocol.codec import kernel
from ..protocol.codec.block import Block
from .stats import TierStats


class MemoryCache:
    def __init__(self, size: int) -> None:
        self.arena = kernel.new_arena(size)
        self.size = size
        self._secret = os.urandom(16)

    @property
    def stats(self) -> TierStats:
        stats = TierStats("memory", capacity=self.size)
        stats.size, stats.hits, stats.misses, stats.evictions = kernel.arena_counts(self.arena)
        return stats

    def namespace(self, key: str) -> MemoryBlocks:
        return MemoryBlocks(self, key)

    def note_unstored(self, key: str, name: int) -> None:
        """The block did not reach the store, so its next use tries again."""
        kernel.set_stored_at(kernel.Space(self.arena, self.tag(key), -inf, -inf), name)

    def tag(self, key: str) -> int:
        """Keyed, so that a peer cannot choose a UUID whose entries land on another's."""
        return int.from_bytes(blake2b(key.encode(), key=self._secret, digest_size=8).digest())


class MemoryBlocks:
    """One namespace of a MemoryCache."""

    def __init__(self, cache: MemoryCache, key: str) -> None:
        self._arena, self._tag = cache.arena, cache.tag(key)
        self._timeless = kernel.Space(self._arena, self._tag, 0.0, 0.0)

    def space(self) -> kernel.Space:
        return self._timeless

    def record(self, changes: kernel.CacheChanges) -> None:
        """Nothing is behind memory."""

    def announce(self, names: list[int]) -> None:
        """Nor is there anything to ask."""

    def peek(self, name: int) -> Block | None:
        """A copy. This does not count as a use."""
        found = kernel.get_block(self._timeless, name)
        return None if found is None else Block(name, *found)

    def lacks(self, names: list[int]) -> list[int]:
        """Those that are absent. The rest are about to be used, so they will be evicted last."""
        return kernel.lacking(self._timeless, names, True)
