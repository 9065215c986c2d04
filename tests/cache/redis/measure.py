"""Our routing beside redis-py's, for docs/redis.md: `python -m tests.cache.redis.measure`."""

import os
import statistics
import time

import redis.asyncio
import uvloop

from sendonce.cache.redis.routes import routes_for
from sendonce.cache.url import parse_url
from tests.servers import HOST, Cluster, Redis, sentinel_of

BLOCK, NAME = os.urandom(32 << 10), os.urandom(8)
BATCHES = [[b"block:%08d" % (32 * at + n) for n in range(32)] for at in range(64)]
SIZE = 32 * len(BATCHES) * len(BLOCK)
ROUNDS = 9


class Ours:
    def __init__(self, url):
        self._routes = routes_for(parse_url(url), None)
        self.close = self._routes.close

    async def write(self, keys, small):
        entries = [([key], BLOCK, b"") for key in keys]
        await self._routes.write(entries + [(small, b"", NAME)] * bool(small), b"600")

    async def read(self, keys):
        return await self._routes.read(keys)


class Theirs:
    def __init__(self, client):
        self._client = client
        self.close = client.aclose

    async def write(self, keys, small):
        pipeline = self._client.pipeline(transaction=False)
        for key in keys:
            pipeline.set(key, BLOCK, ex=600)
        for key in small:
            pipeline.set(key, NAME, ex=600)
        await pipeline.execute()

    async def read(self, keys):
        if isinstance(self._client, redis.asyncio.RedisCluster):
            return await self._client.mget_nonatomic(keys)
        return await self._client.mget(keys)


async def cost(work):
    """CPU seconds of this process for a GB."""
    costs = []
    for _ in range(ROUNDS):
        began = time.process_time()
        for keys in BATCHES:
            await work(keys)
        costs.append((time.process_time() - began) / SIZE * 1e9)
    return statistics.median(costs)


def writer(client, count):
    """It writes `count` small keys beside each block."""
    return lambda keys: client.write(keys, [b"%b:%d" % (k, n) for k in keys for n in range(count)])


async def compare(kind, url, theirs):
    for name, client in (("sendonce", Ours(url)), ("redis-py", Theirs(theirs))):
        costs = [await cost(writer(client, count)) for count in (0, 9)] + [await cost(client.read)]
        assert await client.read(BATCHES[0]) == [BLOCK] * 32
        print(f"{kind:8} {name}", *(f"{it:5.1f}" for it in costs))
        await client.close()


async def main():
    print("CPU s/GB to write blocks, to write them with nine small keys each, and to read")
    with Redis() as primary, sentinel_of(primary) as sentinel:
        theirs = redis.asyncio.Sentinel([(HOST, sentinel.port)]).master_for("blocks")
        await compare("sentinel", f"redis+sentinel://{sentinel.address}/blocks", theirs)
    with Cluster() as cluster:
        theirs = redis.asyncio.RedisCluster(host=HOST, port=cluster.nodes[0].port)
        await compare("cluster", cluster.url, theirs)


if __name__ == "__main__":
    uvloop.run(main())
