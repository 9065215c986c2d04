"""Caches outlive versions. If one of these fails, the change needs a new format number."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path
from uuid import UUID

import pytest

from sendonce.cache import record
from sendonce.cache.store import Changes
from sendonce.protocol.codec.block import Block, Want
from tests.cache import format_1
from tests.cache.support import PEER, guest, put, running, similar, successor, until

HERE = Path(__file__).parent
SITE = UUID("aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee")
NAME = 0xCB281E7E401F773B
# Only the first anchor is below 2⁶⁰, and so has a key.
BLOCK = Block(NAME, b"a block", bytes.fromhex("0102030405060708 f1f2f3f4f5f6f718"))
TEXT = Block(0x3A914A4A0C9B2232, b"a row\n" * 100, b"")
TEXT_AS_ZSTD = bytes.fromhex("28b52ffd6058016d0000306120726f770a01004f529522")
IDENTITY = "hq:1"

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
    frames = {TEXT.data: TEXT_AS_ZSTD}
    monkeypatch.setattr(record, "compress", lambda pieces, *_: frames.get(pieces[0]))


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


def redis_format_2():
    keys = json.loads((HERE / "redis-format-2.json").read_text())
    return {key: bytes.fromhex(value) for key, value in keys.items()}


def timeless(keys):
    return {key: it[:36] + it[44:] if ":b:" in key else it for key, it in keys.items()}


async def test_redis_format_1_is_read(server):
    server.client.mset(REDIS_KEYS)
    await check_format_1(server.url)


async def test_redis_format_2_is_read(server):
    server.client.mset(redis_format_2())
    await check_format_2(server.url)


async def test_redis_format_2_is_written(server, one_zstd):
    server.client.set("sendonce:1:uuid", str(SITE))
    await write_format_2(server.url)
    seen, name = server.client.hget("sendonce:1:peers", f"{PEER}@hq%3A1").split()
    assert (seen.isdigit(), name) == (True, b"branch")
    server.client.delete("sendonce:1:peers")
    keys = {key.decode(): server.client.get(key) for key in server.client.keys("*")}
    assert timeless(keys) == timeless(redis_format_2())
    assert [key for key in keys if server.client.ttl(key) < 0] == ["sendonce:1:uuid"]


async def test_redis_trails_are_written_and_read(server):
    key, names = f"sendonce:2:{PEER}:t:0000000000000010", range(17, 145)
    async with guest(server.url) as store:
        for part in (range(15, 100), range(100, 150)):
            await store.write({str(PEER): Changes(successors={name: name + 1 for name in part})})
        assert server.client.keys("sendonce:2:*") == [key.encode()]
        assert server.client.get(key) == b"".join(name.to_bytes(8, "little") for name in names)
        assert await store.following(str(PEER), [15, 16, 17], 3) == [18, 19, 20]


def make_disk_format_2(folder):
    (folder / "FORMAT").write_text("sendonce disk cache 2\n")
    (folder / "packs").mkdir()
    pack = bytes.fromhex((HERE / "disk-format-2.pack.hex").read_text())
    (folder / "packs/0000000001").write_bytes(pack)
    with closing(sqlite3.connect(folder / "index.sqlite")) as db:
        db.executescript((HERE / "disk-format-2.sql").read_text())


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
    make_disk_format_2(tmp_path)
    await check_format_2(f"file://{tmp_path}?ttl=99999d")


async def test_disk_format_2_is_written(tmp_path, one_zstd):
    make_disk_format_2(tmp_path)
    await write_format_2(f"file://{tmp_path}/new")
    assert layout(tmp_path / "new") == layout(tmp_path)
