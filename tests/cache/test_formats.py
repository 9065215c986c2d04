"""Caches outlive versions. If one of these fails, the change needs a new format number."""

import hashlib
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from uuid import UUID

import pytest

from sendonce.cache import record
from sendonce.cache.lessons import Lessons
from sendonce.cache.store import Changes
from sendonce.cache.successor_runs import SuccessorRuns
from sendonce.protocol.codec import kernel
from sendonce.protocol.codec.block import Block, Want, name_of
from tests.cache import format_1
from tests.cache.support import PEER, count_stored, guest, put, running, similar, successor, until

HERE = Path(__file__).parent
SITE = UUID("aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee")
NAME = 0xCB281E7E401F773B
# Only the first anchor is below 2⁶⁰, and so has a key.
BLOCK = Block(NAME, b"a block", bytes.fromhex("0102030405060708 f1f2f3f4f5f6f718"))
TEXT = Block(0x3A914A4A0C9B2232, b"a row\n" * 100, b"")
TEXT_AS_ZSTD = bytes.fromhex("28b52ffd6058016d0000306120726f770a01004f529522")
IDENTITY = "hq:1"

# A base, and two versions of it. The second's delta is long enough to be compressed.
BASE = hashlib.shake_128(b"base").digest(1000)
VERSIONS = [BASE, BASE[:500] + b"edit" + BASE[500:], BASE[:500] + b"edit" + BASE[500:] + b"a" * 200]
DELTA = bytes.fromhex("00f4030004f40307c8010000") + b"edit" + b"a" * 200
DELTA_AS_ZSTD = bytes.fromhex("28b52ffd20d8c500008800f4030004f40307c80100006564697461010089145802")

SPACE = f"sendonce:1:{PEER}@hq%3A1"
PACKED_NAME = bytes.fromhex("3b771f407e1e28cb")
REDIS_KEYS = {
    "sendonce:1:uuid": str(SITE).encode(),
    f"{SPACE}:b:cb281e7e401f773b": BLOCK.data + BLOCK.anchors + b"\x02\x00",
    f"{SPACE}:a:0807060504030201": PACKED_NAME,
    f"{SPACE}:n:0000000000000000": PACKED_NAME,
}


@pytest.fixture
def one_zstd(monkeypatch):
    """Any valid frame would do, and another version of zstd may make another."""
    frames = {TEXT.data: TEXT_AS_ZSTD, DELTA: DELTA_AS_ZSTD}
    monkeypatch.setattr(record, "compress_each", lambda some: [frames.get(it, it) for it in some])


async def check_format_1(url):
    async with running(url) as cache:
        namespace = cache.namespace(PEER, IDENTITY, "branch")
        await namespace.fetch(Want([], [0], BLOCK.anchors))
        assert (successor(namespace, 0), similar(namespace, BLOCK.anchors)) == (NAME, [NAME])
        block = (await namespace.fetch(Want([NAME], [], b"")))[NAME]
        assert (cache.uuid, block.data, block.anchors) == (SITE, BLOCK.data, BLOCK.anchors)


async def write_format_2(url):
    """One peer's stream of two blocks, and a second peer that has the first of them."""
    async with running(url) as cache:
        await put(cache, [BLOCK, TEXT], identity=IDENTITY)
        await put(cache, [BLOCK])


async def check_format_2(url):
    await check_format_1(url)
    async with running(url) as cache:
        first, second = (cache.namespace(PEER, it, "branch") for it in (IDENTITY, ""))
        found = await first.fetch(Want([TEXT.name], [NAME], b""))
        assert (found[TEXT.name].data, successor(first, NAME)) == (TEXT.data, TEXT.name)
        assert list(await second.fetch(Want([NAME, TEXT.name], [], b""))) == [NAME]


async def write_format_3(url):
    async with guest(url) as store:
        for old, new in zip([None, *VERSIONS], VERSIONS, strict=False):
            likeness = old and (name_of(old), *kernel.match(new, (old,), 0)[:2])
            block = Block(name := name_of(new), new, BLOCK.anchors, likeness=likeness)
            successors = {name: NAME} if new is VERSIONS[1] else {}
            await store.write({str(PEER): Changes({name: block}, {}, successors)})


async def check_format_3(url):
    assert await count_stored(url, [Block(name_of(it), it) for it in VERSIONS]) == 3
    async with guest(url) as store:
        found = await store.read(str(PEER), Want([], [*map(name_of, VERSIONS)], BLOCK.anchors))
    assert found.successors == {name_of(VERSIONS[1]): NAME}
    assert list(found.anchors.values()) == [name_of(VERSIONS[2])]


def redis_keys(format):
    keys = json.loads((HERE / f"redis-format-{format}.json").read_text())
    return {key: bytes.fromhex(value) for key, value in keys.items()}


