"""Each tier keeps a part of a cycle that is too large, and lets go when the work moves on."""

import itertools
from pathlib import Path

import pytest

from sendonce.cache import admission, guarded_store, write_queue
from sendonce.cache.capacity_estimate import USABLE, CapacityEstimate
from sendonce.protocol.codec.chunker import split
from tests.cache.rounds import carry, edited, stream
from tests.cache.support import MIB, checked, guest, running, store_stats

SIZE = 16 * MIB


@pytest.fixture(autouse=True)
def one_sample(monkeypatch):
    """Which blocks are sampled depends on a secret."""
    monkeypatch.setattr(admission.secrets, "randbits", lambda _: 0)


@pytest.fixture(params=["memory", "disk"])
async def cache(request, tmp_path, monkeypatch):
    """Redis ages its keys by the second, so it is tried with real sites, in tests/e2e."""
    monkeypatch.setattr(write_queue, "GATHER_SECONDS", 0)
    monkeypatch.setattr(guarded_store, "CHECK_SECONDS", 3600)  # A check evicts too.
    where = (f"file://{tmp_path}?size={SIZE}", MIB) if request.param == "disk" else (None, SIZE)
    async with running(*where) as cache:
        yield cache


async def rounds(cache, blocks, count):
    """What the last one saved."""
    return [await carry(cache, blocks) for _ in range(count)][-1]


@pytest.mark.parametrize("times", [1.2, 2, 10])
async def test_most_of_the_room_serves_a_cycle_and_then_the_new_work(cache, times):
    assert await rounds(cache, stream(times * SIZE), 4) > 0.65 / times
    assert times < store_stats(cache).needed / SIZE < times * 1.5
    assert await rounds(cache, stream(SIZE / 2, seed=1), 3) > 0.9


async def test_a_restart_each_round_loses_nothing_that_was_learnt(tmp_path, monkeypatch):
    monkeypatch.setattr(write_queue, "GATHER_SECONDS", 0)
    cycle, secrets = stream(2 * SIZE), itertools.count()
    monkeypatch.setattr(admission.secrets, "randbits", lambda _: next(secrets))
    for _ in range(4):
        async with running(f"file://{tmp_path}?size={SIZE}", MIB) as cache:
            saved = await carry(cache, cycle)
    assert saved > 0.65 / 2
    async with running(f"file://{tmp_path}?size={4 * SIZE}", MIB) as cache:
        assert store_stats(cache).needed == 0
        assert await rounds(cache, cycle, 2) == 1


async def test_what_was_learnt_is_saved_while_running_and_is_ignored_if_damaged(url, where):
    url += f"?size={SIZE}" * isinstance(where, Path)
    async with running(url) as cache, guest(url) as store:
        cache._admission.secret = 7
        await carry(cache, stream(SIZE / 2))
        while not await store.recall():
            await checked(cache)
        async with running(url) as later:
            assert later._admission.secret == 7
        lessons = await store.recall()
    async with guest(url) as store:
        await store.remember(lessons[:-1] + bytes([lessons[-1] ^ 1]))
    async with running(url) as later:
        assert later._admission.secret != 7 and store_stats(later).healthy


async def test_a_cycle_that_fits_is_kept_whole(cache):
    assert await rounds(cache, stream(0.8 * SIZE), 2) == 1
    assert store_stats(cache).needed == 0


async def test_data_that_never_comes_back_asks_for_no_more_room(cache):
    await carry(cache, stream(4 * SIZE))
    assert store_stats(cache).needed == 0
    assert await rounds(cache, stream(SIZE / 2, seed=1), 2) == 1


async def test_a_burst_of_new_data_costs_the_kept_part_one_round_at_most(cache):
    cycle = stream(4 * SIZE)
    before = await rounds(cache, cycle, 3)
    await carry(cache, stream(SIZE, seed=1))
    assert await rounds(cache, cycle, 2) > 0.6 * before > 0.1


async def test_what_comes_back_often_is_kept_whole_beside_a_long_cycle(cache):
    cycle, busy = stream(3 * SIZE), stream(SIZE / 4, seed=1)
    size = len(cycle) // 12 + 1
    for _ in range(5):
        saved = [
            (await carry(cache, cycle[at : at + size]), await carry(cache, busy))
            for at in range(0, len(cycle), size)
        ]
    of_cycle, of_busy = (sum(column) / len(saved) for column in zip(*saved, strict=True))
    assert of_cycle > 0.12 and of_busy > 0.9


async def test_a_cycle_is_noticed_although_every_block_changes(cache):
    blocks = stream(2 * SIZE)
    for night in range(2):
        await carry(cache, edited(blocks, night))
    assert 2 < store_stats(cache).needed / SIZE < 3


async def test_one_peers_blocks_do_not_count_as_returns_of_anothers():
    blocks = stream(2 * SIZE)
    async with running(None, SIZE) as cache:
        for identity in ("lyon", "oslo"):
            await carry(cache, blocks, identity)
        assert store_stats(cache).needed == 0


async def test_compression_makes_a_store_hold_more(tmp_path):
    blocks = split(b"".join(block.data.hex().encode() for block in stream(0.6 * SIZE)))[0]
    async with running(f"file://{tmp_path}?size={SIZE}", MIB) as cache:
        assert await rounds(cache, blocks, 2) == 1
        assert store_stats(cache).needed == 0


async def test_replicas_each_count_on_their_own_part_of_a_redis(server):
    server.client.config_set("maxmemory", "64mb")
    async with running(server.url, MIB) as one, running(server.url, MIB) as other:
        for seed in range(0, 16, 2):
            await carry(one, stream(3 * MIB, seed))
            await carry(other, stream(MIB, seed + 1))
            await checked(one)
        assert 2 < one._admission.room / other._admission.room < 4.5
        assert 0.7 < (one._admission.room + other._admission.room) / (64 * MIB) < 1.1
    assert server.client.ttl("sendonce:2:traffic") > 0


def test_a_replica_that_is_left_alone_comes_to_count_on_all_the_room():
    estimate = CapacityEstimate()
    estimate.capacity = 1000
    totals = [*range(0, 20_000, 400), *range(20_000, 60_000, 100)]
    sizes = [estimate.tallied(100, total, share=1) or estimate.size for total in totals]
    assert sizes[49] == pytest.approx(250 * USABLE, rel=0.1)
    assert sizes[-1] == pytest.approx(1000 * USABLE, rel=0.01)
