"""Ways to reach Redis, and what is kept there while all is well."""

import asyncio
import logging
from functools import partial

import pytest
import uvloop

from sendonce.cache.redis import inventory
from sendonce.protocol.codec.block import Want
from sendonce.protocol.codec.chunker import split
from sendonce.proxy.settings.text import renewed_secret
from tests.cache import format_1
from tests.cache.support import (
    MIB,
    PEER,
    add,
    block_key,
    checked,
    count_found,
    count_stored,
    forget,
    guest,
    make_blocks,
    put,
    record_key,
    running,
    size_of,
    store_stats,
    until,
    use,
)
from tests.servers import Redis


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("options", [{}, {"tls": True}, {"unix": True}], ids=["tcp", "tls", "unix"])
def test_each_transport_on_each_event_loop(options, run):
    blocks = make_blocks(100)

    async def use(server):
        async with running(server.url, size=1024) as cache:
            assert await count_found(await put(cache, blocks), blocks) == 100
            server.kill()
            await until(lambda: not store_stats(cache).healthy)
            assert "unexpected" not in store_stats(cache).problem
            server.start()
            await until(lambda: store_stats(cache).healthy)

    with Redis(**options) as server:
        run(use(server))


async def test_an_unknown_certificate_is_refused():
    with Redis(tls=True) as server:
        async with running(server.url.partition("?")[0]) as cache:
            assert "certificate verify failed" in store_stats(cache).problem


async def test_a_user_confined_to_our_keys_and_plain_commands(server):
    rules = ["on", ">p@ss/word", "~sendonce:*", "+@all", "-@dangerous", "-@scripting"]
    server.command("ACL", "SETUSER", "site", *rules)
    blocks = make_blocks(3)
    async with running(f"redis://site:p%40ss%2Fword@{server.address}/2") as cache:
        await put(cache, blocks)
        assert store_stats(cache).errors == 0
    assert list(server.client.info("keyspace")) == ["db2"]
    assert await count_stored(f"redis://site@{server.address}/2", blocks, password="p@ss/word") == 3


async def test_a_server_whose_password_kept_its_newline():
    with Redis(password="secret\n") as server:
        async with running(server.url, password="secret") as cache:
            await put(cache, make_blocks(3))
            assert store_stats(cache).errors == 0
        assert [entry["count"] for entry in server.client.acl_log()] == [1]


async def test_a_password_file_is_read_again_at_each_login(tmp_path):
    (file := tmp_path / "password").write_text("first")
    with Redis(password="first") as server:
        async with running(server.url, password=partial(renewed_secret, file, "first")) as cache:
            server.client.config_set("requirepass", "second")
            server.client.client_kill_filter(_type="normal", skipme=True)
            await until(lambda: "WRONGPASS" in store_stats(cache).problem)
            file.write_text("second\n")
            await until(lambda: store_stats(cache).healthy)


@pytest.mark.parametrize("password", [None, "wrong-secret"])
async def test_a_refused_login_is_explained_without_the_password(password, caplog):
    with Redis(password="right-secret") as server:
        async with running(server.url, password=password) as cache:
            assert "password" in store_stats(cache).problem
    assert "password" in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize(
    ("setting", "warnings"),
    [(("maxmemory-policy", "noeviction"), 1), (("maxmemory", 0), 1), (("maxmemory", "1gb"), 0)],
)
async def test_a_redis_that_will_fill_up_gets_one_warning(server, caplog, setting, warnings):
    server.client.config_set(*setting)
    async with running(server.url) as cache:
        await checked(cache)
    assert caplog.text.count("will fill up") == warnings


async def test_a_peer_on_the_same_database_gets_one_warning(server, caplog):
    async with running(server.url) as one, running(server.url) as other:
        blocks = make_blocks(2)
        await put(one, blocks, other.uuid)
        await put(one, blocks, other.uuid)
        assert caplog.text.count("this site's UUID") == 1
        assert await count_found(other.namespace(one.uuid, "", "one"), blocks) == 2


async def use_after_a_restart(url, blocks):
    async with running(url) as cache:
        names = [block.name for block in blocks]
        namespace = cache.namespace(PEER, "", "branch")
        await namespace.fetch(Want(names, names, b""))
        assert all(use(namespace, name) for name in names)


async def test_a_block_takes_five_keys_and_less_than_its_size(server):
    blocks = split(b"".join(b"%d, a row\n" % number for number in range(400_000)))[0]
    async with running(server.url) as cache:
        await put(cache, blocks)
    assert len(server.client.keys("*")) < 5.5 * len(blocks)
    assert size_of(server) < sum(len(block.data) for block in blocks) / 4
    assert await count_stored(server.url, blocks) == len(blocks)


