"""Read and write a wire from a coroutine, as handshakes do. Callers bound the time."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from ...protocol.buffers import Bytes
from .level import Callback
from .wire import Wire

READ_SIZE = 64 << 10
FAREWELL_TIMEOUT = 5.0

# Shared, so that a waiting client holds no buffer. It is never in use across an await.
_scratch = memoryview(bytearray(READ_SIZE))


async def readable(wire: Wire) -> None:
    await _until(wire.on_readable)


async def writable(wire: Wire) -> None:
    await _until(wire.on_writable)


async def receive(wire: Wire, limit: int = READ_SIZE) -> bytes:
    """Up to `limit` bytes; none at a clean end."""
    while True:
        with suppress(BlockingIOError):
            return bytes(_scratch[: wire.recv_into(_scratch[:limit])])
        await readable(wire)


async def receive_exactly(wire: Wire, count: int) -> bytes:
    """Takes nothing beyond `count`, so what a client sent early stays in its socket."""
    data = b""
    while len(data) < count:
        if not (more := await receive(wire, count - len(data))):
            raise ConnectionAbortedError("the connection closed in the middle of a handshake")
        data += more
    return data


async def send_all(wire: Wire, data: Bytes) -> None:
    rest = memoryview(data)
    while rest:
        with suppress(BlockingIOError):
            rest = rest[wire.send([rest]) :]
        if rest:
            await writable(wire)


async def farewell(wire: Wire, last_words: bytes = b"") -> None:
    """Close so that all that was sent arrives: closing over unread bytes would be a reset."""
    async with asyncio.timeout(FAREWELL_TIMEOUT):
        await send_all(wire, last_words)
    with suppress(OSError):
        wire.end()
        async with asyncio.timeout(FAREWELL_TIMEOUT):
            while await receive(wire):
                await asyncio.sleep(0)  # A client that never pauses must not hold the loop.
    wire.close()


async def _until(watch: Callable[[Callback | None], None]) -> None:
    ready = asyncio.Event()
    watch(ready.set)
    try:
        await ready.wait()
    finally:
        watch(None)
