"""Blocks for all peers, within a fixed size, and the hints by which they are found.

In C, records lie end to end in a ring, so no mix of sizes leaves gaps. New ones go in at its head,
and the oldest leave at its tail. One that was used since it went in is moved to the head instead,
which comes close to evicting the least recently used. Any thread may call any function.
"""

import threading
from collections import deque
from dataclasses import dataclass

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import Sighting, unpacked
from sendonce.protocol.wire.limits import MAX_BLOCK

from .scan import MASK, MAX_ANCHORS, MIX

# There are four places for each anchor that a full arena holds, so that few hints are pushed out.
HINT_SHARE = 32
HINT_BUCKET_SIZE, HINTS_PER_BUCKET = 64, 4
BYTES_PER_NAME_BUCKET = 4096
RECORD_HEADER, ALIGNMENT = 80, 16
PASSES_IF_USED, PASSES_IF_LOADED, PASSES_IF_WANTED = 1, 2, 3
"""Blocks that are loaded ahead can fill a small ring, and must not push out the present frame's."""
GAP_SHARE = 64
"""This share of the ring is kept free, so that no one call need move more than this many times what
it adds. The gap is used up only if all the blocks that the tail meets are in use."""
PASSING_SHARE = 16
"""While records that are let pass take over this share of the ring, no chosen one is evicted."""
YOUNG_SHARE = 4
"""In front of a store, a use within this share of the ring from its head earns no second pass. Most
such blocks were fetched for that one use, and moving them all would double the copying."""
MAX_SIGHTINGS = 512


