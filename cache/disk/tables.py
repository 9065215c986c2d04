"""The disk cache's SQLite database, through one blocking connection. See docs/cache-format.md.

Each step of a statement gives up the GIL and must win it back from the event loop, so statements
here handle many rows at once.
"""

import json
import sqlite3
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any
from uuid import UUID

from ...protocol.codec.block import Block, Want
from ..store import Changes, Found, Holding, Peer, keyed_anchors

PAGE = 4096
"""In a large cache every hint that is written dirties a page of its own, so pages are small."""
ANCHOR, SUCCESSOR = 0, 1
BUSY_SECONDS = 8
ROWS_PER_STATEMENT = 1024
HINT_COST = 128
"""A generous guess at what one hint adds to the file."""

SCHEMA = """
CREATE TABLE IF NOT EXISTS site (
    id INTEGER PRIMARY KEY CHECK (id = 1), uuid TEXT NOT NULL, size INTEGER, ttl INTEGER);
CREATE TABLE IF NOT EXISTS peers (
    id INTEGER PRIMARY KEY AUTOINCREMENT, space TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL, seen INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS blocks (
    id INTEGER PRIMARY KEY, peer INTEGER NOT NULL, name INTEGER NOT NULL,
    size INTEGER NOT NULL, used INTEGER NOT NULL, UNIQUE (peer, name));
CREATE INDEX IF NOT EXISTS blocks_by_use ON blocks (used);
CREATE TABLE IF NOT EXISTS contents (
    id INTEGER PRIMARY KEY, anchors BLOB NOT NULL, data BLOB NOT NULL);
CREATE TRIGGER IF NOT EXISTS drop_contents AFTER DELETE ON blocks
    BEGIN DELETE FROM contents WHERE id = old.id; END;
CREATE TABLE IF NOT EXISTS hints (
    peer INTEGER, kind INTEGER, key INTEGER, name INTEGER NOT NULL, used INTEGER NOT NULL,
    PRIMARY KEY (peer, kind, key)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS hints_by_use ON hints (used);
"""

_MASK = (1 << 64) - 1
_LISTED = "(SELECT value FROM json_each(?))"


def _signed(name: int) -> int:
    return name - (name >> 63 << 64)


def _keys(anchors: bytes) -> tuple[int, ...]:
    return struct.unpack(f"<{len(anchors) // 8}q", anchors)


def _now() -> int:
    return time.time_ns() // 1000


