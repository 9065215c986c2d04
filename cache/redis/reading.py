"""Reading blocks from Redis: one round trip for pointers and hints, and one for the records."""

import math
import time
from itertools import chain

from ...protocol.codec.block import Block, Want
from .. import record
from ..anchors import worth_asking
from ..store import Found
from ..successor_runs import LENGTH, has_trail, names_in
from .commands import Commands
from .keys import Keys, Pointer, name_from

NAMES_PER_READ = 128
"""Replies wait in Redis's memory, where a large one would evict keys."""


async def read(redis: Commands, space: str, want: Want) -> Found:
    keys, found, anchors = Keys(space), Found(), worth_asking(want.anchors)
    names, wanted = list(dict.fromkeys(want.blocks + want.successors)), set(want.blocks)
    for at in range(0, len(names) or 1, NAMES_PER_READ):
        some = names[at : at + NAMES_PER_READ]
        kinds = keys.pointer, keys.successor, keys.format_1_block
        asked = [*chain(*[map(key_of, some) for key_of in kinds]), *map(keys.anchor, anchors)]
        values, count, now = await redis.get(asked), len(some), time.time()
        for anchor, value in zip(anchors, values[3 * count :], strict=True):
            if value and (similar := name_from(value)) is not None:
                found.anchors[anchor] = similar
        anchors = []
        pointers = {}
        columns = values, values[count:], values[2 * count :]
        for name, value, after, old in zip(some, *columns, strict=False):
            if value and (pointer := Pointer.parse(value)):
                found.ages[name], after = pointer.age(now), after or pointer.successor
                if name in wanted:
                    pointers[name] = pointer
            elif old:
                found.ages[name] = math.inf  # Format 1 does not say when a block was written.
                if name in wanted:
                    found.records[name] = _from_format_1(name, old), b""
            if after and (successor := name_from(after)) is not None:
                found.successors[name] = successor
        wholes = await redis.get([it.record_key(name) for name, it in pointers.items()])
        for (name, pointer), value in zip(pointers.items(), wholes, strict=True):
            whole = value if type(value) is bytes else b""
            found.records[name] = (pointer.delta, whole) if pointer.delta else (whole, b"")
    return found


async def following(redis: Commands, space: str, run: list[int], count: int) -> list[int]:
    starts = [*map(Keys(space).trail, filter(has_trail, run[-LENGTH // 2 :]))]
    for trail in map(names_in, reversed(await redis.get(starts))):
        if trail:
            return list(trail[trail.index(run[-1]) + 1 if run[-1] in trail else 0 :][:count])
    return []


def _from_format_1(name: int, value: bytes) -> bytes:
    """A damaged value gives a record that fails its check, or whose anchors merely mislead."""
    end = max(len(value) - 2 - 8 * int.from_bytes(value[-2:], "little"), 0)
    return record.uncompressed(Block(name, value[:end], value[end:-2] if end else b""))
