"""Blocks are freed when the work on them ends, with no help from the cycle collector."""

import gc
from contextlib import ExitStack, contextmanager

import pytest

from tests.cache.support import count_found, make_blocks, put, running, store_stats, until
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
