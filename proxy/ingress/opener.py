"""What a listener needs from the link side to carry a client."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from ...protocol.stream import Stream
from ...protocol.wire.request import Cause, Request
from ..transport.connection import AppConnection

# The far site's own limit on reaching a target, and a little more.
ANSWER_TIMEOUT = 15.0


class OpenStream(Protocol):
    stream: Stream

    def watch(self, watcher: Callable[[], None] | None) -> None:
        """Call back whenever `stream` may have changed."""

    def join(self, connection: AppConnection) -> None:
        """Carry this connection from now on. The stream closes or resets it."""

    def abort(self, cause: Cause = Cause.ABORTED, reason: str = "") -> None:
        """Give the stream up without joining it."""


class Opener(Protocol):
    async def open(self, request: Request, forward: str, peer: str | None) -> OpenStream:
        """Wait, for a bounded time, for a link and then for any confirmation that was requested.

        `forward` names the listener in logs and metrics. Raises OpenError, already logged.
        """


async def await_change(
    opened: OpenStream, condition: Callable[[], bool], wake: asyncio.Event
) -> None:
    """Until `condition` holds, or the stream has failed. `wake` has it asked again."""
    opened.watch(wake.set)
    try:
        while not condition() and opened.stream.failure is None:
            await wake.wait()
            wake.clear()
    finally:
        opened.watch(None)


async def await_answer(
    opened: OpenStream, is_answered: Callable[[], bool], resume_timeout: float
) -> None:
    """From the far site. Without one, the stream is given up, and its `failure` says why."""
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(ANSWER_TIMEOUT + resume_timeout):
                await await_change(opened, is_answered, asyncio.Event())
    finally:
        if not is_answered():
            opened.abort(Cause.TIMED_OUT, "the far site did not answer")
