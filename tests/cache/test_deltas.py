"""Near-copies take little room in each store, and come back whole or not at all."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from sendonce.cache import record, zstd_batches
from sendonce.cache.store import space_of
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block, Want, name_of
from sendonce.protocol.codec.chunker import block_from
from sendonce.protocol.codec.encoder import Encoder
from tests.cache.rounds import carry, stream
from tests.cache.support import (
    MIB,
    PEER,
    all_bytes,
    block_key,
    count_found,
    count_stored,
    forget,
    guest,
    record_key,
    running,
    size_of,
    store_stats,
)

FIRST = stream(2 * MIB)


def changed(blocks, seed, size=8):
    """Each has so many bytes replaced, and a few more put in, far from its cut."""
    rng, result = random.Random(seed), []
    for block in blocks:
        at = rng.randrange(len(block.data) - size - 100)
        result.append(
            block_from(block.data[:at] + rng.randbytes(size + 3) + block.data[at + size :])
        )
    return result


async def send(url, *versions, identity=""):
    """From a new process, which first loads the oldest, as a sender or a receiver would."""
    async with running(url) as cache:
        for version in versions:
            await carry(cache, version, identity)


async def bases(url, blocks, identity=""):
    """For each block that the store lists: its base's name, or None if it is whole."""
    async with guest(url) as store:
        want = Want([block.name for block in blocks], [], b"")
        records = (await store.read(space_of(PEER, identity), want)).records
    return [record.base_of(records[it.name][0]) for it in blocks if it.name in records]


def names(blocks):
    return [block.name for block in blocks]


def lose(where, block, how):
    if not isinstance(where, Path):
        client, key = where.client, record_key(block)
        return client.delete(key) if how == "eviction" else client.setrange(key, 900, b"rot")
    with closing(sqlite3.connect(where / "index.sqlite")) as db, db:
        chosen = f"FROM blocks WHERE name = {block.name - (block.name >> 63 << 64)}"
        pack, start = db.execute(f"SELECT pack, start {chosen}").fetchone()
        if how == "eviction":
            return db.execute(f"DELETE {chosen}")
    with (where / "packs" / f"{pack:010}").open("r+b") as file:
        file.seek(start + 900)
        return file.write(b"rot")


async def test_every_version_of_a_week_is_a_delta_against_the_first(url, where):
    versions = [FIRST]
    await send(url, FIRST)
    first = size_of(where)
    for night in range(7):
        versions.append(changed(versions[-1], night))
        await send(url, *versions[-2:])
    assert size_of(where) < 1.25 * first
    for version in versions[1:]:
        assert await bases(url, version) == names(FIRST)
        assert await count_stored(url, version) == len(FIRST)


async def test_a_block_that_has_drifted_far_is_stored_whole_and_becomes_the_base(url):
    versions = [[block for block in FIRST if len(block.data) < 30_000][:4]]
    for night in range(12):
        versions.append(changed(versions[-1], night, size=1500))
    await send(url, *versions)
    history = [(await bases(url, version))[0] for version in versions]
    wholes = [at for at, base in enumerate(history) if base is None]
    assert 2 <= len(wholes) <= 5
    for at, base in enumerate(history):
        latest = max(it for it in wholes if it <= at)
        assert base == (None if at == latest else versions[latest][0].name)
        assert await count_stored(url, versions[at]) == 4


@pytest.mark.parametrize("how", ["eviction", "damage"])
async def test_a_lost_base_costs_only_its_delta_and_only_once(url, where, how):
    await send(url, FIRST, second := changed(FIRST, 1))
    lose(where, FIRST[3], how)
    async with running(url) as cache:
        assert await count_found(cache.namespace(PEER, "", "branch"), second) == len(FIRST) - 1
        assert store_stats(cache).errors == (how == "damage")
        await carry(cache, second)
        assert store_stats(cache).healthy
    assert await count_stored(url, second) == len(FIRST)
    await send(url, FIRST)
    assert await count_stored(url, FIRST) == len(FIRST)


async def test_no_delta_is_stored_against_a_base_that_only_memory_still_has(url, where):
    async with running(url) as cache:
        await carry(cache, FIRST)
        lose(where, FIRST[3], "eviction")
        await carry(cache, second := changed(FIRST, 1))
    assert await count_stored(url, second) == len(FIRST)


async def test_a_damaged_delta_leaves_its_base(server):
    await send(server.url, FIRST, second := changed(FIRST, 1))
    server.client.setrange(key := block_key(second[0]), server.client.strlen(key) - 2, b"??")
    assert await count_stored(server.url, second) == len(FIRST) - 1
    assert await count_stored(server.url, FIRST) == len(FIRST)


async def test_using_deltas_keeps_their_bases_on_a_disk_that_turns_over(tmp_path):
    second = changed(first := FIRST[:12], 1)
    async with running(url := f"file://{tmp_path}?size=16MiB", MIB) as cache:
        await carry(cache, first)
        for seed in range(1, 18):
            await carry(cache, second)
            await carry(cache, stream(2 * MIB, seed))
        assert store_stats(cache).evictions > 300
    assert await bases(url, second) == names(first)
    assert await count_stored(url, second) == len(second)


async def test_using_deltas_renews_their_bases_in_redis(server):
    await send(server.url, FIRST, second := changed(FIRST, 1))
    for old, new in zip(FIRST, second, strict=True):
        server.client.expire(record_key(old), 100)
        server.client.setrange(block_key(new), 36, bytes(8))  # When it was written.
    await send(server.url, second)
    assert min(server.client.ttl(record_key(block)) for block in FIRST) > 100
    assert await bases(server.url, second) == names(FIRST)


