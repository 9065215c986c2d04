"""The store in Redis: the site's UUID, its peers, and the servers' health."""

import logging
import math
import secrets
import time
from collections import Counter
from uuid import UUID

from ...protocol.codec.block import Want
from ..errors import StoreError, StoreFullError
from ..store import Changes, Checkup, Found, Holding, Peer, Written
from ..url import Password, RedisUrl
from . import inventory, peer_list, reading
from .commands import Commands, checked
from .connection import Command, ReplyError
from .keys import LESSONS_KEY, PEERS_KEY, PEERS_STAMP_KEY, TRAFFIC_KEY, UUID_KEY
from .node import Node
from .routes import routes_for
from .writing import Writer

log = logging.getLogger(__name__)

PRUNE_SECONDS = 3600
NO_INFO_SECONDS = 300
"""For which a proxy that hangs up on INFO is not asked again."""

_FIGURES = ("used_memory", "maxmemory", "evicted_keys", "total_net_input_bytes")


class RedisStore:
    kind = "redis"
    needs_trails = True
    batch_size = 8 << 20
    read_timeout = 1.0
    write_timeout = 2.0

    def __init__(self, url: RedisUrl, password: Password, guest: bool) -> None:
        self.ttl = url.ttl
        self._routes = routes_for(url, password)
        self._redis = Commands(self._routes, url.ttl)
        self._writer = Writer(self._redis)
        self._info_at = 0.0
        self._warned = guest
        self._prune_at = math.inf if guest else 0.0

    async def exists(self) -> bool:
        return await self._redis.run([(b"EXISTS", UUID_KEY), (b"EXISTS", PEERS_KEY)]) != [0, 0]

    async def open(self) -> None:
        """Connections are made as they are needed."""

    async def close(self) -> None:
        self._writer.close()
        await self._routes.close()

    async def check(self, uuid: UUID) -> Checkup:
        await self._routes.locate()
        # Reading the UUID at every check also keeps it the last key that LRU or LFU would evict.
        claimed, stored, peer_fields = await self._routes.run(
            [(b"SET", UUID_KEY, str(uuid), b"NX"), (b"GET", UUID_KEY), (b"HLEN", PEERS_KEY)]
        )
        why_not = ""
        try:
            checked([stored, claimed])
        except StoreFullError as error:
            why_not = str(error)
        blank = claimed == b"OK"
        if stored is not None or isinstance(claimed, ReplyError):
            try:
                uuid = UUID(stored.decode())
            except ValueError, AttributeError:
                blank = await self._routes.run([(b"SET", UUID_KEY, str(uuid))]) == [b"OK"]
        # Two keys, as every read has several. A cluster that is taken for one server refuses that.
        stamp, _ = await self._redis.get([PEERS_STAMP_KEY, TRAFFIC_KEY])
        totals = await self._figures()
        size, capacity, evictions, intake = (totals[figure] for figure in _FIGURES)
        return Checkup(
            *(uuid, blank, size, capacity, evictions, why_not, intake),
            trouble=self._routes.trouble,
            # Older releases add fields, and set no stamp.
            peers_stamp=None if peer_fields is None else (stamp, peer_fields),
        )

    async def read(self, space: str, want: Want) -> Found:
        return await reading.read(self._redis, space, want)

    async def following(self, space: str, run: list[int], count: int) -> list[int]:
        return await reading.following(self._redis, space, run, count)

    async def write(self, batch: dict[str, Changes]) -> Written:
        return await self._writer.write(batch)

    async def tally(self, traffic: int) -> int | None:
        commands: list[Command] = [
            (b"INCRBY", TRAFFIC_KEY, traffic),
            (b"EXPIRE", TRAFFIC_KEY, self.ttl),
        ]
        total, _ = await self._routes.run(commands)
        # Only an estimate depends on it, so a refusal must not stop the store.
        return total if type(total) is int else None

    async def recall(self) -> bytes:
        (lessons,) = await self._redis.get([LESSONS_KEY])
        return lessons if type(lessons) is bytes else b""

    async def remember(self, lessons: bytes) -> None:
        await self._redis.put([(LESSONS_KEY, lessons)])

    async def meet(self, peers: list[Peer]) -> None:
        fields = [part for peer in peers for part in peer_list.pack(peer)]
        command: Command = (b"HSET", PEERS_KEY, *fields)
        if isinstance((await self._redis.run([command]))[0], ReplyError):  # It is not a hash.
            await self._redis.run([(b"UNLINK", PEERS_KEY), command])
        await self._redis.put([(PEERS_STAMP_KEY, secrets.token_bytes(8))])
        if time.monotonic() >= self._prune_at:
            self._prune_at = time.monotonic() + PRUNE_SECONDS
            oldest = time.time() - self.ttl
            gone = [peer.space for peer in await self.peers() if peer.seen < oldest]
            await self._redis.run([(b"HDEL", PEERS_KEY, *peer_list.fields_of(it)) for it in gone])

    async def peers(self) -> list[Peer]:
        (reply,) = await self._redis.run([(b"HGETALL", PEERS_KEY)])
        return peer_list.unpack(reply if type(reply) is list else [])

    async def holdings(self) -> dict[str, Holding]:
        return await inventory.holdings(self._redis)

    async def forget(self, space: str) -> None:
        await inventory.forget(self._redis, space)
        await self._redis.run([(b"HDEL", PEERS_KEY, *peer_list.fields_of(space))])
        await self._redis.delete([PEERS_STAMP_KEY])

    async def _figures(self) -> Counter[str]:
        """From INFO, which managed services allow where they forbid CONFIG. It is optional too."""
        totals: Counter[str] = Counter()
        for node in self._routes.primaries if time.monotonic() >= self._info_at else ():
            try:
                totals.update(await self._figures_of(node))
            except StoreError:
                # `Node` has tried it twice. Unless this fails too, it is only INFO that is refused.
                await node.run([("PING",)])
                self._info_at = time.monotonic() + NO_INFO_SECONDS
        return totals

    async def _figures_of(self, node: Node) -> dict[str, int]:
        replies = await node.run([("INFO", "memory"), ("INFO", "stats")])
        text = b"".join(reply for reply in replies if isinstance(reply, bytes)).decode()
        info = dict(line.partition(":")[::2] for line in text.splitlines())
        unlimited = info.get("maxmemory") == "0"
        if not self._warned and (unlimited or info.get("maxmemory_policy") == "noeviction"):
            self._warned = True
            log.warning(
                "Redis at %s will fill up, since %s; set maxmemory, and maxmemory-policy "
                "allkeys-lru",
                node,
                "it has no maxmemory" if unlimited else "its eviction policy is noeviction",
            )
        return {figure: int(info.get(figure, 0)) for figure in _FIGURES}
