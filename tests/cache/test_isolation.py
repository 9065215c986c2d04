"""Peers share the records in a store, and nothing else. They even claim the same UUID here."""

import pytest

from sendonce.cache.store import space_of
from sendonce.protocol.codec.block import Block, Want, name_of
from tests.cache.support import (
    MIB,
    PEER,
    all_bytes,
    count_found,
    forget,
    guest,
    make_blocks,
    put,
    running,
    similar,
    size_of,
    store_stats,
    successor,
    until,
)

LYON, OSLO = (space_of(PEER, name) for name in ("lyon", "oslo"))


def colliding():
    """Two blocks with one name. XXH3 sums its input, but for a product with its public secret.

    Where a word's low half equals the secret's, that product is 0, so two high halves can swap.
    """
    (block,) = make_blocks(1, seed=9)
    twins = []
    for first, second in ((b"mine", b"ours"), (b"ours", b"mine")):
        start = bytes.fromhex("b8fe6c39") + first + bytes(56) + bytes.fromhex("7c01812c") + second
        data = start + block.data
        twins.append(Block(name_of(data), data, block.anchors))
    assert twins[0].name == twins[1].name and twins[0].data != twins[1].data
    return twins


async def test_shared_blocks_are_stored_once(url, where):
    blocks = make_blocks(128)
    async with running(url) as cache:
        await put(cache, blocks, identity="first")
    once = size_of(where)
    async with running(url) as cache:
        for number in range(4):
            await put(cache, blocks, identity=f"branch {number}")
    assert size_of(where) < once + MIB
    async with running(url) as cache:
        assert await count_found(cache.namespace(PEER, "branch 3", "branch"), blocks) == 128


async def test_a_peer_gets_nothing_by_name_anchor_or_successor_beyond_what_it_shares(url):
    blocks = make_blocks(40)
    shared, secret = blocks[:20], blocks[20:]
    async with running(url) as cache:
        await put(cache, blocks, identity="lyon")
        await put(cache, shared, identity="oslo")
    async with running(url) as cache:
        lyon, oslo = (cache.namespace(PEER, name, "branch") for name in ("lyon", "oslo"))
        assert await count_found(lyon, blocks) == 40
        names = [block.name for block in blocks]
        anchors = b"".join(block.anchors for block in secret)
        assert list(await oslo.fetch(Want([], names, anchors))) == []
        assert await count_found(oslo, shared) == 20
        assert await count_found(oslo, secret) == 0
        assert similar(oslo, anchors) == []
        assert [successor(oslo, name) for name in names[19:]] == [None] * 21


async def test_what_is_read_ahead_for_one_peer_is_not_there_for_another(url):
    blocks = make_blocks(250)
    shared, secret = blocks[:60], blocks[60:]
    async with running(url) as cache:
        await put(cache, blocks, identity="lyon")
        await put(cache, shared, identity="oslo")
    async with guest(url) as store:
        names = [block.name for block in blocks]
        assert await store.following(LYON, names[:60], 40) == names[60:100]
        assert await store.following(OSLO, names[:60], 40) == []
    async with running(url) as cache:
        lyon, oslo = (cache.namespace(PEER, name, "branch") for name in ("lyon", "oslo"))
        assert len(await lyon.fetch(Want(names[:60], [], b""))) == 60
        await until(lambda: cache._store.reads._size)
        assert await count_found(oslo, shared) == 60
        assert await count_found(oslo, secret) == 0


@pytest.mark.parametrize("order", [1, -1], ids=["victim first", "forger first"])
async def test_a_forged_collision_neither_reads_nor_replaces_the_other_block(url, order):
    owned = list(zip(("lyon", "oslo"), colliding(), strict=True))
    async with running(url) as cache:
        for identity, block in owned[::order]:
            await put(cache, [block], identity=identity)
    async with running(url) as cache:
        for identity, block in owned:
            assert await count_found(cache.namespace(PEER, identity, "branch"), [block]) == 1
        assert store_stats(cache).errors == 0


async def test_forget_erases_a_peers_own_bytes_and_leaves_all_the_rest(url, where):
    shared, secret, others = (make_blocks(20, seed) for seed in range(3))
    async with running(url, size=1024) as cache:
        for blocks in zip(shared, secret, others, strict=True):
            await put(cache, blocks[:2], identity="lyon")
            await put(cache, blocks[::2], identity="oslo")
        assert all(block.data in all_bytes(where) for block in secret[:3])
        # Or the site's next check would list the peer again.
        await until(lambda: not cache._store._unrecorded)

        await forget(url, LYON)
        left = all_bytes(where)
        assert not any(block.data[:64] in left or block.anchors in left for block in secret)
        assert LYON.encode() not in left
        lyon, oslo = (cache.namespace(PEER, name, "branch") for name in ("lyon", "oslo"))
        assert await count_found(lyon, shared + secret) == 0
        await oslo.fetch(Want([], [], others[5].anchors))
        assert await count_found(oslo, shared + others) == 40

        await forget(url, OSLO)
        left = all_bytes(where)
        assert not any(block.data[:64] in left for block in shared + others)
