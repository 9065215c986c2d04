"""The disk cache's size, privacy and faults."""

import asyncio
import resource
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sendonce.cache import record
from sendonce.cache.disk import contents
from sendonce.cache.errors import CacheError
from sendonce.cache.store import Changes
from sendonce.protocol.codec.block import Want
from sendonce.protocol.codec.chunker import split
from tests.cache.support import (
    MIB,
    PEER,
    all_bytes,
    checked,
    count_found,
    count_stored,
    forget,
    guest,
    make_blocks,
    put,
    running,
    similar,
    size_of,
    store_stats,
    successor,
    until,
    use,
)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


def query(folder, statement):
    with closing(sqlite3.connect(folder / "index.sqlite")) as db, db:
        return db.execute(statement).fetchall()


@pytest.mark.parametrize("mib", [4, 16])
async def test_it_stays_within_its_size_by_evicting_cold_blocks(folder, mib):
    url, hot, cold = f"file://{folder}?size={mib}MiB", make_blocks(8), make_blocks(8, seed=1)
    async with running(url, 2 * MIB) as cache:
        namespace = await put(cache, hot + cold)
        for seed in range(2, 50):
            await put(cache, last := make_blocks(2 * mib, seed))
            assert all(use(namespace, block.name) for block in hot)
            assert size_of(folder) <= mib * MIB
        assert (store_stats(cache).errors, store_stats(cache).dropped_writes) == (0, 0)
    assert size_of(folder) > 0.7 * mib * MIB
    assert await count_stored(url, hot + last) == len(hot + last)
    assert await count_stored(url, cold) == 0
    assert query(folder, "SELECT count(*) FROM hints")[0][0] < 5 * 32 * mib


async def test_a_smaller_size_shrinks_the_file(folder):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(250))
    async with running(f"file://{folder}?size=4MiB"):
        await until(lambda: size_of(folder) <= 4 * MIB)


async def test_its_files_are_private(folder):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(1))
        assert [path for path in (folder, *folder.rglob("*")) if path.stat().st_mode & 0o077] == []


async def test_an_unknown_format_is_refused_by_name_and_left_alone(folder):
    folder.mkdir()
    files = {"FORMAT": b"sendonce disk cache 3\n", "index.sqlite": b"from the future"}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    with pytest.raises(CacheError, match="sendonce disk cache 3"):
        async with running(f"file://{folder}"):
            pass
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == files


async def test_a_path_that_is_no_folder_is_refused(folder):
    folder.touch()
    with pytest.raises(CacheError, match="choose a folder"):
        async with running(f"file://{folder}"):
            pass


async def test_blocks_are_compressed(folder):
    blocks = split(b"".join(b"%d, a row\n" % number for number in range(400_000)))[0]
    async with running(url := f"file://{folder}") as cache:
        await put(cache, blocks)
    assert size_of(folder) < sum(len(block.data) for block in blocks) / 4
    assert await count_stored(url, blocks) == len(blocks)


async def test_tiny_blocks_and_their_index_stay_within_the_size(folder):
    async with running(url := f"file://{folder}?size=4MiB") as cache:
        for seed in range(30):
            await put(cache, last := make_blocks(500, seed, size=256))
            assert size_of(folder) <= 4 * MIB
        assert store_stats(cache).evictions
    assert await count_stored(url, last) == 500


async def test_a_block_that_is_copied_forward_keeps_its_hints_for_every_peer(folder):
    url, blocks = f"file://{folder}?size=16MiB", make_blocks(8)
    async with running(url, size=1024) as cache:
        await put(cache, blocks)
        await put(cache, blocks[2:4], identity="other")  # Sharing counts as a use.
        await put(cache, make_blocks(560, seed=1))
    assert not (folder / "packs/0000000001").exists()
    async with running(url) as cache:
        for namespace in (cache.namespace(PEER, it, "branch") for it in ("", "other")):
            await namespace.fetch(Want([], [blocks[2].name], blocks[3].anchors))
            assert successor(namespace, blocks[2].name) == blocks[3].name
            assert similar(namespace, blocks[3].anchors) == [blocks[3].name]
            assert await count_found(namespace, blocks) == 2


async def test_a_pack_that_is_all_in_use_is_not_copied(folder):
    url, blocks = f"file://{folder}?size=16MiB", make_blocks(8)
    async with running(url, size=1024) as cache:
        for seed in range(1, 5):
            await put(cache, blocks)
            await put(cache, make_blocks(200, seed))
        assert store_stats(cache).evictions
    assert (folder / "packs/0000000001").exists()
    assert await count_stored(url, blocks) == 8


@pytest.mark.parametrize("change", ["packs SET used = 1", "peers SET seen = 1"])
async def test_what_is_not_used_and_a_peer_that_never_returns_age_out(folder, change):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(5))
    query(folder, f"UPDATE {change}")
    tables = ("blocks", "hints", "packs", "owners", change.split()[0])
    async with running(f"file://{folder}"):
        await until(lambda: not any(query(folder, f"SELECT 1 FROM {it}") for it in tables))
    assert list((folder / "packs").iterdir()) == []


def tear(pack):
    pack.write_bytes(pack.read_bytes()[:50_000])


def scramble(pack):
    pack.write_bytes(pack.read_bytes()[:50_000] + b"\xff" * 200_000)


@pytest.mark.parametrize(
    "damage", [tear, scramble, Path.unlink, lambda it: shutil.rmtree(it.parent)]
)
async def test_a_damaged_pack_costs_only_its_blocks_until_they_cross_again(folder, damage):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url) as cache:
        await put(cache, blocks)
    damage(folder / "packs/0000000001")
    async with running(url) as cache:
        found = await count_found(cache.namespace(PEER, "", "branch"), blocks)
        assert found == (damage in (tear, scramble))
        await put(cache, blocks)
        assert store_stats(cache).healthy
    assert await count_stored(url, blocks) == 5


