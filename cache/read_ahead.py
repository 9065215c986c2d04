"""Reads the blocks that a stream is likely to want next, while its present frame is being coded."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from ..protocol.codec.block import Block, Want
from .store import Found
from .tasks import Tasks

IN_BULK = 8
"""A read that finds this many blocks is taken to be part of a long stream."""
AT_ONCE = 3 << 20
"""Bytes, which take a few round trips. They are read when no more than this is left."""
MAX_AT_ONCE = 96
"""Blocks."""
MAX_RUNNING = 2
MAX_HELD = 8 << 20
"""No read starts while this much is waiting to be wanted."""
HELD_SECONDS = 2.0

Read = Callable[[str, Want], Awaitable[Found]]
Following = Callable[[str, list[int], int], Awaitable[list[int]]]
Lacks = Callable[[list[int]], list[int]]


class _Held(NamedTuple):
    block: Block
    age: float
    successor: int | None
    since: float


class ReadAhead:
    """What it reads stays out of memory until it is asked for, so a wrong guess evicts nothing."""

    def __init__(self, read: Read, following: Following) -> None:
        self._read, self._following = read, following
        self._held: dict[tuple[str, int], _Held] = {}
        self._size = 0
        self._running: dict[str, asyncio.Task[None]] = {}
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.close()

    async def read(self, space: str, want: Want, lacks: Lacks) -> Found:
        """`lacks` says which of some names are not in memory."""
        running = self._running.get(space)
        if running and sum((space, name) not in self._held for name in want.blocks) >= IN_BULK:
            await asyncio.wait([running])
        found, absent = Found(), []
        for name in want.blocks:
            if (held := self._take(space, name)) is None:
                absent.append(name)
                continue
            found.blocks.append((held.block, held.age))
            if held.successor is not None:
                found.successors[name] = held.successor
        unknown = [name for name in want.successors if name not in found.successors]
        if absent or unknown or want.anchors:
            found = found.before(await self._read(space, Want(absent, unknown, want.anchors)))
        if len(found.blocks) >= IN_BULK:
            self._start(space, found, lacks)
        return found

    def expire(self) -> None:
        oldest = time.monotonic() - HELD_SECONDS
        while self._held and next(iter(self._held.values())).since < oldest:
            self._take(*next(iter(self._held)))

    def _take(self, space: str, name: int) -> _Held | None:
        if (held := self._held.pop((space, name), None)) is not None:
            self._size -= len(held.block.data)
        return held

    def _start(self, space: str, found: Found, lacks: Lacks) -> None:
        self.expire()
        if space in self._running or len(self._running) >= MAX_RUNNING or self._size >= MAX_HELD:
            return
        usual_size = sum([len(block.data) for block, _ in found.blocks]) // len(found.blocks)
        count = min(AT_ONCE // (usual_size + 1), MAX_AT_ONCE)
        run = _longest_run(found)
        after = found.successors.get(run[-1])
        for _ in range(count):
            if after is None:
                return
            if (held := self._held.get((space, after))) is None:
                task = self._tasks.start(self._load(space, run, count, lacks), "reading ahead")
                task.add_done_callback(lambda _: self._running.pop(space))
                self._running[space] = task
                return
            run.append(after)
            after = held.successor

    async def _load(self, space: str, run: list[int], count: int, lacks: Lacks) -> None:
        names = lacks(list(dict.fromkeys(await self._following(space, run, count))))
        if names := [name for name in names if (space, name) not in self._held]:
            found, now = await self._read(space, Want(names, [], b"")), time.monotonic()
            for block, age in found.blocks:
                if block.is_rotten():
                    continue  # It may well be replaced before it is wanted.
                self._held[space, block.name] = _Held(
                    block, age, found.successors.get(block.name), now
                )
                self._size += len(block.data)


def _longest_run(found: Found) -> list[int]:
    """Of blocks that follow one another. A frame's names come in no order."""
    left = {block.name for block, _ in found.blocks}
    firsts = left - {found.successors.get(name) for name in left}
    runs = []
    for first in firsts or [min(left)]:
        runs.append(run := [first])
        left.discard(first)
        while (after := found.successors.get(run[-1])) is not None and after in left:
            run.append(after)
            left.remove(after)
    return max(runs, key=len)
