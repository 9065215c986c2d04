"""One peer's blocks: answered from memory, filled from the store, and written through to it."""

import time
from collections.abc import Sequence
from functools import partial
from math import inf

from ..protocol.buffers import Bytes
from ..protocol.codec import kernel
from ..protocol.codec.block import Block, Want, name_of
from ..protocol.wire.limits import MAX_SEGMENTS
from .admission import Admission
from .guarded_store import GuardedStore
from .memory import MemoryBlocks, MemoryCache
from .record import Decoded, anchors_in, decode
from .reuse_distances import USUAL_BLOCK
from .store import Changes, Found
from .successor_runs import SuccessorRuns


class Namespace(MemoryBlocks):
    """With nothing behind memory."""

    def __init__(self, memory: MemoryCache, space: str, admission: Admission) -> None:
        super().__init__(memory, space)
        self._admission = admission
        self._salt = name_of(space.encode())
        self._timeless = self._timeless._replace(seed=self._salt ^ admission.secret)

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
        self._runs = SuccessorRuns(partial(kernel.successor, self._timeless))

    @property
    def layered(self) -> bool:
        return self._store.breaker.readable

    @property
    def congested(self) -> bool:
        return self._store.breaker.writable and self._store.writes.congested

    async def wait_for_writes(self) -> None:
        await self._store.wait_for_writes()

    def space(self) -> kernel.Space:
        store, is_writable = self._store, self._store.breaker.writable
        times = (time.monotonic(), store.refresh_before) if is_writable else (-inf, -inf)
        seed = self._salt ^ self._admission.secret  # A store that starts late brings the old one.
        return kernel.Space(self._arena, self._tag, *times, seed, has_store=is_writable)

    def record(self, changes: kernel.CacheChanges) -> None:
        added, stale, followed, _ = changes
        admission = self._admission
        admission.watch()
        names = changes.added_names + [after for _, after in followed]
        refused = set(admission.refused(self._tag, names))
        cold = set(admission.refused(self._tag, list(stale), are_held=True))
        blocks = {
            name: Block(name, bytes(data), anchors, digest, likeness)
            for name, data, anchors, digest, likeness in added
            if name not in refused
        }
        # The store does not see hits in memory, and would take its hottest blocks for cold.
        used = {name: it for name in stale if name not in cold and (it := self.peek(name))}
        successors = {name: after for name, after in followed if after not in refused}
        # A store keeps it with the block, and may have lost it although memory has not.
        for name in (blocks.keys() | used.keys()) - successors.keys():
            if (after := self._successor(name)) is not None:
                successors[name] = after
        trails = {} if refused else self._runs.completed_by(followed)
        self._store.put(self._key, Changes(blocks, used, successors, trails))

    async def fetch(self, want: Want) -> dict[int, Block]:
        blocks, missing = self._fetch_nearby(want.blocks)
        successors = [name for name in want.successors if self._successor(name) is None]
        if not (self.layered and (missing or successors or want.anchors)):
            return blocks
        store, asked = self._store, want._replace(blocks=missing, successors=successors)
        found = await store.reads.read(self._key, asked, self)
        self._take_hints(found)
        size = USUAL_BLOCK * len(found.records)
        decoded = await store.threads.run_if_large(partial(self._decode, found), size)
        if decoded.lost:
            store.put(self._key, Changes(lost=set(decoded.lost)))
        store.stats.hits += len(decoded.blocks)
        store.stats.misses += len(missing) - len(decoded.blocks)
        store.stats.errors += decoded.damaged
        return blocks | decoded.blocks

    def absent(self, names: list[int]) -> list[int]:
        return kernel.lacking(self._timeless, names, False)

    def announce(self, names: list[int]) -> None:
        if self.layered and (absent := self.absent(names)):
            queued = self._store.writes.find(self._key, set(absent))
            self._store.reads.announce(self._key, [name for name in absent if name not in queued])

    def take_guess(self, found: Found) -> None:
        self._take_hints(found)
        for name, (stored, _) in found.records.items():
            kernel.put_hints(self._timeless, anchors_in(stored), name)

    def _fetch_nearby(self, names: list[int]) -> tuple[dict[int, Block], list[int]]:
        """From memory, and the write queue. Also returns the names that remain."""
        names = list(dict.fromkeys(names))
        absent = set(self.absent(names))
        blocks = {name: it for name in names if name not in absent and (it := self.peek(name))}
        if queued := self._store.writes.find(self._key, absent):
            self._load(list(queued.values()), dict.fromkeys(queued, 0.0))
        blocks |= queued
        return blocks, [name for name in names if name not in blocks]

    def _take_hints(self, found: Found) -> None:
        """What reached memory while the store was answering is newer, and stays."""
        for name, successor in found.successors.items():
            if kernel.successor(self._timeless, name) is None:
                kernel.follow(self._timeless, name, [successor])
        for number, name in found.anchors.items():
            if not kernel.get_hints(self._timeless, anchor := number.to_bytes(8, "little")):
                kernel.put_hints(self._timeless, anchor, name)

    def _decode(self, found: Found) -> Decoded:
        """On any thread."""
        decoded = decode(found.records)
        self._load(list(decoded.blocks.values()), found.ages)
        return decoded

    def _load(self, blocks: Sequence[Block], ages: dict[int, float]) -> None:
        now = time.monotonic()
        rows: list[tuple[int, Bytes, bytes, float]]
        rows = [(it.name, it.data, it.anchors, now - ages[it.name]) for it in blocks]
        for at in range(0, len(rows), MAX_SEGMENTS):
            kernel.load(self._timeless, rows[at : at + MAX_SEGMENTS])

    def _successor(self, name: int) -> int | None:
        return kernel.successor(self._timeless, name)
