"""Writes stores as version 1.0.0 did."""

import sqlite3
import struct
import time
from contextlib import closing
from pathlib import Path

from sendonce.cache.disk.database import signed
from tests.cache.support import PEER

FIXTURE = Path(__file__).with_name("disk-format-1.sql")


def keyed(block):
    return [it for (it,) in struct.iter_unpack("<Q", block.anchors) if it < 1 << 60]


def write_disk(folder, blocks_by_peer):
    """The fixture, and then each peer's blocks as one stream."""
    folder.mkdir(exist_ok=True)
    (folder / "FORMAT").write_text("sendonce disk cache 1\n")
    with closing(sqlite3.connect(folder / "blocks.sqlite")) as db, db:
        db.executescript("PRAGMA auto_vacuum = 2; PRAGMA journal_mode = WAL;" + FIXTURE.read_text())
        for space, blocks in blocks_by_peer.items():
            row = (str(space), int(time.time()))
            peer = db.execute("INSERT INTO peers VALUES (NULL, ?, 'branch', ?)", row).lastrowid
            previous = 0
            for block in blocks:
                name, now = signed([block.name])[0], time.time_ns() // 1000
                row = (peer, name, len(block.data), now)
                at = db.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?)", row).lastrowid
                db.execute("INSERT INTO contents VALUES (?, ?, ?)", (at, block.anchors, block.data))
                hints = [(1, previous), *((0, anchor) for anchor in keyed(block))]
                db.executemany(
                    "INSERT OR REPLACE INTO hints VALUES (?, ?, ?, ?, ?)",
                    [(peer, kind, key, name, now) for kind, key in hints],
                )
                previous = name


def write_redis(client, blocks, peer=PEER, ttl=1000):
    prefix, previous = f"sendonce:1:{peer}", 0
    for block in blocks:
        count = (len(block.anchors) // 8).to_bytes(2, "little")
        client.set(f"{prefix}:b:{block.name:016x}", block.data + block.anchors + count, ex=ttl)
        for hint in (f"n:{previous:016x}", *(f"a:{anchor:016x}" for anchor in keyed(block))):
            client.set(f"{prefix}:{hint}", block.name.to_bytes(8, "little"), ex=ttl)
        previous = block.name