@dataclass(slots=True)
class Record:
    space: int
    name: int
    data: bytes
    anchors: bytes
    digest: bytes | None
    stored_at: float
    passes: int = 0
    """Of the tail, that it will outlast."""
    position: int = 0
    passing: bool = False
    chosen: bool = False
    """It came while others were being let pass, and was not."""

    @property
    def cost(self) -> int:
        return -(-(RECORD_HEADER + len(self.anchors) + len(self.data)) // ALIGNMENT) * ALIGNMENT


class Arena:
    def __init__(self, size: int) -> None:
        self.lock = threading.RLock()
        self.hints_size = (size // HINT_SHARE // HINT_BUCKET_SIZE + 1) * HINT_BUCKET_SIZE
        tables = self.hints_size + 8 * (size // BYTES_PER_NAME_BUCKET // 2 * 2 + 2)
        self.capacity = max(size - tables, 0) // ALIGNMENT * ALIGNMENT
        self.size = self.hits = self.misses = self.evictions = 0
        self.head = self.passing = self.clock = self.sample_below = 0
        self.sightings: list[Sighting] = []
        self.records: dict[tuple[int, int], Record] = {}
        self._ring: deque[Record] = deque()
        """Also those that were removed or replaced, until the tail reaches them."""
        self._hints: dict[int, dict[int, int]] = {}

    def hint(self, key: int) -> int | None:
        return self._hints.get(self._bucket(key), {}).get(key) if key else None

    def put_hint(self, key: int, name: int) -> None:
        """A bucket keeps its newest."""
        bucket = self._hints.setdefault(self._bucket(key), {})
        bucket.pop(key, None)
        bucket[key] = name
        if len(bucket) > HINTS_PER_BUCKET:
            del bucket[next(iter(bucket))]

    def add(self, record: Record) -> None:
        self.remove(record.space, record.name)
        if len(record.data) <= MAX_BLOCK and record.cost <= self.capacity:
            self._make_room(record.cost)
            # Those that pass speed up the ring, which would bring a new one to the tail too soon.
            record.chosen = self.passing > 0
            record.passes = int(record.chosen)
            self._put_at_head(record)

    def remove(self, space: int, name: int) -> None:
        if (record := self.records.pop((space, name), None)) is not None:
            self.passing -= record.cost * record.passing

    def note_sighting(self, record: Record, seed: int, was_held: bool) -> None:
        """The key comes from the anchor at the block's cut, which an edited block has too."""
        mark = unpacked(record.anchors)[-1] if record.anchors else record.name
        mixed = (mark ^ seed) * MIX & MASK
        key, size = (mixed ^ mixed >> 32) * MIX & MASK, len(record.data)
        self.clock += size
        if key < self.sample_below and len(self.sightings) < MAX_SIGHTINGS:
            self.sightings.append((key, record.space, record.name, size, self.clock, was_held))

    def oldest_first(self) -> list[Record]:
        return list(filter(self._is_live, self._ring))

    def _bucket(self, key: int) -> int:
        return ((key * MIX & MASK) >> 24) % (self.hints_size // HINT_BUCKET_SIZE)

    def _is_live(self, record: Record) -> bool:
        return self.records.get((record.space, record.name)) is record

    def _put_at_head(self, record: Record) -> None:
        self.records[record.space, record.name] = record
        self._ring.append(record)
        self.size += record.cost
        record.position, self.head = self.head, self.head + record.cost
        # Also for one that is moved, or it would outlive its hints.
        for anchor in unpacked(record.anchors):
            self.put_hint(anchor ^ record.space, record.name)

    def _make_room(self, needed: int) -> None:
        moved = 0
        while self._ring and self.size + needed + self.capacity // GAP_SHARE > self.capacity:
            oldest = self._ring[0]
            shielded = oldest.chosen and self.passing > self.capacity // PASSING_SHARE
            spared = self._is_live(oldest) and (shielded or oldest.passes > 0)
            if spared and moved >= GAP_SHARE * needed:
                if self.size + needed <= self.capacity:
                    return
                spared = False
            self.size -= self._ring.popleft().cost
            if spared:
                oldest.passes -= not shielded
                self._put_at_head(oldest)
                moved += oldest.cost
            elif self._is_live(oldest):
                self.remove(oldest.space, oldest.name)
                self.evictions += 1


Space = tuple[Arena, int, float, float, int, bool]
"""As the package's `Space`, around this arena."""


def find(space: Space, name: int | None) -> Record | None:
    return None if name is None else space[0].records.get((space[1], name))


def use(space: Space, name: int, stale: list[int]) -> None:
    arena, _, now, refresh_before, *_ = space
    if (record := find(space, name)) is not None:
        arena.hits += 1
        arena.note_sighting(record, space[4], was_held=True)
        is_young = (arena.head - record.position) % arena.capacity < arena.capacity // YOUNG_SHARE
        record.passes = 0 if space[5] and is_young else PASSES_IF_USED
        if record.stored_at < refresh_before:
            record.stored_at = now
            stale.append(name)


def new_arena(size: int, /) -> Arena:
    if size < 0:
        raise ValueError("negative size")
    return Arena(size)


def arena_counts(arena: Arena, /) -> tuple[int, int, int, int]:
    """Bytes in use, hits, misses and evictions."""
    return arena.hints_size + arena.size, arena.hits, arena.misses, arena.evictions


def get_block(space: Space, name: int, /) -> tuple[bytes, bytes] | None:
    """A copy of its bytes and its anchors. This does not count as a use."""
    record = find(space, name)
    return None if record is None else (record.data, record.anchors)


def add_block(space: Space, name: int, data: Bytes, anchors: Bytes, /) -> None:
    """In place of any other of that name."""
    add_with_digest(space, name, data, anchors, None)


def add_with_digest(
    space: Space, name: int, data: Bytes, anchors: Bytes, digest: bytes | None
) -> None:
    arena, tag, now, *_ = space
    anchors = bytes(anchors[: 8 * min(len(anchors) // 8, MAX_ANCHORS)])
    with arena.lock:
        arena.add(Record(tag, name, bytes(data), anchors, digest, now))


def learn(space: Space, name: int, data: Bytes, anchors: Bytes, digest: bytes | None) -> None:
    """Adds a block that has just crossed."""
    add_with_digest(space, name, data, anchors, digest)
    if (record := find(space, name)) is not None:
        space[0].note_sighting(record, space[4], was_held=False)


def let_pass(space: Space, name: int, /) -> None:
    """The block is not worth keeping for long, and goes before those that are."""
    with space[0].lock:
        if (record := find(space, name)) is not None and not record.passing:
            record.passing, record.chosen, record.passes = True, False, 0
            space[0].passing += record.cost


def take_sightings(arena: Arena, below: int, /) -> list[Sighting]:
    """Those since the last call. From now on, it samples the blocks whose keys are below this."""
    with arena.lock:
        sightings, arena.sightings, arena.sample_below = arena.sightings, [], below
    return sightings


def remove_block(space: Space, name: int, /) -> None:
    with space[0].lock:
        space[0].remove(space[1], name)


def set_stored_at(space: Space, name: int, /) -> None:
    """To the first of the two times."""
    if (record := find(space, name)) is not None:
        record.stored_at = space[2]


def lacking(space: Space, names: list[int], spare: bool, /) -> list[int]:
    """Those that are absent. With `spare`, the rest will outlast any that are merely in use."""
    records = [find(space, name) for name in names]
    for record in filter(None, records if spare else ()):
        record.passes = PASSES_IF_WANTED
    return [name for name, record in zip(names, records, strict=True) if record is None]


def block_names(space: Space, /) -> list[int]:
    """The oldest first."""
    with space[0].lock:
        return [record.name for record in space[0].oldest_first() if record.space == space[1]]
