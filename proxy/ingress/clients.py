"""Clients that a listener has accepted and that no stream carries yet, and their limits."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from ...cache.tasks import Tasks
from ..errors import OpenError
from ..logs import Throttle
from ..transport import async_io
from ..transport.connection import AppConnection
from ..transport.tcp import TcpConnection
from ..transport.tls import describe
from .opener import Opener, OpenStream

log = logging.getLogger(__name__)

MAX_CLIENTS = 16384
MAX_HANDSHAKES = 512
"""Clients that hold a TLS state or an HTTP head. The others queue, and hold nothing."""
MAX_RELAYS = 512
"""Connections that carry plain HTTP requests, each with buffers of its own."""
HANDSHAKE_TIMEOUT = 10.0
QUEUE_TIMEOUT = 30.0


class PendingClients:
    def __init__(self, opener: Opener) -> None:
        self.opener = opener
        self.handshakes = asyncio.Semaphore(MAX_HANDSHAKES)
        self.relays = asyncio.Semaphore(MAX_RELAYS)
        self.complaints = Throttle(log)
        self.closing = False
        self.idle: set[asyncio.Event] = set()
        """Connections between two HTTP requests. Setting one wakes it."""
        self._tasks = Tasks()

    def __len__(self) -> int:
        return len(self._tasks)

    def enter(self, client: Client, serve: Callable[[Client], Awaitable[None]]) -> None:
        if len(self._tasks) >= MAX_CLIENTS:
            client.complain("too many clients are waiting")
            client.tcp.abort()
            return
        self._tasks.start(self._attend(client, serve), f"{client.listener}, for {client.source}")

    def close(self) -> None:
        self.closing = True
        for wake in self.idle:
            wake.set()

    async def _attend(self, client: Client, serve: Callable[[Client], Awaitable[None]]) -> None:
        try:
            await serve(client)
        except OpenError:
            pass  # The opener has logged it.
        except OSError as error:
            log.debug("%s: lost %s: %s", client.listener, client.source, describe(error))
        finally:
            if not client.joined:
                client.tcp.abort()


class Client:
    """Reset when its task ends, unless it was joined to a stream or closed cleanly."""

    __slots__ = ("joined", "listener", "pending", "source", "tcp")

    def __init__(
        self, pending: PendingClients, tcp: TcpConnection, source: str, listener: str
    ) -> None:
        self.pending = pending
        self.tcp = tcp
        self.source = source
        self.listener = listener
        self.joined = False

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """A `handshake_slot`, once the client speaks: one that says nothing takes no one's turn."""
        async with asyncio.timeout(HANDSHAKE_TIMEOUT):
            await async_io.readable(self.tcp)
        async with self.handshake_slot():
            yield

    @asynccontextmanager
    async def handshake_slot(self) -> AsyncIterator[None]:
        """Leave to hold a handshake's buffers."""
        try:
            async with asyncio.timeout(QUEUE_TIMEOUT):
                await self.pending.handshakes.acquire()
        except TimeoutError:
            self.complain("too many handshakes are under way")
            raise
        try:
            yield
        finally:
            self.pending.handshakes.release()

    async def join(
        self, stream: OpenStream, connection: AppConnection, greeting: bytes = b""
    ) -> None:
        try:
            if greeting:
                async with asyncio.timeout(HANDSHAKE_TIMEOUT):
                    await async_io.send_all(connection, greeting)
        except BaseException:
            stream.abort()
            raise
        stream.join(connection)
        self.joined = True

    def complain(self, problem: str) -> None:
        self.pending.complaints.warning(
            "%s: turned away %s: %s", self.listener, self.source, problem
        )
