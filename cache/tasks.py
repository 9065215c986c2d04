"""Owners for background work, so that no error goes unseen. The proxy uses them too."""

import asyncio
import logging
import time
import traceback
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)

RESTART_DELAY = 1.0
CLOSE_TIMEOUT = 2.0
REPEAT_REPORT = 60.0


# By the line that raised, so the size of the code bounds it.
_reported: dict[tuple[type[BaseException], str, int | None], float] = {}


class Tasks:
    """Holds each task until it ends, and logs any error but those that its caller `expects`."""

    def __init__(self, *expects: type[Exception]) -> None:
        self._expects = expects
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def start[T](self, work: Coroutine[Any, Any, T], what: str) -> asyncio.Task[T]:
        task = asyncio.create_task(work, name=what)
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    def keep_running(
        self,
        work: Callable[[], Awaitable[None]],
        what: str,
        on_error: Callable[[Exception], None] = lambda _: None,
    ) -> None:
        """For a loop that must last until `close`: after an error, it starts again."""

        async def run() -> None:
            while True:
                try:
                    return await work()
                except Exception as error:
                    _report(what, error)
                    with contained(what):
                        on_error(error)
                await asyncio.sleep(RESTART_DELAY)

        self.start(run(), what)

    async def close(self) -> None:
        for task in self._running:
            task.cancel()
        if self._running:
            await asyncio.wait(self._running, timeout=CLOSE_TIMEOUT)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not isinstance(error, self._expects):
            _report(task.get_name(), error)


@contextmanager
def contained(what: str) -> Iterator[None]:
    """For one step of several: its error is logged, and the others still run."""
    try:
        yield
    except Exception as error:
        _report(what, error)


def _report(what: str, error: BaseException) -> None:
    """A bug in a loop comes up again and again, and would drown the log."""
    lines = [(it.f_code.co_filename, line) for it, line in traceback.walk_tb(error.__traceback__)]
    origin, now = (type(error), *(lines[-1] if lines else ("", 0))), time.monotonic()
    if origin not in _reported or now - _reported[origin] > REPEAT_REPORT:
        _reported[origin] = now
        log.error("unexpected error in %s", what, exc_info=error)
