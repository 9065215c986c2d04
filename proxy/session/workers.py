"""Threads for the work on large frames, which the kernel and the libraries do without the GIL."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")


class Work(Generic[_T]):
    """`done` is called on the event loop, unless the work is cancelled first."""

    __slots__ = ("_done", "_error", "_result", "_run")

    def __init__(self, run: Callable[[], _T], done: Callable[["Work[_T]"], None]) -> None:
        self._run: Callable[[], _T] | None = run
        self._done: Callable[[Work[_T]], None] | None = done
        self._error: Exception | None = None

    def result(self) -> _T:
        """Or raises what the work raised."""
        if self._error is not None:
            raise self._error
        return self._result

    def cancel(self) -> None:
        self._run = self._done = None

    def run(self) -> None:
        run, self._run = self._run, None
        try:
            if run is not None:
                self._result = run()
        except Exception as error:
            self._error = error

    def report(self) -> None:
        done, self._done = self._done, None
        if done is not None:
            done(self)


class WorkerPool:
    """A thread is started only when all the others are busy, since each keeps some memory.

    It does what `run_in_executor` does, without the two futures for each piece of work.
    """

    def __init__(self, most_threads: int) -> None:
        self._most_threads = most_threads
        self._threads = self._unfinished = 0
        self._queue: SimpleQueue[Work[Any] | None] = SimpleQueue()

    def submit(self, work: Work[Any]) -> None:
        self._unfinished += 1
        if self._threads < min(self._unfinished, self._most_threads):
            loop = asyncio.get_running_loop()
            threading.Thread(target=self._serve, args=(loop,), name="worker", daemon=True).start()
            self._threads += 1
        self._queue.put(work)

    def close(self) -> None:
        for _ in range(self._threads):
            self._queue.put(None)
        self._threads = self._most_threads = 0

    def _serve(self, loop: asyncio.AbstractEventLoop) -> None:
        while (work := self._queue.get()) is not None:
            work.run()
            try:
                loop.call_soon_threadsafe(self._finish, work)
            except RuntimeError:
                return  # The loop has closed.
            del work  # Or an idle thread would keep a frame alive.

    def _finish(self, work: Work[Any]) -> None:
        self._unfinished -= 1
        work.report()


class Turns:
    """Lets streams use something a few at a time, in the order in which they asked."""

    __slots__ = ("_waiting", "free")

    def __init__(self, places: int = 1) -> None:
        self.free = places
        self._waiting: deque[Callable[[], bool]] = deque()

    def ask(self, start: Callable[[], bool]) -> None:
        """`start` says whether it has taken its turn. If so, it must later call `give_up`."""
        self._waiting.append(start)
        if self.free:
            self.free -= 1
            self.give_up()

    def give_up(self) -> None:
        while self._waiting:
            if self._waiting.popleft()():
                return
        self.free += 1
