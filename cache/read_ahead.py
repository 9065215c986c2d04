"""Reads the records that a stream is likely to want next, while its present frame is being coded.

A store knows which block followed which. Once a read has found a run of them, the next few MiB are
read in one go. They wait here, still compressed and outside the arena, so that a wrong guess evicts
nothing and costs no decoding. Only their hints go into memory, where they lead a sender to the old
versions of its next frames without a question to the store.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..protocol.codec.block import Want
from .record import Stored
from .store import Found
from .tasks import Tasks

IN_BULK = 8
"""A read that finds this many blocks is taken to be part of a long stream."""
AT_ONCE = 96
"""Blocks, which take a few round trips. The next are read once these start to be wanted."""
MOST_AT_ONCE = 3 << 20
"""Bytes of records, if that is fewer."""
MAX_RUNNING = 2
MAX_HELD = 8 << 20
"""No read starts while this much is waiting to be wanted."""
HELD_COST = 500
"""What a record costs here, beside its bytes."""
HELD_SECONDS = 2.0

Read = Callable[[str, Want], Awaitable[Found]]
Following = Callable[[str, list[int], int], Awaitable[list[int]]]


class Memory(Protocol):
    """One namespace of it."""

    def absent(self, names: list[int]) -> list[int]: ...

    def expect(self, found: Found) -> None:
        """Takes in the hints of records that are being held for it."""


@dataclass(slots=True)
class _Stretch:
    """Blocks that were read together."""

    run: list[int]
    """Their names in order, after those that led to them."""
    since: float
    taken: int = 0
    is_continued: bool = False


class _Held(NamedTuple):
    stored: Stored
    cost: int
    age: float
    successor: int | None
    stretch: _Stretch


class ReadAhead:
    def __init__(self, read: Read, following: Following) -> None:
        self._read, self._following = read, following
        self._held: dict[tuple[str, int], _Held] = {}
        self._size = 0
        self._running: dict[str, asyncio.Task[None]] = {}
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.close()

    async def read(self, space: str, want: Want, memory: Memory) -> Found:
        running = self._running.get(space)
        if running and sum([(space, name) not in self._held for name in want.blocks]) >= IN_BULK:
            await asyncio.wait([running])
        found, wanted = Found(), set(want.blocks)
        absent, unknown, latest = list[int](), list[int](), None
        for name in (*want.blocks, *[it.name for it in want.at_hand]):
            if (held := self._held.pop((space, name), None)) is None:
                (absent if name in wanted else unknown).append(name)
                continue
            self._size -= held.cost
            found.ages[name] = held.age
            if held.successor is not None:
                found.successors[name] = held.successor
            if name in wanted:
                found.records[name] = held.stored
                held.stretch.taken += 1
                if latest is None or held.stretch.since > latest.since:
                    latest = held.stretch
        if latest and latest.taken >= IN_BULK and not latest.is_continued:
            latest.is_continued = self._start(space, latest.run, found, memory)
        unknown += [name for name in want.successors if name not in found.ages]
        if absent or unknown or want.anchors:
            asked = await self._read(space, Want(absent, unknown, want.anchors))
            if len(asked.records) >= IN_BULK:
                self._start(space, _longest_run(asked), asked, memory)
            found = found.before(asked) if found.ages else asked
        return found

    def expire(self) -> None:
        oldest = time.monotonic() - HELD_SECONDS
        while self._held and next(iter(self._held.values())).stretch.since < oldest:
            self._size -= self._held.pop(next(iter(self._held))).cost

    def _start(self, space: str, run: list[int], found: Found, memory: Memory) -> bool:
        """Reads what came after `run`, unless too much is under way."""
        self.expire()
        if space in self._running or len(self._running) >= MAX_RUNNING or self._size >= MAX_HELD:
            return False
        usual_cost = sum(map(_cost, found.records.values())) // len(found.records)
        count = min(MOST_AT_ONCE // usual_cost, AT_ONCE)
        task = self._tasks.start(self._load(space, run, count, memory), "reading ahead")
        task.add_done_callback(lambda _: self._running.pop(space))
        self._running[space] = task
        return True

    async def _load(self, space: str, run: list[int], count: int, memory: Memory) -> None:
        run = run[-AT_ONCE:] + (following := await self._following(space, run, count))
        absent = memory.absent(list(dict.fromkeys(following)))
        if names := [name for name in absent if (space, name) not in self._held]:
            found = await self._read(space, Want(names, [], b""))
            memory.expect(found)
            stretch, after = _Stretch(run, time.monotonic()), found.successors.get
            for name, stored in found.records.items():
                if not stored[0]:
                    continue  # It may be on its way to the store, behind its pointer.
                held = _Held(stored, _cost(stored), found.ages[name], after(name), stretch)
                self._held[space, name] = held
                self._size += held.cost


def _cost(stored: Stored) -> int:
    return HELD_COST + len(stored[0]) + len(stored[1])


def _longest_run(found: Found) -> list[int]:
    """Of blocks that follow one another. A frame's names come in no order."""
    left = set(found.records)
    firsts = left - {found.successors.get(name) for name in left}
    runs = []
    for first in firsts or [min(left)]:
        runs.append(run := [first])
        left.discard(first)
        while (after := found.successors.get(run[-1])) is not None and after in left:
            run.append(after)
            left.remove(after)
    return max(runs, key=len)