def timeless(keys):
    return {key: it[:36] + it[44:] if ":b:" in key else it for key, it in keys.items()}


async def test_redis_format_1_is_read(server):
    server.client.mset(REDIS_KEYS)
    await check_format_1(server.url)


async def test_redis_format_2_is_read(server):
    server.client.mset(redis_keys(2))
    await check_format_2(server.url)


async def test_redis_format_2_is_written(server, one_zstd):
    server.client.set("sendonce:1:uuid", str(SITE))
    await write_format_2(server.url)
    seen, name = server.client.hget("sendonce:1:peers", f"{PEER}@hq%3A1").split()
    assert (seen.isdigit(), name) == (True, b"branch")
    server.client.delete("sendonce:1:peers", "sendonce:2:peers-stamp")
    keys = {key.decode(): server.client.get(key) for key in server.client.keys("*")}
    assert timeless(keys) == timeless(redis_keys(2))
    assert [key for key in keys if server.client.ttl(key) < 0] == ["sendonce:1:uuid"]


async def test_redis_format_3_is_read(server):
    server.client.mset(redis_keys(3))
    await check_format_3(server.url)


async def test_redis_format_3_is_written(server, one_zstd):
    server.client.set("sendonce:1:uuid", str(SITE))
    await write_format_3(server.url)
    keys = {key.decode(): server.client.get(key) for key in server.client.keys("*")}
    assert timeless(keys) == timeless(redis_keys(3))


async def test_redis_trails_are_written_and_read(server):
    key, names = f"sendonce:2:{PEER}:t:0000000000000010", range(17, 145)
    async with guest(server.url) as store:
        trails = SuccessorRuns().completed_by((name, name + 1) for name in range(15, 150))
        await store.write({str(PEER): Changes(trails=trails)})
        assert server.client.keys("sendonce:2:*") == [key.encode()]
        assert server.client.get(key) == b"".join(name.to_bytes(8, "little") for name in names)
        assert await store.following(str(PEER), [15, 16, 17], 3) == [18, 19, 20]


def make_disk(folder, format):
    (folder / "FORMAT").write_text("sendonce disk cache 2\n")
    (folder / "packs").mkdir()
    pack = bytes.fromhex((HERE / f"disk-format-{format}.pack.hex").read_text())
    (folder / "packs/0000000001").write_bytes(pack)
    with closing(sqlite3.connect(folder / "index.sqlite")) as db:
        db.executescript((HERE / f"disk-format-{format}.sql").read_text())


def layout(folder):
    """All but the times and the site's UUID."""
    queries = [
        "sql FROM sqlite_master ORDER BY name",
        "size, ttl, packed FROM site",
        "id, space, name FROM peers",
        "id, size, records FROM packs",
        *(f"* FROM {table}" for table in ("owners", "marks", "blocks", "hints", "retired")),
    ]
    with closing(sqlite3.connect(folder / "index.sqlite")) as db:
        tables = [db.execute(f"SELECT {query}").fetchall() for query in queries]
    packs = {file.name: file.read_bytes() for file in (folder / "packs").iterdir()}
    return (folder / "FORMAT").read_text(), tables, packs


async def test_disk_format_1_is_read_before_and_after_it_is_migrated(tmp_path):
    format_1.write_disk(tmp_path, {})
    await check_format_1(url := f"file://{tmp_path}?ttl=99999d")
    async with running(url):
        await until(lambda: not (tmp_path / "blocks.sqlite").exists())
    await check_format_1(url)


async def test_disk_format_2_is_read(tmp_path):
    make_disk(tmp_path, 2)
    await check_format_2(f"file://{tmp_path}?ttl=99999d")


async def test_disk_format_2_is_written(tmp_path, one_zstd):
    make_disk(tmp_path, 2)
    await write_format_2(f"file://{tmp_path}/new")
    assert layout(tmp_path / "new") == layout(tmp_path)


async def test_disk_format_3_is_read(tmp_path):
    make_disk(tmp_path, 3)
    await check_format_3(f"file://{tmp_path}?ttl=99999d")


async def test_disk_format_3_is_written(tmp_path, one_zstd):
    make_disk(tmp_path, 3)
    await write_format_3(f"file://{tmp_path}/new")
    assert layout(tmp_path / "new") == layout(tmp_path)


def test_lessons_are_read_and_written():
    lessons = Lessons(
        7, 16, 0.5, 1e9, {16: (0.25, 4.0)}, 1, {1: [(9, 300, 16, True, False)]}, 4096, (3.0, 1.0)
    )
    pinned = bytes.fromhex((HERE / "lessons-format-3.hex").read_text())
    assert (Lessons.parse(pinned), lessons.packed()) == (lessons, pinned)
