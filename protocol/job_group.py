"""The jobs of one direction of one stream, and the few things that every stage needs."""

from collections.abc import Callable
from dataclasses import dataclass

from .codec.kernel import CacheChanges
from .context import Context
from .jobs import OnWorker, Steps
from .slots import Claim, Slots
from .wire.limits import KIB

QUICK = 128 * KIB
"""Work that costs less is over before a thread could wake and report back.

A cost is roughly nanoseconds. Cutting, matching or rebuilding a byte costs one."""

INFLATING, MODELLING = 30, 300
"""For each byte of deflate data: to inflate it and match the result, and to run the exact model."""


def heavy(cost: int) -> int:
    """For work that never runs on the event loop, since a few bytes of it can take long."""
    return QUICK + 1 + cost


@dataclass(slots=True)
class Stopwatch:
    seconds: float = 0.0


class JobGroup:
    __slots__ = ("_context", "stream")

    def __init__(self, context: Context, stream: int | None) -> None:
        self.stream = stream
        self._context = context

    def start(self, steps: Steps[None]) -> None:
        self._context.driver.start(self, steps)

    def cancel(self) -> None:
        self._context.driver.cancel(self)

    def claim(self, slots: Slots) -> Claim:
        return Claim(slots, self)

    def compute[T](
        self,
        cost: int,
        work: Callable[[], T],
        stopwatch: Stopwatch | None = None,
        *,
        is_brief: bool = False,
    ) -> Steps[T]:
        """At once if it is quick, or else on a worker. `work` must touch nothing that is shared."""
        if cost <= QUICK:
            return work()
        with self.claim(self._context.slots.workers) as worker:
            yield from worker.take(cost)
            return (yield from _on_worker(OnWorker(work, cost, is_brief), stopwatch))

    def inflate[T](self, cost: int, work: Callable[[], T]) -> Steps[T]:
        """Like `compute`, for work that has the plain bytes of deflate data while it lasts."""
        with self.claim(self._context.slots.inflating) as slot:
            yield from slot.take(heavy(cost))
            return (yield from self.compute(heavy(cost), work))

    def change_cache[T](
        self,
        cost: int,
        work: Callable[[list[CacheChanges]], T],
        stopwatch: Stopwatch | None = None,
        turn: Slots | None = None,
        *,
        is_brief: bool = False,
    ) -> Steps[T]:
        """Like `compute`, for work that adds blocks to memory, and lists what it has changed.

        The store hears of that even if the job is cancelled. A `turn` is taken only once there is a
        worker, so that nobody waits for the turn while its holder waits for a worker.
        """
        changes: list[CacheChanges] = []
        worker, own_turn = self.claim(self._context.slots.workers), self.claim(turn or Slots())
        try:
            if cost <= QUICK:
                yield from own_turn.take()
                return work(changes)
            yield from worker.take(cost)
            yield from own_turn.take(cost)
            command = OnWorker(lambda: work(changes), cost, is_brief)
            return (yield from _on_worker(command, stopwatch))
        finally:
            worker.release()
            own_turn.release()
            for change in changes:
                self._context.record(change)


def _on_worker[T](command: OnWorker, stopwatch: Stopwatch | None) -> Steps[T]:
    result: T = yield command
    if stopwatch is not None:
        stopwatch.seconds += command.seconds
    return result
