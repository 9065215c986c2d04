"""Reads from the store for a stream's next frames, while its present frame is being coded.

What they will want is known in two ways:

- A store knows which block followed which. So once a read has found a run of blocks, the rest of
  that course is a good guess.
- Frames that wait for their turn announce their names. That covers blocks in a new order, and those
  that the store turns out to lack.

Each read gives a *stretch* of records, which waits here, still compressed and outside the arena. So
a wrong guess evicts nothing and costs no decoding. Only its successors go into memory, where they
lead a sender to the old versions of its blocks.

Once frames have wanted several blocks of a stretch, all of it is loaded into memory in one job, and
the next stretch is guessed. The frames that follow then need nothing from here.
"""

import asyncio
import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Set
from dataclasses import dataclass, field
from itertools import accumulate, chain, islice
from typing import Protocol

from ..protocol.codec.block import Block, Want
from .record import size_in
from .store import Found
from .tasks import Tasks

IN_BULK = 8
"""This many blocks that are found together are taken to be part of a long stream."""
AT_ONCE = 256
"""Blocks in one read."""
MOST_AT_ONCE = 4 << 20
"""Bytes of records, if that is fewer."""
WORTH_A_READ = 64
"""Fewer announced names than this wait for more, or until one of them is wanted."""
MAX_ANNOUNCED = 2048
"""For each peer."""
MAX_RUNNING = 3
MAX_HELD = 10 << 20
"""No read starts while this much is waiting to be wanted."""
HELD_COST = 8 << 10
"""What each answer counts for beside its bytes, so that few are held however small they are."""
HELD_SECONDS = 2.0

Read = Callable[[str, Want], Awaitable[Found]]
Following = Callable[[str, list[int], int], Awaitable[list[int]]]


class Memory(Protocol):
    """One namespace of it."""

    spare: int
    """The bytes of blocks that it can take at once, which are yet to be wanted."""

    def absent(self, names: list[int]) -> list[int]: ...

    def take_hints(self, found: Found) -> None: ...

    async def load(self, found: Found, wanted: Set[int]) -> dict[int, Block]:
        """Decodes the records, and adds their blocks. Returns the wanted ones."""


@dataclass(slots=True, eq=False)
class _Stretch:
    """What one read has given."""

    found: Found
    """Its records leave as they are loaded."""
    run: list[int] = field(default_factory=list)
    """Names in order, from which the next guess is yet to be made."""
    since: float = field(default_factory=time.monotonic)
    wanted: int = 0
    """Blocks, since any were last loaded ahead."""
    is_expected: bool = False
    """It follows one that has proved right, so one wanted block is evidence enough."""
    cost: int = 0
    """Of each name that it holds, on average."""


@dataclass(slots=True)
class _Ahead:
    """Of one peer's streams."""

    space: str
    memory: Memory
    held: dict[int, _Stretch] = field(default_factory=dict)
    """A name that has no record in its stretch is one that the store lacks."""
    announced: dict[int, None] = field(default_factory=dict)
    """Names that are yet to be read."""
    being_read: dict[int, asyncio.Task[None]] = field(default_factory=dict)
    reading: asyncio.Task[None] | None = None
    guessing: asyncio.Task[None] | None = None
    fetches: int = 0
    """That are under way."""
    used_at: float = 0.0

    @property
    def is_idle(self) -> bool:
        return not (self.held or self.reading or self.guessing or self.fetches)

    @property
    def has_guess(self) -> bool:
        return self.guessing is not None or any(it.run for it in set(self.held.values()))

    def unasked(self, names: Iterable[int]) -> list[int]:
        held, being_read = self.held, self.being_read
        return [it for it in names if it not in held and it not in being_read]


