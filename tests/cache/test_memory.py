import random
import tracemalloc

from sendonce.cache.memory import MemoryCache
from sendonce.protocol.codec.chunker import split

SIZE = 2 << 20


def some_blocks(seed, size):
    return split(random.Random(seed).randbytes(size))[0]


def test_all_peers_and_the_index_fit_in_the_size():
    cache = MemoryCache(SIZE)
    tracemalloc.start()
    try:
        for peer in range(20):
            for block in some_blocks(peer, SIZE // 2):
                cache.namespace(str(peer)).add(block)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert SIZE * 0.8 < held + len(cache.index) <= SIZE
    assert cache.stats.size <= SIZE and cache.stats.evictions > 0


def test_a_block_in_use_outlives_the_others_with_its_anchors():
    blocks = MemoryCache(SIZE).namespace("peer")
    hot, cold, *rest = some_blocks(1, 10 * SIZE)
    for block in (hot, cold, *rest):
        blocks.add(block)
        assert blocks.get(hot.name) is hot
    assert blocks.peek(cold.name) is None
    assert blocks.overlap(hot.anchors) >= len(hot.anchors) // 8 * 0.8


def test_peers_see_nothing_of_each_other():
    cache = MemoryCache(SIZE)
    block = some_blocks(2, 200_000)[0]
    cache.namespace("one").add(block)
    cache.namespace("one").follow(7, block.name)
    one, other = cache.namespace("one"), cache.namespace("other")
    assert (one.get(block.name), one.successor(7)) == (block, block.name)
    assert one.similar(block.anchors) == [block.name]
    assert (other.get(block.name), other.successor(7), other.similar(block.anchors)) == (
        None,
        None,
        [],
    )


def test_a_block_that_is_about_to_be_used_is_not_pushed_out_by_fetching_the_others():
    blocks = MemoryCache(SIZE).namespace("peer")
    oldest, *others = some_blocks(3, SIZE * 3 // 4)
    fetched = some_blocks(4, SIZE // 2)
    for block in (oldest, *others):
        blocks.add(block)
    assert blocks.lacks([oldest.name, fetched[0].name]) == [fetched[0].name]
    for block in fetched:
        blocks.add(block)
    assert (blocks.peek(oldest.name), blocks.peek(others[0].name)) == (oldest, None)
