"""One peer's blocks: answered from memory, filled from the store, and written through to it."""

import time
from math import inf

from ..protocol.codec import kernel
from ..protocol.codec.block import Block, Want
from .admission import Admission
from .guarded_store import GuardedStore
from .memory import MemoryBlocks, MemoryCache
from .store import Found


class Namespace(MemoryBlocks):
    """With nothing behind memory."""

    def __init__(self, memory: MemoryCache, space: str, admission: Admission) -> None:
        super().__init__(memory, space)
        self._admission = admission

    def record(self, changes: kernel.CacheChanges) -> None:
        self._admission.watch()
        for name in self._admission.refused(self._tag, changes.added_names):
            kernel.let_pass(self._timeless, name)

    @property
    def layered(self) -> bool:
        """Whether `fetch` can find anything that memory lacks."""
        return False

    @property
    def congested(self) -> bool:
        """Whether to `wait_for_writes` before adding more."""
        return False

    async def wait_for_writes(self) -> None:
        """Returns once the store has caught up, or has failed."""

    async def fetch(self, want: Want) -> dict[int, Block]:
        """Loads what is wanted into memory, and returns the wanted blocks that exist."""
        return {name: block for name in want.blocks if (block := self.peek(name)) is not None}


class StoredNamespace(Namespace):
    def __init__(self, memory: MemoryCache, space: str, store: GuardedStore) -> None:
        super().__init__(memory, space, store.admission)
        self._key = space
        self._store = store

    @property
    def layered(self) -> bool:
        return self._store.breaker.readable

    @property
    def congested(self) -> bool:
        return self._store.breaker.writable and self._store.writes.congested

    async def wait_for_writes(self) -> None:
        await self._store.wait_for_writes()

    def space(self) -> kernel.Space:
        if not self._store.breaker.writable:
            return self._stored_at(-inf)
        return kernel.Space(self._arena, self._tag, time.monotonic(), self._store.refresh_before)

    def record(self, changes: kernel.CacheChanges) -> None:
        added, stale, followed, _ = changes
        admission = self._admission
        admission.watch()
        names = [name for name, _, _ in added] + [after for _, after in followed]
        refused = set(admission.refused(self._tag, names))
        cold = set(admission.refused(self._tag, list(stale), are_held=True))
        blocks = [
            (Block(name, bytes(data), anchors), False)
            for name, data, anchors in added
            if name not in refused
        ]
        # The store does not see hits in memory, and would take its hottest blocks for cold.
        blocks += [(it, True) for name in stale if name not in cold and (it := self.peek(name))]
        successors = {name: after for name, after in followed if after not in refused}
        for block, stored in blocks:
            self._store.put_block(self._key, block, stored=stored)
            # A store keeps it with the block, and may have lost it although memory has not.
            if block.name not in successors and (after := self._successor(block.name)) is not None:
                successors[block.name] = after
        for name, after in successors.items():
            self._store.put_successor(self._key, name, after)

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
            anchors = self._unknown(want.anchors)
            if missing or successors or anchors:
                rest = Want(missing, successors, anchors)
                found = await self._store.reads.read(self._key, rest, self._absent)
                loaded = self._load(found)
                self._store.stats.hits += len(loaded)
                self._store.stats.misses += len(missing) - len(loaded)
                blocks |= loaded
        return blocks

    def _add_wanted(self, space: kernel.Space, block: Block) -> None:
        """It must not be pushed out by the rest of its batch."""
        kernel.add_block(space, block.name, block.data, block.anchors)
        self.lacks([block.name])

    def _absent(self, names: list[int]) -> list[int]:
        return kernel.lacking(self._timeless, names, False)

    def _stored_at(self, when: float) -> kernel.Space:
        return kernel.Space(self._arena, self._tag, when, -inf)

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
        for anchor, name in found.anchors.items():
            kernel.put_hints(self._timeless, anchor.to_bytes(8, "little"), name)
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
