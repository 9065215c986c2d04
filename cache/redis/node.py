"""One Redis server: a few connections that have logged in, each running whole pipelines."""

import asyncio
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import hiredis

from ..errors import StoreError
from ..resolver import Resolver
from ..url import Endpoint
from .connection import Command, Connection, ReplyError, pack
from .refusals import failure, one_line, refusal
from .tls import context_for, is_for_another_name

READ_SIZE = 256 << 10
LONGEST_SECONDS = 30
"""For one round trip. A site's own limits are far shorter."""
SILENT_SECONDS = 0.5
"""A round trip that is given up after this long puts the server's other connections in doubt."""
MAX_IDLE = 6
"""Enough for the reads that may run at once, the writer and the check."""

_TURNED_AWAY = ("NOAUTH", "DENIED", "ERR max number of clients")
_WRONG_PASSWORD = ("WRONGPASS", "ERR invalid password")
_NOT_THE_PRIMARY = ("READONLY", "MASTERDOWN", "LOADING")


@dataclass(frozen=True)
class Login:
    username: str | None
    password: str | None = field(repr=False)
    options: str
    """Where the operator sets these two."""
    db: int = 0


class Node:
    def __init__(self, endpoint: Endpoint, login: Login, tls: dict[str, str] | None) -> None:
        self.endpoint = endpoint
        self.names = [endpoint[0]]
        """Its certificate must hold one of these."""
        self._verified_name = ""
        self._login = login
        self._password = login.password or ""
        self._tls = tls
        self._idle: list[Connection] = []
        self._resolver = Resolver()
        self._closings = 0
        # Shared, since each read is parsed before the next begins.
        self._buffer = memoryview(bytearray(READ_SIZE))

    def __str__(self) -> str:
        host, port = self.endpoint
        return one_line(f"{host}:{port}" if port else host)

    async def run(self, commands: list[Command]) -> list[Any]:
        """One reply for each command. A command's failure is a `ReplyError` in its place."""
        return await self.send([pack(commands)], len(commands))

    async def send(
        self,
        request: list[bytes],
        count: int,
        find_again: Callable[[], Awaitable["Node"]] | None = None,
    ) -> list[Any]:
        """Like `run`, for `count` commands that are packed already.

        A kept connection may have been closed, or lead to a server that has been demoted. All our
        commands are safe to repeat, so they then go on a new one, to the node from `find_again`.
        """
        node = self
        if self._idle:
            with suppress(StoreError):
                replies = await self._exchange(self._idle.pop(), request, count)
                if not _is_demoted(replies):
                    return replies
            node = await find_again() if find_again else self
        return await node._exchange(None, request, count)

    def close(self) -> None:
        """Connections that are in use close as they finish. The node can be used again."""
        self._closings += 1
        while self._idle:
            self._idle.pop().close()

    def refusal(self, reply: ReplyError) -> StoreError:
        return refusal(reply, str(self), self._login.options, self._login.password)

    async def _exchange(
        self, connection: Connection | None, request: list[bytes], count: int
    ) -> list[Any]:
        began, closings, kept = time.monotonic(), self._closings, False
        try:
            async with asyncio.timeout(LONGEST_SECONDS):
                if connection is None:
                    connection = await self._dial()
                    await self._log_in(connection)
                replies = await connection.exchange(request, count)
            if _is_demoted(replies):
                # The address may have moved on, and only a new connection follows it.
                self.close()
            if kept := closings == self._closings and len(self._idle) < MAX_IDLE:
                self._idle.append(connection)
            return replies
        except (hiredis.HiredisError, OSError, ValueError) as error:
            self.close()
            raise failure(error, str(self), [] if self._tls is None else self.names) from None
        except asyncio.CancelledError:
            if time.monotonic() - began > SILENT_SECONDS:
                self.close()
            raise
        finally:
            if connection is not None and not kept:
                connection.close()

    async def _dial(self) -> Connection:
        if self._tls is None:
            return await self._dial_as(None, None)
        context = context_for(self._tls)
        # To asyncio, an empty name would mean that none is to be checked.
        names = sorted(filter(None, self.names), key=lambda name: name != self._verified_name)
        for name in names[:-1]:
            try:
                return await self._dial_as(context, name)
            except ssl.SSLError as error:
                if not is_for_another_name(error):
                    raise
        return await self._dial_as(context, names[-1])

    async def _dial_as(self, context: ssl.SSLContext | None, name: str | None) -> Connection:
        connection = Connection(self._buffer)
        await connection.dial(self.endpoint, self._resolver, context, name)
        self._verified_name = name or ""
        return connection

    async def _log_in(self, connection: Connection) -> None:
        """One command at a time, so that a refusal is the whole of a reply."""
        username, password = self._login.username, self._password
        if username:
            reply = await connection.greet(("AUTH", username, password))
            if "wrong number of arguments" in str(reply):  # Before Redis 6, there are no users.
                reply = await connection.run(("AUTH", password))
        elif password:
            reply = await connection.greet(("AUTH", password))
        else:
            reply = await connection.greet(("PING",))
            if not str(reply).startswith(_TURNED_AWAY):
                reply = None  # A server that refuses only PING, or writes, is still of use.
        if str(reply).startswith(_WRONG_PASSWORD):
            # Made from a file or a Secret, Redis's keeps the final newline that ours has lost.
            other = password[:-1] if password.endswith("\n") else f"{password}\n"
            if await connection.run(("AUTH", *filter(None, [username]), other)) == b"OK":
                reply, self._password = None, other
        if self._login.db and not isinstance(reply, ReplyError):
            reply = await connection.run(("SELECT", self._login.db))
        if isinstance(reply, ReplyError):
            raise self.refusal(reply)


def _is_demoted(replies: list[Any]) -> bool:
    return ReplyError in map(type, replies) and any(
        type(reply) is ReplyError and str(reply).startswith(_NOT_THE_PRIMARY) for reply in replies
    )
