"""Threads for the work on large frames, which the kernel and the libraries do without the GIL."""

import asyncio
import threading
import time
from queue import SimpleQueue
from typing import Any

from ...protocol.jobs import OnWorker
from .driver import Done


class WorkerPool:
    """A thread is started only when all the others are busy, since each keeps some memory.

    It does what `run_in_executor` does, without the two futures for each piece of work.
    """

    def __init__(self, most_threads: int) -> None:
        self.most_threads = most_threads
        self._threads = self._unfinished = 0
        self._queue: SimpleQueue[tuple[OnWorker, Done] | None] = SimpleQueue()

    def submit(self, command: OnWorker, done: Done) -> None:
        self._unfinished += 1
        if self._threads < min(self._unfinished, self.most_threads):
            loop = asyncio.get_running_loop()
            threading.Thread(target=self._serve, args=(loop,), name="worker", daemon=True).start()
            self._threads += 1
        self._queue.put((command, done))

    def close(self) -> None:
        for _ in range(self._threads):
            self._queue.put(None)
        self._threads = self.most_threads = 0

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


def _outcome_of(command: OnWorker) -> tuple[Any, Exception | None]:
    start = time.monotonic()
    try:
        return command.work(), None
    except Exception as error:
        return None, error
    finally:
        command.seconds = time.monotonic() - start
