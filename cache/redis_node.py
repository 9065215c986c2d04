"""One Redis server: a few connections, each running whole pipelines.

redis-py dials and logs in. Its command layer costs more per key than Redis does, so hiredis packs
the commands and parses all their replies in one call.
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

from .errors import StoreError
from .url import Endpoint

Command = tuple[bytes | str | int, ...]
ReplyError = hiredis.ReplyError

READ_SIZE = 1 << 20
LONGEST_SECONDS = 30
"""For one round trip. A site's own limits are far shorter."""
MAX_IDLE = 6
"""Enough for the reads that may run at once, the writer and the check."""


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
        self._idle: list[AbstractConnection] = []

    def __str__(self) -> str:
        host, port = self.endpoint
        return f"{host}:{port}" if port else host

    async def run(self, commands: list[Command]) -> list[Any]:
        """One reply for each command. A command's failure is a `ReplyError` in its place."""
        request = b"".join(map(hiredis.pack_command, commands))  # type: ignore[arg-type]
        if self._idle:
            try:
                return await self._exchange(self._idle.pop(), request, len(commands))
            except StoreError:
                # Idle connections get closed under us, and all our commands are safe to repeat.
                await self.close()
        return await self._exchange(self._new_connection(), request, len(commands))

    async def close(self) -> None:
        while self._idle:
            await _hang_up(self._idle.pop())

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

    async def _exchange(
        self, connection: AbstractConnection, request: bytes, count: int
    ) -> list[Any]:
        kept = False
        try:
            async with asyncio.timeout(LONGEST_SECONDS):
                await connection.send_packed_command(request, check_health=False)
                replies = await _read_replies(connection, count)
            if kept := len(self._idle) < MAX_IDLE:
                self._idle.append(connection)
            return replies
        except (RedisError, hiredis.HiredisError, OSError) as error:
            raise self.failure(error) from None
        finally:
            if not kept:
                await _hang_up(connection)


async def _read_replies(connection: AbstractConnection, count: int) -> list[Any]:
    stream, parser = connection._reader, hiredis.Reader()
    # After this header, the replies parse as the items of one array.
    parser.feed(b"*%d\r\n" % count)
    while stream is not None and (data := await stream.read(READ_SIZE)):
        parser.feed(data)
        if replies := parser.gets():
            return list(replies)
    raise ConnectionError("the server closed the connection")


async def _hang_up(connection: AbstractConnection) -> None:
    # A plain close would hold unsent bytes for as long as a hung server takes to read them.
    if connection._writer is not None:
        connection._writer.transport.abort()
    await connection.disconnect(nowait=True)
