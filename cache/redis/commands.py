"""The few commands that the store needs. Each takes one round trip, and raises if Redis refuses."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from ..errors import StoreError
from .connection import Command, Entry, LargeEntry, ReplyError
from .refusals import refusal
from .routes import Single

SCAN_COUNT = 2000


class Commands:
    """A key in a part of a cluster that is down gets None for its reply."""

    def __init__(self, routes: Single, ttl: int) -> None:
        self._routes = routes
        self._expiry = b"%d" % ttl

    async def run(self, commands: list[Command]) -> list[Any]:
        return checked(await self._routes.run(commands)) if commands else []

    async def get(self, keys: list[bytes]) -> list[Any]:
        return checked(await self._routes.read(keys)) if keys else []

    async def put(self, entries: list[Entry], large: Iterable[LargeEntry] = ()) -> list[Any]:
        """In that order."""
        large = list(large)
        return (
            checked(await self._routes.write(entries, large, self._expiry))
            if entries or large
            else []
        )

    async def renew(self, keys: list[bytes]) -> list[Any]:
        """1 for each key that exists."""
        return await self.run([(b"EXPIRE", key, self._expiry) for key in keys])

    async def delete(self, keys: list[bytes]) -> None:
        for at in range(0, len(keys), SCAN_COUNT):
            await self.run([(b"UNLINK", key) for key in keys[at : at + SCAN_COUNT]])

    async def scan(self, pattern: bytes) -> AsyncIterator[list[bytes]]:
        """Raises unless it has been through every part of a cluster."""
        await self._routes.locate()
        self.require_whole()
        for node in self._routes.primaries:
            cursor = None
            while cursor != b"0":
                scan = ("SCAN", cursor or 0, "MATCH", pattern, "COUNT", SCAN_COUNT)
                cursor, keys = checked(await node.run([scan]))[0]
                yield keys
                self.require_whole()

    def require_whole(self) -> None:
        if self._routes.trouble:
            raise StoreError(self._routes.trouble)


def checked(replies: list[Any]) -> list[Any]:
    if ReplyError in map(type, replies):
        for reply in replies:
            # A key of the wrong type is as good as absent, and the next write replaces it.
            if type(reply) is ReplyError and not reply.startswith("WRONGTYPE"):
                raise refusal(reply)
    return replies
