"""What every kind of cache must do."""

from contextlib import ExitStack, asynccontextmanager
from uuid import uuid4

import pytest

from sendonce.cache.choose_store import store_for
from sendonce.cache.store import space_of
from sendonce.protocol.codec.block import Block, Want
from tests.cache.support import (
    MIB,
    count_found,
    follow,
    make_blocks,
    put,
    running,
    similar,
    store_stats,
    successor,
    until,
)
from tests.servers import Cluster, Redis, Sentinel

SERVERS = {"redis": Redis, "sentinel": Sentinel, "cluster": Cluster}
STORES = ["disk", *SERVERS]


@pytest.fixture(scope="module")
def url_of(tmp_path_factory):
    """Starts each kind of server once, when it is first needed."""
    urls = {"memory": None, "disk": f"file://{tmp_path_factory.mktemp('cache')}"}
    with ExitStack() as stack:

        def url_of(kind):
            if kind not in urls:
                urls[kind] = stack.enter_context(SERVERS[kind]()).url
            return urls[kind]

        yield url_of


@pytest.fixture(params=["memory", *STORES])
def url(request, url_of):
    return url_of(request.param)


@pytest.fixture
def peer():
    return uuid4()


@pytest.fixture
async def cache(url):
    async with running(url) as cache:
        yield cache


@pytest.fixture
def replica(url, cache):
    """Another process on the same store. With only memory there is just the one."""

    @asynccontextmanager
    async def start():
        if url is None:
            yield cache
        else:
            async with running(url) as other:
                yield other

    return start


async def test_blocks_successors_and_anchors_come_back(cache, replica, peer):
    blocks = make_blocks(100)
    await put(cache, blocks, peer)
    async with replica() as other:
        namespace = other.namespace(peer, "", "branch")
        anchors = blocks[7].anchors + bytes(8) + blocks[3].anchors
        assert await namespace.fetch(Want([], [0, blocks[0].name, 99], anchors)) == {}
        assert similar(namespace, anchors) == [blocks[7].name, blocks[3].name]
        assert successor(namespace, 0) == blocks[0].name
        assert successor(namespace, blocks[0].name) == blocks[1].name
        assert successor(namespace, 99) is None
        assert await count_found(namespace, blocks + make_blocks(3, seed=1)) == 100
        assert namespace.peek(blocks[5].name).anchors == blocks[5].anchors
        assert other.uuid == cache.uuid


async def test_peers_and_identities_are_kept_apart(cache, replica, peer):
    blocks = make_blocks(2)
    await put(cache, blocks, peer, "a:b {*}")
    async with replica() as other:
        for uuid, identity in ((peer, ""), (peer, "a"), (uuid4(), "a:b {*}")):
            namespace = other.namespace(uuid, identity, "branch")
            assert not await namespace.fetch(Want([blocks[0].name], [0], blocks[0].anchors))
            assert (successor(namespace, 0), similar(namespace, blocks[0].anchors)) == (None, [])
        assert await count_found(other.namespace(peer, "a:b {*}", "branch"), blocks) == 2


async def test_later_writes_replace_earlier_ones(cache, replica, peer):
    first, second = make_blocks(2)
    await put(cache, [Block(first.name, b"rotten" * 100, b""), second], peer)
    namespace = await put(cache, [first], peer)
    follow(namespace, first.name, 2**64 - 1)
    await until(lambda: not cache.queued)
    async with replica() as other:
        namespace = other.namespace(peer, "", "branch")
        found = await namespace.fetch(Want([first.name], [first.name], b""))
        assert found[first.name].data == first.data
        assert successor(namespace, first.name) == 2**64 - 1


@pytest.mark.parametrize("kind", STORES)
async def test_a_small_queue_loses_nothing(kind, url_of, peer):
    url = url_of(kind)
    blocks = make_blocks(300)
    async with running(url, MIB, queue_size=MIB) as cache:
        namespace = await put(cache, blocks, peer)
        assert await count_found(namespace, blocks) == 300
        assert (store_stats(cache).dropped_writes, store_stats(cache).errors) == (0, 0)


@pytest.mark.parametrize("kind", STORES)
async def test_holdings_are_listed_and_forgotten(kind, url_of, peer):
    url = url_of(kind)
    blocks, kept = make_blocks(5), uuid4()
    async with running(url) as cache:
        await put(cache, blocks, peer)
        await put(cache, blocks, peer, "hq")
        await put(cache, blocks, kept)
    store = store_for(url, guest=True)
    await store.open()
    assert (str(peer), "branch") in [(met.space, met.name) for met in await store.peers()]
    assert (await store.holdings())[str(peer)].blocks == 5
    await store.forget(str(peer))
    holdings = await store.holdings()
    assert str(peer) not in {*holdings, *(met.space for met in await store.peers())}
    assert holdings[str(kept)].blocks == holdings[space_of(peer, "hq")].blocks == 5
    found = await store.read(str(peer), Want([], [0], blocks[0].anchors))
    assert (found.successors, found.anchors) == ({}, {})
    await store.close()
