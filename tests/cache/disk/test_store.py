"""The disk cache's size, privacy and faults."""

import asyncio
import resource
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sendonce.cache.errors import CacheError
from tests.cache.support import (
    MIB,
    PEER,
    count_found,
    count_stored,
    make_blocks,
    put,
    running,
    store_stats,
    until,
    use,
)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


def size_of(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


def query(folder, statement):
    with closing(sqlite3.connect(folder / "blocks.sqlite")) as db, db:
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
    assert query(folder, "SELECT count(*) FROM hints")[0][0] < 10 * 32 * mib


async def test_a_smaller_size_shrinks_the_file(folder):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(250))
    async with running(f"file://{folder}?size=4MiB"):
        await until(lambda: size_of(folder) <= 4 * MIB)


async def test_its_files_are_private(folder):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(1))
        assert [path for path in (folder, *folder.iterdir()) if path.stat().st_mode & 0o077] == []


async def test_an_unknown_format_is_refused_by_name_and_left_alone(folder):
    folder.mkdir()
    files = {"FORMAT": b"sendonce disk cache 2\n", "blocks.sqlite": b"from the future"}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    with pytest.raises(CacheError, match="sendonce disk cache 2"):
        async with running(f"file://{folder}"):
            pass
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == files


async def test_a_path_that_is_no_folder_is_refused(folder):
    folder.touch()
    with pytest.raises(CacheError, match="choose a folder"):
        async with running(f"file://{folder}"):
            pass


async def test_a_peer_that_never_returns_ages_out(folder):
    async with running(f"file://{folder}") as cache:
        await put(cache, make_blocks(5))
    for change in ("blocks SET used = 1", "hints SET used = 1", "peers SET seen = 1"):
        query(folder, f"UPDATE {change}")
    rows = " UNION ALL ".join(
        f"SELECT 1 FROM {t}" for t in ("blocks", "contents", "hints", "peers")
    )
    async with running(f"file://{folder}"):
        await until(lambda: not query(folder, rows))


@pytest.mark.parametrize("offset", [0, 4096])
async def test_a_damaged_file_is_replaced(folder, offset):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url) as cache:
        await put(cache, blocks)
    with (folder / "blocks.sqlite").open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 65536)
    async with running(url) as cache:
        await until(lambda: store_stats(cache).errors and store_stats(cache).healthy)
        await put(cache, blocks)
    assert await count_stored(url, blocks) == 5


async def test_a_deleted_folder_is_made_again(folder):
    url, blocks = f"file://{folder}", make_blocks(5)
    async with running(url, size=1024) as cache:
        stats, uuid = store_stats(cache), cache.uuid
        await count_found(cache.namespace(PEER, "", "branch"), blocks)
        folder.rename(folder.with_name("gone"))
        done = stats.operations
        await until(lambda: stats.operations > done + 2 and stats.healthy)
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


async def test_kill_9_loses_only_what_was_queued(folder):
    url = f"file://{folder}"
    writer = await asyncio.create_subprocess_exec(
        sys.executable, "-c", WRITER, url, stdout=asyncio.subprocess.PIPE,
        cwd=Path(__file__).parents[3],
    )  # fmt: skip
    try:
        lines = [await writer.stdout.readline() for _ in range(3)]
    finally:
        writer.kill()
        await writer.communicate()
    async with running(url) as cache:
        assert str(cache.uuid) == lines[-1].decode().strip()
    assert await count_stored(url, [b for seed in range(3) for b in make_blocks(50, seed)]) == 150
    assert query(folder, "PRAGMA integrity_check") == [("ok",)]
