"""Reading ahead along a stream, in each store."""

import asyncio
import random

import pytest

from sendonce.cache import read_ahead
from sendonce.cache.errors import StoreError
from sendonce.cache.store import Changes
from sendonce.protocol.codec.block import Block, Want
from sendonce.protocol.codec.encoder import Encoder
from tests.cache.rounds import carry, edited, literals_in, stream
from tests.cache.support import (
    MIB,
    PEER,
    count_found,
    guest,
    idle,
    make_blocks,
    put,
    running,
    store_stats,
    until,
)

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


async def count_sources(namespace, blocks):
    return len(await namespace.fetch(Want([it.name for it in blocks], [], b"")))


async def test_each_frame_after_the_first_is_read_before_it_is_wanted(cache, asked):
    namespace = cache.namespace(PEER, "", "branch")
    for at in range(0, 400, 40):
        frame = sorted(BLOCKS[at : at + 40], key=lambda block: block.name)
        if at:
            names = {block.name for block in frame}
            await until(lambda names=names: names <= {name for read in asked for name in read})
        assert await count_sources(namespace, frame) == 40
        await idle(cache)
    every_name = [name for read in asked for name in read]
    assert len(every_name) == len(set(every_name))
    in_memory = len(BLOCKS) - len(namespace.lacks([block.name for block in BLOCKS]))
    assert (store_stats(cache).hits, store_stats(cache).misses) == (in_memory, 0)


async def test_one_frame_brings_the_next_ones_blocks_into_memory(cache, asked):
    namespace, fetches = cache.namespace(PEER, "", "branch"), 0
    for at in range(0, 360, 20):
        if absent := namespace.lacks([block.name for block in BLOCKS[at : at + 20]]):
            assert len(await namespace.fetch(Want(absent, [], b""))) == len(absent)
            fetches += 1
            await idle(cache)
    assert fetches <= 6
    assert min(map(len, asked[1:])) > 50


@pytest.mark.parametrize("size", [32 << 10, 128 << 10])
async def test_blocks_that_are_yet_to_be_wanted_take_only_part_of_a_small_memory(url, size):
    blocks = make_blocks(200, size=size)
    async with running(url) as cache:
        await put(cache, blocks)
    async with running(url, size=4 * MIB) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        await count_sources(namespace, blocks[:8])
        await idle(cache)
        await count_sources(namespace, blocks[8:16])
        unwanted = [block.name for block in blocks[16:]]
        assert 0 < (len(unwanted) - len(namespace.lacks(unwanted))) * size <= 4 * MIB // 3


async def test_a_read_that_outlasts_all_that_is_held_leaves_nothing_counted(cache, monkeypatch):
    store, reads = cache._store._store, cache._store.reads

    async def read(space, want, real=store.read):
        reads.expire()
        return await real(space, want)

    monkeypatch.setattr(read_ahead, "HELD_SECONDS", -1)
    monkeypatch.setattr(store, "read", read)
    assert await count_sources(cache.namespace(PEER, "", "branch"), BLOCKS[:40]) == 40
    await idle(cache)
    reads.expire()
    assert (reads._size, reads._peers) == (0, {})


async def test_a_small_file_starts_no_read_ahead(cache, asked):
    namespace = cache.namespace(PEER, "", "branch")
    assert await count_sources(namespace, BLOCKS[:3]) == 3
    assert await count_sources(namespace, BLOCKS[3:6]) == 3
    assert list(map(len, asked)) == [3, 3]


async def test_a_wrong_guess_stays_out_of_memory_and_is_let_go(cache, monkeypatch):
    namespace, reads = cache.namespace(PEER, "", "branch"), cache._store.reads
    await count_sources(namespace, BLOCKS[:40])
    await until(lambda: reads._size)
    assert namespace.peek(BLOCKS[40].name) is None
    monkeypatch.setattr(read_ahead, "HELD_SECONDS", 0)
    await until(lambda: not (reads._size or reads._peers))


async def test_frames_that_wait_share_their_reads_in_any_order(cache, asked):
    namespace = cache.namespace(PEER, "", "branch")
    frames = [BLOCKS[at::20] for at in range(20)]
    for frame in frames:
        namespace.announce([block.name for block in frame])
    for frame in frames:
        assert await count_found(namespace, frame) == len(frame)
    assert sum(map(len, asked)) == len(BLOCKS)
    assert len(asked) <= 7


async def test_an_announced_block_that_reaches_the_store_late_is_still_found(cache):
    namespace, late = cache.namespace(PEER, "", "branch"), make_blocks(100, seed=1)
    namespace.announce([block.name for block in late])
    await idle(cache)
    await put(cache, late)
    await put(cache, make_blocks(1100, seed=2))
    assert namespace.lacks([block.name for block in late])
    assert await count_found(namespace, late) == len(late)


async def test_a_read_that_fails_is_not_remembered_as_a_miss(cache, monkeypatch):
    async def refuse(space, want):
        raise StoreError("it has gone")

    namespace, blocks = cache.namespace(PEER, "", "branch"), BLOCKS[: read_ahead.WORTH_A_READ]
    with monkeypatch.context() as patched:
        patched.setattr(cache._store._store, "read", refuse)
        namespace.announce([block.name for block in blocks])
        await until(lambda: store_stats(cache).errors)
    await until(lambda: store_stats(cache).healthy)
    assert await count_found(namespace, blocks) == len(blocks)


