"""Which Redis server gets each command: the only one, the sentinels' primary, or a slot's owner."""

import asyncio
import time
from binascii import crc_hqx
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from ..errors import StoreError
from ..tasks import Tasks
from ..url import Endpoint, RedisUrl
from .node import Command, Entry, Node, ReplyError, pack_entries

SLOTS = 16384
MAX_REDIRECTS = 3
ASK_NEXT_SECONDS = 0.25
"""How long one silent sentinel or cluster node delays the question to the next."""
RELOCATE_SECONDS = 0.1
SENTINEL_SECONDS = 1.0

T = TypeVar("T")


class Single:
    def __init__(self, url: RedisUrl, password: str | None) -> None:
        self._url = url
        self._password = password or url.password
        self._nodes: dict[Endpoint, Node] = {}
        self._queries = Tasks(StoreError)
        self.primaries = [self._node(url.endpoints[0])]

    async def locate(self) -> None:
        """Brings `primaries` and the routes up to date."""

    async def run(self, commands: list[Command]) -> list[Any]:
        """Each command has one key, as its first argument."""
        return await (await self._primary()).run(commands)

    async def write(self, entries: list[Entry], expiry: bytes) -> list[Any]:
        """One reply for each key."""
        count = sum([len(keys) for keys, _, _ in entries])
        return await (await self._primary()).send(pack_entries(entries, expiry), count)

    async def read(self, keys: list[bytes], commands: list[Command]) -> tuple[list[Any], list[Any]]:
        """The values of `keys` and the replies to `commands`, in one round trip."""
        values, *replies = await self.run([(b"MGET", *keys), *commands])
        if isinstance(values, ReplyError):
            raise self.primaries[0].failure(values)
        return values, replies

    async def close(self) -> None:
        await self._queries.close()
        await self._keep_only(())

    async def _primary(self) -> Node:
        if not self.primaries:
            await self.locate()
        return self.primaries[0]

    def _node(self, endpoint: Endpoint) -> Node:
        if endpoint not in self._nodes:
            url = self._url
            self._nodes[endpoint] = Node(endpoint, url.username, self._password, url.tls, url.db)
        return self._nodes[endpoint]

    async def _keep_only(self, nodes: Iterable[Node]) -> None:
        for endpoint in self._nodes.keys() - {node.endpoint for node in nodes}:
            if node := self._nodes.pop(endpoint, None):
                await node.close()

    async def _ask_any(self, nodes: list[Node], ask: Callable[[Node], Coroutine[Any, Any, T]]) -> T:
        """The first good answer."""
        waiting, asked = list(nodes), set[asyncio.Task[T]]()
        failure: BaseException = StoreError("no server to ask")
        try:
            while waiting or asked:
                if waiting:
                    asked.add(self._queries.start(ask(waiting.pop(0)), "a query to Redis"))
                done, asked = await asyncio.wait(
                    asked, timeout=ASK_NEXT_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                if answered := [task for task in done if task.exception() is None]:
                    return answered[0].result()
                failure = next((task.exception() for task in done), None) or failure
            raise failure
        finally:
            for task in asked:
                task.cancel()


class Sentinel(Single):
    def __init__(self, url: RedisUrl, password: str | None) -> None:
        super().__init__(url, password)
        self.primaries = []
        self._sentinels = [
            Node(endpoint, url.sentinel_username, url.sentinel_password, url.tls)
            for endpoint in url.endpoints
        ]

    async def locate(self) -> None:
        try:
            async with asyncio.timeout(SENTINEL_SECONDS if self.primaries else None):
                primary = await self._ask_any(self._sentinels, self._ask_primary)
        except (StoreError, TimeoutError):
            if self.primaries:  # It may well outlive its sentinels.
                return
            raise
        self.primaries = [self._node(primary)]
        await self._keep_only(self.primaries)

    async def close(self) -> None:
        await super().close()
        for sentinel in self._sentinels:
            await sentinel.close()

    async def _ask_primary(self, sentinel: Node) -> Endpoint:
        service = self._url.service
        (reply,) = await sentinel.run([("SENTINEL", "get-master-addr-by-name", service)])
        if isinstance(reply, ReplyError):
            raise sentinel.failure(reply)
        if reply is None:
            raise StoreError(f"the sentinel at {sentinel} knows no primary named {service!r}")
        return reply[0].decode(), int(reply[1])


class Cluster(Single):
    """A command for a slot with no live owner is answered with None, so the rest carry on."""

    def __init__(self, url: RedisUrl, password: str | None) -> None:
        super().__init__(url, password)
        self.primaries = []
        self._owners: list[Node | None] = []
        self._located_at = 0.0

    async def locate(self) -> None:
        self._located_at = time.monotonic()
        seeds = [self._node(endpoint) for endpoint in self._url.endpoints]
        known = list(dict.fromkeys(self.primaries + seeds))
        owners: list[Node | None] = [None] * SLOTS
        primaries = {}
        for first, last, endpoint in await self._ask_any(known, self._ask_slots):
            node = primaries[endpoint] = self._node(endpoint)
            owners[first : last + 1] = [node] * (last + 1 - first)
        self._owners, self.primaries = owners, list(primaries.values())
        await self._keep_only(self.primaries + seeds)

    async def run(self, commands: list[Command]) -> list[Any]:
        if not self._owners:
            await self.locate()
        shares: dict[Node | None, list[int]] = defaultdict(list)
        owners = self._owners
        for at, command in enumerate(commands):
            # Our keys hold no braces, so there is no hash tag to look for.
            shares[owners[crc_hqx(command[1], 0) % SLOTS]].append(at)  # type: ignore[arg-type]
        replies: list[Any] = [None] * len(commands)
        await _all(
            self._run_share(node, share, commands, replies)
            for node, share in shares.items()
            if node is not None
        )
        return replies

    async def read(self, keys: list[bytes], commands: list[Command]) -> tuple[list[Any], list[Any]]:
        gets: list[Command] = [(b"GET", key) for key in keys]
        replies = await self.run(gets + commands)
        return replies[: len(keys)], replies[len(keys) :]

    async def write(self, entries: list[Entry], expiry: bytes) -> list[Any]:
        return await self.run(
            [(b"SETEX", key, expiry, body + rest) for keys, body, rest in entries for key in keys]
        )

    async def _run_share(
        self,
        node: Node,
        share: list[int],
        commands: list[Command],
        replies: list[Any],
        hops: int = 0,
    ) -> None:
        if hops:  # A node that is importing a slot serves it only after ASKING.
            asked = [command for at in share for command in ((b"ASKING",), commands[at])]
            answers = (await node.run(asked))[1::2]
        else:
            answers = await node.run([commands[at] for at in share])
        onward: dict[Node, list[int]] = defaultdict(list)
        moved = False
        for at, answer in zip(share, answers, strict=True):
            if type(answer) is not ReplyError or not str(answer).startswith(("MOVED ", "ASK ")):
                replies[at] = answer
            elif hops < MAX_REDIRECTS:
                kind, _, address = str(answer).split()
                host, _, port = address.rpartition(":")
                onward[self._node((host or node.endpoint[0], int(port)))].append(at)
                moved |= kind == "MOVED"
        for owner, rest in onward.items():
            await self._run_share(owner, rest, commands, replies, hops + 1)
        if moved and time.monotonic() - self._located_at > RELOCATE_SECONDS:
            await self.locate()

    async def _ask_slots(self, node: Node) -> list[tuple[int, int, Endpoint]]:
        slots, members = await node.run([("CLUSTER", "SLOTS"), ("CLUSTER", "NODES")])
        if isinstance(slots, ReplyError):
            raise node.failure(slots)
        # SLOTS goes on naming a failed primary that has no replica. NODES may be forbidden.
        lines = members.splitlines() if isinstance(members, bytes) else []
        failed = {words[0] for words in map(bytes.split, lines) if b"fail" in words[2].split(b",")}
        ranges = [
            (first, last, (host.decode() if host else node.endpoint[0], port))
            for first, last, (host, port, member, *_), *_ in slots
            if member not in failed
        ]
        if not ranges:
            raise StoreError(f"{node} knows of no slots that are served")
        return ranges


async def _all(calls: Iterable[Awaitable[None]]) -> None:
    """Leaves none of them running when one fails."""
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if outcome is not None:
            raise outcome


def routes_for(url: RedisUrl, password: str | None) -> Single:
    return {"single": Single, "sentinel": Sentinel, "cluster": Cluster}[url.mode](url, password)
