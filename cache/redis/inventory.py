"""Walks over all the keys: to count what each peer has, and to delete it."""

from collections import Counter

from ..store import Holding
from .commands import Commands
from .keys import FORMAT_1_BLOCKS, POINTERS, Keys, Pointer, name_in, records, space_in

MAX_LISTED = 1_000_000
"""Keys of records that `forget` holds at once."""
POINTERS_PER_READ = 256


async def holdings(redis: Commands) -> dict[str, Holding]:
    blocks: Counter[str] = Counter()
    sizes: Counter[str] = Counter()

    def count(keys: list[bytes], lengths: list[object]) -> None:
        for key, length in zip(keys, lengths, strict=True):
            if type(length) is int and length:
                blocks[space_in(key)] += 1
                sizes[space_in(key)] += length

    async for keys in redis.scan(POINTERS):
        count(keys, [it and it.size for it in map(Pointer.parse, await _values(redis, keys))])
    async for keys in redis.scan(FORMAT_1_BLOCKS):
        count(keys, await redis.run([(b"STRLEN", key) for key in keys]))
    return {space: Holding(blocks[space], sizes[space]) for space in blocks}


async def forget(redis: Commands, space: str) -> None:
    for pattern in Keys(space).patterns:
        async for keys in redis.scan(pattern):
            await redis.delete(keys)
    await _delete_unowned(redis, b"")


async def _delete_unowned(redis: Commands, digits: bytes) -> None:
    """Records that no pointer leads to, of the blocks whose names start with these digits.

    The peer's own pointers would not do as a list: Redis may have evicted one before its record.
    A delta's pointer leads to its base, which stays for as long as any peer needs it.
    """
    unowned: set[bytes] = set()
    async for keys in redis.scan(records(digits)):
        unowned.update(keys)
        if len(unowned) > MAX_LISTED and len(digits) < 16:
            unowned.clear()
            for digit in b"0123456789abcdef":
                await _delete_unowned(redis, digits + bytes([digit]))
            return
    if unowned:
        async for keys in redis.scan(POINTERS):
            for key, pointer in zip(
                keys, map(Pointer.parse, await _values(redis, keys)), strict=True
            ):
                if pointer is not None:
                    unowned.discard(pointer.record_key(name_in(key)))
        await redis.delete(list(unowned))


async def _values(redis: Commands, keys: list[bytes]) -> list[object]:
    """A few at a time, since pointers may hold deltas."""
    values = []
    for at in range(0, len(keys), POINTERS_PER_READ):
        values += await redis.get(keys[at : at + POINTERS_PER_READ])
    return values
