"""A Redis that starts along with the site is waited for. Any other fault is told at once."""

import logging
from types import SimpleNamespace

import pytest

from sendonce.cache import breaker
from tests.cache.support import PEER, add, count_stored, make_blocks, running, store_stats, until
from tests.rig import HOST, free_port


@pytest.fixture
def levels(caplog):
    """Those of the breaker's log lines so far."""
    caplog.set_level(logging.INFO, breaker.log.name)
    return lambda: [it.levelname for it in caplog.records if it.name == breaker.log.name]


async def test_a_late_redis_is_no_fault_but_its_first_outage_is(server, levels):
    server.kill()
    async with running(server.url) as cache:
        stats = store_stats(cache)
        await until(lambda: stats.operations > 2)
        assert not stats.healthy
        assert "connection refused" in stats.problem
        server.start()
        await until(lambda: stats.healthy)
        assert (levels(), stats.errors) == (["INFO", "INFO"], 0)

        server.kill()
        await until(lambda: stats.errors)
        assert levels() == ["INFO", "INFO", "WARNING"]


async def test_what_crossed_before_redis_first_answered_is_stored_if_the_queue_holds_it(server):
    server.kill()
    blocks = make_blocks(300)
    async with running(server.url, queue_size=8 << 20) as cache:
        namespace, stats = cache.namespace(PEER, "", "branch"), store_stats(cache)
        await until(lambda: stats.operations > 1)
        for block in blocks:
            add(namespace, block)
            assert not namespace.congested
        assert 0 < cache.queued <= 8 << 20
        server.start()
        await until(lambda: not cache.queued)
        assert stats.errors == 0
    assert await count_stored(server.url, blocks) == len(blocks) - stats.dropped_writes >= 250


@pytest.mark.parametrize("url", ["redis://{}", "redis+sentinel://{}/main", "redis+cluster://{}"])
async def test_one_that_never_comes_is_a_fault_in_the_end(url, levels, monkeypatch):
    async with running(url.format(f"{HOST}:{free_port()}")) as cache:
        stats, now = store_stats(cache), breaker.time.monotonic
        await until(lambda: stats.operations > 2)
        assert (levels(), stats.errors) == (["INFO"], 0)

        later = {"monotonic": lambda: now() + breaker.GRACE_SECONDS, "thread_time": lambda: 0}
        monkeypatch.setattr(breaker, "time", SimpleNamespace(**later))
        await until(lambda: stats.errors > 1)
        assert levels() == ["INFO", "WARNING"]


async def test_a_refused_login_is_a_fault_at_once(server, levels):
    server.client.config_set("requirepass", "another")
    async with running(server.url) as cache:
        await until(lambda: store_stats(cache).errors > 1)
        assert levels() == ["WARNING"]
