import random
from pathlib import Path

import pytest

from sendonce.cache.memory import MemoryCache
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block
from sendonce.protocol.codec.chunker import split
from tests.cache.support import add, follow, similar, successor, use

SIZE = 2 << 20


def some_blocks(seed, size):
    return split(random.Random(seed).randbytes(size))[0]


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@pytest.mark.parametrize("sizes", [[256], [128 << 10], [256, 3000, 128 << 10]], ids=str)
def test_all_peers_and_the_index_fit_in_the_size_for_any_mix_of_blocks(sizes):
    cache, chance, added = MemoryCache(SIZE), random.Random(1), {}
    peers = [cache.namespace(str(peer)) for peer in range(20)]
    while not cache.stats.evictions or len(added) < 200:
        name = len(added)
        added[name] = Block(name, bytes([name % 256]) * chance.choice(sizes), b"")
        add(peers[name % 20], added[name])
    held = {name: it.data for name in added if (it := peers[name % 20].peek(name))}
    assert all(data == added[name].data for name, data in held.items())
    assert SIZE * 0.7 < sum(map(len, held.values())) < cache.stats.size <= SIZE


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's /proc")
def test_memory_is_taken_only_as_the_cache_fills():
    before = resident()
    cache = MemoryCache(4 << 30)
    add(cache.namespace("peer"), Block(1, bytes(1000)))
    assert resident() - before < 64 << 20


def test_a_block_in_use_outlives_the_others_with_its_anchors():
    blocks = MemoryCache(SIZE).namespace("peer")
    hot, cold, *rest = some_blocks(1, 10 * SIZE)
    for block in (hot, cold, *rest):
        add(blocks, block)
        assert use(blocks, hot.name) == hot.data
    assert blocks.peek(cold.name) is None
    hints = kernel.get_hints(blocks.space(), hot.anchors)
    assert hints.count(hot.name) >= len(hot.anchors) // 8 * 0.8


def test_peers_see_nothing_of_each_other():
    cache = MemoryCache(SIZE)
    block = some_blocks(2, 200_000)[0]
    add(cache.namespace("one"), block)
    follow(cache.namespace("one"), 7, block.name)
    seen = [
        (use(it, block.name), successor(it, 7), similar(it, block.anchors))
        for it in map(cache.namespace, ("one", "other"))
    ]
    assert seen == [(block.data, block.name, [block.name]), (None, None, [])]


def test_a_block_that_is_about_to_be_used_is_not_pushed_out_by_fetching_the_others():
    blocks = MemoryCache(SIZE).namespace("peer")
    oldest, *others = some_blocks(3, SIZE * 3 // 4)
    fetched = some_blocks(4, SIZE // 2)
    for block in (oldest, *others):
        add(blocks, block)
    assert blocks.lacks([oldest.name, fetched[0].name]) == [fetched[0].name]
    for block in fetched:
        add(blocks, block)
    assert (blocks.peek(oldest.name).data, blocks.peek(others[0].name)) == (oldest.data, None)
