"""The primary changes: behind one address, under sentinels, and in a cluster."""

import pytest

from tests.cache.support import (
    checked,
    count_found,
    idle,
    make_blocks,
    put,
    running,
    store_stats,
    until,
)
from tests.rig import Relay
from tests.servers import HOST, Cluster, Redis, Sentinel, sentinel_of

OLD, NEW = make_blocks(30), make_blocks(30, seed=1)
NO_MEMORY = 1024
NEVER = 600_000


async def assert_takes_writes(cache, server):
    await checked(cache)
    await until(lambda: store_stats(cache).healthy)
    before = server.client.dbsize()
    assert await count_found(await put(cache, NEW), NEW) == len(NEW)
    assert server.client.dbsize() > before


async def test_an_address_that_has_moved_is_followed_with_no_error():
    with Redis() as old, Redis() as new, Relay(old.port) as address:
        async with running(f"redis://{address.address}", NO_MEMORY) as cache:
            await put(cache, OLD)
            address.switch(new.port)
            old.command("REPLICAOF", HOST, new.port)
            await assert_takes_writes(cache, new)
            assert store_stats(cache).errors == 0


async def test_a_demoted_server_is_read_until_the_address_moves():
    with Redis() as old, Redis() as new, Relay(old.port) as address:
        async with running(f"redis://{address.address}", NO_MEMORY) as cache:
            namespace = await put(cache, OLD)
            new.pause()  # Or the old one would take over its emptiness.
            old.command("REPLICAOF", HOST, new.port)
            await until(lambda: "READONLY" in store_stats(cache).problem)
            assert await count_found(namespace, OLD) == len(OLD)
            new.resume()
            address.switch(new.port)
            await assert_takes_writes(cache, new)


async def test_an_address_is_followed_though_the_old_server_only_falls_silent():
    with Redis() as old, Redis() as new, Relay(old.port) as address:
        async with running(f"redis://{address.address}", NO_MEMORY) as cache:
            await count_found(await put(cache, OLD), OLD)
            await idle(cache)  # Or a read ahead could time out after the check has passed.
            address.switch(new.port)
            address.freeze()
            await assert_takes_writes(cache, new)


@pytest.mark.parametrize("rules", [[], ["-@dangerous"]], ids=["ROLE", "ROLE forbidden"])
async def test_a_sentinel_that_missed_the_failover_is_passed_over(rules):
    with (
        Redis() as new,
        Redis("--replicaof", HOST, new.port) as old,
        sentinel_of(old, down_after=NEVER) as stale,
        sentinel_of(new, down_after=NEVER) as informed,
    ):
        for server in (old, new):
            server.command("ACL", "SETUSER", "site", "on", ">secret", "~*", "+@all", *rules)
        url = f"redis+sentinel://site:secret@{stale.address}"
        async with running(f"{url}/blocks") as cache:
            assert f"{old.address} is not a primary" in store_stats(cache).problem
        async with running(f"{url},{informed.address}/blocks", NO_MEMORY) as cache:
            await assert_takes_writes(cache, new)
            assert store_stats(cache).errors == 0


async def test_dead_silent_and_ignorant_sentinels_are_passed_over(server):
    with (
        sentinel_of(server) as dead,
        sentinel_of(server) as silent,
        sentinel_of(server) as ignorant,
        sentinel_of(server) as good,
    ):
        dead.kill()
        silent.pause()
        ignorant.command("SENTINEL", "REMOVE", "blocks")
        hosts = ",".join(it.address for it in (dead, silent, ignorant, good))
        async with running(f"redis+sentinel://{hosts}/blocks", NO_MEMORY) as cache:
            await assert_takes_writes(cache, server)
            assert store_stats(cache).errors == 0


async def test_a_planned_sentinel_failover_is_followed_while_the_old_primary_lives():
    with Sentinel() as group:
        async with running(group.url, NO_MEMORY) as cache:
            namespace = await put(cache, OLD)
            await until(lambda: group.replica.holds_all_of(group.primary))
            group.sentinel.command("SENTINEL", "FAILOVER", "blocks")
            await until(lambda: group.named_port() == group.replica.url_port)
            await assert_takes_writes(cache, group.replica)
            assert await count_found(namespace, OLD) == len(OLD)


@pytest.mark.parametrize("fault", ["kill", "pause", "planned"])
async def test_a_promoted_cluster_replica_serves_all_that_its_primary_held(fault):
    with Cluster() as cluster:
        replica = cluster.add_replica(primary := cluster.nodes[0])
        # The one host in the URL is the one that is lost.
        async with running(f"redis+cluster://{primary.address}", NO_MEMORY) as cache:
            namespace, uuid = await put(cache, OLD), cache.uuid
            await until(lambda: replica.holds_all_of(primary))
            if fault == "planned":
                replica.command("CLUSTER", "FAILOVER")
            else:
                getattr(primary, fault)()
            await until(lambda: cluster.is_promoted(replica))
            await assert_takes_writes(cache, replica)
            assert await count_found(namespace, OLD) == len(OLD)
            assert cache.uuid == uuid
