"""What encoding and decoding share: taking turns, workers, and fetches from the store."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from ....cache.tier import Namespace
from ....protocol.codec.block import Block, Want
from ....protocol.wire.limits import KIB
from ..compressors import CompressionLevel
from ..pump import StreamPump
from ..shared import Shared
from ..workers import Turns, Work

# Less than this is done sooner than a thread wakes and reports back.
WORKER_ABOVE = 128 * KIB
WORKER_ABOVE_SEGMENTS = 5

_T = TypeVar("_T")


@dataclass
class SessionCoding:
    """What the coders of one session share.

    Its large frames take turns, since any may name blocks that the one before it brings.
    """

    blocks: Namespace
    level: CompressionLevel = field(default_factory=CompressionLevel)
    encoding: Turns = field(default_factory=Turns)
    decoding: Turns = field(default_factory=Turns)


class Direction:
    """Work that ends later. The pump owns it: it goes on afterwards, or hears of the error."""

    __slots__ = ("_blocks", "_held", "_on_worker", "_pending", "_pump", "_session", "_shared")

    def __init__(self, session: SessionCoding, shared: Shared, pump: StreamPump) -> None:
        self._session, self._blocks = session, session.blocks
        self._shared = shared
        self._pump = pump
        self._held: list[Turns] = []
        self._on_worker = False
        self._pending: list[Work[Any] | asyncio.Task[Any]] = []

    def close(self) -> None:
        """A job on a worker is left to end, so that the store hears of its blocks."""
        for work in self._pending:
            work.cancel()
        if not self._on_worker:
            self._release()

    def _take(self, turns: Turns, then: Callable[[], bool]) -> None:
        """`then` says whether it has a use for its turn."""

        def start() -> bool:
            if self._pump.over:
                return False
            try:
                keeps = then() and (self._on_worker or not self._pump.over)
            except Exception as error:
                self._pump.crash(error)
                return False
            if keeps:
                self._held.append(turns)
            return keeps

        turns.ask(start)

    def _release(self) -> None:
        held, self._held = self._held, []
        for turns in held:
            turns.give_up()

    def _run(self, run: Callable[[], _T], then: Callable[[_T], None]) -> bool:
        def done(work: Work[_T]) -> None:
            self._on_worker = False
            try:
                then(work.result())
            except Exception as error:
                self._release()
                self._pump.crash(error)
            self._pump.advance()

        self._on_worker = True
        self._shared.workers.submit(Work(run, done))
        return True

    def _fetch(self, wants: Iterator[Want], then: Callable[[dict[int, Block]], None]) -> None:
        """`then` gets the blocks of the last batch."""

        async def fetch() -> dict[int, Block]:
            found: dict[int, Block] = {}
            async with self._shared.fetches:
                for want in wants:
                    found = await self._blocks.fetch(want)
                await self._blocks.wait_for_writes()
            return found

        self._pending.append(task := asyncio.create_task(fetch(), name="fetch"))
        task.add_done_callback(partial(self._when_done, then))

    def _when_done(self, then: Callable[[_T], None], work: Work[_T] | asyncio.Task[_T]) -> None:
        self._pending.remove(work)
        if isinstance(work, asyncio.Task) and work.cancelled():
            return
        try:
            then(work.result())
        except Exception as error:
            self._pump.crash(error)
        self._pump.advance()
