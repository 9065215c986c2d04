"""Read and write a connection from a coroutine, as handshakes do. Callers bound the time."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from ...protocol.buffers import Bytes
from .connection import AppConnection
from .readiness import Callback

READ_SIZE = 64 << 10
FAREWELL_TIMEOUT = 5.0

# Shared, so that a waiting client holds no buffer. It is never in use across an await.
_scratch = memoryview(bytearray(READ_SIZE))


async def readable(connection: AppConnection) -> None:
    await _until(connection.on_readable)


async def writable(connection: AppConnection) -> None:
    await _until(connection.on_writable)


async def receive(connection: AppConnection, limit: int = READ_SIZE) -> bytes:
    """Up to `limit` bytes; none at a clean end."""
    while True:
        with suppress(BlockingIOError):
            return bytes(_scratch[: connection.recv_into(_scratch[:limit])])
        await readable(connection)


async def receive_exactly(connection: AppConnection, count: int) -> bytes:
    """Takes nothing beyond `count`, so what a client sent early stays in its socket."""
    data = b""
    while len(data) < count:
        if not (more := await receive(connection, count - len(data))):
            raise ConnectionAbortedError("the connection closed in the middle of a handshake")
        data += more
    return data


async def send_all(connection: AppConnection, data: Bytes) -> None:
    rest = memoryview(data)
    while rest:
        with suppress(BlockingIOError):
            rest = rest[connection.send([rest]) :]
        if rest:
            await writable(connection)


async def farewell(connection: AppConnection, last_words: bytes = b"") -> None:
    """Close so that all that was sent arrives: closing over unread bytes would be a reset."""
    async with asyncio.timeout(FAREWELL_TIMEOUT):
        await send_all(connection, last_words)
    with suppress(OSError):
        connection.end()
        async with asyncio.timeout(FAREWELL_TIMEOUT):
            while await receive(connection):
                await asyncio.sleep(0)  # A client that never pauses must not hold the loop.
    connection.close()


async def _until(watch: Callable[[Callback | None], None]) -> None:
    ready = asyncio.Event()
    watch(ready.set)
    try:
        await ready.wait()
    finally:
        watch(None)
