"""Reads from the store for a stream's next frames, while its present frame is being coded.

What they will want is known in two ways:

- Frames that wait for their turn announce their names. So the further a site falls behind its
  stream, the larger its batches are, and the less each round trip costs it.
- A sender cannot name the old versions of its blocks. But a store knows which block followed which,
  so once a read has found a run of them, the rest of that course is a good guess.

The answers wait here, still compressed and outside the arena, so that a wrong guess evicts nothing
and costs no decoding. Only a guess's hints go into memory, where they lead a sender to the old
versions with no question to the store.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, Protocol

from ..protocol.codec.block import Want
from .record import Stored
from .store import Found
from .tasks import Tasks

IN_BULK = 8
"""A read that finds this many sources is taken to be part of a long stream."""
AT_ONCE = 96
"""Blocks in one read."""
MOST_AT_ONCE = 3 << 20
"""Bytes of records, if that is fewer."""
WORTH_A_READ = 40
"""Fewer announced names than this wait for the next frame's, or until one of them is wanted."""
MAX_ANNOUNCED = 2048
"""For each peer."""
MAX_RUNNING = 3
MAX_HELD = 8 << 20
"""No read starts while this much is waiting to be wanted."""
HELD_COST = 8 << 10
"""What each answer counts for beside its bytes, so that few are held however small they are."""
HELD_SECONDS = 2.0

Read = Callable[[str, Want], Awaitable[Found]]
Following = Callable[[str, list[int], int], Awaitable[list[int]]]


class Memory(Protocol):
    """One namespace of it."""

    def absent(self, names: list[int]) -> list[int]: ...

    def take_guess(self, found: Found) -> None:
        """Takes in the hints of records that are being held for it."""


@dataclass(slots=True)
class _Stretch:
    """Blocks that were read together."""

    run: list[int]
    """Of a guess: its names in order, after those that led to them."""
    since: float = field(default_factory=time.monotonic)
    taken: int = 0
    is_continued: bool = False


class _Held(NamedTuple):
    stored: Stored | None
    """None if the store lacks the block."""
    cost: int
    age: float
    successor: int | None
    stretch: _Stretch


@dataclass(slots=True)
class _Ahead:
    """Of one peer's streams."""

    held: dict[int, _Held] = field(default_factory=dict)
    announced: dict[int, None] = field(default_factory=dict)
    """Names that are yet to be read."""
    being_read: set[int] = field(default_factory=set)
    reading: asyncio.Task[None] | None = None
    guessing: asyncio.Task[None] | None = None
    used_at: float = 0.0


