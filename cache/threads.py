"""Runs the work on a batch of blocks off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

THREADS = 2
THREAD_ABOVE = 128 << 10
"""Fewer bytes than this are done sooner than a thread wakes and reports back."""

T = TypeVar("T")


class Threads:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(THREADS, "cache")
        self._is_closed = False

    async def run(self, work: Callable[[], T], size: int) -> T:
        """`size` is about the bytes of the blocks that it goes through."""
        if size <= THREAD_ABOVE or self._is_closed:
            return work()
        return await asyncio.wrap_future(self._pool.submit(work))

    def close(self) -> None:
        self._is_closed = True
        self._pool.shutdown(wait=False)