async def test_using_old_blocks_renews_all_their_keys(server):
    blocks = make_blocks(2)
    async with running(server.url) as cache:
        await put(cache, blocks)
    keys = server.client.keys("sendonce:*:*:*")
    for key in keys:
        server.client.expire(key, 100)
    for block in blocks:
        server.client.setrange(block_key(block), 36, bytes(8))  # When it was written.
    await use_after_a_restart(server.url, blocks)
    stale = [key for key in keys if server.client.ttl(key) <= 100]
    assert stale == [f"sendonce:1:{PEER}:n:{0:016x}".encode()]


async def test_format_1_is_used_where_it_lies_with_no_second_copy(server):
    old, new = make_blocks(30), make_blocks(5, seed=1)
    format_1.write_redis(server.client, old)
    before = {key: server.client.get(key) for key in server.client.keys("*")}
    await use_after_a_restart(server.url, old)
    assert server.client.keys("sendonce:2:*:*") == []
    assert {key: server.client.get(key) for key in before} == before
    assert min(map(server.client.ttl, server.client.keys("sendonce:1:*:b:*"))) > 1000
    async with running(server.url) as cache:
        await put(cache, new)
    async with guest(server.url) as store:
        assert (await store.holdings())[str(PEER)].blocks == 35
    await forget(server.url, str(PEER))
    the_sites_own = {b"sendonce:1:uuid", b"sendonce:2:lessons", b"sendonce:2:traffic"}
    assert set(server.client.keys("*")) <= the_sites_own


async def test_what_an_old_replica_writes_meanwhile_is_found(server):
    blocks = make_blocks(3)
    async with running(server.url) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        assert await count_found(namespace, blocks) == 0
        format_1.write_redis(server.client, blocks)
        assert await count_found(namespace, blocks) == 3


async def test_forget_finds_records_whose_pointers_were_evicted(server, monkeypatch):
    monkeypatch.setattr(inventory, "MAX_LISTED", 20)
    gone, kept = make_blocks(40), make_blocks(40, seed=1)
    async with running(server.url) as cache:
        await put(cache, gone)
        await put(cache, kept, identity="other")
    server.client.delete(*map(block_key, gone[::2]))
    await forget(server.url, str(PEER))
    left = {key.decode() for key in server.client.keys("sendonce:2:r:*")}
    assert left == set(map(record_key, kept))


async def test_a_repeat_writes_nothing(server):
    blocks = make_blocks(5)
    async with running(server.url) as cache:
        namespace = await put(cache, blocks)
        await checked(cache)
        server.client.config_resetstat()
        for block in blocks:
            add(namespace, block)
        assert all(use(namespace, block.name) for block in blocks)
        assert cache.queued == 0
        await checked(cache)
        assert "cmdstat_setex" not in server.client.info("commandstats")


async def test_blocks_used_from_memory_stay_in_a_redis_that_turns_over(server):
    server.client.config_set("maxmemory", "24mb")
    hot = make_blocks(10)
    async with running(server.url, 4 * MIB) as cache:
        namespace = await put(cache, hot)
        server.client.delete(*map(block_key, hot))
        for seed in range(1, 13):
            await put(cache, make_blocks(32, seed))
            assert all(use(namespace, block.name) for block in hot)
    assert await count_stored(server.url, hot) == 10


async def test_blocks_are_marked_only_once_replicas_have_written_enough(server):
    server.client.config_set("maxmemory", "32mb")
    hot = make_blocks(10)

    async def marked_after(cold):
        await put(replica, cold)
        await checked(cache)
        assert all(use(namespace, block.name) for block in hot)
        return cache.queued > 0

    async with running(server.url) as cache, running(server.url) as replica:
        namespace = await put(cache, hot)
        assert not await marked_after(make_blocks(200, seed=1))
        assert await marked_after(make_blocks(220, seed=2))


async def test_peers_that_never_return_leave_the_list(server):
    server.client.hset("sendonce:1:peers", "departed", "1000 old")
    async with running(server.url) as cache:
        await put(cache, make_blocks(1))
    assert server.client.hkeys("sendonce:1:peers") == [str(PEER).encode()]


async def test_queued_blocks_are_found_and_a_full_queue_drops(server, caplog):
    caplog.set_level(logging.INFO)
    blocks = make_blocks(64)
    async with running(server.url, size=128 << 10, queue_size=MIB) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        for block in blocks:
            add(namespace, block)
        assert namespace.congested
        assert cache.queued <= MIB
        assert store_stats(cache).dropped_writes == 64 - 31
        assert await count_found(namespace, blocks[:10]) == 10
        assert store_stats(cache).hits == 0
    assert await count_stored(server.url, blocks) == 31
    assert not caplog.text


async def test_a_large_write_is_given_longer_than_a_small_one(server, monkeypatch):
    async with running(server.url) as cache:
        guarded, limits = cache._store, []

        def guard(seconds, real=guarded.breaker.guard):
            limits.append(seconds)
            return real(seconds)

        monkeypatch.setattr(guarded.breaker, "guard", guard)
        await put(cache, make_blocks(64))
        assert max(limits) == guarded._store.write_timeout + 2
