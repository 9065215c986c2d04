"""The circuit breaker: it times each call to the store, and decides whether to make more."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing

from .errors import StoreAbsentError, StoreError, StoreFullError
from .stats import TierStats

log = logging.getLogger(__name__)

SLOW_READS = 6
"""This many slow reads in a row cost streams more time than the store saves them."""
REST_SECONDS = 5.0
"""How long a full or slow store is left alone. It may pass a check and still fail under load."""
GRACE_SECONDS = 60.0
"""A store may start along with the site. Until it first answers, it may be absent for this long."""
PATIENCE = 5
"""How many times over a busy event loop may stretch a time limit."""


def idle_clock() -> float:
    """Stands still while this thread computes, so that our own load is not blamed on the store."""
    return time.monotonic() - time.thread_time()


class _IdleTimer:
    """Ends a time limit after some seconds by the idle clock."""

    def __init__(self, limit: asyncio.Timeout, seconds: float) -> None:
        self._limit = limit
        self._due, self._latest = idle_clock() + seconds, time.monotonic() + seconds * PATIENCE
        self._timer = asyncio.get_running_loop().call_later(seconds, self._expire)

    def close(self) -> None:
        # The timer refers to this object, and through it to the task and all that it returns.
        self._timer.cancel()
        del self._timer

    def _expire(self) -> None:
        loop, left = asyncio.get_running_loop(), self._due - idle_clock()
        if left > 0 and time.monotonic() < self._latest:
            self._timer = loop.call_later(max(left, 0.01), self._expire)
        else:
            self._limit.reschedule(loop.time())


class Breaker:
    def __init__(self, stats: TierStats, on_trip: Callable[[], None]) -> None:
        self.readable = True
        self.writable = True
        self._stats = stats
        self._on_trip = on_trip
        self._slow_reads = 0
        self._rest_until = 0.0
        self._grace_until = time.monotonic() + GRACE_SECONDS
        self.is_known = asyncio.Event()
        """It is clear while the store has yet to answer for the first time."""
        self.is_known.set()

    @property
    def is_awaited(self) -> bool:
        """Writes wait for the store meanwhile."""
        return not self.is_known.is_set()

    def shut(self) -> None:
        self.readable = self.writable = False
        self.is_known.set()

    @asynccontextmanager
    async def guard(self, seconds: float) -> AsyncIterator[None]:
        """Limits and counts one operation. Any failure trips the breaker and is a `StoreError`."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(None) as limit:
                with closing(_IdleTimer(limit, seconds)):
                    yield
        except Exception as cause:  # Even a reply that we cannot parse must not cost a stream.
            if isinstance(cause, TimeoutError):
                cause = StoreAbsentError(f"no answer within {seconds:g} s")
            self.fail(cause)
            raise _explain(cause) from None
        finally:
            self._stats.operations += 1
            self._stats.seconds += time.monotonic() - began

    def note_read(self, seconds: float, slow: float) -> None:
        self._slow_reads = self._slow_reads + 1 if seconds > slow else 0
        if self._slow_reads >= SLOW_READS:
            self._slow_reads = 0
            self._rest_until = time.monotonic() + REST_SECONDS
            self.fail(StoreError(f"reads take more than {slow:g} s"))

    def fail(self, cause: Exception) -> None:
        """Trip, and count an error unless the store is still awaited."""
        error = _explain(cause)
        full = isinstance(error, StoreFullError)
        awaited = isinstance(error, StoreAbsentError) and time.monotonic() < self._grace_until
        if full:
            if self.writable:
                self._rest_until = time.monotonic() + REST_SECONDS
                log.warning("the %s cache takes no writes: %s", self._stats.tier, error)
        elif awaited:
            if self.readable:
                log.info("waiting for the %s cache: %s", self._stats.tier, error)
        elif self.readable or self.is_awaited:
            log.warning("the %s cache is down, going on from memory: %s", self._stats.tier, error)
        if awaited:
            self.is_known.clear()
        else:
            self.is_known.set()
            self._stats.errors += 1
            self._grace_until = 0.0
        self.readable = self.readable and full
        self.writable = self._stats.healthy = False
        self._stats.problem = str(error)
        if not awaited:
            self._on_trip()

    def passed(self, refusal: str) -> None:
        """The store answered a check, though it may have refused to write."""
        self._grace_until = 0.0
        if time.monotonic() < self._rest_until:
            return
        if refusal:
            if not self.readable:
                log.warning("the %s cache is back, for reads only: %s", self._stats.tier, refusal)
            self.readable = True
            self.fail(StoreFullError(refusal))
        elif not self.writable:
            when = "now" if self.is_awaited else "again"
            self.is_known.set()
            log.info("the %s cache works %s", self._stats.tier, when)
            self.readable = self.writable = self._stats.healthy = True
            self._stats.problem = ""


def _explain(cause: Exception) -> StoreError:
    if isinstance(cause, StoreError):
        return cause
    return StoreError(f"unexpected {type(cause).__name__}")
