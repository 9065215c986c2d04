"""Redis fails; the cache goes on from memory, and recovers unaided."""

import asyncio
import itertools
import logging
import re
import time
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from redis.crc import key_slot

from sendonce.cache import guarded_store
from sendonce.cache.breaker import idle_clock
from sendonce.cache.errors import StoreError
from sendonce.cache.redis import routes
from sendonce.cache.redis.store import RedisStore
from tests.cache.support import (
    MIB,
    PEER,
    add,
    block_key,
    checked,
    count_found,
    count_stored,
    forget,
    make_blocks,
    put,
    record_key,
    running,
    store_stats,
    until,
    use,
)
from tests.rig import free_port, run
from tests.servers import HOST, Cluster, Sentinel
from tests.tools import require

UUID_KEY = "sendonce:1:uuid"


@pytest.fixture
def short_limits(monkeypatch):
    monkeypatch.setattr(RedisStore, "read_timeout", 0.3)
    monkeypatch.setattr(RedisStore, "write_timeout", 0.6)


async def test_hung_at_start_up_and_its_uuid_adopted_later(server):
    server.client.set(UUID_KEY, str(PEER))
    server.pause()
    async with running(server.url, patience=0.1) as cache:
        assert cache.uuid != PEER
        server.resume()
        await until(lambda: cache.uuid == PEER)


async def test_absent_at_start_up(server):
    server.kill()
    async with running(server.url) as cache:
        assert not cache.namespace(PEER, "", "branch").layered
        drawn = cache.uuid
        server.start()
        await until(lambda: store_stats(cache).healthy)
        assert server.client.get(UUID_KEY).decode() == str(drawn) == str(cache.uuid)


@pytest.mark.parametrize(("fail", "mend"), [("kill", "start"), ("pause", "resume")])
async def test_an_outage_is_logged_once_and_mended(server, short_limits, caplog, fail, mend):
    caplog.set_level(logging.INFO)
    blocks = make_blocks(200)
    async with running(server.url, queue_size=2 * MIB) as cache:
        stats, uuid = store_stats(cache), cache.uuid
        getattr(server, fail)()
        namespace = await put(cache, blocks)
        assert not (stats.healthy or namespace.layered or namespace.congested)
        assert stats.dropped_writes == 400
        assert await count_found(namespace, blocks + make_blocks(1, seed=1)) == 200
        await until(lambda: stats.errors > 1)

        getattr(server, mend)()
        await until(lambda: stats.healthy)
        assert all(use(namespace, block.name) for block in blocks[:20])
        assert cache.uuid == uuid
    assert await count_stored(server.url, blocks[:20]) == 20
    assert caplog.text.count("is down") == caplog.text.count("works again") == 1


