"""Blocks in Redis, one key for each block, anchor and successor. See docs/cache-format.md."""

import logging
import math
import struct
import time
from binascii import hexlify
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any
from uuid import UUID

from ...protocol.codec.block import Block, Want
from ..errors import StoreFullError
from ..store import FORMAT, Changes, Checkup, Found, Holding, Peer, keyed_anchors
from ..url import RedisUrl
from .connection import Command, Entry, ReplyError
from .node import Node
from .refusals import refusal
from .routes import routes_for

log = logging.getLogger(__name__)

PREFIX = b"sendonce:%d:" % FORMAT
UUID_KEY = PREFIX + b"uuid"
PEERS_KEY = PREFIX + b"peers"

BLOCKS_PER_READ = 64
"""Replies wait in Redis's memory, where a large one would evict keys."""
PRUNE_SECONDS = 3600

_NAME = struct.Struct("<Q")
_FIGURES = ("used_memory", "maxmemory", "evicted_keys", "total_net_input_bytes")


class RedisStore:
    kind = "redis"
    batch_size = 1 << 20
    read_timeout = 1.0
    write_timeout = 2.0

    def __init__(self, url: RedisUrl, password: str | None, guest: bool) -> None:
        self.ttl = url.ttl
        self._expiry = b"%d" % url.ttl
        self._routes = routes_for(url, password)
        self._warned = guest
        self._prune_at = math.inf if guest else 0.0

    async def exists(self) -> bool:
        return await self._run([(b"EXISTS", UUID_KEY), (b"EXISTS", PEERS_KEY)]) != [0, 0]

    async def open(self) -> None:
        """Connections are made as they are needed."""

    async def close(self) -> None:
        await self._routes.close()

    async def check(self, uuid: UUID) -> Checkup:
        await self._routes.locate()
        # Reading the UUID at every check also keeps it the last key that LRU or LFU would evict.
        claimed, stored = await self._routes.run(
            [(b"SET", UUID_KEY, str(uuid), b"NX"), (b"GET", UUID_KEY)]
        )
        why_not = ""
        try:
            _raise_errors([stored, claimed])
        except StoreFullError as error:
            why_not = str(error)
        blank = claimed == b"OK"
        if stored is not None or isinstance(claimed, ReplyError):
            try:
                uuid = UUID(stored.decode())
            except (ValueError, AttributeError):
                blank = await self._routes.run([(b"SET", UUID_KEY, str(uuid))]) == [b"OK"]
        totals: Counter[str] = Counter()
        for node in self._routes.primaries:
            totals.update(await self._figures_of(node))
        size, capacity, evictions, intake = (totals[figure] for figure in _FIGURES)
        return Checkup(uuid, blank, size, capacity, evictions, why_not, intake)

    async def read(self, space: str, want: Want) -> Found:
        prefix, found = _prefix(space), Found()
        names = want.blocks[:BLOCKS_PER_READ]
        block_keys = [b"%bb:%016x" % (prefix, name) for name in names]
        keys = block_keys + [b"%bn:%016x" % (prefix, name) for name in want.successors]
        anchors_at = len(keys)
        keys += _anchor_keys(prefix, want.anchors)
        if not keys:
            return found
        values, lives = await self._routes.read(keys, [(b"TTL", key) for key in block_keys])
        _raise_errors(values)
        for name, record, life in zip(names, values, lives, strict=False):
            if type(record) is bytes:
                age = self.ttl - life if type(life) is int and life >= 0 else self.ttl
                found.blocks.append((_unpack(name, record), max(age, 0)))
        for name, value in zip(want.successors, values[len(names) :], strict=False):
            if type(value) is bytes and len(value) == 8:
                found.successors[name] = _NAME.unpack(value)[0]
        found.anchors = [
            (want.anchors[at * 8 : at * 8 + 8], _NAME.unpack(value)[0])
            for at, value in enumerate(values[anchors_at:])
            if type(value) is bytes and len(value) == 8
        ]
        if rest := want.blocks[BLOCKS_PER_READ:]:
            found.blocks += (await self.read(space, Want(rest, [], b""))).blocks
        return found

    async def write(self, batch: dict[str, Changes]) -> int:
        entries: list[Entry] = []
        anchors: list[Entry] = []
        used: list[tuple[bytes, Block]] = []
        for space, changes in batch.items():
            prefix = _prefix(space)
            used += [(b"%bb:%016x" % (prefix, name), block) for name, block in changes.used.items()]
            for name, block in changes.blocks.items():
                entries.append(_entry(b"%bb:%016x" % (prefix, name), block))
            for name, successor in changes.successors.items():
                entries.append(([b"%bn:%016x" % (prefix, name)], b"", _NAME.pack(successor)))
            for block in (*changes.used.values(), *changes.blocks.values()):
                if keys := _anchor_keys(prefix, keyed_anchors(block.anchors)):
                    anchors.append((keys, b"", _NAME.pack(block.name)))
        existed = await self._run([(b"EXPIRE", key, self._expiry) for key, _ in used])
        entries += [_entry(*pair) for pair, kept in zip(used, existed, strict=True) if not kept]
        if not (entries or anchors):
            return 0
        replies = await self._routes.write(entries + anchors, self._expiry)
        _raise_errors(replies)
        return replies[: len(entries)].count(None)

    async def meet(self, peers: list[Peer]) -> None:
        fields = [part for peer in peers for part in (peer.space, f"{peer.seen} {peer.name}")]
        await self._run([(b"HSET", PEERS_KEY, *fields)])
        if time.monotonic() >= self._prune_at:
            self._prune_at = time.monotonic() + PRUNE_SECONDS
            oldest = time.time() - self.ttl
            gone = [peer.space for peer in await self.peers() if peer.seen < oldest]
            await self._run([(b"HDEL", PEERS_KEY, space) for space in gone])

    async def peers(self) -> list[Peer]:
        (reply,) = await self._run([(b"HGETALL", PEERS_KEY)])
        fields, peers = reply or [], []
        for space, value in zip(fields[::2], fields[1::2], strict=True):
            with suppress(ValueError):
                seen, _, name = value.decode().partition(" ")
                peers.append(Peer(space.decode(), name, int(seen)))
        return peers

    async def holdings(self) -> dict[str, Holding]:
        blocks: Counter[str] = Counter()
        sizes: Counter[str] = Counter()
        async for keys in self._scan(PREFIX + b"*:b:*"):
            lengths = await self._run([(b"STRLEN", key) for key in keys])
            for key, length in zip(keys, lengths, strict=True):
                if length:
                    space = key.split(b":")[2].decode(errors="replace")
                    blocks[space] += 1
                    sizes[space] += length
        return {space: Holding(blocks[space], sizes[space]) for space in blocks}

    async def forget(self, space: str) -> None:
        async for keys in self._scan(_prefix(space) + b"*"):
            await self._run([(b"UNLINK", key) for key in keys])
        await self._run([(b"HDEL", PEERS_KEY, space)])

    async def _run(self, commands: list[Command]) -> list[Any]:
        replies = await self._routes.run(commands) if commands else []
        _raise_errors(replies)
        return replies

    async def _scan(self, pattern: bytes) -> AsyncIterator[list[bytes]]:
        await self._routes.locate()
        for node in self._routes.primaries:
            cursor = None
            while cursor != b"0":
                replies = await node.run([("SCAN", cursor or 0, "MATCH", pattern, "COUNT", 2000)])
                _raise_errors(replies)
                cursor, keys = replies[0]
                yield keys

    async def _figures_of(self, node: Node) -> dict[str, int]:
        """From INFO, which managed services allow where they forbid CONFIG. It is optional too."""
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


def _prefix(space: str) -> bytes:
    return PREFIX + space.encode() + b":"


def _anchor_keys(prefix: bytes, anchors: bytes) -> list[bytes]:
    # Reversing the bytes turns every little-endian value into a big-endian one at once.
    prefix += b"a:"
    return [prefix + digits for digits in reversed(hexlify(anchors[::-1], " ", 8).split())]


def _entry(key: bytes, block: Block) -> Entry:
    anchors = block.anchors
    return [key], block.data, anchors + (len(anchors) // 8).to_bytes(2, "little")


def _unpack(name: int, record: bytes) -> Block:
    """A damaged record gives a block that is rotten, or whose anchors merely mislead."""
    end = len(record) - 2 - 8 * int.from_bytes(record[-2:], "little")
    return Block(name, record[:end], record[end:-2]) if end > 0 else Block(name, b"", b"")


def _raise_errors(replies: list[Any]) -> None:
    if ReplyError not in map(type, replies):
        return
    for reply in replies:
        # A key of the wrong type is as good as absent, and the next write replaces it.
        if type(reply) is ReplyError and not str(reply).startswith("WRONGTYPE"):
            raise refusal(reply)
