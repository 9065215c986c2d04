"""Speed and overhead of each store, for docs/caches.md: `python -m tests.cache.measure`."""

import random
import tempfile
import time
from pathlib import Path

import uvloop

from sendonce.protocol.codec.block import Want
from sendonce.protocol.codec.chunker import split
from tests.cache.support import MIB, PEER, put, running, size_of, store_stats
from tests.servers import Cluster, Redis

SIZE = 256 * MIB


async def timed(work):
    began, cpu = time.monotonic(), time.process_time()
    await work
    speed = SIZE / (time.monotonic() - began) / 1e6
    return f"{speed:4.0f} MB/s, {(time.process_time() - cpu) / SIZE * 1e9:.1f} CPU s/GB"


async def read(cache, blocks):
    namespace = cache.namespace(PEER, "", "branch")
    for at in range(0, len(blocks), 32):
        names = [block.name for block in blocks[at : at + 32]]
        assert len(await namespace.fetch(Want(names, [], b""))) == len(names)


async def measure(kind, url, blocks, footprint):
    empty = footprint()
    async with running(url, 16 * MIB, 16 * MIB) as cache:
        writing = await timed(put(cache, blocks))
        assert not store_stats(cache).dropped_writes
    async with running(url, 16 * MIB, 16 * MIB) as cache:
        reading = await timed(read(cache, blocks))
    ratio = (footprint() - empty) / sum(len(block.data) for block in blocks)
    print(f"{kind:8} write {writing}   read {reading}   {ratio:.2f} GiB per GiB")


async def main():
    noise = random.Random(0)
    words = [noise.randbytes(noise.randint(2, 5)).hex() for _ in range(5000)]

    def text(size):
        return " ".join(noise.choices(words, k=size // 7)).encode()[:size]

    for kind, make in (("random", noise.randbytes), ("text", text)):
        blocks = [it for _ in range(SIZE // (32 * MIB)) for it in split(make(32 * MIB))[0]]
        print(f"{kind}: {len(blocks)} blocks")
        await measure_each(blocks)


async def measure_each(blocks):
    def memory(*nodes):
        return lambda: sum(node.client.info()["used_memory"] for node in nodes)

    with Redis("--maxmemory", "1gb") as server:
        await measure("redis", server.url, blocks, memory(server))
        cpu = server.client.info("cpu")
        seconds = cpu["used_cpu_sys"] + cpu["used_cpu_user"]
        print(f"{'':8} Redis itself, writing and reading: {seconds / SIZE * 1e9:.1f} CPU s/GB")
    with Cluster() as cluster:
        await measure("cluster", cluster.url, blocks, memory(*cluster.nodes))
    with tempfile.TemporaryDirectory() as folder:
        await measure("disk", f"file://{folder}", blocks, lambda: size_of(Path(folder)))


if __name__ == "__main__":
    uvloop.run(main())