async def test_one_peers_block_is_never_anothers_base(url, where):
    secrets = FIRST[:8]
    async with running(url) as cache:
        await carry(cache, secrets, "lyon")
        await carry(cache, alike := changed(secrets, 1, size=200), "oslo")
    assert await bases(url, alike, "oslo") == [None] * 8
    await forget(url, space_of(PEER, "lyon"))
    left = all_bytes(where)
    assert not any(block.data in left for block in secrets)


async def test_forget_takes_a_peers_deltas_and_leaves_the_base_that_another_needs(url, where):
    shared = FIRST[:8]
    versions = {name: changed(shared, name, size=60) for name in ("lyon", "oslo")}
    for name, version in versions.items():
        await send(url, shared, version, identity=name)
    if not isinstance(where, Path):  # Redis evicts them, since only the records are read.
        where.client.delete(*[block_key(it, space_of(PEER, "oslo")) for it in shared])
    edit = kernel.match(versions["lyon"][0].data, (shared[0].data,), 0)[1]
    assert edit in all_bytes(where)
    await forget(url, space_of(PEER, "lyon"))
    assert edit not in all_bytes(where)
    async with running(url) as cache:
        assert await count_found(cache.namespace(PEER, "oslo", "b"), versions["oslo"]) == 8
    await forget(url, space_of(PEER, "oslo"))
    left = all_bytes(where)
    assert not any(block.data[:64] in left for block in shared)


async def test_a_sender_compares_bytes_with_the_stores_before_it_sends_a_reference(
    url, monkeypatch
):
    monkeypatch.setattr("sendonce.protocol.codec.block.NAME_MASK", 0xF)
    chance = random.Random(1)
    stored = block_from(chance.randbytes(2000))
    others = iter(lambda: block_from(chance.randbytes(2000)), None)
    twin = next(it for it in others if it.name == stored.name)
    await send(url, [stored])
    for block, by_reference in ((stored, 2000), (twin, 0)):
        async with running(url) as cache:
            namespace, encoder = cache.namespace(PEER, "", "branch"), Encoder(0)
            cut = encoder.cut(namespace.space(), memoryview(block.data), 0, close_block=True)
            for want in encoder.wants(namespace.space(), cut):
                await namespace.fetch(want)
            assert store_stats(cache).hits == 1
            matched = encoder.match(namespace.space(), cut, 0, MIB, (), [])
            assert matched.saved.reference == by_reference


@pytest.mark.parametrize("features", [None, set()], ids=["in one call", "one by one"])
def test_any_damage_to_a_record_costs_that_block_alone(features, monkeypatch):
    if features is not None:
        monkeypatch.setattr(zstd_batches.zstandard, "backend_features", features)
    base, other = (block_from(b"".join(b"%d,%d\n" % (it, n) for it in range(900))) for n in (1, 2))
    data = base.data[:2000] + b"many more words " * 20 + base.data[2000:]
    likeness = base.name, *kernel.match(data, (base.data,), 0)[:2]
    alike = Block(name_of(data), data, likeness=likeness)
    wholes = [b"".join(parts) for parts in record.encode([base, other])]
    (delta,) = record.encode_deltas([(alike, b"")])
    assert len(delta) < 150
    rng, hurt = random.Random(1), 0
    for _ in range(400):
        stored = [bytearray(delta), bytearray(wholes[0])]
        victim = rng.choice(stored)
        victim[rng.randrange(min(len(victim), 150))] ^= 1 << rng.randrange(8)
        del victim[rng.choice([len(victim), len(victim), rng.randrange(len(victim))]) :]
        decoded = record.decode({alike.name: tuple(stored), other.name: (wholes[1], b"")})
        assert bytes(decoded.blocks[other.name].data) == other.data
        assert alike.name in decoded.lost or decoded.blocks[alike.name].data == data
        hurt += alike.name in decoded.lost
    assert hurt > 200


@pytest.mark.parametrize("kind", ["words", "digits"])
@pytest.mark.parametrize(("usual", "most"), [("FOR_ROOM", 1.08), ("FOR_SPEED", 1.25)])
def test_a_quicker_compressor_is_used_only_where_it_takes_little_more_room(kind, usual, most):
    rng = random.Random(1)
    words = [rng.randbytes(12) for _ in range(200)]
    make = {
        "words": lambda: b"".join(rng.choices(words, k=2500)),
        "digits": lambda: rng.randbytes(15_000).hex().encode(),
    }[kind]
    pieces = [make() for _ in range(100)]
    quick = zstd_batches.compress_suitably(pieces, getattr(zstd_batches, usual))
    compact = zstd_batches.compress_each(pieces)
    assert sum(map(len, quick)) < most * sum(map(len, compact))
    assert zstd_batches.expand_each(quick, [*map(len, pieces)]) == pieces


def test_a_block_that_crossed_as_a_delta_against_one_other_is_not_matched_again():
    space = kernel.Space(kernel.new_arena(MIB), 1, 0.0, 0.0, has_store=True)
    base = random.Random(1).randbytes(20_000)
    data = b"edit" + base[4:]
    ops, literals, *_ = kernel.match(data, (base,), 0)

    def likeness(name, *crossing):
        return kernel.keep_blocks(space, [(name, data, None, *crossing)]).added[0][4]

    # The arena lacks the base, so only the crossing can say.
    assert likeness(1, ((ops, [name_of(base)]), literals)) == (name_of(base), ops, literals)
    assert likeness(2, ((ops, [name_of(base), 9]), literals))[0] == 1
    # A large delta shows that no near-copy was at hand. Crossing whole shows nothing.
    assert likeness(3, ((ops, [name_of(base)]), data)) is None
    assert likeness(4)[0] == 3
