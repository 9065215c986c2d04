import random
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from sendonce.cache.memory import MemoryCache
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.chunker import Chunker, split
from sendonce.protocol.wire.limits import MIN_BLOCK

from .test_kernel import seeds, varied


def blocks_of(data, reads, cache, close_at=None):
    """Cut `data` in reads that end at these places, and teach the cache as an encoder does."""
    chunker, blocks, seen, previous = Chunker(), [], b"", 0
    for start, end in pairwise([0, *sorted(reads), len(data)]):
        read = memoryview(data)[start:end]
        for piece, _, _, block, name in chunker.cut(cache, read, close=end == close_at):
            seen += piece
            if block:
                blocks.append(bytes(block))
                kernel.keep(cache, [(name, block, None)])
                kernel.follow(cache, previous, [previous := name])
        assert len(seen) == end, "nothing waits for a cut point"
    assert seen == data
    return blocks


def fresh():
    return MemoryCache(8 << 20).namespace("peer").space()


@given(seeds, st.lists(st.integers(0, 400_000), max_size=20))
def test_cut_points_depend_neither_on_reads_nor_on_the_cache(seed, reads):
    data, cache = varied(random.Random(seed), 400_000), fresh()
    whole = [block.data for block in split(data)[0]]
    assert blocks_of(data, reads, cache) == whole
    assert blocks_of(data, reads[::2], cache) == whole


def test_a_block_that_was_closed_early_sets_no_cut_point_for_later_streams():
    data, cache = random.Random(1).randbytes(200_000), fresh()
    assert len(blocks_of(data, [5000], cache, close_at=5000)[0]) == 5000
    assert blocks_of(data, [], cache) == [block.data for block in split(data)[0]]


def test_blocks_average_about_32_kib_and_survive_a_shift():
    data = random.Random(2).randbytes(16 << 20)
    blocks, covered = split(data)
    assert 1.8 * MIN_BLOCK < covered / len(blocks) < 2.2 * MIN_BLOCK
    shifted = {block.name for block in split(b"a new start" + data)[0]}
    assert sum(block.name not in shifted for block in blocks) <= 2
