"""Caches outlive versions. If one of these fails, the change needs a new format number."""

import sqlite3
from contextlib import closing
from pathlib import Path
from uuid import UUID

from sendonce.protocol.codec.block import Block, Want
from tests.cache.support import PEER, put, running, similar, successor

SITE = UUID("aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee")
NAME = 0xCB281E7E401F773B
# Only the first anchor is below 2⁶⁰, and so has a key.
BLOCK = Block(NAME, b"a block", bytes.fromhex("0102030405060708 f1f2f3f4f5f6f718"))
IDENTITY = "hq:1"

SPACE = f"sendonce:1:{PEER}@hq%3A1"
PACKED_NAME = bytes.fromhex("3b771f407e1e28cb")
REDIS_KEYS = {
    "sendonce:1:uuid": str(SITE).encode(),
    f"{SPACE}:b:cb281e7e401f773b": BLOCK.data + BLOCK.anchors + b"\x02\x00",
    f"{SPACE}:a:0807060504030201": PACKED_NAME,
    f"{SPACE}:n:0000000000000000": PACKED_NAME,
}


async def check_reading(url):
    async with running(url) as cache:
        namespace = cache.namespace(PEER, IDENTITY, "branch")
        await namespace.fetch(Want([], [0], BLOCK.anchors))
        assert (successor(namespace, 0), similar(namespace, BLOCK.anchors)) == (NAME, [NAME])
        block = (await namespace.fetch(Want([NAME], [], b"")))[NAME]
        assert (cache.uuid, block.data, block.anchors) == (SITE, BLOCK.data, BLOCK.anchors)


async def test_redis_format_is_read(server):
    server.client.mset(REDIS_KEYS)
    await check_reading(server.url)


async def test_redis_format_is_written(server):
    server.client.set("sendonce:1:uuid", str(SITE))
    async with running(server.url) as cache:
        await put(cache, [BLOCK], identity=IDENTITY)
    seen, name = server.client.hget("sendonce:1:peers", f"{PEER}@hq%3A1").split()
    assert (seen.isdigit(), name) == (True, b"branch")
    server.client.delete("sendonce:1:peers")
    assert {key.decode(): server.client.get(key) for key in server.client.keys("*")} == REDIS_KEYS
    assert [key for key in REDIS_KEYS if server.client.ttl(key) < 0] == ["sendonce:1:uuid"]


def make_disk_cache(folder):
    (folder / "FORMAT").write_text("sendonce disk cache 1\n")
    with closing(sqlite3.connect(folder / "blocks.sqlite")) as db:
        db.executescript(Path(__file__).with_name("disk-format-1.sql").read_text())


def layout(folder):
    """All but the times and the site's own row."""
    queries = [
        "sql FROM sqlite_master ORDER BY name",
        "id, space, name FROM peers",
        "id, peer, name, size FROM blocks",
        "* FROM contents",
        "peer, kind, key, name FROM hints ORDER BY kind, key",
    ]
    with closing(sqlite3.connect(folder / "blocks.sqlite")) as db:
        tables = [db.execute(f"SELECT {query}").fetchall() for query in queries]
    return (folder / "FORMAT").read_text(), tables


async def test_disk_format_is_read(tmp_path):
    make_disk_cache(tmp_path)
    await check_reading(f"file://{tmp_path}?ttl=99999d")


async def test_disk_format_is_written(tmp_path):
    make_disk_cache(tmp_path)
    async with running(f"file://{tmp_path}/new") as cache:
        await put(cache, [BLOCK], identity=IDENTITY)
    assert layout(tmp_path / "new") == layout(tmp_path)
