"""Which Redis server gets each command: the only one, the sentinels' primary, or a slot's owner."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, NamedTuple

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from ...protocol.buffers import Bytes
from ..errors import StoreAbsentError, StoreError
from ..tasks import Tasks
from ..url import Endpoint, Password, RedisUrl
from .connection import Command, Entry, LargeEntry, Login, ReplyError, pack, pack_entries
from .node import Node
from .refusals import CACHE_LOGIN, SENTINEL_LOGIN

MAX_REDIRECTS = 3
ASK_NEXT_SECONDS = 0.25
"""How long one silent sentinel or cluster node delays the question to the next."""
RELOCATE_SECONDS = 0.1
SENTINEL_SECONDS = 1.0
MAX_REASONS = 3
"""How many servers' failures one message gives."""

_PART_DOWN = "part of the cluster is down: {:,} of its {:,} slots have no server; bring it back"


class Single:
    def __init__(self, url: RedisUrl, password: Password) -> None:
        self._url = url
        self._login = Login(url.username, lambda: password() or url.password, CACHE_LOGIN, url.db)
        self._nodes: dict[Endpoint, Node] = {}
        self._queries = Tasks(StoreError)
        self.primaries = [self._node(url.endpoints[0])]
        self.trouble = ""
        """Which keys have no server, if any."""

    async def locate(self) -> None:
        """Brings `primaries` and the routes up to date."""

    async def run(self, commands: list[Command]) -> list[Any]:
        """Each command has one key, as its first argument."""
        return await self._send([pack(commands)], len(commands))

    async def write(
        self, entries: list[Entry], large: list[LargeEntry], expiry: bytes
    ) -> list[Any]:
        return await self._send(pack_entries(entries, large, expiry), len(entries) + len(large))

    async def read(self, keys: list[bytes]) -> list[Any]:
        (values,) = await self.run([(b"MGET", *keys)])
        if isinstance(values, ReplyError):
            raise self.primaries[0].refusal(values)
        return list(values)

    async def close(self) -> None:
        await self._queries.close()
        self._keep_only(())

    async def _send(self, request: list[Bytes], count: int) -> list[Any]:
        primary = self.primaries[0] if self.primaries else await self._find_primary()
        return await primary.send(request, count, self._find_primary)

    async def _find_primary(self) -> Node:
        await self.locate()
        return self.primaries[0]

    def _node(self, endpoint: Endpoint) -> Node:
        if endpoint not in self._nodes:
            self._nodes[endpoint] = Node(endpoint, self._login, self._url.tls)
            self._nodes[endpoint].names = self._names_for(endpoint)
        return self._nodes[endpoint]

    def _names_for(self, endpoint: Endpoint) -> list[str]:
        """Servers announce each other by address, while their certificates hold names."""
        if endpoint in self._url.endpoints:
            return [endpoint[0]]
        return list(dict.fromkeys(host for host, _ in (endpoint, *self._url.endpoints)))

    def _keep_only(self, endpoints: Iterable[Endpoint]) -> None:
        for endpoint in self._nodes.keys() - set(endpoints):
            self._nodes.pop(endpoint).close()

    async def _ask_any[S, T](
        self, servers: list[S], ask: Callable[[S], Coroutine[Any, Any, T]]
    ) -> T:
        """The first good answer."""
        waiting, asked = list(servers), set[asyncio.Task[T]]()
        errors: list[BaseException | None] = []
        try:
            while waiting or asked:
                if waiting:
                    asked.add(self._queries.start(ask(waiting.pop(0)), "a query to Redis"))
                done, asked = await asyncio.wait(
                    asked, timeout=ASK_NEXT_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                if answered := [task for task in done if task.exception() is None]:
                    return answered[0].result()
                errors += [task.exception() for task in done]
            raise _summary(errors)
        finally:
            for task in asked:
                task.cancel()


class Sentinel(Single):
    """By Sentinel's client spec: ask each in turn, confirm the role, and ask anew to redial."""

    def __init__(self, url: RedisUrl, password: Password) -> None:
        super().__init__(url, password)
        self.primaries = []
        login = Login(url.sentinel_username, lambda: url.sentinel_password, SENTINEL_LOGIN)
        self._sentinels = [Node(endpoint, login, url.tls) for endpoint in url.endpoints]

    async def locate(self) -> None:
        try:
            self.primaries = [self._node(await self._ask_sentinels())]
        except StoreError as unnamed:
            if not self.primaries:
                raise
            try:  # It may well outlive its sentinels.
                await _confirm_primary(self.primaries[0])
            except StoreError as gone:
                raise _summary([unnamed, gone]) from None
        else:
            self._keep_only([self.primaries[0].endpoint])

    async def close(self) -> None:
        await super().close()
        for sentinel in self._sentinels:
            sentinel.close()

    async def _ask_sentinels(self) -> Endpoint:
        try:
            async with asyncio.timeout(SENTINEL_SECONDS if self.primaries else None):
                sentinel, primary = await self._ask_any(self._sentinels, self._ask_primary)
        except TimeoutError:
            raise StoreError("no sentinel names a primary that answers") from None
        self._sentinels.sort(key=lambda other: other is not sentinel)
        return primary

    async def _ask_primary(self, sentinel: Node) -> tuple[Node, Endpoint]:
        service = self._url.service
        (reply,) = await sentinel.run([("SENTINEL", "get-master-addr-by-name", service)])
        if isinstance(reply, ReplyError):
            raise sentinel.refusal(reply)
        if reply is None:
            raise StoreError(f"the sentinel at {sentinel} knows no primary named {service!r}")
        endpoint = reply[0].decode(), int(reply[1])
        await _confirm_primary(self._node(endpoint))  # A sentinel may have missed a failover.
        return sentinel, endpoint


class _Layout(NamedTuple):
    ranges: list[tuple[int, int, Endpoint]]
    """The first and last slot of each, and its primary."""
    replicas: list[Endpoint]
    names: dict[Endpoint, str]
    """The host names that nodes announce beside their addresses."""


class Cluster(Single):
    """A command for a slot with no live owner is answered with None, so the rest carry on."""

    def __init__(self, url: RedisUrl, password: Password) -> None:
        self._layout = _Layout([], [], {})
        super().__init__(url, password)
        self.primaries = []
        self._owners: list[Node | None] = []
        self._located_at = 0.0

    async def locate(self) -> None:
        self._located_at = time.monotonic()
        known = [node.endpoint for node in self.primaries]
        known += [*self._url.endpoints, *self._layout.replicas]
        layout = self._layout = await self._ask_any(list(dict.fromkeys(known)), self._ask_layout)
        owners: list[Node | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        primaries = {}
        for first, last, endpoint in layout.ranges:
            node = primaries[endpoint] = self._node(endpoint)
            node.names = self._names_for(endpoint)
            owners[first : last + 1] = [node] * (last + 1 - first)
        self._owners, self.primaries = owners, list(primaries.values())
        self._keep_only([*primaries, *self._url.endpoints])
        unserved = REDIS_CLUSTER_HASH_SLOTS - sum(
            last + 1 - first for first, last, _ in layout.ranges
        )
        self.trouble = _PART_DOWN.format(unserved, REDIS_CLUSTER_HASH_SLOTS) if unserved else ""

    async def run(self, commands: list[Command]) -> list[Any]:
        if not self._owners:
            await self.locate()
        shares: dict[Node | None, list[int]] = defaultdict(list)
        owners = self._owners
        for at, command in enumerate(commands):
            shares[owners[key_slot(command[1])]].append(at)  # type: ignore[arg-type]
        replies: list[Any] = [None] * len(commands)
        await _all(
            self._run_share(node, share, commands, replies)
            for node, share in shares.items()
            if node is not None
        )
        return replies

    async def read(self, keys: list[bytes]) -> list[Any]:
        return await self.run([(b"GET", key) for key in keys])

    async def write(
        self, entries: list[Entry], large: list[LargeEntry], expiry: bytes
    ) -> list[Any]:
        entries = entries + [(key, head + body) for key, head, body in large]
        return await self.run([(b"SETEX", key, expiry, value) for key, value in entries])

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
            if type(answer) is not ReplyError or not answer.startswith(("MOVED ", "ASK ")):
                replies[at] = answer
            elif hops < MAX_REDIRECTS:
                kind, _, address = answer.split()
                host, _, port = address.rpartition(":")
                onward[self._node((host or node.endpoint[0], int(port)))].append(at)
                moved |= kind == "MOVED"
        for owner, rest in onward.items():
            await self._run_share(owner, rest, commands, replies, hops + 1)
        if moved and time.monotonic() - self._located_at > RELOCATE_SECONDS:
            await self.locate()

    def _names_for(self, endpoint: Endpoint) -> list[str]:
        names = [self._layout.names.get(endpoint), *super()._names_for(endpoint)]
        return list(dict.fromkeys(filter(None, names)))

    async def _ask_layout(self, endpoint: Endpoint) -> _Layout:
        node = self._node(endpoint)
        slots, members = await node.run([("CLUSTER", "SLOTS"), ("CLUSTER", "NODES")])
        if isinstance(slots, ReplyError):
            raise node.refusal(slots)
        # NODES may be forbidden, and then SLOTS has to do.
        layout = _read_layout(slots, members if isinstance(members, bytes) else b"", endpoint[0])
        if not layout.ranges:
            raise StoreError(f"{node} knows of no slots that are served")
        return layout


def _read_layout(slots: list[Any], members: bytes, asked_host: str) -> _Layout:
    """SLOTS goes on naming a failed primary with no replica, and omits a node with no slot yet."""
    layout, failed = _Layout([], [], {}), set()
    for member, address, flags, *_ in map(str.split, members.decode().splitlines()):
        if "fail" in flags.split(","):
            failed.add(member.encode())
        # IP:PORT@BUS[,NAME]
        host, _, port = address.partition("@")[0].rpartition(":")
        if names := address.split(",")[1:]:
            layout.names[host or asked_host, int(port)] = names[0]
    for first, last, *servers in slots:
        for rank, (host, port, member, *more) in enumerate(servers):
            endpoint = host.decode() if host else asked_host, port
            details = dict(zip(more[0][::2], more[0][1::2], strict=True)) if more else {}
            if name := details.get(b"hostname"):
                layout.names[endpoint] = name.decode()
            if rank:
                layout.replicas.append(endpoint)
            elif member not in failed:
                layout.ranges.append((first, last, endpoint))
    return layout


async def _confirm_primary(node: Node) -> None:
    """ROLE is in @dangerous, while no ACL can forbid HELLO. With neither, the node is believed."""
    (reply,) = await node.run([("ROLE",)])
    if isinstance(reply, ReplyError):
        (hello,) = await node.run([("HELLO", 2)])
        if isinstance(hello, ReplyError) or b"role" not in hello:
            return
        reply = hello[hello.index(b"role") + 1 :]
    if reply[0] != b"master":
        raise StoreError(f"{node} is not a primary now")


def _summary(errors: list[BaseException | None]) -> StoreError:
    """Each server may have a reason of its own, and any of them may be the one to mend."""
    reasons = [
        str(error) if isinstance(error, StoreError) else f"unexpected {type(error).__name__}"
        for error in errors
    ]
    absent = all(isinstance(error, StoreAbsentError) for error in errors)
    kind = StoreAbsentError if absent else StoreError
    return kind(". ".join(list(dict.fromkeys(reasons))[:MAX_REASONS]))


async def _all(calls: Iterable[Awaitable[None]]) -> None:
    """Leaves none of them running when one fails."""
    errors = [it for it in await asyncio.gather(*calls, return_exceptions=True) if it is not None]
    if errors:
        # An error that this frame still held would be in a cycle with its own traceback.
        del errors[1:]
        raise errors.pop()


def routes_for(url: RedisUrl, password: Password) -> Single:
    return {"single": Single, "sentinel": Sentinel, "cluster": Cluster}[url.mode](url, password)
