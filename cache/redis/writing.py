"""Writing blocks to Redis: a pointer for each peer, and one whole record for them all.

A batch takes three round trips, unless something has gone missing:

1. Read the pointers of blocks that are being marked as used, and of those that new ones resemble.
2. Renew each record that a pointer of this batch could lead to, which shows whether it exists.
3. Write the pointers, the hints, and the records that are still needed. A delta is one peer's
   alone, and lies in its pointer.
"""

import time
from functools import partial
from itertools import compress, repeat

from msgspec import Struct

from ...protocol.codec.block import Block, Want, digest_of
from .. import record
from ..anchors import worth_keeping
from ..reuse_distances import USUAL_BLOCK
from ..store import Changes, Written
from ..threads import Threads
from .commands import Commands
from .connection import Entry, LargeEntry
from .keys import Keys, Pointer, packed_name, record_key
from .reading import read

KEYS_COST = 1100
"""About what Redis spends on a block's keys, with their expiries."""
ALLOCATOR_COST = 1.1
"""Redis rounds a value up to its allocator's next size."""


class _Item(Struct, gc=False):
    """One peer's block in a write."""

    space: str
    block: Block
    is_new: bool
    """Or else it is being marked as used."""
    pointer: Pointer | None = None
    """That it will be given."""
    source: Pointer | None = None
    """Of the block that it resembles."""
    digest: bytes = b""
    record_key: bytes = b""
    """Of the whole record that its pointer leads to, unless it becomes a new delta."""
    base_key: bytes = b""
    """Of the whole record that `source` leads to."""

    def point_to_whole(self) -> None:
        self.pointer = Pointer(self.digest, len(self.block.data))


