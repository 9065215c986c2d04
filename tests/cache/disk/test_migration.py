"""A folder of format 1 is used at once, and moves to packs while the site runs."""

import asyncio
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from uuid import uuid4

import pytest

from sendonce.cache import record
from sendonce.cache.disk import contents
from sendonce.protocol.codec.block import Want
from tests.cache import format_1
from tests.cache.support import (
    MIB,
    PEER,
    all_bytes,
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
)

BLOCKS = make_blocks(400)
"""12.5 MiB."""


@pytest.fixture
def old(tmp_path):
    format_1.write_disk(tmp_path, {PEER: BLOCKS})
    return tmp_path / "blocks.sqlite"


async def check_whole(url):
    async with running(url) as cache:
        namespace = cache.namespace(PEER, "", "branch")
        await namespace.fetch(Want([], [0, BLOCKS[7].name], BLOCKS[300].anchors))
        assert successor(namespace, 0) == BLOCKS[0].name
        assert successor(namespace, BLOCKS[7].name) == BLOCKS[8].name
        assert similar(namespace, BLOCKS[300].anchors) == [BLOCKS[300].name]
        assert await count_found(namespace, BLOCKS) == len(BLOCKS)


async def test_every_block_is_there_throughout_and_the_size_holds(tmp_path, old, monkeypatch):
    monkeypatch.setattr(contents, "TIDY_SECONDS", 0.01)
    url, rounds = f"file://{tmp_path}?size=16MiB", 0
    async with running(url, size=1024) as cache:
        while old.exists():
            assert await count_found(cache.namespace(PEER, "", "branch"), BLOCKS) == len(BLOCKS)
            assert size_of(tmp_path) <= 16 * MIB
            rounds += 1
        assert (store_stats(cache).errors, rounds > 1) == (0, True)
    assert (tmp_path / "FORMAT").read_text() == "sendonce disk cache 2\n"
    await check_whole(url)


async def test_new_data_pushes_out_the_coldest_old_blocks(tmp_path, old, monkeypatch):
    monkeypatch.setattr(contents, "TIDY_SECONDS", 0)
    url, new = f"file://{tmp_path}?size=16MiB", make_blocks(200, seed=1)
    async with running(url) as cache:
        await put(cache, new)
        assert size_of(tmp_path) <= 16 * MIB
    assert await count_stored(url, new + BLOCKS[-150:]) == 350
    assert await count_stored(url, BLOCKS[:50]) == 0


@pytest.mark.parametrize("key", [1.5, "text", b"blob"])
async def test_a_hint_with_a_damaged_key_costs_only_itself(tmp_path, old, key):
    with closing(sqlite3.connect(old)) as db, db:
        db.execute("INSERT INTO hints SELECT max(peer), 1, ?, 5, 0 FROM hints", (key,))
    async with running(url := f"file://{tmp_path}"):
        await until(lambda: not old.exists())
    await check_whole(url)


SITE = """
import asyncio, sys
from sendonce.cache import guarded_store
from tests.cache.support import running

async def main():
    guarded_store.CHECK_SECONDS = 0.01
    async with running(sys.argv[1]):
        await asyncio.Event().wait()

asyncio.run(main())
"""


async def test_it_goes_on_after_each_kill_9(tmp_path, old):
    url = f"file://{tmp_path}?size=16MiB"
    for mib in (11, 8, 5):
        site = await asyncio.create_subprocess_exec(
            sys.executable, "-c", SITE, url, cwd=Path(__file__).parents[3]
        )
        try:
            await until(lambda mib=mib: size_of(old) < mib * MIB)
        finally:
            site.kill()
            await site.wait()
        async with guest(url) as store:
            found = await store.read(str(PEER), Want([it.name for it in BLOCKS], [], b""))
            blocks = record.decode(found.records).blocks
            assert [bytes(blocks[it.name].data) for it in BLOCKS] == [it.data for it in BLOCKS]
    async with running(url):
        await until(lambda: not old.exists())
    await check_whole(url)


async def test_commands_work_on_it_and_leave_it_to_the_old_version(tmp_path):
    url, other = f"file://{tmp_path}", uuid4()
    format_1.write_disk(tmp_path, {PEER: BLOCKS[:10], other: BLOCKS[10:30]})
    async with guest(url) as store:
        assert {str(PEER), str(other)} < {peer.space for peer in await store.peers()}
        assert (await store.holdings())[str(other)] == (20, 20 * len(BLOCKS[0].data))
    await forget(url, str(other))
    left = all_bytes(tmp_path)
    assert not any(block.data[at : at + 64] in left for block in BLOCKS[10:30] for at in (0, 9000))
    assert (tmp_path / "FORMAT").read_text() == "sendonce disk cache 1\n"
    assert await count_stored(url, BLOCKS[:30], other) == 0
    assert await count_stored(url, BLOCKS[:30]) == 10


async def test_a_damaged_old_database_is_given_up(tmp_path, old, caplog):
    with old.open("r+b") as file:
        file.write(b"\xff" * 65536)
    async with running(url := f"file://{tmp_path}") as cache:
        await put(cache, BLOCKS[:5])
    assert (old.exists(), caplog.text.count("is damaged")) == (False, 1)
    assert await count_stored(url, BLOCKS) == 5
