"""Blocks are freed when the work on them ends, with no help from the cycle collector."""

import gc
import random
from contextlib import ExitStack, contextmanager

import pytest

from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import name_of
from tests.cache.support import (
    MIB,
    PEER,
    count_found,
    make_blocks,
    put,
    running,
    store_stats,
    until,
)
from tests.servers import Cluster, Redis

SIZE = 20_000


@contextmanager
def no_blocks_left_in_cycles():
    gc.collect()
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        yield
        gc.collect()
        held = [it for it in gc.get_referents(*gc.garbage) if isinstance(it, bytes | memoryview)]
        assert [len(it) for it in held if len(it) >= SIZE] == []
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


@pytest.mark.parametrize("kind", ["disk", "redis", "cluster"])
async def test_after_reads_and_writes_that_work_and_that_fail(kind, tmp_path):
    with ExitStack() as stack:
        if kind == "disk":
            url = f"file://{tmp_path}"
        else:
            url = (server := stack.enter_context(Redis() if kind == "redis" else Cluster(2))).url
        async with running(url, size=1024) as cache:
            with no_blocks_left_in_cycles():
                namespace = await put(cache, make_blocks(40, size=SIZE))
                assert await count_found(namespace, make_blocks(40, size=SIZE)) == 40
                if kind == "disk":
                    (tmp_path / "packs").rename(tmp_path / "moved")
                    (tmp_path / "packs").touch()
                else:
                    (server if kind == "redis" else server.nodes[0]).kill()
                await put(cache, make_blocks(40, seed=1, size=SIZE))
                await until(lambda: store_stats(cache).errors)


@pytest.mark.parametrize(("count", "is_shared"), [(2, False), (30, True)])
async def test_a_few_blocks_in_the_write_queue_do_not_keep_their_frame(tmp_path, count, is_shared):
    frame = memoryview(random.Random(1).randbytes(MIB))
    pieces = [frame[at << 15 : at + 1 << 15] for at in range(count)]
    async with running(f"file://{tmp_path}") as cache:
        namespace = cache.namespace(PEER, "", "branch")
        blocks = [(name_of(piece), piece, None) for piece in pieces]
        namespace.record(kernel.keep_blocks(namespace.space(), blocks))
        queued = cache._store.writes.find(str(PEER), {name for name, _, _ in blocks})
        assert [it.data for it in map(queued.get, map(name_of, pieces))] == pieces
        assert {memoryview(it.data).obj is frame.obj for it in queued.values()} == {is_shared}
