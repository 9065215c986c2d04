"""A fault in one file, row or clock costs only the blocks that it touches, and heals."""

import asyncio
import errno
import os
import random
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sendonce.cache.choose_store import store_for
from sendonce.cache.disk import packs
from sendonce.cache.errors import CacheError, StoreError
from tests.cache.support import (
    MIB,
    PEER,
    checked,
    count_found,
    count_stored,
    forget,
    make_blocks,
    put,
    running,
    size_of,
    store_stats,
    until,
)

FIRST_PACK = "0000000001"
FLIPS = int(os.environ.get("FLIPS", "16"))
WEEK = 7 * 86400 * 10**6


def change(folder, statement):
    with closing(sqlite3.connect(folder / "index.sqlite")) as db, db:
        db.execute(statement)


def failing(real, code, applies):
    def call(first, *rest):
        path = str(Path(f"/proc/self/fd/{first}").readlink())
        if applies(path, *rest):
            raise OSError(code, os.strerror(code), path)
        return real(first, *rest)

    return call


async def test_a_bad_sector_costs_one_block_once_and_does_not_stop_eviction(tmp_path, monkeypatch):
    url, blocks = f"file://{tmp_path}?size=16MiB", make_blocks(20)

    def is_bad(path, length, start):
        return path.endswith(FIRST_PACK) and start <= 40_000 < start + length

    async with running(url, size=1024) as cache:
        stats, namespace = store_stats(cache), await put(cache, blocks)
        monkeypatch.setattr(os, "pread", failing(os.pread, errno.EIO, is_bad))
        assert await count_found(namespace, blocks) == 19
        assert stats.errors == 1
        assert await count_found(await put(cache, blocks), blocks) == 20
        await put(cache, more := make_blocks(600, seed=1))
        assert not (tmp_path / "packs" / FIRST_PACK).exists()
        assert (stats.healthy, stats.dropped_writes) == (True, 0)
    assert await count_stored(url, more[-20:]) == 20


@pytest.mark.parametrize("code", [errno.EIO, errno.EROFS, errno.EACCES, errno.ENOSPC])
async def test_any_refused_write_leaves_reads_and_shows_until_a_write_works(
    tmp_path, monkeypatch, code
):
    old, new = make_blocks(5), make_blocks(5, seed=1)
    async with running(f"file://{tmp_path}", size=1024) as cache:
        stats, namespace = store_stats(cache), await put(cache, old)
        with monkeypatch.context() as patch:
            patch.setattr(os, "writev", failing(os.writev, code, lambda *_: True))
            await put(cache, new)
            errors = stats.errors
            await until(lambda: stats.healthy or stats.errors > errors + 2)
            assert not stats.healthy
            assert await count_found(namespace, old) == 5
        await until(lambda: stats.healthy)
        assert await count_found(await put(cache, new), new) == 5
        assert len(list((tmp_path / "packs").iterdir())) == 2


async def test_one_pack_that_takes_no_writes_is_left_behind(tmp_path, monkeypatch):
    old, new = make_blocks(5), make_blocks(5, seed=1)
    async with running(f"file://{tmp_path}", size=1024) as cache:
        await put(cache, old)
        broken = failing(os.writev, errno.EIO, lambda path, _: path.endswith(FIRST_PACK))
        monkeypatch.setattr(os, "writev", broken)
        await put(cache, new)
        await until(lambda: store_stats(cache).errors and store_stats(cache).healthy)
        assert await count_found(await put(cache, new), old + new) == 10


async def test_a_pack_that_cannot_be_deleted_is_shown_and_stops_nothing_else(tmp_path, monkeypatch):
    def delete(self, pack, real=packs.Packs.delete):
        if pack == 1:
            raise PermissionError(errno.EPERM, "Operation not permitted", FIRST_PACK)
        real(self, pack)

    async with running(url := f"file://{tmp_path}?size=4MiB", size=1024) as cache:
        stats = store_stats(cache)
        with monkeypatch.context() as patch:
            patch.setattr(packs.Packs, "delete", delete)
            namespace = await put(cache, blocks := make_blocks(200))
            await until(lambda: f"cannot delete {FIRST_PACK}" in stats.problem)
            assert await count_found(namespace, blocks[-20:]) == 20
            with pytest.raises(StoreError, match="cannot delete"):
                await forget(url, str(PEER))
        await until(lambda: stats.healthy and not (tmp_path / "packs" / FIRST_PACK).exists())


async def test_after_the_clock_is_put_back_the_old_packs_go_first(tmp_path):
    url, old, new = f"file://{tmp_path}?size=4MiB", make_blocks(150), make_blocks(40, seed=1)
    async with running(url) as cache:
        await put(cache, old)
    change(tmp_path, f"UPDATE packs SET used = used + {WEEK}, made = made + {WEEK}")
    async with running(url) as cache:
        await put(cache, new)
    assert await count_stored(url, new + old[-20:]) == 60


