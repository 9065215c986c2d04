"""One blocking connection to a SQLite file.

Each step of a statement gives up the GIL and must win it back from the event loop, so statements
here handle many rows at once.
"""

import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

PAGE = 4096
"""In a large cache every row that is written dirties a page of its own, so pages are small."""
BUSY_SECONDS = 8
CHECKPOINT_MILLISECONDS = 500
ROWS_PER_STATEMENT = 128
"""Before version 3.32, a statement takes 999 values."""

LISTED = "(SELECT value FROM json_each(?))"
"""For `IN`, with `listed` as its value."""
EACH_LISTED = "json_each(?) AS listed CROSS JOIN"
"""Likewise, to look each one up. It takes half the time of `IN`, which first sorts them."""
MASK = (1 << 64) - 1

_COLUMNS = msgspec.json.Decoder(list[list[int]])
_DAMAGE = (
    *(sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR),
    *(sqlite3.SQLITE_CONSTRAINT, sqlite3.SQLITE_MISMATCH, sqlite3.SQLITE_TOOBIG),
)
_BAD_SECTOR = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)


def signed(names: Iterable[int]) -> list[int]:
    """SQLite's integers are signed."""
    return memoryview(array("Q", names)).cast("B").cast("q").tolist()


def unsigned(values: list[int]) -> list[int]:
    return memoryview(array("q", values)).cast("B").cast("Q").tolist()


def listed(names: Iterable[int]) -> str:
    return msgspec.json.encode(signed(names)).decode()


@cache
def _as_lists(names: str) -> str:
    return ",".join([f"group_concat(ifnull({name} | 0, 0))" for name in names.split(",")])


def is_damage(error: Exception) -> bool:
    """Whether the file is at fault, and not the disk or a lock.

    SQLite has no checksums. A flipped bit can rename a column, break a constraint or change a
    value's type, so whatever has no other cause counts as damage.
    """
    if not isinstance(error, sqlite3.Error):
        return isinstance(error, TypeError | ValueError | OverflowError)
    code = int(getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR))
    return code in _BAD_SECTOR or code & 0xFF in _DAMAGE


class Database:
    """The file must exist, though it may be empty."""

    def __init__(self, path: Path, log_size: int) -> None:
        self._log = path.with_name(path.name + "-wal")
        uri = f"{path.absolute().as_uri()}?mode=rw"
        self._db = sqlite3.connect(uri, timeout=BUSY_SECONDS, isolation_level=None, uri=True)
        try:
            if not self.one("PRAGMA page_count"):
                self.script(f"PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = 2")
            self.script(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                "PRAGMA secure_delete = FAST; PRAGMA cache_size = -4096; PRAGMA temp_store = MEMORY"
            )
            self.limit_log(log_size)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def limit_log(self, size: int) -> None:
        self._log_size = size
        self.script(f"PRAGMA wal_autocheckpoint = {size // 2 // PAGE}")

    def script(self, statements: str) -> None:
        self._db.executescript(statements)

    def change(self, statement: str, *values: object) -> int:
        """Returns how many rows it changed."""
        return self._db.execute(statement, values).rowcount

    def rows(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall()

    def one(self, query: str, *values: object) -> Any:
        rows = self.rows(query, *values)
        return rows[0][0] if rows else None

    def columns(self, names: str, source: str, *values: object) -> list[list[int]]:
        """Whole columns of integers, in one step. A value of another type becomes some integer."""
        joined = self.rows(f"SELECT {_as_lists(names)} FROM {source}", *values)[0]
        return _COLUMNS.decode(f"[[{'],['.join([it or '' for it in joined])}]]")

    def mapping(self, names: str, source: str, *values: object) -> dict[int, int]:
        """From one column of unsigned integers to another."""
        return dict(zip(*map(unsigned, self.columns(names, source, *values)), strict=True))

    def insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Each replaces any row with its key."""
        # Sizes are powers of two, so that a few prepared statements serve every batch.
        at = 0
        while at < len(rows):
            count = min(1 << (len(rows) - at).bit_length() - 1, ROWS_PER_STATEMENT)
            marks = ",".join([f"({','.join('?' * len(rows[0]))})"] * count)
            values = list(chain.from_iterable(rows[at : at + count]))
            self._db.execute(f"INSERT OR REPLACE INTO {table} VALUES {marks}", values)
            at += count

    @contextmanager
    def writing(self) -> Iterator[None]:
        """One transaction. It also shuts out the writers of other processes."""
        # SQLite reuses its log, but not while reads keep overlapping the writes.
        if self.log_bytes() > self._log_size:
            self.checkpoint()
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    def log_bytes(self) -> int:
        try:
            return self._log.stat().st_size
        except FileNotFoundError:
            return 0

    def checkpoint(self) -> None:
        """Gives back the log's space, unless a long read in another process still needs it."""
        self.rows(f"PRAGMA busy_timeout = {CHECKPOINT_MILLISECONDS}")
        try:
            self.rows("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self.rows(f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000}")

    def size(self) -> int:
        return PAGE * int(self.one("PRAGMA page_count"))

    def unused(self) -> int:
        return PAGE * int(self.one("PRAGMA freelist_count"))

    def shrink(self, most: int) -> None:
        """Gives back up to `most` bytes of unused pages."""
        self.script(f"PRAGMA incremental_vacuum({max(most // PAGE, 1)})")
        self.checkpoint()
