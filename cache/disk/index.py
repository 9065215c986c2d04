"""The index: which peer has which record, and where it lies. See docs/internals/cache-format.md.

A row of `blocks` or `hints` counts only while its pack does. So evicting a pack touches none of
them, and `sweep` deletes them later, many on each page.
"""

import json
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from sqlite3 import sqlite_version_info
from typing import NamedTuple
from uuid import UUID

from msgspec import Struct

from ..store import Holding, Peer, together
from .database import EACH_LISTED, LISTED, Database, listed, signed, unsigned
from .limits import LARGEST_PACK
from .packs import Place

SCHEMA = """
CREATE TABLE IF NOT EXISTS site (
    id INTEGER PRIMARY KEY CHECK (id = 1), uuid TEXT, size INTEGER, ttl INTEGER,
    packed INTEGER NOT NULL DEFAULT 0,
    swept_blocks INTEGER NOT NULL DEFAULT 0, swept_hints INTEGER NOT NULL DEFAULT 0);
INSERT OR IGNORE INTO site (id) VALUES (1);
CREATE TABLE IF NOT EXISTS peers (
    id INTEGER PRIMARY KEY AUTOINCREMENT, space TEXT UNIQUE,
    name TEXT NOT NULL, seen INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS packs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, size INTEGER NOT NULL, records INTEGER NOT NULL,
    made INTEGER NOT NULL, used INTEGER NOT NULL);
CREATE INDEX IF NOT EXISTS packs_by_use ON packs (used);
CREATE TABLE IF NOT EXISTS owners (
    pack INTEGER, peer INTEGER, PRIMARY KEY (pack, peer)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS owners_by_peer ON owners (peer);
CREATE TABLE IF NOT EXISTS marks (
    pack INTEGER, start INTEGER, length INTEGER NOT NULL, PRIMARY KEY (pack, start)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS blocks (
    name INTEGER, peer INTEGER, pack INTEGER NOT NULL, start INTEGER NOT NULL,
    length INTEGER NOT NULL, size INTEGER NOT NULL, next INTEGER,
    PRIMARY KEY (name, peer)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS hints (
    key INTEGER, peer INTEGER, name INTEGER NOT NULL, pack INTEGER NOT NULL,
    PRIMARY KEY (key, peer)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS retired (pack INTEGER PRIMARY KEY);
CREATE TABLE IF NOT EXISTS warmed (
    peer INTEGER PRIMARY KEY, at INTEGER NOT NULL, unnamed INTEGER NOT NULL);
"""

SWEPT = {"blocks": "name", "hints": "key"}
"""The tables that are swept, each with the column that orders it."""
FIRST_KEY, LAST_KEY = -(1 << 63), (1 << 63) - 1
CLOCK_SLACK = 1_000_000
"""Microseconds by which the clock may go back unnoticed."""
MAX_GATHERED = 8192

_IN_A_PACK = "pack IN (SELECT id FROM packs)"
_WITH_ITS_PACK = "CROSS JOIN packs ON packs.id = pack"
_OF_A_PEER = "peer IN (SELECT id FROM peers WHERE space NOT NULL)"


def now() -> int:
    return time.time_ns() // 1000


class Row(Struct, gc=False):
    """One peer's right to one record."""

    name: int
    peer: int
    place: Place
    size: int
    successor: int
    """0 if it has none."""
    used: int = 0
    """When its pack last was. It is read, and never written."""


class Pack(NamedTuple):
    id: int
    size: int
    records: int
    made: int
    used: int


