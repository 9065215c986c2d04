"""One Redis server: a few connections, each running whole pipelines.

redis-py dials and logs in. Its command layer costs more per key than Redis does, and copies a
large reply several times, so from then on the socket feeds hiredis directly.
"""

import asyncio
from typing import Any

import hiredis
from redis.asyncio.connection import (
    AbstractConnection,
    Connection,
    SSLConnection,
    UnixDomainSocketConnection,
)
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError

from ..errors import StoreError
from ..url import Endpoint

Command = tuple[bytes | str | int, ...]
Entry = tuple[list[bytes], bytes, bytes]
"""Keys of equal length, and their value in two parts. With a first part, there is just one key."""
ReplyError = hiredis.ReplyError

READ_SIZE = 256 << 10
LONGEST_SECONDS = 30
"""For one round trip. A site's own limits are far shorter."""
MAX_IDLE = 6
"""Enough for the reads that may run at once, the writer and the check."""


class _Line(asyncio.BufferedProtocol):
    """A connection, with at most one pipeline under way."""

    def __init__(self, connection: AbstractConnection, buffer: memoryview) -> None:
        self._connection = connection
        self._buffer = buffer
        self._transport: asyncio.WriteTransport | None = None
        self._waiting: tuple[hiredis.Reader, asyncio.Future[list[Any]]] | None = None

    async def exchange(self, request: list[bytes], count: int) -> list[Any]:
        if self._transport is None:
            await self._connection.connect()  # type: ignore[no-untyped-call]
            assert self._connection._writer is not None
            self._transport = self._connection._writer.transport
            self._transport.set_protocol(self)
        if self._transport.is_closing():
            raise ConnectionError("the server closed the connection")
        parser, replies = self._waiting = hiredis.Reader(), asyncio.Future[list[Any]]()
        # After this header, the replies parse as the items of one array.
        parser.feed(b"*%d\r\n" % count)
        self._transport.writelines(request)
        try:
            return await replies
        finally:
            self._waiting = None

    async def hang_up(self) -> None:
        # A plain close would hold unsent bytes for as long as a hung server takes to read them.
        if self._transport is not None:
            self._transport.abort()
        await self._connection.disconnect(nowait=True)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._waiting is None or self._waiting[1].done():
            return
        parser, replies = self._waiting
        try:
            parser.feed(self._buffer[:nbytes])  # type: ignore[arg-type]
            if parsed := parser.gets():
                replies.set_result(parsed)
        except hiredis.HiredisError as error:
            replies.set_exception(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._waiting is not None and not self._waiting[1].done():
            self._waiting[1].set_exception(ConnectionError("the server closed the connection"))


class Node:
    def __init__(
        self,
        endpoint: Endpoint,
        username: str | None,
        password: str | None,
        tls: dict[str, str] | None,
        db: int = 0,
    ) -> None:
        self.endpoint = endpoint
        self._tls = tls
        self._password = password
        self._options: dict[str, Any] = {
            "db": db,
            "username": username,
            "password": password,
            "protocol": 2,
            # Time limits and retries are the caller's.
            "socket_timeout": None,
            "socket_connect_timeout": None,
            "retry": Retry(NoBackoff(), 0),
            "driver_info": None,
            **(tls or {}),
        }
        self._idle: list[_Line] = []
        # Shared, since each read is parsed before the next begins.
        self._buffer = memoryview(bytearray(READ_SIZE))

    def __str__(self) -> str:
        host, port = self.endpoint
        return f"{host}:{port}" if port else host

    async def run(self, commands: list[Command]) -> list[Any]:
        """One reply for each command. A command's failure is a `ReplyError` in its place."""
        return await self.send([pack(commands)], len(commands))

    async def send(self, request: list[bytes], count: int) -> list[Any]:
        """Like `run`, for `count` commands that are packed already."""
        if self._idle:
            try:
                return await self._exchange(self._idle.pop(), request, count)
            except StoreError:
                # Idle connections get closed under us, and all our commands are safe to repeat.
                await self.close()
        return await self._exchange(_Line(self._new_connection(), self._buffer), request, count)

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop().hang_up()

    def failure(self, error: Exception) -> StoreError:
        if isinstance(error, AuthenticationError) or str(error).startswith("NOAUTH"):
            return StoreError(f"{self} refused the login; check the cache's user and password")
        text = " ".join(str(error).split())
        if self._password:  # A server may quote a command that it does not know.
            text = text.replace(self._password, "***")
        return StoreError(f"{self}: {text[:200] or type(error).__name__}")

    def _new_connection(self) -> AbstractConnection:
        host, port = self.endpoint
        if not port:
            return UnixDomainSocketConnection(path=host, **self._options)
        if self._tls is None:
            return Connection(host=host, port=port, **self._options)
        return SSLConnection(host=host, port=port, **self._options)

    async def _exchange(self, line: _Line, request: list[bytes], count: int) -> list[Any]:
        kept = False
        try:
            async with asyncio.timeout(LONGEST_SECONDS):
                replies = await line.exchange(request, count)
            if kept := len(self._idle) < MAX_IDLE:
                self._idle.append(line)
            return replies
        except (RedisError, hiredis.HiredisError, OSError) as error:
            raise self.failure(error) from None
        finally:
            if not kept:
                await line.hang_up()


def pack(commands: list[Command]) -> bytes:
    return b"".join(map(hiredis.pack_command, commands))  # type: ignore[arg-type]


def pack_entries(entries: list[Entry], expiry: bytes) -> list[bytes]:
    """A SETEX for each key. Unlike `pack`, it copies no block and does little for each anchor."""
    middle = b"\r\n$%d\r\n%b\r\n" % (len(expiry), expiry)
    pieces: list[bytes] = []
    small: list[bytes] = []
    for keys, body, rest in entries:
        head = b"*4\r\n$5\r\nSETEX\r\n$%d\r\n" % len(keys[0])
        size = b"%b$%d\r\n" % (middle, len(body) + len(rest))
        if body:
            small += (head, keys[0], size)
            pieces += (b"".join(small), body)
            small = [rest, b"\r\n"]
        else:
            tail = size + rest + b"\r\n"
            small += (head, (tail + head).join(keys), tail)
    return [*pieces, b"".join(small)]
