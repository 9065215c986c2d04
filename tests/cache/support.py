"""Blocks to store, and ways to see what a store really holds."""

import asyncio
import random
import subprocess
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from uuid import UUID, uuid4

from sendonce.cache.choose_store import store_for
from sendonce.cache.tier import Cache
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block, Want, digest_of, name_of

MIB = 1 << 20
PEER = UUID("11111111-2222-3333-4444-555555555555")


def make_blocks(count, seed=0, size=32 << 10):
    noise = random.Random(seed)
    pieces = [noise.randbytes(size) for _ in range(count)]
    # Eight anchors each, of the half by which a store finds blocks.
    anchors = (b"".join(noise.randbytes(7) + b"\1" for _ in range(8)) for _ in pieces)
    return [Block(name_of(data), data, next(anchors)) for data in pieces]


@asynccontextmanager
async def running(url, size=32 * MIB, queue_size=8 * MIB, password=None, patience=30):
    cache = Cache(url, size, queue_size, password if callable(password) else lambda: password)
    try:
        await cache.start(patience)
        yield cache
    finally:
        await cache.close()


@asynccontextmanager
async def guest(url):
    """The store itself, as a command has it."""
    store = store_for(url, guest=True)
    try:
        await store.open()
        await store.check(uuid4())
        yield store
    finally:
        await store.close()


async def forget(url, space):
    async with guest(url) as store:
        await store.forget(space)


def size_of(where):
    """Of a file, a folder or a Redis server."""
    if not isinstance(where, Path):
        return sum(map(where.client.memory_usage, where.client.keys("*")))
    size = 0
    for path in (where, *where.rglob("*")):
        with suppress(FileNotFoundError):
            size += path.stat().st_size * path.is_file()
    return size


def all_bytes(where):
    """Of a folder's files, or of a Redis server's keys and values."""
    if not isinstance(where, Path):
        client = where.client
        keys = client.keys("*")
        return b"".join(
            [*keys, *filter(None, client.mget(keys)), *client.hkeys("sendonce:1:peers")]
        )
    # By another process, since closing a file here would drop SQLite's locks on it.
    files = [path for path in where.rglob("*") if path.is_file()]
    return subprocess.run(["cat", *files], capture_output=True).stdout


async def until(check, seconds=30):
    async with asyncio.timeout(seconds):
        while not check():
            await asyncio.sleep(0.005)


async def checked(cache):
    """Waits for a whole check of the store that began after this call."""
    for _ in ("one that may be under way", "the next"):
        (ended := cache._store._checked).clear()
        await asyncio.wait_for(ended.wait(), 30)


async def idle(cache):
    """Waits until nothing is being written or read ahead."""
    if store := cache._store:
        await store.writes.shrink_to(0, 30)
        await until(lambda: not (cache.queued or store.reads._tasks))


def store_stats(cache):
    return cache.stats()[-1]


def add(namespace, block):
    """As a frame does: one that memory has only counts as used."""
    if (known := namespace.peek(block.name)) and known.data == block.data:
        use(namespace, block.name)
        return
    kernel.add_block(namespace.space(), block.name, block.data, block.anchors)
    namespace.record(kernel.CacheChanges([(block.name, block.data, block.anchors, None, None)]))


def follow(namespace, previous, name):
    namespace.record(
        kernel.CacheChanges([], [], kernel.follow(namespace.space(), previous, [name]))
    )


def use(namespace, name):
    """As a reference to it does. Gives its bytes, if memory has them."""
    pieces, *_, stale = kernel.rebuild(namespace.space(), [name], memoryview(b""), MIB, False)
    namespace.record(kernel.CacheChanges([], stale, []))
    return bytes(pieces[0]) if pieces else None


def successor(namespace, name):
    return kernel.successor(namespace.space(), name)


def similar(namespace, anchors):
    return list(dict.fromkeys(kernel.get_hints(namespace.space(), anchors)))


async def put(cache, blocks, peer=PEER, identity=""):
    """As a stream would, and then waits for the queue to empty."""
    namespace, previous = cache.namespace(peer, identity, "branch"), 0
    for block in blocks:
        if namespace.congested:
            await namespace.wait_for_writes()
        add(namespace, block)
        follow(namespace, previous, block.name)
        previous = block.name
    await until(lambda: not cache.queued)
    return namespace


async def count_found(namespace, blocks):
    """How many of them come back. Whatever does come back must be right."""
    found = await namespace.fetch(Want([block.name for block in blocks], [], b""))
    expected = {block.name: block.data for block in blocks}
    assert all(bytes(block.data) == expected[name] for name, block in found.items())
    return len(found)


async def count_stored(url, blocks, peer=PEER, **options):
    """How many of them a new process would find."""
    async with running(url, **options) as cache:
        return await count_found(cache.namespace(peer, "", "branch"), blocks)


def block_key(block, peer=PEER):
    return f"sendonce:2:{peer}:b:{{{block.name:016x}}}"


def record_key(block):
    return f"sendonce:2:r:{{{block.name:016x}}}{digest_of(block.data).hex()}"