async def test_forget_erases_what_a_crash_left_uncommitted(folder):
    url, (kept, lost) = f"file://{folder}", make_blocks(2)
    async with running(url) as cache:
        await put(cache, [kept], identity="other")
        await put(cache, [])
    for name in ("0000000001", "0000000002"):
        with (folder / "packs" / name).open("ab") as pack:
            pack.write(lost.data)
    await forget(url, str(PEER))
    assert (kept.data in all_bytes(folder), lost.data in all_bytes(folder)) == (True, False)


async def test_a_site_finishes_a_forget_that_was_interrupted(folder, monkeypatch):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url) as cache:
        await put(cache, blocks)
    with monkeypatch.context() as patch:
        patch.setattr(contents.Contents, "erase_some", lambda _: False)
        await forget(url, str(PEER))
    assert blocks[0].data in all_bytes(folder)
    async with running(url):
        await until(lambda: not size_of(folder / "packs"))


@pytest.mark.parametrize("offset", [0, 4096])
async def test_a_damaged_index_is_replaced_at_start_up(folder, offset, caplog):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url) as cache:
        await put(cache, blocks)
    with (folder / "index.sqlite").open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 65536)
    async with running(url) as cache:
        assert store_stats(cache).healthy and "starts afresh" in caplog.text
        await put(cache, blocks)
        await until(lambda: size_of(folder / "discarded") == 0)
    assert await count_stored(url, blocks) == 5


async def test_a_deleted_folder_is_made_again(folder):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url, size=1024) as cache:
        stats, uuid = store_stats(cache), cache.uuid
        await count_found(cache.namespace(PEER, "", "branch"), blocks)
        folder.rename(folder.with_name("gone"))
        await checked(cache)
        await until(lambda: stats.healthy)
        assert await count_found(await put(cache, blocks), blocks) == 5
    async with running(url) as cache:
        assert cache.uuid == uuid


async def test_a_filling_disk_caps_the_cache(folder, monkeypatch):
    usage = shutil.disk_usage(folder.parent)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=16 * MIB - size_of(folder))
    )
    url, blocks = f"file://{folder}?size=32MiB", make_blocks(600)
    async with running(url) as cache:
        await put(cache, blocks)
        assert size_of(folder) < 16 * MIB
        assert store_stats(cache).errors == 0
    assert await count_stored(url, blocks[-20:]) == 20


async def test_failed_writes_leave_reads_working(folder):
    url, old, new = f"file://{folder}", make_blocks(5), make_blocks(200, seed=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with running(url, size=1024) as cache:
        stats, namespace = store_stats(cache), await put(cache, old)
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, limits[1]))
        try:
            await put(cache, new)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert "no space" in stats.problem
        assert stats.dropped_writes
        assert await count_found(namespace, old) == 5
        await until(lambda: stats.healthy)
        assert await count_found(await put(cache, new), new) == 200


WRITER = """
import asyncio, itertools, sys
from tests.cache.support import make_blocks, put, running

async def main():
    async with running(sys.argv[1]) as cache:
        for seed in itertools.count():
            await put(cache, make_blocks(50, seed))
            print(cache.uuid, flush=True)

asyncio.run(main())
"""


async def kill_a_writer(url, rounds, delay=0):
    """Returns its UUID."""
    writer = await asyncio.create_subprocess_exec(
        sys.executable, "-c", WRITER, url, stdout=asyncio.subprocess.PIPE,
        cwd=Path(__file__).parents[3],
    )  # fmt: skip
    try:
        lines = [await writer.stdout.readline() for _ in range(rounds)]
        await asyncio.sleep(delay)
    finally:
        writer.kill()
        await writer.communicate()
    return lines[-1].decode().strip()


async def test_kill_9_loses_only_what_was_queued(folder):
    uuid = await kill_a_writer(url := f"file://{folder}", rounds=3)
    async with running(url) as cache:
        assert str(cache.uuid) == uuid
    assert await count_stored(url, [b for seed in range(3) for b in make_blocks(50, seed)]) == 150
    assert query(folder, "PRAGMA integrity_check") == [("ok",)]


async def test_kill_9_while_evicting_leaves_no_wrong_row_and_no_stray_pack(folder):
    url = f"file://{folder}?size=4MiB"
    for delay in (0.011, 0.023, 0.037, 0.052):
        await kill_a_writer(url, rounds=3, delay=delay)
        rows = query(folder, "SELECT name FROM blocks WHERE pack IN (SELECT id FROM packs)")
        async with guest(url) as store:
            found = await store.read(str(PEER), Want([it % 2**64 for (it,) in rows], [], b""))
        assert len(record.decode(found.records).blocks) == len(rows) > 50
    async with running(url) as cache:
        await put(cache, make_blocks(50, seed=99))
    assert [(size_of(folder / "packs"),)] == query(folder, "SELECT packed FROM site")


async def test_a_long_streams_anchors_reach_the_index_by_the_next_check(tmp_path):
    blocks = make_blocks(120)
    want = Want([], [], b"".join(block.anchors for block in blocks))
    async with guest(url := f"file://{tmp_path}") as writer, guest(url) as reader:
        await writer.write({str(PEER): Changes({block.name: block for block in blocks})})
        await writer.check(PEER)
        found = await reader.read(str(PEER), want)
    assert set(found.anchors.values()) == {block.name for block in blocks}