class Writer:
    def __init__(self, commands: Commands) -> None:
        self._redis = commands
        self._threads = Threads(1, "cache-writer")
        self._spaces: set[str] = set()
        """Enough of those that were written to tell whether there are several."""

    def close(self) -> None:
        self._threads.close()

    async def write(self, batch: dict[str, Changes]) -> Written:
        keys = {space: Keys(space) for space in batch}
        for space, changes in batch.items():
            if changes.lost:
                await self._discard(space, list(changes.lost))
        items = [
            _Item(space, block, name in changes.blocks)
            for space, changes in batch.items()
            for name, block in changes.all_blocks().items()
        ]
        await self._read_pointers(keys, batch, items)
        unwritten = await self._renew_records(keys, items)
        shared = await self._shared(keys, [it for it in items if it.is_new and it.pointer])

        def encode() -> tuple[list[Entry], list[LargeEntry], list[Block]]:
            fresh = {}
            for item in _keep_as_deltas(unwritten):
                item.point_to_whole()
                fresh[item.record_key] = item.block
            parts = zip(fresh, record.encode(blocks := list(fresh.values())), strict=True)
            records = [(key, head, body) for key, (head, body) in parts]
            return self._pointers_and_hints(keys, batch, items), records, blocks

        size = sum([len(it.block.data) for it in unwritten])
        entries, records, fresh = await self._threads.run_if_large(encode, size)
        # Pointers go first, or a `forget` might take these records for nobody's.
        replies = await self._redis.put(entries, records)
        size = sum([len(head) + len(body) for _, head, body in records])
        deltas = [len(it.pointer.delta) for it in unwritten if it.pointer and it.pointer.delta]
        return Written(
            plain=sum([len(block.data) for block in fresh + shared]),
            size=int(size * ALLOCATOR_COST) + KEYS_COST * len(fresh + shared),
            deltas=int(sum(deltas) * ALLOCATOR_COST) + KEYS_COST * len(deltas),
            lost=replies[len(replies) - len(records) :].count(None),
        )

    async def _discard(self, space: str, names: list[int]) -> None:
        """Or a later write would find that the damaged record exists, and leave it."""
        keys, found = Keys(space), await read(self._redis, space, Want(names, [], b""))
        decode = partial(record.decode, found.records)
        lost = (await self._threads.run_if_large(decode, USUAL_BLOCK * len(names))).lost
        doomed = [keys.pointer(name) for name in lost]
        pointers = zip(lost, map(Pointer.parse, await self._redis.get(doomed)), strict=True)
        doomed += [it.record_key(name) for name, it in pointers if it and lost[name]]
        await self._redis.delete([*doomed, *map(keys.format_1_block, lost)])

    async def _read_pointers(
        self, keys: dict[str, Keys], batch: dict[str, Changes], items: list[_Item]
    ) -> None:
        """A base is found only through the peer's own pointer, so it is one that it may read."""
        used, alike, asked, overriding = [], [], [], []
        for item in items:
            if not item.is_new:
                used.append(item)
                if item.block.name in batch[item.space].successors:
                    overriding.append(keys[item.space].successor(item.block.name))
            elif item.block.likeness is not None:
                alike.append(item)
                asked.append(keys[item.space].pointer(item.block.likeness[0]))
        asked += [keys[it.space].pointer(it.block.name) for it in used]
        values = iter(await self._redis.get(asked + overriding))
        for item in alike:
            item.source = Pointer.parse(next(values))
            if item.source and item.block.likeness:
                item.base_key = item.source.record_key(item.block.likeness[0])
        for item in used:
            item.pointer = Pointer.parse(next(values))
        # A successor's own key would override the one in a renewed pointer.
        await self._redis.delete(list(compress(overriding, values)))

    async def _renew_records(self, keys: dict[str, Keys], items: list[_Item]) -> list[_Item]:
        """Gives pointers to the blocks that Redis has already. Returns those that it lacks."""
        await self._name_records([it for it in items if it.pointer is None])
        for item in items:
            if item.pointer is not None:
                item.record_key = item.pointer.record_key(item.block.name)
        bases = {it.base_key for it in items if it.source}
        alive = await self._existing([*[it.record_key for it in items], *bases])
        absent, outlived = [], []
        for item in items:
            if item.record_key not in alive:
                absent.append(item)
                if item.pointer is not None:
                    outlived.append(item)
                    item.pointer = None
                if item.base_key not in alive:
                    item.source = None
            elif item.pointer is None:
                item.point_to_whole()
        await self._name_records(outlived)
        # What format 1 holds stays there, where replicas of either format can read it.
        old = [b"" if it.is_new else keys[it.space].format_1_block(it.block.name) for it in absent]
        in_format_1 = await self._existing(list(filter(None, old)))
        return [item for item, key in zip(absent, old, strict=True) if key not in in_format_1]

    async def _name_records(self, items: list[_Item]) -> None:
        """Their own, which go by their blocks' digests."""

        def name() -> None:
            for item in items:
                item.digest = item.block.digest or digest_of(item.block.data)
                item.record_key = record_key(item.block.name, item.digest)

        unhashed = sum([len(it.block.data) for it in items if it.block.digest is None])
        await self._threads.run_if_large(name, unhashed)

    async def _existing(self, keys: list[bytes]) -> set[bytes]:
        return set(compress(keys, await self._redis.renew(keys)))

    async def _shared(self, keys: dict[str, Keys], known: list[_Item]) -> list[Block]:
        """Those that are new to their peers, although Redis has their records for others."""
        if len(self._spaces) < 2:
            self._spaces.update(keys)
        if len(self._spaces) < 2:
            return []  # With one peer, a record with no pointer has merely outlasted it.
        had = await self._redis.renew([keys[it.space].pointer(it.block.name) for it in known])
        return [item.block for item, was_there in zip(known, had, strict=True) if not was_there]

    def _pointers_and_hints(
        self, keys: dict[str, Keys], batch: dict[str, Changes], items: list[_Item]
    ) -> list[Entry]:
        entries: list[Entry] = []
        now = time.time_ns() // 1_000_000
        successors = {space: dict(changes.successors) for space, changes in batch.items()}
        kept = worth_keeping([it.block.anchors for it in items])
        for item, anchors in zip(items, kept, strict=True):
            own, name = keys[item.space], item.block.name
            if item.pointer is not None:
                after = successors[item.space].pop(name, None)
                entries.append((own.pointer(name), item.pointer.packed(now, after)))
            entries += zip(map(own.anchor, anchors), repeat(packed_name(name)))
        for space, own in keys.items():
            for name, after in successors[space].items():
                entries.append((own.successor(name), packed_name(after)))
            for name, trail in batch[space].trails.items():
                entries.append((own.trail(name), trail))
        return entries


def _keep_as_deltas(items: list[_Item]) -> list[_Item]:
    """Gives pointers to those that can be. Returns the rest."""
    alike = [(item, item.source) for item in items if item.source]
    deltas = record.encode_deltas([(item.block, source.delta) for item, source in alike])
    for (item, source), delta in zip(alike, deltas, strict=True):
        if delta is not None:
            base = source.base_digest or source.digest
            item.pointer = Pointer(item.digest, len(item.block.data), base_digest=base, delta=delta)
    return [item for item in items if item.pointer is None]
