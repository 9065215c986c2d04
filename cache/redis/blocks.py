"""Reading and writing blocks in Redis: a pointer for each peer, and one record for them all."""

import asyncio
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import NamedTuple, TypeVar

from ...protocol.codec.block import Block, Want, digest_of
from .. import record
from ..anchors import worth_asking, worth_keeping
from ..store import Changes, Found, Written
from .commands import Commands
from .connection import Entry
from .keys import Keys, Pointer, name_from, packed_name, record_key
from .successor_runs import LENGTH, SuccessorRuns, has_trail, names_in

BLOCKS_PER_READ = 96
"""Replies wait in Redis's memory, where a large one would evict keys."""
THREAD_ABOVE = 64 << 10
"""Less than this is hashed or compressed sooner than a thread wakes and reports back."""
MAX_DAMAGED = 4096
KEYS_COST = 1100
"""About what Redis spends on a block's keys, with their expiries."""
ALLOCATOR_COST = 1.1
"""Redis rounds a value up to its allocator's next size."""

T = TypeVar("T")


class _Item(NamedTuple):
    """One peer's block in a write."""

    space: str
    block: Block
    digest: bytes
    key: bytes
    """Of its record."""
    is_new: bool
    """Or else it is being marked as used."""
    has_record: bool


class RedisBlocks:
    def __init__(self, commands: Commands) -> None:
        self._redis = commands
        self._threads = ThreadPoolExecutor(2, "redis-cache")
        self._runs = SuccessorRuns()
        self._damaged: dict[bytes, None] = {}
        """Records that could not be read. The next write replaces them, though their keys exist."""
        self._spaces: set[str] = set()
        """Enough of those that were written to tell whether there are several."""

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def read(self, space: str, want: Want) -> Found:
        keys, found, anchors = Keys(space), Found(), worth_asking(want.anchors)
        names = list(dict.fromkeys(want.blocks + want.successors))
        values = await self._redis.get(
            [*map(keys.pointer, names), *map(keys.successor, names), *map(keys.anchor, anchors)]
        )
        pointers = {}
        for name, value, later in zip(names, values, values[len(names) :], strict=False):
            if pointer := Pointer.parse(value):
                pointers[name] = pointer
            after = later or (pointer and pointer.successor)
            if (successor := name_from(after)) is not None:
                found.successors[name] = successor
        for anchor, value in zip(anchors, values[2 * len(names) :], strict=True):
            if (similar := name_from(value)) is not None:
                found.anchors[anchor] = similar
        for at in range(0, len(want.blocks), BLOCKS_PER_READ):
            some = want.blocks[at : at + BLOCKS_PER_READ]
            found.blocks += await self._read_blocks(keys, some, pointers)
        return found

    async def following(self, space: str, run: list[int], count: int) -> list[int]:
        starts = [Keys(space).trail(name) for name in run[-LENGTH // 2 :] if has_trail(name)]
        for trail in map(names_in, reversed(await self._redis.get(starts))):
            if trail:
                return list(trail[trail.index(run[-1]) + 1 if run[-1] in trail else 0 :][:count])
        return []

    async def write(self, batch: dict[str, Changes]) -> Written:
        items = await self._renew(batch)
        pointed: dict[str, dict[int, bytes]] = {space: {} for space in batch}
        for item in items:
            pointed[item.space][item.block.name] = item.digest
        entries: list[Entry] = []
        for space, changes in batch.items():
            entries += _pointers_and_hints(Keys(space), changes, pointed[space])
            for name, trail in self._runs.completed_by(space, changes.successors):
                entries.append(([Keys(space).trail(name)], b"", trail))
        absent = {item.key: item.block for item in items if not item.has_record}
        fresh = list(absent.values())
        records = await self._compute(lambda: record.encode(fresh), fresh)
        added = fresh + await self._shared(items)
        # A successor's own key would override the one in a renewed pointer.
        await self._redis.delete(
            [
                Keys(it.space).successor(it.block.name)
                for it in items
                if not it.is_new and it.block.name in batch[it.space].successors
            ]
        )
        # Pointers go first, or a `forget` might take these records for nobody's.
        entries += [([key], it, b"") for key, it in zip(absent, records, strict=True)]
        replies = await self._redis.put(entries)
        for key in absent:
            self._damaged.pop(key, None)
        size = int(sum(map(len, records)) * ALLOCATOR_COST) + KEYS_COST * len(added)
        plain = sum([len(block.data) for block in added])
        return Written(plain, size, replies[len(replies) - len(records) :].count(None))

    async def _renew(self, batch: dict[str, Changes]) -> list[_Item]:
        """Renews the records that Redis has already. Returns the blocks that get pointers."""
        owned = [(space, it) for space in batch for it in batch[space].all_blocks().values()]
        blocks = [block for _, block in owned]
        digests = await self._compute(lambda: [digest_of(it.data) for it in blocks], blocks)
        keys = [record_key(block.name, it) for block, it in zip(blocks, digests, strict=True)]
        renewed = await self._redis.renew(keys)
        items = [
            _Item(
                space, block, digest, key,
                is_new=block.name in batch[space].blocks,
                has_record=bool(was_there) and key not in self._damaged,
            )
            for (space, block), digest, key, was_there in zip(
                owned, digests, keys, renewed, strict=True
            )
        ]  # fmt: skip
        # What format 1 holds stays there, where replicas of either format can read it.
        old = [it for it in items if not (it.is_new or it.has_record)]
        old_keys = [Keys(it.space).format_1_block(it.block.name) for it in old]
        in_format_1 = set(compress(old, await self._redis.renew(old_keys)))
        return [it for it in items if it not in in_format_1] if in_format_1 else items

    async def _shared(self, items: list[_Item]) -> list[Block]:
        """Those that are new to their peers, and whose records Redis has for others."""
        if len(self._spaces) < 2:
            self._spaces.update(item.space for item in items)
        if len(self._spaces) < 2:
            return []  # With one peer, a record with no pointer has merely outlasted it.
        known = [item for item in items if item.is_new and item.has_record]
        had = await self._redis.renew([Keys(it.space).pointer(it.block.name) for it in known])
        return [item.block for item, was_there in zip(known, had, strict=True) if not was_there]

    async def _read_blocks(
        self, keys: Keys, names: list[int], pointers: dict[int, Pointer]
    ) -> list[tuple[Block, float]]:
        asked = [
            record_key(it, pointers[it].digest) if it in pointers else keys.format_1_block(it)
            for it in names
        ]
        values = dict(zip(names, await self._redis.get(asked), strict=True))

        def decode() -> dict[int, Block]:
            return {
                name: record.decode(name, value) if name in pointers else _format_1(name, value)
                for name, value in values.items()
                if type(value) is bytes
            }

        size = sum([pointers[name].size for name in names if name in pointers])
        blocks = await self._in_thread(decode) if size > THREAD_ABOVE else decode()
        for name, key in zip(names, asked, strict=True):
            if name in pointers and (name not in blocks or blocks[name].is_rotten()):
                self._damaged[key] = None
        while len(self._damaged) > MAX_DAMAGED:
            del self._damaged[next(iter(self._damaged))]
        # Format 1 does not say when a block was written.
        return [(it, pointers[n].age if n in pointers else math.inf) for n, it in blocks.items()]

    async def _compute(self, work: Callable[[], T], blocks: list[Block]) -> T:
        is_large = sum([len(block.data) for block in blocks]) > THREAD_ABOVE
        return await self._in_thread(work) if is_large else work()

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._threads.submit(work))


def _pointers_and_hints(keys: Keys, changes: Changes, digests: dict[int, bytes]) -> list[Entry]:
    entries: list[Entry] = []
    successors = {name: packed_name(after) for name, after in changes.successors.items()}
    now = time.time_ns() // 1_000_000
    for name in successors.keys() - digests.keys():
        entries.append(([keys.successor(name)], b"", successors[name]))
    for name, block in changes.all_blocks().items():
        if name in digests:
            pointer = Pointer(digests[name], len(block.data), now, successors.get(name, b""))
            entries.append(([keys.pointer(name)], b"", pointer.packed()))
        if anchors := worth_keeping(block.anchors):
            entries.append(([*map(keys.anchor, anchors)], b"", packed_name(name)))
    return entries


def _format_1(name: int, value: bytes) -> Block:
    """A damaged value gives a block that is rotten, or whose anchors merely mislead."""
    end = len(value) - 2 - 8 * int.from_bytes(value[-2:], "little")
    return Block(name, value[:end], value[end:-2]) if end > 0 else Block(name, b"", b"")
