"""Threads for work that the kernel and the libraries do without the GIL. The proxy uses them too.

They do what `run_in_executor` does, without its two futures and their locks for each piece of work.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from queue import SimpleQueue
from typing import Any

from .core_gauge import CoreGauge

THREAD_ABOVE = 128 << 10
"""Fewer bytes than this are done sooner than a thread wakes and reports back."""

Done = Callable[[Any, Exception | None], None]
"""Is called on the event loop, with a result or else an error."""


class Threads:
    """A thread is started only when all the others are busy, since each keeps some memory."""

    def __init__(self, most: int, name: str, gauge: CoreGauge | None = None) -> None:
        """With no `gauge`, brief work always goes to a thread."""
        self.most = most
        self._gauge = gauge
        self._name = name
        self._threads = self._unfinished = 0
        self._queue: SimpleQueue[tuple[Callable[[], Any], Done] | None] = SimpleQueue()

    def submit(self, work: Callable[[], Any], done: Done) -> None:
        self._unfinished += 1
        if self._threads < min(self._unfinished, self.most):
            loop = asyncio.get_running_loop()
            threading.Thread(target=self._serve, args=(loop,), name=self._name, daemon=True).start()
            self._threads += 1
        self._queue.put((work, done))

    def submit_brief(self, work: Callable[[], Any], done: Done) -> None:
        """For a millisecond or two of work, which may instead get a turn on the event loop."""
        if self._threads_pay():
            self.submit(work, done)
        else:
            asyncio.get_running_loop().call_soon(_do_here, work, done)

    async def run_in_steps(self, steps: Iterator[None], size: int) -> None:
        """Like `run_if_large`, for work that is brief from each step to the next."""
        if self._threads_pay():
            await self.run_if_large(partial(deque[None](maxlen=0).extend, steps), size)
        else:
            for _ in steps:
                await asyncio.sleep(0)

    async def run[T](self, work: Callable[[], T]) -> T:
        """Work that has not begun is skipped if the caller is cancelled."""
        if not self.most:
            raise RuntimeError("the threads have been closed")
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self.submit(partial(_unless_cancelled, outcome, work), partial(_settle, outcome))
        try:
            return await outcome
        finally:
            del outcome  # Or an error would be in a cycle with its own traceback.

    async def run_if_large[T](self, work: Callable[[], T], size: int) -> T:
        """Or else at once. `size` is about the bytes of the blocks that it goes through."""
        return await self.run(work) if size > THREAD_ABOVE and self.most else work()

    def close(self) -> None:
        for _ in range(self._threads):
            self._queue.put(None)
        self._threads = self.most = 0

    def _threads_pay(self) -> bool:
        return self._gauge is None or self._gauge.threads_pay()

    def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        while (task := self._queue.get()) is not None:
            try:
                loop.call_soon_threadsafe(self._finish, task[1], *_outcome_of(task[0]))
            except RuntimeError:
                return  # The loop has closed.
            del task  # Or an idle thread would keep a frame alive.

    def _finish(self, done: Done, result: Any, error: Exception | None) -> None:
        self._unfinished -= 1
        done(result, error)


def _do_here(work: Callable[[], Any], done: Done) -> None:
    done(*_outcome_of(work))


def _outcome_of(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return work(), None
    except Exception as error:
        return None, error
    finally:
        del work  # It may lead to the future that the error is given to.


def _unless_cancelled(outcome: asyncio.Future[Any], work: Callable[[], Any]) -> Any:
    is_wanted = not outcome.cancelled()
    del outcome
    return work() if is_wanted else None


def _settle(outcome: asyncio.Future[Any], result: Any, error: Exception | None) -> None:
    if outcome.cancelled():
        return
    if error is None:
        outcome.set_result(result)
    else:
        outcome.set_exception(error)