class ReadAhead:
    def __init__(self, read: Read, following: Following) -> None:
        self._read, self._following = read, following
        self._peers: dict[str, _Ahead] = {}
        self._size = 0
        self._at_once = AT_ONCE
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.close()

    def announce(self, space: str, names: list[int]) -> None:
        ahead = self._ahead_of(space)
        if len(ahead.announced) < MAX_ANNOUNCED:
            unasked = [it for it in names if it not in ahead.held and it not in ahead.being_read]
            fewest = 1 if ahead.announced else WORTH_A_READ
            ahead.announced |= dict.fromkeys(unasked)
            self._read_announced(space, ahead, fewest)

    async def read(self, space: str, want: Want, memory: Memory) -> Found:
        ahead = self._ahead_of(space)
        await self._catch_up(space, ahead, want.blocks)
        if (
            ahead.guessing
            and want.are_sources
            and len(set(want.blocks) - ahead.held.keys()) >= IN_BULK
        ):
            await asyncio.wait([ahead.guessing])
        found, absent, latest = Found(), list[int](), None
        for name in want.blocks:
            if (held := ahead.held.pop(name, None)) is None:
                ahead.announced.pop(name, None)
                absent.append(name)
                continue
            stored, cost, age, successor, stretch = held
            self._size -= cost
            if stored is not None:
                found.records[name], found.ages[name] = stored, age
                if successor is not None:
                    found.successors[name] = successor
                stretch.taken += 1
                if stretch.run and (latest is None or stretch.since > latest.since):
                    latest = stretch
        self._read_announced(space, ahead, WORTH_A_READ)
        if latest and latest.taken >= IN_BULK and not latest.is_continued:
            latest.is_continued = self._guess(space, ahead, latest.run, memory)
        unknown = [name for name in want.successors if name not in found.ages]
        if absent or unknown or want.anchors:
            asked = await self._read(space, Want(absent, unknown, want.anchors))
            if want.are_sources and len(asked.records) >= IN_BULK:
                self._note_sizes(asked)
                self._guess(space, ahead, _longest_run(asked), memory)
            found = found.before(asked) if found.ages else asked
        if want.ends_open and not found.errors:
            self._hold(space, Found(), [], [it for it in want.blocks[-1:] if it not in found.ages])
        return found

    def note_written(self, space: str, names: Collection[int]) -> None:
        """What the store has said of these no longer holds."""
        if (ahead := self._peers.get(space)) is not None:
            ahead.being_read.difference_update(names)
            for name in ahead.held.keys() & names:
                self._size -= ahead.held.pop(name).cost

    def expire(self) -> None:
        oldest = time.monotonic() - HELD_SECONDS
        for space, ahead in list(self._peers.items()):
            for name in [name for name, it in ahead.held.items() if it.stretch.since < oldest]:
                self._size -= ahead.held.pop(name).cost
            if ahead.used_at < oldest and not (ahead.held or ahead.reading or ahead.guessing):
                del self._peers[space]

    def _ahead_of(self, space: str) -> _Ahead:
        ahead = self._peers.get(space) or self._peers.setdefault(space, _Ahead())
        ahead.used_at = time.monotonic()
        return ahead

    async def _catch_up(self, space: str, ahead: _Ahead, names: list[int]) -> None:
        """Waits for those of these names that were announced, if they are next to be read."""
        for _ in ("the read that is under way", "the next"):
            if not ahead.announced.keys().isdisjoint(names):
                self._read_announced(space, ahead, 1)
            if ahead.reading is None or ahead.being_read.isdisjoint(names):
                return
            await asyncio.wait([ahead.reading])

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        return self._tasks.start(work, "reading ahead")

    @property
    def _has_room(self) -> bool:
        return len(self._tasks) < MAX_RUNNING and self._size < MAX_HELD

    def _read_announced(self, space: str, ahead: _Ahead, fewest: int) -> None:
        if len(ahead.announced) >= fewest and not ahead.reading and self._has_room:
            names = list(islice(ahead.announced, self._at_once))
            ahead.being_read = set(names)
            for name in names:
                del ahead.announced[name]
            ahead.reading = self._start(self._load_announced(space, ahead, names))

    async def _load_announced(self, space: str, ahead: _Ahead, names: list[int]) -> None:
        try:
            found = await self._read(space, Want(names, [], b""))
            # One that has been written meanwhile has left `being_read`.
            lacked = ahead.being_read - found.ages.keys()
            self._hold(space, found, [], [] if found.errors else lacked)
        finally:
            ahead.reading, ahead.being_read = None, set()

    def _guess(self, space: str, ahead: _Ahead, run: list[int], memory: Memory) -> bool:
        """Reads what came after `run`, unless too much is under way."""
        if starts := not ahead.guessing and self._has_room:
            ahead.guessing = self._start(self._load_following(space, ahead, run, memory))
        return starts

    async def _load_following(
        self, space: str, ahead: _Ahead, run: list[int], memory: Memory
    ) -> None:
        try:
            following = await self._following(space, run, self._at_once)
            absent, held = memory.absent(list(dict.fromkeys(following))), ahead.held
            if names := [it for it in absent if it not in held]:
                found = await self._read(space, Want(names, [], b""))
                memory.take_guess(found)
                self._hold(space, found, run[-AT_ONCE:] + following, [])
        finally:
            ahead.guessing = None

    def _hold(self, space: str, found: Found, run: list[int], lacked: Collection[int]) -> None:
        held, stretch, after = self._ahead_of(space).held, _Stretch(run), found.successors.get
        for name in lacked:
            if name not in held:
                held[name] = _Held(None, HELD_COST, 0, None, stretch)
                self._size += HELD_COST
        for name, stored in found.records.items():
            if stored[0]:  # Or else it may be on its way to the store, behind its pointer.
                cost = HELD_COST + len(stored[0]) + len(stored[1])
                self._size += cost - (held[name].cost if name in held else 0)
                held[name] = _Held(stored, cost, found.ages[name], after(name), stretch)
        self._note_sizes(found)

    def _note_sizes(self, found: Found) -> None:
        if found.records:
            size = sum([len(own) + len(base) for own, base in found.records.values()])
            fitting = MOST_AT_ONCE * len(found.records) // (size or 1)
            self._at_once = min(max(fitting, IN_BULK), AT_ONCE)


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
