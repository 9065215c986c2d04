"""A connection to Redis, whose socket feeds hiredis directly.

redis-py's clients cost more for each key than Redis does; docs/redis.md has the figures.
"""

import asyncio
import ssl
from typing import Any

import hiredis

from ..resolver import Resolver
from ..url import Endpoint

Command = tuple[bytes | str | int, ...]
Entry = tuple[list[bytes], bytes, bytes]
"""Keys of equal length, and their value in two parts. With a first part, there is just one key."""
ReplyError = hiredis.ReplyError

HANDSHAKE_SECONDS = 1.5
"""A Redis without TLS meets a handshake with silence. This ends it before a site's own limit."""


class Connection(asyncio.BufferedProtocol):
    """At most one pipeline is under way. The first exchange must be `greet`."""

    def __init__(self, buffer: memoryview) -> None:
        self._buffer = buffer
        self._transport: asyncio.Transport | None = None
        self._waiting: tuple[hiredis.Reader, asyncio.Future[list[Any] | Exception]] | None = None
        # A server that refuses us says why at once, and may have closed before we speak.
        self._expect(1)

    async def dial(
        self, endpoint: Endpoint, resolver: Resolver, tls: ssl.SSLContext | None, name: str | None
    ) -> None:
        """`name` is what the server's certificate must hold."""
        loop, (host, port) = asyncio.get_running_loop(), endpoint
        if port:
            self._transport, _ = await loop.create_connection(
                lambda: self,
                sock=await resolver.connect(host, port),
                ssl=tls,
                server_hostname=name,
                ssl_handshake_timeout=HANDSHAKE_SECONDS if tls else None,
            )
        else:
            self._transport, _ = await loop.create_unix_connection(lambda: self, host)

    async def greet(self, command: Command) -> Any:
        return (await self._finish([pack([command])]))[0]

    async def run(self, command: Command) -> Any:
        return (await self.exchange([pack([command])], 1))[0]

    async def exchange(self, request: list[bytes], count: int) -> list[Any]:
        if self._transport is None or self._transport.is_closing():
            raise ConnectionResetError
        self._expect(count)
        return await self._finish(request)

    def close(self) -> None:
        # A plain close would hold unsent bytes for as long as a hung server takes to read them.
        if self._transport is not None:
            self._transport.abort()

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._waiting is None or self._waiting[1].done():
            return
        parser, outcome = self._waiting
        try:
            parser.feed(self._buffer[:nbytes])  # type: ignore[arg-type]
            if replies := parser.gets():
                outcome.set_result(replies)
        except hiredis.HiredisError as error:
            outcome.set_result(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._waiting is not None and not self._waiting[1].done():
            self._waiting[1].set_result(exc or ConnectionResetError())

    def _expect(self, count: int) -> None:
        self._waiting = hiredis.Reader(), asyncio.Future()
        # After this header, the replies parse as the items of one array.
        self._waiting[0].feed(b"*%d\r\n" % count)

    async def _finish(self, request: list[bytes]) -> list[Any]:
        assert self._transport is not None and self._waiting is not None
        if not self._transport.is_closing():
            self._transport.writelines(request)
        try:
            outcome = await self._waiting[1]
        finally:
            self._waiting = None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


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
