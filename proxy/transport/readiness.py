"""Level-triggered callbacks for a connection whose bytes are in memory, unseen by any poll."""

import asyncio
from collections.abc import Callable

Callback = Callable[[], None]


class Readiness:
    """Calls back once in each turn of the loop, for as long as it is high."""

    __slots__ = ("_callback", "_high", "_scheduled")

    def __init__(self, high: bool = False) -> None:
        self._high = high
        self._callback: Callback | None = None
        self._scheduled = False

    def watch(self, callback: Callback | None) -> None:
        self._callback = callback
        self._schedule()

    def set(self, high: bool) -> None:
        self._high = high
        self._schedule()

    def _schedule(self) -> None:
        if self._high and self._callback is not None and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._fire)

    def _fire(self) -> None:
        self._scheduled = False
        if self._high and self._callback is not None:
            self._callback()
            self._schedule()
