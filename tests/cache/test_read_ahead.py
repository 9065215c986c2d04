"""Reading ahead along a stream, in each store."""

import pytest

from sendonce.cache import read_ahead
from tests.cache.support import PEER, count_found, make_blocks, put, running, store_stats, until

BLOCKS = make_blocks(500)


@pytest.fixture(params=["disk", "redis"])
async def cache(request, tmp_path, monkeypatch):
    """A new process, on a store that holds BLOCKS."""
    monkeypatch.setattr(read_ahead, "HELD_SECONDS", 60)
    is_disk = request.param == "disk"
    url = f"file://{tmp_path}" if is_disk else request.getfixturevalue("server").url
    async with running(url) as cache:
        await put(cache, BLOCKS)
    async with running(url) as cache:
        yield cache


@pytest.fixture
def asked(cache, monkeypatch):
    """The names in each read that reaches the store."""
    store, reads = cache._store._store, []

    async def read(space, want, real=store.read):
        reads.append(want.blocks)
        return await real(space, want)

    monkeypatch.setattr(store, "read", read)
    return reads


async def test_each_frame_after_the_first_is_read_before_it_is_wanted(cache, asked):
    namespace = cache.namespace(PEER, "", "branch")
    for at in range(0, 400, 40):
        frame = sorted(BLOCKS[at : at + 40], key=lambda block: block.name)
        if at:
            names = {block.name for block in frame}
            await until(lambda names=names: names <= {name for read in asked for name in read})
        assert await count_found(namespace, frame) == 40
        await until(lambda: not cache._store.reads._running)
    every_name = [name for read in asked for name in read]
    assert len(every_name) == len(set(every_name))
    assert (store_stats(cache).hits, store_stats(cache).misses) == (400, 0)


async def test_a_small_file_starts_no_read_ahead(cache, asked):
    namespace = cache.namespace(PEER, "", "branch")
    assert await count_found(namespace, BLOCKS[:3]) == 3
    assert await count_found(namespace, BLOCKS[3:6]) == 3
    assert list(map(len, asked)) == [3, 3]


async def test_a_wrong_guess_stays_out_of_memory_and_is_let_go(cache, monkeypatch):
    namespace, held = cache.namespace(PEER, "", "branch"), cache._store.reads._held
    await count_found(namespace, BLOCKS[:40])
    await until(lambda: held)
    assert namespace.peek(BLOCKS[40].name) is None
    monkeypatch.setattr(read_ahead, "HELD_SECONDS", 0)
    await until(lambda: not held)