async def assert_works_in_the_end(url, seed):
    blocks = make_blocks(8, seed, size=1000)
    async with running(url, size=1024) as cache, asyncio.timeout(20):
        await checked(cache)
        while await count_found(await put(cache, blocks), blocks) < 8:
            await checked(cache)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE site SET packed = 1 << 50",
        "UPDATE site SET packed = 'x', swept_blocks = 'x'",
        "UPDATE packs SET size = -(1 << 40)",
        "UPDATE packs SET used = 'x'",
        "UPDATE blocks SET length = 1 << 40",
        "UPDATE blocks SET start = 'x'",
        "UPDATE peers SET name = CAST(x'ff' AS TEXT)",
        "ALTER TABLE site RENAME swept_blocks TO rwept_blocks",
        "DELETE FROM site",
    ],
)
async def test_a_wrong_value_in_the_index_does_not_last(tmp_path, statement):
    async with running(url := f"file://{tmp_path}") as cache:
        await put(cache, make_blocks(8, size=1000))
    change(tmp_path, statement)
    await assert_works_in_the_end(url, seed=0)


async def test_no_flipped_bit_in_the_index_lasts(tmp_path):
    async with running(f"file://{tmp_path}/sound") as cache:
        await put(cache, make_blocks(8, size=1000))
    index, rng = (tmp_path / "sound/index.sqlite").read_bytes(), random.Random(1)
    in_use = [at for at, byte in enumerate(index) if byte]
    # Bytes 18 and 19 say which versions of SQLite may write the file, and read it.
    flips = [(18, 4), (19, 4), *[(at, 1 << rng.randrange(8)) for at in rng.sample(in_use, FLIPS)]]
    for number, (at, bit) in enumerate(flips):
        folder = shutil.copytree(tmp_path / "sound", tmp_path / f"{at}")
        (folder / "index.sqlite").write_bytes(
            index[:at] + bytes([index[at] ^ bit]) + index[at + 1 :]
        )
        await assert_works_in_the_end(f"file://{folder}", seed=number % 2)


SHORT_LIVED = """
import asyncio, sys
from tests.cache.support import make_blocks, put, running, store_stats

async def main():
    print(flush=True)
    sys.stdin.read()
    for turn in range(5):
        async with running(sys.argv[1]) as cache:
            await put(cache, make_blocks(10, seed=f"{sys.argv[2]} {turn}"))
            assert not store_stats(cache).errors, store_stats(cache).problem
            print(cache.uuid)

asyncio.run(main())
"""


async def test_processes_that_start_together_on_an_empty_folder_share_it(tmp_path):
    url, pipe = f"file://{tmp_path}/cache", asyncio.subprocess.PIPE
    processes = [
        await asyncio.create_subprocess_exec(
            sys.executable, "-c", SHORT_LIVED, url, str(number),
            stdin=pipe, stdout=pipe, cwd=Path(__file__).parents[3],
        )
        for number in range(4)
    ]  # fmt: skip
    for process in processes:
        await process.stdout.readline()
    outputs = await asyncio.gather(*(process.communicate(b"go") for process in processes))
    assert [process.returncode for process in processes] == [0] * 4
    assert len({uuid for output, _ in outputs for uuid in output.split()}) == 1
    blocks = [it for n in range(4) for turn in range(5) for it in make_blocks(10, f"{n} {turn}")]
    assert await count_stored(url, blocks) == 200
    assert size_of(tmp_path / "cache") < 8 * MIB


@pytest.mark.parametrize(("size", "count"), [(1, 3000), (100_000, 40)])
def test_a_pack_is_written_in_calls_of_a_bounded_size(tmp_path, monkeypatch, size, count):
    pieces, calls = [bytes([at % 256]) * size for at in range(count)], []

    def writev(file, some, real=os.writev):
        calls.append(some)
        return real(file, some)

    monkeypatch.setattr(os, "writev", writev)
    packs.Packs(tmp_path).append(1, 0, pieces)
    assert (tmp_path / FIRST_PACK).read_bytes() == b"".join(pieces)
    assert max(map(len, calls)) <= packs.PIECES_PER_WRITE
    assert max(map(len, calls)) * size <= MIB


@pytest.mark.parametrize("file", ["FORMAT", "index.sqlite"])
async def test_a_file_that_cannot_be_looked_at_is_not_taken_for_absent(tmp_path, monkeypatch, file):
    url, blocks = f"file://{tmp_path}", make_blocks(20)
    async with running(url) as cache:
        await put(cache, blocks)

    def stat(path, *more, real=os.stat, **options):
        if str(path) == str(tmp_path / file):
            raise OSError(errno.EIO, os.strerror(errno.EIO), str(path))
        return real(path, *more, **options)

    with monkeypatch.context() as patched:
        patched.setattr(os, "stat", stat)
        with pytest.raises((CacheError, StoreError), match="Input/output error"):
            await forget(url, "another peer")
        if file == "FORMAT":
            with pytest.raises(StoreError, match="Input/output error"):
                await store_for(url).exists()
    async with running(url) as cache:
        assert await count_found(cache.namespace(PEER, "", "branch"), blocks) == len(blocks)