class Index(Database):
    """Its methods that change anything belong inside `writing`."""

    def __init__(self, path: Path, log_size: int) -> None:
        super().__init__(path, log_size)
        self.gathered: list[tuple[int, int, int, int]] = []
        """Hints that are yet to be written. Memory has those of new blocks meanwhile."""
        try:
            if not self.one("SELECT count(*) FROM sqlite_master WHERE name = 'warmed'"):
                self.script(f"BEGIN IMMEDIATE; {SCHEMA} COMMIT")
        except BaseException:
            self.close()
            raise

    # The site and its peers.

    def uuid(self) -> UUID | None:
        with suppress(ValueError):
            return UUID(str(self.one("SELECT uuid FROM site")))
        return None

    def set_uuid(self, uuid: UUID) -> None:
        self.change("UPDATE site SET uuid = ?", str(uuid))

    def limits(self) -> tuple[int, int] | None:
        """The size and time to live that a site last ran with."""
        rows = self.rows("SELECT size, ttl FROM site WHERE size AND ttl")
        return rows[0] if rows else None

    def set_limits(self, size: int, ttl: int) -> None:
        self.change("UPDATE site SET size = ?, ttl = ?", size, ttl)

    def others_commits(self) -> int:
        """A number that changes whenever another connection has written."""
        return int(self.one("PRAGMA data_version"))

    def peer_id(self, space: str) -> int | None:
        peer: int | None = self.one("SELECT id FROM peers WHERE space = ?", space)
        return peer

    def meet(self, peer: Peer) -> int:
        """An empty name leaves the one that is known."""
        if not self.change(
            "UPDATE peers SET name = coalesce(nullif(?, ''), name), seen = max(seen, ?)"
            " WHERE space = ?",
            *(peer.name, peer.seen, peer.space),
        ):
            self.change("INSERT INTO peers VALUES (NULL, ?, ?, ?)", *peer[:3])
        id = self.peer_id(peer.space) or 0
        if peer.warmed_at:
            self.change(
                "INSERT INTO warmed VALUES (?, ?, ?) ON CONFLICT (peer)"
                " DO UPDATE SET at = excluded.at, unnamed = max(unnamed, excluded.unnamed)",
                *(id, peer.warmed_at, peer.warmed_unnamed),
            )
        return id

    def peers(self) -> list[Peer]:
        query = (
            "SELECT json_group_array(json_array(space, name, seen, at, unnamed))"
            " FROM peers LEFT JOIN warmed ON peer = id WHERE space NOT NULL"
        )
        return [
            Peer(space, name, seen, at or 0, bool(unnamed))
            for space, name, seen, at, unnamed in json.loads(self.one(query))
        ]

    def holdings(self) -> dict[str, Holding]:
        holdings: dict[str, Holding] = {}
        part = 1 << 55  # Of the names, since SQLite sorts the rows in memory.
        for first in range(FIRST_KEY, LAST_KEY, part):
            rows = self.rows(
                "SELECT space, blocks, bytes FROM"
                " (SELECT peer, count(*) AS blocks, sum(size) AS bytes FROM blocks"
                f" WHERE name BETWEEN ? AND ? AND {_IN_A_PACK} GROUP BY peer)"
                " JOIN peers ON id = peer WHERE space NOT NULL",
                *(first, first + part - 1),
            )
            holdings = together(holdings, {space: Holding(*held) for space, *held in rows})
        return holdings

    def absent_since(self, seen: int) -> list[str]:
        query = "SELECT space FROM peers WHERE seen < ? AND space NOT NULL"
        return [space for (space,) in self.rows(query, seen)]

    def disown(self, space: str) -> None:
        """Nothing of the peer's can be found from now on, and its packs are due to be rewritten."""
        self.change("UPDATE peers SET space = NULL, name = '' WHERE space = ?", space)

    def has_disowned(self) -> bool:
        return bool(self.one("SELECT 1 FROM peers WHERE space IS NULL"))

    def drop_disowned(self) -> None:
        self.change("DELETE FROM peers WHERE space IS NULL")
        self.change("DELETE FROM warmed WHERE peer NOT IN (SELECT id FROM peers)")

    # Blocks and hints.

    def find(self, peer: int, names: Collection[int]) -> dict[int, Row]:
        if not names:
            return {}
        source = f"{EACH_LISTED} blocks ON name = listed.value AND peer = ? {_WITH_ITS_PACK}"
        return {row.name: row for row in self._rows(source, listed(names), peer)}

    def places(self, names: Iterable[int]) -> list[tuple[int, Place]]:
        """Of any peer's records with these names."""
        found, *place = self.columns(
            "name, pack, start, length",
            f"(SELECT DISTINCT name, pack, start, length FROM {EACH_LISTED} blocks"
            f" ON name = listed.value WHERE {_IN_A_PACK})",
            listed(names),
        )
        return list(zip(unsigned(found), map(Place, *place, strict=True), strict=True))

    def rows_in(self, pack: int, names: Iterable[int]) -> list[Row]:
        source = f"blocks {_WITH_ITS_PACK} WHERE name IN {LISTED} AND pack = ? AND {_OF_A_PEER}"
        return self._rows(source, listed(names), pack)

    def put_rows(self, rows: list[Row]) -> None:
        names = signed([row.name for row in rows])
        successors = signed([row.successor for row in rows])
        values = []
        for row, name, successor in zip(rows, names, successors, strict=True):
            at, after = row.place, successor or None
            values.append((name, row.peer, at.pack, at.start, at.length, row.size, after))
        self.insert("blocks", values)
        self.insert("owners", list({(row.place.pack, row.peer) for row in rows}))

    def delete_rows(self, peer: int, names: list[int]) -> None:
        self.change(f"DELETE FROM blocks WHERE peer = ? AND name IN {LISTED}", peer, listed(names))

    def hints(self, peer: int, keys: list[int]) -> dict[int, int]:
        if not keys:
            return {}
        source = f"{EACH_LISTED} hints ON hints.key = listed.value AND peer = ? WHERE {_IN_A_PACK}"
        return self.mapping("hints.key, name", source, listed(keys), peer)

    def put_hints(self, hints: list[tuple[int, int, int, int]]) -> None:
        """Each is a key, a peer, a name and a pack, all signed. They wait for `flush_hints`.

        Each dirties a page at random, so thousands at once cost little more than hundreds.
        """
        self.gathered += hints
        if len(self.gathered) >= MAX_GATHERED:
            self.flush_hints()

    def flush_hints(self) -> None:
        hints, self.gathered = self.gathered, []
        self.insert("hints", sorted(hints, key=itemgetter(0)))

    def following(self, peer: int, name: int, count: int) -> list[int]:
        (chain,) = self.columns(
            "name",
            "(WITH RECURSIVE chain (name) AS (SELECT ? UNION ALL"
            " SELECT next FROM chain JOIN blocks USING (name)"
            " WHERE peer = ? AND next NOT NULL LIMIT ?) SELECT name FROM chain)",
            *(*signed([name]), peer, 1 + count),
        )
        return unsigned(chain[1:])

    def sweep(self, table: str, start: int, count: int) -> int | None:
        """Deletes the dead among `count` rows from key `start`. Returns the next key, if any."""
        key = SWEPT[table]
        query = f"SELECT {key} FROM {table} WHERE {key} >= ? ORDER BY {key} LIMIT 1 OFFSET ?"
        last: int | None = self.one(query, start, count)
        self.change(
            f"DELETE FROM {table} WHERE {key} BETWEEN ? AND ?"
            f" AND NOT ({_IN_A_PACK} AND peer IN (SELECT id FROM peers))",
            *(start, LAST_KEY if last is None else last),
        )
        return None if last in (None, LAST_KEY) else (last or 0) + 1

    def sweep_on(self, table: str, count: int) -> bool:
        """From where the last sweep stopped. Returns whether it came to the table's end."""
        stop = self.sweep(table, self.one(f"SELECT swept_{table} FROM site"), count)
        self.change(f"UPDATE site SET swept_{table} = ?", FIRST_KEY if stop is None else stop)
        return stop is None

    # Packs.

    def packed(self) -> int:
        return int(self.one("SELECT packed FROM site"))

    def pack(self, pack: int) -> Pack | None:
        return self._pack("WHERE id = ?", pack)

    def newest_pack(self) -> Pack | None:
        return self._pack("ORDER BY id DESC")

    def coldest_pack(self) -> Pack | None:
        return self._pack("ORDER BY used")

    def disowned_pack(self) -> Pack | None:
        return self._pack(
            "WHERE id = (SELECT pack FROM owners"
            " WHERE peer IN (SELECT id FROM peers WHERE space IS NULL))"
        )

    def has_owner(self, pack: int) -> bool:
        return bool(self.one(f"SELECT 1 FROM owners WHERE pack = ? AND {_OF_A_PEER} LIMIT 1", pack))

    def next_pack_id(self) -> int:
        return int(self.one("SELECT seq FROM sqlite_sequence WHERE name = 'packs'") or 0) + 1

    def new_pack(self, used: int) -> Pack:
        pack = Pack(self.next_pack_id(), 0, 0, now(), used)
        self.insert("packs", [pack])
        return pack

    def grow(self, pack: int, size: int, records: int, used: int) -> None:
        self.change(
            "UPDATE packs SET size = size + ?, records = records + ?, used = max(used, ?)"
            " WHERE id = ?",
            *(size, records, used, pack),
        )
        self.change("UPDATE site SET packed = packed + ?", size)

    def mark(self, places: Iterable[Place]) -> None:
        self.insert("marks", [(it.pack, it.start, it.length) for it in places])

    def marked(self, pack: int) -> list[Place]:
        place = self.columns("pack, start, length", "marks WHERE pack = ?", pack)
        return list(map(Place, *place, strict=True))

    def marked_size(self, pack: int) -> int:
        return int(self.one("SELECT total(length) FROM marks WHERE pack = ?", pack))

    def renew(self, pack: int) -> None:
        self.change("UPDATE packs SET used = ? WHERE id = ?", now(), pack)
        self.change("DELETE FROM marks WHERE pack = ?", pack)

    def retire(self, pack: Pack) -> None:
        """Its file is deleted after the commit, and `retired` remembers that through a crash."""
        self.change("DELETE FROM packs WHERE id = ?", pack.id)
        self.change("DELETE FROM marks WHERE pack = ?", pack.id)
        self.change("DELETE FROM owners WHERE pack = ?", pack.id)
        self.change("UPDATE site SET packed = packed - ?", pack.size)
        self.insert("retired", [(pack.id,)])

    def retired(self) -> list[int]:
        return [pack for (pack,) in self.rows("SELECT pack FROM retired")]

    def note_deleted(self, pack: int) -> None:
        self.change("DELETE FROM retired WHERE pack = ?", pack)

    # Mending.

    def is_ahead_of_clock(self) -> bool:
        return bool(self.one("SELECT 1 FROM packs WHERE used > ? LIMIT 1", now() + CLOCK_SLACK))

    def follow_clock(self) -> None:
        """Once it has been put back, packs from the future would outlast all the new ones."""
        time = now()
        self.change("UPDATE packs SET used = min(used, ?), made = min(made, ?)", time, time)
        self.change("UPDATE peers SET seen = min(seen, ?)", time // 1_000_000)

    def is_sound(self) -> bool:
        """Looks through the small tables, where one wrong value could stop all the rest."""
        # An older SQLite would check all the tables.
        for table in ("site", "peers", "packs") if sqlite_version_info >= (3, 33) else ():
            if self.one(f"PRAGMA integrity_check({table})") != "ok":
                return False
        return self.one("SELECT count(*) FROM site") == 1 and not self.one(
            "SELECT 1 FROM packs WHERE typeof(size) || typeof(used) != 'integerinteger'"
            " OR size NOT BETWEEN 0 AND ?",
            LARGEST_PACK,
        )

    def recount(self) -> None:
        total = "(SELECT coalesce(sum(size), 0) FROM packs)"
        self.change(f"UPDATE site SET packed = {total} WHERE packed IS NOT {total}")

    def _rows(self, source: str, *values: object) -> list[Row]:
        names, peers, *place, sizes, after, used = self.columns(
            "name, peer, pack, start, length, blocks.size, next, used", source, *values
        )
        places = map(Place, *place, strict=True)
        fields = unsigned(names), peers, places, sizes, unsigned(after), used
        return list(map(Row, *fields, strict=True))

    def _pack(self, choice: str, *values: object) -> Pack | None:
        rows = self.rows(f"SELECT * FROM packs {choice} LIMIT 1", *values)
        return Pack(*rows[0]) if rows else None
