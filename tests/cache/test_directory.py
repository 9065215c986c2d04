"""A site follows the store's list of peers, and reads it only when it has changed."""

import time
from unittest.mock import patch

from sendonce.cache.store import Peer, space_of
from tests.cache.support import PEER, checked, guest, make_blocks, put, running, until

LYON = space_of(PEER, "lyon")


async def test_an_idle_site_does_not_read_the_list_but_hears_of_a_change(url):
    async with running(url) as cache:
        await put(cache, make_blocks(1), identity="lyon")
        await until(lambda: cache._directory.is_listed_since(LYON, 0))
        await checked(cache)
        store = cache._store._store
        with patch.object(store, "peers", wraps=store.peers) as read:
            for _ in range(3):
                await checked(cache)
            assert (read.call_count, cache._directory.may_sign(LYON)) == (0, True)
        async with guest(url) as other:
            await other.meet([Peer(LYON, "", int(time.time()), 1, warmed_unnamed=True)])
        await checked(cache)
        assert cache._directory._warmed[LYON].warmed_unnamed


async def test_it_hears_of_a_warming_by_an_older_release(server):
    async with running(server.url) as cache:
        await put(cache, make_blocks(1), identity="lyon")
        await until(lambda: cache._directory.is_listed_since(LYON, 0))
        fields = {f"warmed {LYON}": "at 1", f"unnamed {LYON}": "yes"}
        server.client.hset("sendonce:1:peers", mapping=fields)
        await checked(cache)
        assert cache._directory._warmed[LYON].warmed_unnamed