async def test_blocks_are_stored_on_a_machine_that_has_just_booted(server, monkeypatch):
    booted = time.monotonic() - 1
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() - booted, time=time.time)
    monkeypatch.setattr(guarded_store, "time", clock)
    blocks = make_blocks(20)
    async with running(server.url, queue_size=MIB // 4) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        for block in blocks:
            add(namespace, block)
        assert store_stats(cache).dropped_writes
        for block in blocks:
            await until(lambda: not cache.queued)
            assert use(namespace, block.name)
    assert await count_stored(server.url, blocks) == 20


async def test_reads_of_a_hung_redis_share_one_wait(server, short_limits):
    async with running(server.url) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        server.pause()
        reads = [count_found(namespace, [block]) for block in make_blocks(100)]
        with patch.object(RedisStore, "read", autospec=True, side_effect=RedisStore.read) as read:
            assert sum(await asyncio.gather(*reads)) == 0
        assert 0 < read.call_count <= guarded_store.MAX_READS


async def test_a_slow_redis_is_left_alone(server, monkeypatch):
    async def slow_read(*arguments, real=RedisStore.read):
        began = idle_clock()
        await until(lambda: idle_clock() - began > RedisStore.read_timeout / 4)
        return await real(*arguments)

    monkeypatch.setattr(RedisStore, "read", slow_read)
    async with running(server.url) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        for block in make_blocks(6):
            await count_found(namespace, [block])
        assert not namespace.layered
        await until(lambda: namespace.layered)


async def test_a_busy_event_loop_is_not_blamed_on_redis(server, short_limits):
    async with running(server.url) as cache:
        read = asyncio.create_task(count_found(cache.namespace(PEER, "", "b"), make_blocks(1)))
        await asyncio.sleep(0)
        end = time.thread_time() + 0.35
        began = time.monotonic()
        while time.thread_time() < end:
            pass
        starved = time.monotonic() - began > 0.55  # Other processes took the core.
        await read
        assert store_stats(cache).errors == 0 or starved


async def test_a_full_redis_is_still_read(server):
    old, new = make_blocks(5), make_blocks(5, seed=1)
    async with running(server.url) as cache:
        await put(cache, old)
    server.client.config_set("maxmemory-policy", "noeviction")
    server.client.config_set("maxmemory", 1)
    async with running(server.url) as cache:
        stats = store_stats(cache)
        namespace = await put(cache, new)
        assert "full" in stats.problem
        assert stats.dropped_writes == 10
        assert await count_found(namespace, old) == 5
        server.client.config_set("maxmemory", "64mb")
        await until(lambda: stats.healthy)


async def test_after_a_flush_the_uuid_and_blocks_in_use_return(server):
    blocks = make_blocks(5)
    async with running(server.url) as cache:
        namespace, uuid = await put(cache, blocks), cache.uuid
        server.client.flushall()
        await until(lambda: server.client.exists(UUID_KEY, "sendonce:1:peers") == 2)
        await until(lambda: use(namespace, blocks[0].name) and cache.queued)
        assert all(use(namespace, block.name) for block in blocks)
        assert server.client.get(UUID_KEY).decode() == str(uuid)
    assert await count_stored(server.url, blocks) == 5


async def test_damaged_values_count_as_missing_and_are_replaced(server):
    blocks = make_blocks(9)
    async with running(server.url) as cache:
        await put(cache, blocks)
    for keys in ([*map(record_key, blocks[:4])], [*map(block_key, blocks[4:8])]):
        server.client.setrange(keys[0], 20 if ":b:" in keys[0] else 100, b"rot")
        server.client.set(keys[1], b"")
        server.client.setrange(keys[2], 8, b"\xff" * 10)
        server.client.delete(keys[3])
        server.client.lpush(keys[3], b"a list")
    server.client.set(UUID_KEY, b"\xffnonsense")
    async with running(server.url) as cache:
        assert await count_found(cache.namespace(PEER, "", "branch"), blocks) == 1
        await put(cache, blocks)
        assert server.client.get(UUID_KEY).decode() == str(cache.uuid)
    assert await count_stored(server.url, blocks) == 9


async def test_a_closed_idle_connection_is_no_fault(server):
    async with running(server.url) as cache:
        server.client.client_kill_filter(_type="normal", skipme=True)
        await put(cache, make_blocks(3))
        assert store_stats(cache).errors == 0


async def test_sentinel_failover_and_then_the_loss_of_the_sentinel():
    old, new = make_blocks(20), make_blocks(20, seed=1)
    with Sentinel() as group:
        async with running(group.url, size=128 << 10) as cache:
            stats, uuid = store_stats(cache), cache.uuid
            namespace = await put(cache, old)
            await until(lambda: group.replica.client.exists(*map(block_key, old)) == 20)
            group.primary.kill()
            await until(lambda: not stats.healthy)
            await until(lambda: stats.healthy)
            assert await count_found(namespace, old) == 20
            group.sentinel.kill()
            await checked(cache)
            await put(cache, new)
            assert group.replica.client.exists(*map(block_key, new)) == 20
            assert cache.uuid == uuid


async def test_a_cluster_spreads_reshards_and_loses_a_node():
    blocks = make_blocks(90)
    with Cluster() as cluster:
        async with running(cluster.url, size=1024) as cache:
            stats = store_stats(cache)
            namespace = await put(cache, blocks)
            held = [node.client.keys("sendonce:2:*:b:*") for node in cluster.nodes]
            assert min(map(len, held)) > 15

            source, target, lost = cluster.nodes
            for step in (cluster.begin_move, cluster.finish_move):
                for slot in {key_slot(key) for key in held[0][:5]}:
                    step(slot, source, target)
                assert await count_found(namespace, blocks) == 90
                await put(cache, blocks)
            assert (stats.errors, stats.dropped_writes) == (0, 0)

            lost.kill()
            await until(lambda: "part of the cluster is down" in stats.problem)
            assert await count_found(namespace, blocks) == 90 - len(held[2])
            dropped = stats.dropped_writes
            await put(cache, blocks)
            assert namespace.layered and not stats.healthy
            assert stats.dropped_writes >= dropped + len(held[2])

        for words in (["show"], ["forget", str(PEER)]):
            done = run("cache", *words, "--cache", cluster.url)
            assert (done.returncode, done.stdout) == (1, "")
            assert "part of the cluster is down" in done.stderr
        with pytest.raises(StoreError, match="part of the cluster is down"):
            await forget(cluster.url, str(PEER))


async def test_a_bug_in_one_sentinel_query_is_logged_though_another_answers(monkeypatch, caplog):
    real, calls = routes.Sentinel._ask_primary, itertools.count()

    async def ask(self, sentinel):
        if next(calls) == 0:
            raise RuntimeError("planted")
        return await real(self, sentinel)

    monkeypatch.setattr(routes.Sentinel, "_ask_primary", ask)
    with Sentinel() as group:
        twice = re.sub(r"([0-9.]+:[0-9]+)", r"\1,\1", group.url)
        async with running(twice) as cache:
            assert store_stats(cache).errors == 0
    assert "RuntimeError: planted" in caplog.text


async def test_a_cluster_of_one_shard_under_a_plain_url_is_never_called_healthy():
    with Cluster(1) as cluster:
        async with running(cluster.nodes[0].url) as cache:
            for _ in range(3):
                assert "needs redis+cluster://" in store_stats(cache).problem
                await checked(cache)


async def test_a_proxy_that_hangs_up_on_info(server, tmp_path):
    port, blocks = free_port(), make_blocks(20)
    pool = f"pool:\n  listen: {HOST}:{port}\n  redis: true\n  servers:\n   - {server.address}:1\n"
    (tmp_path / "pool.yml").write_text(pool)
    options = ["-c", tmp_path / "pool.yml", "-o", tmp_path / "log", "-a", HOST, "-s", free_port()]
    proxy = await asyncio.create_subprocess_exec(require("nutcracker"), *map(str, options))
    try:
        async with running(f"redis://{HOST}:{port}", size=1024) as cache:
            await until(lambda: store_stats(cache).healthy)
            errors = store_stats(cache).errors
            assert await count_found(await put(cache, blocks), blocks) == 20
            await checked(cache)
            assert store_stats(cache).errors == errors
    finally:
        proxy.kill()
        await proxy.wait()


async def test_a_block_written_while_the_clock_was_ahead_is_still_marked_as_used(server):
    (block,) = make_blocks(1)
    async with running(server.url) as cache:
        await put(cache, [block])
    next_week = int(time.time() + 7 * 86400) * 1000
    server.client.setrange(block_key(block), 36, next_week.to_bytes(8, "little"))
    server.client.expire(record_key(block), 100)
    async with running(server.url) as cache:
        assert await count_found(namespace := cache.namespace(PEER, "", "branch"), [block]) == 1
        assert use(namespace, block.name)
    assert server.client.ttl(record_key(block)) > 100


async def test_a_list_of_peers_of_the_wrong_type_is_replaced(server):
    server.client.set("sendonce:1:peers", "nonsense")
    async with running(server.url) as cache:
        await put(cache, make_blocks(1))
    assert server.client.hkeys("sendonce:1:peers") == [str(PEER).encode()]
