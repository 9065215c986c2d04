"""Whether brief work is worth handing to a thread.

A hand-off, and the contest for the GIL that follows it, add about a tenth to the cost of a frame
that goes through a store. That buys speed only if the site needs more than one core, and gets it.
So brief work stays on the event loop until that is busy all the time. It then goes to threads, for
as long as the process is seen to use more than one core.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

PERIOD = 0.1
SATURATED = 0.85
"""The share of a core that the event loop uses."""
WORTHWHILE = 1.05
"""Cores that the process uses. A site that was saturated passes this by the hand-offs alone, so it
keeps its threads while a peer that is now the bottleneck takes up its own."""
RETRY_SECONDS = 1.0
"""After threads have gained nothing."""


class Clocks(NamedTuple):
    wall: float
    loop: float
    process: float

    @classmethod
    def read(cls) -> Clocks:
        return cls(time.monotonic(), time.thread_time(), time.process_time())


class CoreGauge:
    """One for the process. Only the event loop may ask it."""

    def __init__(
        self, now: Callable[[], float] = time.monotonic, read: Callable[[], Clocks] = Clocks.read
    ) -> None:
        """`now` is the wall clock alone, which takes no system call."""
        self._now, self._read = now, read
        self._since = read()
        self._uses_threads = False
        self._retry_at = 0.0

    def threads_pay(self) -> bool:
        if self._now() - self._since.wall >= PERIOD:
            before, clocks = self._since, self._read()
            wall, loop, process = (new - old for new, old in zip(clocks, before, strict=True))
            self._since = clocks
            if not self._uses_threads:
                self._uses_threads = loop >= SATURATED * wall and clocks.wall >= self._retry_at
            elif process < WORTHWHILE * wall:
                self._uses_threads = False
                # After a pause in the traffic, nothing has been learnt about the cores.
                self._retry_at = clocks.wall + RETRY_SECONDS * (wall < 2 * PERIOD)
        return self._uses_threads
