"""Stands between a transport and aiohttp, to learn two things that aiohttp does not tell."""

import asyncio
import time
from typing import cast


class TransportWatcher(asyncio.Protocol):
    """Knows when bytes last arrived, and whether all that was written has left.

    aiohttp never hears that the transport is full, so none of its writes wait. The writer waits for
    `writable` instead.
    """

    transport: asyncio.Transport

    def __init__(self, inner: asyncio.Protocol) -> None:
        self.heard = time.monotonic()
        """When bytes last arrived, if only a part of a message."""
        self.writable = asyncio.Event()
        self.lost = asyncio.Event()
        self._inner = inner

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(high=1, low=0)
        self.writable.set()
        self._inner.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self.heard = time.monotonic()
        self._inner.data_received(data)

    def pause_writing(self) -> None:
        self.writable.clear()

    def resume_writing(self) -> None:
        self.writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.writable.clear()
        self.lost.set()
        self._inner.connection_lost(exc)