async def test_a_sender_that_has_cut_ahead_shares_its_reads_between_frames(cache, asked):
    blocks = stream(6 * MIB)
    await carry(cache, blocks)
    await put(cache, make_blocks(1100, seed=2))
    namespace, encoder = cache.namespace(PEER, "", "branch"), Encoder(0)
    data, cuts = memoryview(b"".join(block.data for block in blocks)), []
    for at in range(0, len(data), MIB):
        cuts.append(encoder.cut(namespace.space(), data[at : at + MIB], 0, close_block=False))
        encoder.announce(namespace, cuts[-1])
    asked.clear()
    for index, cut in enumerate(cuts):
        for want in encoder.wants(namespace.space(), cut):
            await namespace.fetch(want)
        assert encoder.match(namespace.space(), cut, index, MIB, (), []).draft.literal_size == 0
    assert len(asked) <= 4


async def test_the_block_that_a_frame_leaves_open_is_asked_for_once(cache, asked):
    namespace, blocks = cache.namespace(PEER, "", "branch"), stream(MIB)
    names = [block.name for block in blocks]
    for frame in (names[:11], names[10:]):
        await namespace.fetch(Want(frame, [], b"", ends_open=True))
    assert asked == [names[:11], names[11:]]
    await carry(cache, blocks)
    await put(cache, make_blocks(1100, seed=2))
    assert await count_found(namespace, blocks) == len(blocks)


async def test_a_guess_follows_the_latest_version_of_a_file_that_changed_in_part(url):
    old = stream(16 * MIB)
    new = [edited([block], 1)[0] if at % 5 == 0 else block for at, block in enumerate(old)]
    for version in (old, new):
        async with running(url) as cache:
            await carry(cache, version)
    names = [block.name for block in new]
    async with guest(url) as store:
        assert await store.following(str(PEER), names[:200], 50) == names[200:250]


async def test_new_data_asks_one_short_question_for_each_frame(cache, asked):
    namespace, encoder, noise = cache.namespace(PEER, "", "branch"), Encoder(0), random.Random(5)
    await literals_in(namespace, encoder, noise.randbytes(2 * MIB))
    asked.clear()
    before = [tier.misses for tier in cache.stats()]
    await literals_in(namespace, encoder, noise.randbytes(4 * MIB))
    in_memory, in_store = (it.misses - was for it, was in zip(cache.stats(), before, strict=True))
    assert (len(asked), in_store) == (4, in_memory)
    assert max(map(len, asked)) <= 6


async def test_new_data_that_resembles_only_itself_asks_once_for_each_frame(cache, asked):
    namespace, encoder, noise = cache.namespace(PEER, "", "branch"), Encoder(0), random.Random(5)
    refrain = noise.randbytes(8000)

    def text(size):
        return b"".join(refrain + noise.randbytes(MIB // 32 - 8000) for _ in range(32 * size))

    await literals_in(namespace, encoder, text(3))
    asked.clear()
    await literals_in(namespace, encoder, text(4))
    assert len(asked) == 4


@pytest.mark.parametrize(
    ("how", "count"), [("as they were", 1), ("edited", 3), ("with their anchors lost", 12)]
)
async def test_stored_blocks_are_found_in_the_midst_of_new_data(url, how, count):
    old, new = stream(MIB)[:count], stream(4 * MIB, seed=1)
    async with running(url) as cache:
        await put(cache, [Block(it.name, it.data) for it in old] if "lost" in how else old)
    between = edited(old, 1) if how == "edited" else old
    at = next(at for at in range(len(new)) if sum(len(it.data) for it in new[:at]) > 2.1 * MIB)
    data = b"".join(block.data for block in (*new[:at], *between, *new[at:]))
    async with running(url) as cache:
        literals = await literals_in(cache.namespace(PEER, "", "branch"), Encoder(7), data)
    assert len(data) - sum(literals) > 0.99 * sum(len(block.data) for block in old)


@pytest.mark.parametrize("answer_comes", ["before the write", "after it"])
async def test_a_record_that_is_read_ahead_of_its_replacement_is_not_kept(
    cache, monkeypatch, answer_comes
):
    guarded, store, block = cache._store, cache._store._store, BLOCKS[50]
    may_write, may_answer, was_read = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def write(batch, real=store.write):
        await may_write.wait()
        return await real(batch)

    async def read(space, want, real=store.read):
        found = await real(space, want)
        if block.name in want.blocks and not was_read.is_set():
            found.records[block.name] = b"damaged", b""
            was_read.set()
            await may_answer.wait()
        return found

    monkeypatch.setattr(store, "read_timeout", 60)
    monkeypatch.setattr(store, "write_timeout", 60)
    monkeypatch.setattr(store, "write", write)
    monkeypatch.setattr(store, "read", read)
    namespace = cache.namespace(PEER, "", "branch")
    guarded.put(str(PEER), Changes({block.name: block}))
    await count_sources(namespace, BLOCKS[:40])
    await until(was_read.is_set)
    steps = [(may_answer, lambda: guarded.reads._tasks), (may_write, lambda: cache.queued)]
    for event, is_under_way in steps[:: 1 if answer_comes == "before the write" else -1]:
        event.set()
        await until(lambda is_under_way=is_under_way: not is_under_way())
    assert await count_found(namespace, [block]) == 1
