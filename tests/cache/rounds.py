"""Streams that go round and round through a cache, as a sender's frames would."""

import random

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Want
from sendonce.protocol.codec.chunker import block_from, split
from tests.cache.support import MIB, PEER, idle

FRAME = 16
"""Blocks."""


def stream(size, seed=0):
    noise, blocks = random.Random(seed), []
    for at in range(0, int(size), 8 * MIB):
        blocks += split(noise.randbytes(min(int(size) - at, 8 * MIB)))[0]
    return blocks


def edited(blocks, seed):
    """Each has a new name, and the same cut."""
    return [block_from(b"%8d" % seed + block.data[8:]) for block in blocks]


async def carry(cache, blocks, identity=""):
    """Returns the share of their bytes that the cache held."""
    namespace, held, previous = cache.namespace(PEER, identity, "branch"), 0, 0
    for at in range(0, len(blocks), FRAME):
        frame = blocks[at : at + FRAME]
        names = [block.name for block in frame]
        if absent := namespace.lacks(names):
            await namespace.fetch(Want(absent, [], b""))
        space = namespace.space()
        added, stale, _, _ = kernel.keep(space, [(it.name, it.data, None) for it in frame])
        namespace.record(kernel.CacheChanges(added, stale, kernel.follow(space, previous, names)))
        held += sum(len(block.data) for block in frame) - sum(len(it[1]) for it in added)
        previous = names[-1]
        await idle(cache)  # Or what is evicted would depend on how far the store lags.
    return held / sum(len(block.data) for block in blocks)


async def literals_in(namespace, encoder, data):
    """Sends it in full frames, and gives the literal bytes of each."""
    sizes = []
    for at in range(0, len(data), MIB):
        cut = encoder.cut(namespace.space(), memoryview(data)[at : at + MIB], 0, close_block=False)
        for want in encoder.wants(namespace.space(), cut):
            await namespace.fetch(want)
        sizes.append(encoder.match(namespace.space(), cut, 0, MIB, (), []).draft.literal_size)
    return sizes
