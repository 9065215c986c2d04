"""One Redis server: a few connections that have logged in, each running whole pipelines."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from redis.exceptions import AuthenticationError, RedisError

from ...protocol.buffers import Bytes
from ..errors import StoreError
from ..resolver import Resolver
from ..url import Endpoint
from .connection import Command, Connection, Login, ReplyError, new_connection, pack
from .refusals import failure, is_for_another_name, one_line, refusal

LONGEST_SECONDS = 30
"""For one round trip. A site's own limits are far shorter."""
SILENT_SECONDS = 0.5
"""A round trip that is given up after this long puts the server's other connections in doubt."""
MAX_IDLE = 6
"""Enough for the reads that may run at once, the writer and the check."""

_WRONG_PASSWORD = ("WRONGPASS", "ERR invalid password")
_NOT_THE_PRIMARY = ("READONLY", "MASTERDOWN")


class Node:
    def __init__(self, endpoint: Endpoint, login: Login, tls: dict[str, str] | None) -> None:
        self.endpoint = endpoint
        self.names = [endpoint[0]]
        """Its certificate must hold one of these."""
        self._verified_name = ""
        self._login = login
        self._tls = tls
        self._idle: list[Connection] = []
        self._resolver = Resolver()
        self._closings = 0

    def __str__(self) -> str:
        host, port = self.endpoint
        return one_line(f"{host}:{port}" if port else host)

    async def run(self, commands: list[Command]) -> list[Any]:
        """One reply for each command. A command's failure is a `ReplyError` in its place."""
        return await self.send([pack(commands)], len(commands))

    async def send(
        self,
        request: list[Bytes],
        count: int,
        find_again: Callable[[], Awaitable[Node]] | None = None,
    ) -> list[Any]:
        """Like `run`, for `count` commands that are packed already.

        A kept connection may have been closed, and any may lead to a server that has just been
        demoted. All our commands are safe to repeat, so they then go on a new connection, to the
        node from `find_again`.
        """
        kept = self._idle.pop() if self._idle else None
        try:
            replies = await self._exchange(kept, request, count)
            if not _is_demoted(replies):
                return replies
        except StoreError:
            if kept is None:
                raise
        node = await find_again() if find_again else self
        return await node._exchange(None, request, count)

    def close(self) -> None:
        """Connections that are in use close as they finish. The node can be used again."""
        self._closings += 1
        while self._idle:
            self._idle.pop().abort()

    def refusal(self, reply: ReplyError) -> StoreError:
        return refusal(reply, str(self), self._login.options, self._login.password())

    async def _exchange(
        self, connection: Connection | None, request: list[Bytes], count: int
    ) -> list[Any]:
        began, closings, kept = time.monotonic(), self._closings, False
        try:
            async with asyncio.timeout(LONGEST_SECONDS):
                connection = connection or await self._log_in()
                replies = await connection.exchange(request, count)
            if _is_demoted(replies):
                # The address may have moved on, and only a new connection follows it.
                self.close()
            if kept := closings == self._closings and len(self._idle) < MAX_IDLE:
                self._idle.append(connection)
            return replies
        except (RedisError, OSError, ValueError) as error:
            self.close()
            if isinstance(error, RedisError) and error.status_code:
                raise self.refusal(ReplyError.of(error)) from None
            raise failure(error, str(self), [] if self._tls is None else self.names) from None
        except asyncio.CancelledError:
            if time.monotonic() - began > SILENT_SECONDS:
                self.close()
            raise
        finally:
            if connection is not None and not kept:
                connection.abort()

    async def _log_in(self) -> Connection:
        login = self._login
        try:
            return await self._dial(login)
        except AuthenticationError as error:
            if not ReplyError.of(error).startswith(_WRONG_PASSWORD):
                raise
        connection = await self._dial(
            login := replace(login, flips_newline=not login.flips_newline)
        )
        self._login = login
        return connection

    async def _dial(self, login: Login) -> Connection:
        # To asyncio, an empty name would mean that none is to be checked.
        names = sorted(filter(None, self.names), key=lambda name: name != self._verified_name)
        for name in names[:-1]:
            try:
                return await self._dial_as(login, name)
            except RedisError as error:
                if not is_for_another_name(error.__cause__):
                    raise
        return await self._dial_as(login, names[-1])

    async def _dial_as(self, login: Login, name: str) -> Connection:
        connection = new_connection(self.endpoint, login, self._resolver, self._tls, name)
        try:
            await connection.connect()  # type: ignore[no-untyped-call]
            # A server in protected mode says so and hangs up, which a long pipeline would miss.
            (reply,) = await connection.exchange([pack([("PING",)])], 1)
            if type(reply) is ReplyError and reply.startswith("DENIED"):
                raise self.refusal(reply)
        except BaseException:
            connection.abort()
            raise
        self._verified_name = name
        return connection


def _is_demoted(replies: list[Any]) -> bool:
    return ReplyError in map(type, replies) and any(
        type(reply) is ReplyError and reply.startswith(_NOT_THE_PRIMARY) for reply in replies
    )
