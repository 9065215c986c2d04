"""One peer's blocks: answered from memory, filled from the store, and written through to it."""

import time
from collections.abc import Collection, Iterator, Sequence, Set
from functools import partial
from itertools import starmap
from math import inf

from ..protocol.buffers import Bytes
from ..protocol.codec import kernel
from ..protocol.codec.block import Block, Want, name_of
from ..protocol.wire.limits import MAX_SEGMENTS
from .admission import Admission
from .guarded_store import GuardedStore
from .memory import MemoryBlocks, MemoryCache
from .record import Decoded, decode
from .reuse_distances import USUAL_BLOCK
from .store import Changes, Found
from .successor_runs import SuccessorRuns

DECODED_AT_ONCE = 32
"""Records. Their blocks are still in the processor's caches when they are checked and copied."""
WORTH_SHARING = 7 / 8
"""New blocks that make up this much of their frame are not copied on their way to the store."""
SPARE_SHARE = 3
"""One part in this many of memory may take blocks that are yet to be wanted."""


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
        self.spare = memory.size // SPARE_SHARE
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
        blocks = {it.name: it for it in starmap(Block, added)}
        successors = dict(followed)
        if refused := set(admission.refused(self._tag, [*blocks, *successors.values()])):
            blocks = {name: it for name, it in blocks.items() if name not in refused}
            successors = {name: it for name, it in successors.items() if it not in refused}
        used = self._in_use(list(stale)) if stale else {}
        if blocks or used or successors:
            _part_from_frames(blocks.values())
            # A store keeps one with each block, and may have lost it although memory has not.
            successors = kernel.successors(self._timeless, [*blocks, *used]) | successors
            has_trails = self._store.needs_trails and not refused
            trails = self._runs.completed_by(followed) if has_trails else {}
            self._store.put(self._key, Changes(blocks, used, successors, trails))

    async def fetch(self, want: Want) -> dict[int, Block]:
        blocks, missing = self._fetch_nearby(want.blocks)
        known = kernel.successors(self._timeless, want.successors)
        successors = [name for name in want.successors if name not in known]
        if self.layered and (missing or successors or want.anchors):
            asked = Want(missing, successors, want.anchors, want.ends_open)
            loaded = await self._store.reads.fetch(self._key, asked, self)
            self._store.stats.misses += len(missing) - len(loaded)
            if want.left_out and not (loaded or kernel.get_hints(self._timeless, want.anchors)):
                self._store.stats.misses += want.left_out
            blocks |= loaded
        return blocks

    def announce(self, names: list[int]) -> None:
        if self.layered and (absent := self.absent(names)):
            queued = self._store.writes.find(self._key, set(absent))
            absent = [name for name in absent if name not in queued]
            self._store.reads.announce(self._key, absent, self)

    # For the reads. See `read_ahead.Memory`.

    def absent(self, names: list[int]) -> list[int]:
        return kernel.lacking(self._timeless, names, False)

    def take_hints(self, found: Found) -> None:
        """What reached memory while the store was answering is newer, and stays."""
        space = self._timeless
        kernel.suggest_successors(space, found.successors)
        for number, name in found.anchors.items():
            if not kernel.get_hints(space, anchor := number.to_bytes(8, "little")):
                kernel.put_hints(space, anchor, name)

    async def load(self, found: Found, wanted: Set[int]) -> dict[int, Block]:
        store, results = self._store, list[Decoded]()
        steps = self._decode(found, wanted, results)
        await store.threads.run_in_steps(steps, USUAL_BLOCK * len(found.records))
        if lost := {name for it in results for name in it.lost}:
            store.put(self._key, Changes(lost=lost))
        store.stats.hits += len(found.records) - len(lost)
        store.stats.errors += sum([it.damaged for it in results])
        return {name: block for it in results for name, block in it.blocks.items()}

    def _in_use(self, stale: list[int]) -> dict[int, Block]:
        """The store does not see hits in memory, and would take its hottest blocks for cold."""
        cold = set(self._admission.refused(self._tag, stale, are_held=True))
        return {name: it for name in stale if name not in cold and (it := self.peek(name))}

    def _fetch_nearby(self, names: list[int]) -> tuple[dict[int, Block], list[int]]:
        """From memory, and the write queue. Also returns the names that remain."""
        names = list(dict.fromkeys(names))
        absent = set(self.absent(names))
        blocks = {name: it for name in names if name not in absent and (it := self.peek(name))}
        if queued := self._store.writes.find(self._key, absent):
            self._add(list(queued.values()), dict.fromkeys(queued, 0.0))
        blocks |= queued
        return blocks, [name for name in names if name not in blocks]

    def _decode(self, found: Found, wanted: Set[int], results: list[Decoded]) -> Iterator[None]:
        """On any thread. All go into memory, and the results have only the wanted blocks."""
        records = list(found.records.items())
        for at in range(0, len(records), DECODED_AT_ONCE):
            if at:
                yield
            blocks, lost, damaged = decode(dict(records[at : at + DECODED_AT_ONCE]))
            self._add(list(blocks.values()), found.ages)
            blocks = {name: blocks[name] for name in blocks.keys() & wanted}
            results.append(Decoded(blocks, lost, damaged))

    def _add(self, blocks: Sequence[Block], ages: dict[int, float]) -> None:
        now = time.monotonic()
        rows: list[tuple[int, Bytes, bytes, float]]
        rows = [(it.name, it.data, it.anchors, now - ages[it.name]) for it in blocks]
        for at in range(0, len(rows), MAX_SEGMENTS):
            kernel.load(self._timeless, rows[at : at + MAX_SEGMENTS])


def _part_from_frames(blocks: Collection[Block]) -> None:
    """A view keeps its whole frame alive, while the write queue counts only the blocks."""
    views = [it.data for it in blocks if isinstance(it.data, memoryview)]
    frames = {id(it.obj): it.obj for it in views}.values()
    if sum(map(len, views)) < WORTH_SHARING * sum([memoryview(it).nbytes for it in frames]):
        for block in blocks:
            block.data = bytes(block.data)