class ReadAhead:
    def __init__(self, read: Read, following: Following) -> None:
        self._read, self._following = read, following
        self._peers: dict[str, _Ahead] = {}
        self._size = 0
        self._at_once = AT_ONCE
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.close()
        self._peers.clear()

    def announce(self, space: str, names: list[int], memory: Memory) -> None:
        ahead = self._ahead_of(space, memory)
        if len(ahead.announced) < MAX_ANNOUNCED:
            ahead.announced |= dict.fromkeys(ahead.unasked(names))
            self._read_announced(ahead, WORTH_A_READ)

    async def fetch(self, space: str, want: Want, memory: Memory) -> dict[int, Block]:
        """Loads what is wanted into memory, and returns the wanted blocks that exist."""
        ahead = self._ahead_of(space, memory)
        ahead.fetches += 1
        try:
            return await self._fetch(ahead, want)
        finally:
            ahead.fetches -= 1

    async def _fetch(self, ahead: _Ahead, want: Want) -> dict[int, Block]:
        space, memory = ahead.space, ahead.memory
        await self._catch_up(ahead, want.blocks)
        found, unasked = self._take(ahead, want.blocks)
        self._read_announced(ahead, WORTH_A_READ)
        unknown = [name for name in want.successors if name not in ahead.held]
        if unasked or unknown or want.anchors:
            asked = await self._read(space, Want(unasked, unknown, want.anchors))
            memory.take_hints(asked)
            if len(asked.records) >= IN_BULK:
                self._note_sizes(asked)
                run = _longest_run(asked)
                self._guess(ahead, [*(asked.records.keys() - run), *run])
            found = asked.before(found)
        if want.ends_open and not found.errors:
            lacked = [name for name in want.blocks[-1:] if name not in found.ages]
            self._hold(ahead, _Stretch(Found()), lacked)
        if not found.records:
            return {}
        try:
            return await memory.load(found, set(want.blocks))
        finally:
            # Not before, or they would be nowhere for a moment, and be asked for again.
            self._release(ahead, found.records)

    def note_written(self, space: str, names: Collection[int]) -> None:
        """What the store has said of these no longer holds."""
        if (ahead := self._peers.get(space)) is not None:
            for name in ahead.being_read.keys() & names:
                del ahead.being_read[name]
            for name in ahead.announced.keys() & names:
                del ahead.announced[name]
            self._release(ahead, names)

    def expire(self) -> None:
        oldest = time.monotonic() - HELD_SECONDS
        for space, ahead in list(self._peers.items()):
            self._release(ahead, [name for name, it in ahead.held.items() if it.since < oldest])
            if ahead.used_at < oldest and ahead.is_idle:
                del self._peers[space]

    def _ahead_of(self, space: str, memory: Memory) -> _Ahead:
        ahead = self._peers.get(space) or self._peers.setdefault(space, _Ahead(space, memory))
        ahead.used_at = time.monotonic()
        return ahead

    async def _catch_up(self, ahead: _Ahead, names: list[int]) -> None:
        """Waits for those of these names that are being read, or are next to be."""
        for _ in ("the reads that are under way", "the next"):
            if not ahead.announced.keys().isdisjoint(names):
                self._read_announced(ahead, 1)
            if not (reads := {ahead.being_read[it] for it in ahead.being_read.keys() & names}):
                return
            await asyncio.wait(reads)

    def _take(self, ahead: _Ahead, names: list[int]) -> tuple[Found, list[int]]:
        """The held records that are to be loaded for these names, and the names that are not held.

        The wanted records come last, so that the others cannot push them out of a small memory.
        """
        touched, unasked, lacked = dict[_Stretch, list[int]](), [], []
        for name in names:
            if (stretch := ahead.held.get(name)) is None:
                ahead.announced.pop(name, None)
                unasked.append(name)
            elif name in stretch.found.records:
                touched.setdefault(stretch, []).append(name)
            else:
                lacked.append(name)
        self._release(ahead, lacked)
        found, spare, wanted = Found(), ahead.memory.spare, {}
        for stretch, some in touched.items():
            records = stretch.found.records
            wanted.update({name: records[name] for name in some})
            found.ages |= stretch.found.ages
            stretch.wanted += len(some)
            if stretch.is_expected or stretch.wanted >= IN_BULK:
                stretch.is_expected, stretch.wanted = False, 0
                totals = [0, *accumulate([size_in(own) for own, _ in records.values()])]
                fitting = bisect_right(totals, spare) - 1
                found.records.update(islice(records.items(), fitting))
                spare -= totals[fitting]
                if stretch.run and self._guess(ahead, stretch.run, is_expected=True):
                    stretch.run = []
        for name in wanted:
            found.records.pop(name, None)
        found.records |= wanted
        return found, unasked

    @property
    def _has_room(self) -> bool:
        return len(self._tasks) < MAX_RUNNING and self._size < MAX_HELD

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        return self._tasks.start(work, "reading ahead")

    def _read_announced(self, ahead: _Ahead, fewest: int) -> None:
        if len(ahead.announced) >= fewest and not ahead.reading and self._has_room:
            names = list(islice(ahead.announced, self._at_once))
            ahead.reading = self._start(self._hold_announced(ahead, names))
            _note_being_read(ahead, names, ahead.reading)

    async def _hold_announced(self, ahead: _Ahead, names: list[int]) -> None:
        try:
            found = await self._read(ahead.space, Want(names, [], b""))
            ahead.memory.take_hints(found)
            unchanged = _keep_unchanged(ahead, ahead.reading, names, found)
            lacked = [it for it in unchanged if it not in found.ages]
            run = _longest_run(found) if found.records and not ahead.has_guess else []
            stretch = _Stretch(found, run if len(run) >= IN_BULK else [])
            self._hold(ahead, stretch, [] if found.errors else lacked)
        finally:
            _note_read(ahead, ahead.reading)
            ahead.reading = None

    def _guess(self, ahead: _Ahead, run: list[int], *, is_expected: bool = False) -> bool:
        """Reads what came after `run`, unless too much is under way."""
        if starts := not ahead.guessing and self._has_room:
            ahead.guessing = self._start(self._hold_following(ahead, run, is_expected))
        return starts

    async def _hold_following(self, ahead: _Ahead, run: list[int], is_expected: bool) -> None:
        try:
            following = await self._following(ahead.space, run, self._at_once)
            if names := ahead.memory.absent(ahead.unasked(dict.fromkeys(following))):
                assert ahead.guessing is not None
                _note_being_read(ahead, names, ahead.guessing)
                found = await self._read(ahead.space, Want(names, [], b""))
                _keep_unchanged(ahead, ahead.guessing, names, found)
                ahead.memory.take_hints(found)
                stretch = _Stretch(found, run[-AT_ONCE:] + following, is_expected=is_expected)
                self._hold(ahead, stretch, [])
        finally:
            _note_read(ahead, ahead.guessing)
            ahead.guessing = None

    def _hold(self, ahead: _Ahead, stretch: _Stretch, lacked: list[int]) -> None:
        found, held = stretch.found, ahead.held
        size = self._note_sizes(found)
        # An empty one may be on its way to the store, behind its pointer.
        found.records = {name: it for name, it in found.records.items() if it[0]}
        self._release(ahead, found.records)
        names = [*found.records, *[name for name in lacked if name not in held]]
        held |= dict.fromkeys(names, stretch)
        stretch.cost = HELD_COST + size // (len(names) or 1)
        self._size += stretch.cost * len(names)

    def _release(self, ahead: _Ahead, names: Iterable[int]) -> None:
        for name in ahead.held.keys() & names:
            stretch = ahead.held.pop(name)
            stretch.found.records.pop(name, None)
            self._size -= stretch.cost

    def _note_sizes(self, found: Found) -> int:
        """Returns the bytes of its records."""
        if size := sum(map(len, chain.from_iterable(found.records.values()))):
            fitting = MOST_AT_ONCE * len(found.records) // size
            self._at_once = min(max(fitting, IN_BULK), AT_ONCE)
        return size


def _note_being_read(ahead: _Ahead, names: list[int], read: asyncio.Task[None]) -> None:
    ahead.being_read |= dict.fromkeys(names, read)
    for name in ahead.announced.keys() & names:
        del ahead.announced[name]


def _keep_unchanged(
    ahead: _Ahead, read: asyncio.Task[None] | None, names: list[int], found: Found
) -> list[int]:
    """Drops the records of names that were written during the read. Returns the other names."""
    unchanged = [name for name in names if ahead.being_read.get(name) is read]
    if len(unchanged) < len(names):
        found.records = {name: found.records[name] for name in unchanged if name in found.records}
    return unchanged


def _note_read(ahead: _Ahead, read: asyncio.Task[None] | None) -> None:
    ahead.being_read = {name: it for name, it in ahead.being_read.items() if it is not read}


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