class Tables:
    def __init__(self, path: Path, log_size: int) -> None:
        self.evictions = 0
        self._log = path.with_name(path.name + "-wal")
        self.log_size = log_size
        self._db = sqlite3.connect(
            path, timeout=BUSY_SECONDS, isolation_level=None, cached_statements=24
        )
        try:
            if not self._one("PRAGMA page_count"):
                self._db.executescript(f"PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = 2")
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA wal_autocheckpoint = {log_size // 2 // PAGE}; PRAGMA secure_delete = FAST;"
                "PRAGMA cache_size = -4096; PRAGMA temp_store = MEMORY;"
            )
            if not self._one("SELECT count(*) FROM sqlite_master WHERE name = 'hints_by_use'"):
                self._db.executescript(f"BEGIN IMMEDIATE; {SCHEMA} COMMIT")
        except sqlite3.Error:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def used_size(self) -> int:
        return PAGE * int(self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count"))

    def identify(self, uuid: UUID) -> tuple[UUID, bool]:
        """The stored UUID, and whether there was none until now."""
        stored = self._one("SELECT uuid FROM site")
        with suppress(ValueError):
            return UUID(str(stored)), False
        with self._writing():
            self._db.execute("DELETE FROM site WHERE uuid = ?", (stored,))
            self._db.execute("INSERT OR IGNORE INTO site (id, uuid) VALUES (1, ?)", (str(uuid),))
        return UUID(self._one("SELECT uuid FROM site")), True

    def limits(self) -> tuple[int, int] | None:
        """The size and time to live that a site last ran with."""
        rows = self._db.execute("SELECT size, ttl FROM site WHERE size AND ttl").fetchall()
        return rows[0] if rows else None

    def record_limits(self, size: int, ttl: int) -> None:
        if self.limits() != (size, ttl):
            with self._writing():
                self._db.execute("UPDATE site SET size = ?, ttl = ?", (size, ttl))

    def read(self, space: str, want: Want) -> Found:
        found, now = Found(), _now()
        if want.blocks:
            rows = self._db.execute(
                "SELECT b.name, used, CAST(anchors AS BLOB), CAST(data AS BLOB)"
                " FROM blocks b JOIN contents USING (id)"
                f" WHERE peer = (SELECT id FROM peers WHERE space = ?) AND b.name IN {_LISTED}",
                (space, json.dumps([_signed(name) for name in want.blocks])),
            )
            for name, used, anchors, data in rows:
                block = Block(name & _MASK, data, None if len(anchors) % 8 else anchors)
                found.blocks.append((block, max(now - used, 0) / 1e6))
        for key, name in self._hints(space, SUCCESSOR, [_signed(n) for n in want.successors]):
            found.successors[key & _MASK] = name & _MASK
        for key, name in self._hints(space, ANCHOR, _keys(want.anchors)):
            found.anchors.append((struct.pack("<q", key), name & _MASK))
        return found

    def write(self, batch: dict[str, Changes], budget: int) -> None:
        needed = sum(
            HINT_COST * len(changes)
            + sum(len(b.data) + len(b.anchors) // 16 * HINT_COST for b in changes.blocks.values())
            for changes in batch.values()
        )
        with self._writing():
            while (excess := self.used_size() + needed - budget) > 0 and self._evict(excess):
                pass
            for space, changes in batch.items():
                self._write(self._peer_id(space), changes)

    def tidy(self, budget: int, ttl: int) -> None:
        """One bounded step towards holding nothing too old, in a file that is not too large."""
        oldest, step = _now() - ttl * 1_000_000, self.log_size * 4
        expired = (self._coldest() or oldest) < oldest
        departed = self._one("SELECT 1 FROM peers WHERE seen < ?", oldest // 1_000_000)
        if not (expired or departed or self._one("PRAGMA page_count") * PAGE > budget):
            return
        with self._writing():
            if (excess := self.used_size() - budget) > 0:
                self._evict(min(excess, step))
            elif expired:
                self._evict(step, oldest)
            self._db.execute(
                "DELETE FROM peers WHERE seen < ?"
                " AND NOT EXISTS (SELECT 1 FROM blocks WHERE peer = peers.id)",
                (oldest // 1_000_000,),
            )
        if (spare := self._one("PRAGMA page_count") - budget // PAGE) > 0:
            self._db.executescript(f"PRAGMA incremental_vacuum({min(spare, step // PAGE)})")
            self.checkpoint()

    def checkpoint(self) -> None:
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def meet(self, peers: list[Peer]) -> None:
        with self._writing():
            for peer in peers:
                self._db.execute(
                    "UPDATE peers SET name = ?, seen = ? WHERE id = ?",
                    (peer.name, peer.seen, self._peer_id(peer.space)),
                )

    def peers(self) -> list[Peer]:
        return [Peer(*row) for row in self._db.execute("SELECT space, name, seen FROM peers")]

    def holdings(self) -> dict[str, Holding]:
        rows = self._db.execute(
            "SELECT space, count(*), sum(size) FROM blocks JOIN peers ON peers.id = peer"
            " GROUP BY space"
        )
        return {space: Holding(blocks, size) for space, blocks, size in rows}

    def forget_some(self, space: str) -> bool:
        """Whether any is left. Short transactions let a running site write in between."""
        with self._writing():
            peer = self._one("SELECT id FROM peers WHERE space = ?", space)
            deleted = self._db.execute(
                "DELETE FROM blocks WHERE id IN (SELECT id FROM blocks WHERE peer = ? LIMIT 256)",
                (peer,),
            ).rowcount
            deleted += self._db.execute(
                "DELETE FROM hints WHERE (peer, kind, key) IN"
                " (SELECT peer, kind, key FROM hints WHERE peer = ? LIMIT 2048)",
                (peer,),
            ).rowcount
            if not deleted:
                self._db.execute("DELETE FROM peers WHERE id = ?", (peer,))
        return bool(deleted)

    def _one(self, query: str, *values: object) -> Any:
        rows = self._db.execute(query, values).fetchall()
        return rows[0][0] if rows else None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        # SQLite reuses its log, but not while reads keep overlapping the writes.
        if self._log.exists() and self._log.stat().st_size > self.log_size:
            self.checkpoint()
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def _peer_id(self, space: str) -> int:
        if (peer := self._one("SELECT id FROM peers WHERE space = ?", space)) is None:
            insert = "INSERT INTO peers VALUES (NULL, ?, '', ?)"
            peer = self._db.execute(insert, (space, int(time.time()))).lastrowid
        return int(peer or 0)

    def _hints(self, space: str, kind: int, keys: Sequence[int]) -> list[list[int]]:
        query = (
            "SELECT json_group_array(json_array(key, name)) FROM hints WHERE peer ="
            f" (SELECT id FROM peers WHERE space = ?) AND kind = ? AND key IN {_LISTED}"
        )
        return json.loads(self._one(query, space, kind, json.dumps(keys))) if keys else []

    def _write(self, peer: int, changes: Changes) -> None:
        now = _now()
        fresh = {_signed(name): block for name, block in changes.blocks.items()}
        used = {_signed(name): block for name, block in changes.used.items()}
        among = f"peer = {peer} AND name IN {_LISTED}"
        if used:
            names = json.dumps(list(used))
            self._db.execute(f"UPDATE blocks SET used = ? WHERE {among}", (now, names))
            listing = self._one(f"SELECT json_group_array(name) FROM blocks WHERE {among}", names)
            fresh = {name: used[name] for name in used.keys() - json.loads(listing)} | fresh
        if fresh:
            self._db.execute(f"DELETE FROM blocks WHERE {among}", (json.dumps(list(fresh)),))
            first = (self._one("SELECT max(id) FROM blocks") or 0) + 1
            rows = list(enumerate(fresh.items(), first))
            self._insert("blocks", [(at, peer, name, len(b.data), now) for at, (name, b) in rows])
            self._insert("contents", [(at, b.anchors, b.data) for at, (_, b) in rows])
        for kind, hints in (
            (
                ANCHOR,
                {
                    key: n
                    for n, b in (used | fresh).items()
                    for key in _keys(keyed_anchors(b.anchors))
                },
            ),
            (SUCCESSOR, {_signed(key): _signed(n) for key, n in changes.successors.items()}),
        ):
            self._db.execute(
                "INSERT OR REPLACE INTO hints"
                " SELECT ?, ?, CAST(key AS INTEGER), value, ? FROM json_each(?)",
                (peer, kind, now, json.dumps(hints)),
            )

    def _insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        # Sizes are powers of two, so that a few prepared statements serve every batch.
        while rows:
            count = min(1 << len(rows).bit_length() - 1, ROWS_PER_STATEMENT)
            marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
            self._db.execute(
                f"INSERT OR REPLACE INTO {table} VALUES {marks}", [*chain(*rows[:count])]
            )
            rows = rows[count:]

    def _coldest(self) -> int | None:
        coldest: int | None = self._one(
            "SELECT min(used) FROM"
            " (SELECT min(used) AS used FROM blocks UNION SELECT min(used) FROM hints)"
        )
        return coldest

    def _evict(self, size: int, before: int = _MASK >> 1) -> bool:
        """Drops about `size` bytes of the coldest blocks, and hints as cold. False if none were."""
        count = size // (32 << 10) + 1
        evicted = self._db.execute(
            "DELETE FROM blocks WHERE id IN"
            " (SELECT id FROM blocks WHERE used < ? ORDER BY used LIMIT ?)",
            (before, count),
        ).rowcount
        self.evictions += evicted
        before = min(before, self._one("SELECT min(used) FROM blocks") or before)
        swept = self._db.execute(
            "DELETE FROM hints WHERE (peer, kind, key) IN"
            " (SELECT peer, kind, key FROM hints WHERE used < ? ORDER BY used LIMIT ?)",
            (before, 1024 + 64 * count),
        ).rowcount
        return bool(evicted or swept)
