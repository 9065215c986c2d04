"""All that a folder holds, as one thread sees it: kept within its size, aged, and migrated."""

import logging
import math
import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

from ...protocol.codec.block import Want
from ..store import Changes, Found, Holding, Peer, Written, together
from .database import PAGE, is_damage
from .folder import Folder, delete_database, exists
from .format_1 import Format1
from .index import FIRST_KEY, SWEPT, Index, now
from .limits import Limits
from .packed_blocks import PackedBlocks
from .packs import Packs

log = logging.getLogger(__name__)

TIDY_SECONDS = 0.25
"""Of each check. Writes wait meanwhile."""
AUDIT_SECONDS = 3600
MAX_EVICTED = 32
"""Packs, to make room for one write."""
MAX_COPIED = 24
"""After so many of those, what is still in use goes too."""
SWEEP_ROWS = 16_384
SWEPT_PER_BLOCK = {"blocks": 2, "hints": 8}
"""Rows, for each block that is written, so that about one in five is dead."""
BULK = 64
"""A write of so many blocks is from a long stream, whose hints can wait for the next check."""
MAX_LOGGED = 8 << 20
"""One write of many small blocks can put this much of the index in its log."""


class Contents:
    def __init__(self, folder: Folder, limits: Limits) -> None:
        self.evictions = 0
        self.index = Index(folder.index, limits.log_size)
        self._folder = folder
        self._packs = Packs(folder.packs)
        self._blocks = PackedBlocks(self.index, self._packs, limits)
        self._undeleted: dict[str, OSError] = {}
        """Why some retired packs, or some discarded ones, are still there."""
        self._old: Format1 | None = None
        self._has_old = True
        """Until it is found to be gone. No release since 1.0.0 makes one."""
        self._identity, self._own_peer_changes = time.monotonic_ns(), 0
        self._audit_at = 0.0
        self._has_adopted = self._has_written = False
        self._laps_due = dict.fromkeys(SWEPT, 0)
        """Ends of each table that a sweep must pass before no dead row is left."""

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self.flush()
        self._close_old()
        self.index.close()

    def flush(self) -> None:
        if self.index.gathered:
            with self.index.writing():
                self.index.flush_hints()

    @property
    def limits(self) -> Limits:
        return self._blocks.limits

    @property
    def trouble(self) -> str:
        errors = self._undeleted.values()
        return "; ".join(f"cannot delete {it.filename}: {it.strerror}" for it in errors)

    def take_site_limits(self) -> None:
        """For a guest."""
        if limits := self.index.limits() or self._ask_old(Format1.limits):
            self._blocks.limits = Limits(*limits)
            self.index.limit_log(self.limits.log_size)

    def record_limits(self) -> None:
        if self.index.limits() != self.limits:
            with self.index.writing():
                self.index.set_limits(*self.limits)

    def identify(self, uuid: UUID) -> tuple[UUID, bool]:
        """The stored UUID, and whether there was none until now."""
        index = self.index
        if not self._has_adopted and (peers := self._ask_old(Format1.peers)):
            self.meet(peers)
        self._has_adopted = True
        if stored := index.uuid():
            return stored, False
        older = self._ask_old(Format1.uuid)
        with index.writing():
            index.set_uuid(uuid := index.uuid() or older or uuid)
        return uuid, older is None

    def meet(self, peers: list[Peer]) -> None:
        with self.index.writing():
            for peer in peers:
                self.index.meet(peer)
        self._own_peer_changes += 1

    def peers_stamp(self) -> tuple[int, int, int]:
        return self._identity, self.index.others_commits(), self._own_peer_changes

    def holdings(self) -> dict[str, Holding]:
        return together(self._ask_old(Format1.holdings) or {}, self.index.holdings())

    def size(self) -> int:
        return self.index.packed() + self.index.size() + self._other_files()

    def read(self, space: str, want: Want) -> Found:
        # In this order, a block that is being migrated is in one or the other.
        older = self._ask_old(lambda old: old.read(space, want))
        found = self._blocks.read(space, want)
        return found.before(older) if older else found

    def following(self, space: str, name: int, count: int) -> list[int]:
        peer = self.index.peer_id(space)
        return [] if peer is None else self.index.following(peer, name, count)

    def write(self, batch: dict[str, Changes]) -> Written:
        self._follow_clock()
        self._has_written, most = True, self._most_before(batch)
        for count in range(MAX_EVICTED):
            if not self._make_room(most, keep_marked=count < MAX_COPIED):
                break
        with self.index.writing():
            parts = [self._blocks.write(space, it, now()) for space, it in batch.items()]
            written = sum([len(it.blocks) + len(it.used) for it in batch.values()])
            self._sweep({table: rows * written for table, rows in SWEPT_PER_BLOCK.items()})
            if written < BULK:
                self.index.flush_hints()
        return Written(*map(sum, zip(*parts, strict=True)))

    def try_writing(self) -> None:
        """After a write has failed. It goes on in a new pack, in case the last one was at fault."""
        with self.index.writing():
            if (last := self.index.newest_pack()) and not last.size:
                self.index.retire(last)
            pack = self.index.new_pack(now())
        self._delete_retired()
        with self.index.writing():
            if self.index.pack(pack.id) == pack:  # Unless another process has used it meanwhile.
                self._packs.append(pack.id, 0, [bytes(PAGE)])
                self._packs.append(pack.id, 0, [])

    def tidy(self) -> None:
        """A bounded share of the work that no write waits for."""
        index, ends = self.index, time.monotonic() + TIDY_SECONDS
        if time.monotonic() >= self._audit_at:
            self._audit()
        self._follow_clock()
        self._delete_retired()
        for step in (
            self._delete_discarded,
            partial(self._make_room, self.limits.room),
            self._expire,
            self.erase_some,
            self._migrate,
        ):
            while time.monotonic() < ends and step():
                pass
        self.flush()
        if any(self._laps_due.values()):
            with index.writing():
                self._sweep(dict.fromkeys(SWEPT, SWEEP_ROWS))
        if index.unused() > max(index.size() // 4, self.limits.batch_size):
            index.shrink(self.limits.log_size // 2)
        if index.log_bytes() and not self._has_written:
            index.checkpoint()
        self._has_written = False

    def forget_some_of_format_1(self, space: str) -> bool:
        return bool(self._ask_old(lambda old: old.forget_some(space)))

    def disown(self, space: str) -> None:
        with self.index.writing():
            self.index.disown(space)
        self._own_peer_changes += 1

    def erase_some(self) -> bool:
        """Rewrites one pack without what only disowned peers had. False once none is left."""
        index = self.index
        if not index.has_disowned():
            self._delete_retired()
            return False
        if self._delete_discarded():
            return True
        with index.writing():
            if (pack := index.disowned_pack()) is not None:
                self._blocks.rewrite(pack)
            else:
                index.drop_disowned()
                newest = index.newest_pack()
                self._packs.drop_uncommitted(*(newest or (0, 0))[:2], index.next_pack_id())
        self._delete_retired()
        return pack is not None

    def sweep_some(self, table: str, start: int | None) -> int | None:
        """From the table's start if `start` is None. Returns where to go on, or None at its end."""
        with self.index.writing():
            self.index.flush_hints()
            stop = self.index.sweep(table, FIRST_KEY if start is None else start, SWEEP_ROWS)
        if stop is None:
            self.index.shrink(self.limits.log_size)
        return stop

    def _sweep(self, rows: dict[str, int]) -> None:
        for table, laps in self._laps_due.items():
            if laps:
                self._laps_due[table] -= self.index.sweep_on(table, rows[table])

    def _audit(self) -> None:
        """The work that grows with the number of peers and packs."""
        index = self.index
        self._audit_at = time.monotonic() + min(AUDIT_SECONDS, self.limits.ttl / 4)
        if not index.is_sound():
            raise sqlite3.DatabaseError("the index holds values that make no sense")
        with index.writing():
            index.recount()
        for space in index.absent_since(int(time.time()) - self.limits.ttl):
            self.disown(space)

    def _follow_clock(self) -> None:
        if self.index.is_ahead_of_clock():
            with self.index.writing():
                self.index.follow_clock()

    def _held(self) -> int:
        # Dead rows go later than their packs, and must not push out all the rest meanwhile.
        index = min(self.index.size(), self.limits.room // 2)
        return self.index.packed() + index + min(index, MAX_LOGGED) + self._other_files()

    def _most_before(self, batch: dict[str, Changes]) -> int:
        """On a filling disk the cache stops growing, and makes room for each write."""
        limits = self.limits
        spare = max(shutil.disk_usage(self._folder.path).free - 2 * limits.reserve, 0)
        size = sum(len(block.data) for it in batch.values() for block in it.blocks.values())
        return min(limits.room, max(self._held() + spare - size, 4 * limits.pack_size))

    def _make_room(self, most: int, *, keep_marked: bool = True) -> bool:
        """One step towards holding no more than this. False once it does."""
        if (excess := self._held() - most) <= 0:
            return False
        step = min(excess, self.limits.pack_size)
        if evicted := self._ask_old(lambda old: old.evict(step)):
            self.evictions += evicted
            return True
        return self._evict(math.inf, keep_marked=keep_marked)

    def _expire(self) -> bool:
        return self._evict(now() - self.limits.ttl * 1_000_000, keep_marked=True)

    def _evict(self, before: float, *, keep_marked: bool) -> bool:
        """The coldest pack, if it was last used before then."""
        if (coldest := self.index.coldest_pack()) is None or coldest.used > before:
            return False
        with self.index.writing():
            if (pack := self.index.pack(coldest.id)) is not None:
                self.evictions += self._blocks.evict(pack, keep_marked=keep_marked)
        self._delete_retired()
        return True

    def _delete_retired(self) -> None:
        """A file that cannot be deleted stays listed, and is tried again."""
        self._undeleted.pop("retired", None)
        if packs := self.index.retired():
            with self.index.writing():
                for pack in packs:
                    try:
                        self._packs.delete(pack)
                    except OSError as error:
                        self._undeleted["retired"] = error.with_traceback(None)
                    else:
                        self.index.note_deleted(pack)
                        self._laps_due = dict.fromkeys(SWEPT, 2)

    def _delete_discarded(self) -> bool:
        self._undeleted.pop("discarded", None)
        try:
            return self._folder.delete_discarded()
        except FileNotFoundError:  # Another process is deleting them too.
            return True
        except OSError as error:
            self._undeleted["discarded"] = error.with_traceback(None)
            return False

    def _migrate(self) -> bool:
        """One step. A crash between the two commits only makes the next start repeat it."""
        if (step := self._ask_old(lambda old: old.next_step(self.limits.batch_size))) is None:
            if self._old is not None:
                self._delete_old()
                log.info("the disk cache in %s has moved to format 2", self._folder.path)
            return False
        with self.index.writing():
            for space, changes in step.batch.items():
                self._blocks.write_absent(space, changes, step.used)
            self.index.flush_hints()
        self._ask_old(lambda old: old.drop(step))
        return True

    def _ask_old[T](self, ask: Callable[[Format1], T]) -> T | None:
        """None if there is no database of format 1."""
        self._has_old = self._has_old and exists(self._folder.format_1)
        if not self._has_old:
            self._close_old()
            return None
        try:
            self._old = self._old or Format1(self._folder.format_1, self.limits.log_size)
            return ask(self._old)
        except (sqlite3.Error, TypeError, ValueError, OverflowError) as error:
            if not exists(self._folder.format_1):
                self._close_old()
                return None
            if not is_damage(error):
                raise
            log.warning("%s is damaged, and is deleted: %s", self._folder.format_1, error)
            self._delete_old()
            return None

    def _other_files(self) -> int:
        return self._folder.lessons_size() + (self._ask_old(Format1.size) or 0)

    def _delete_old(self) -> None:
        self._close_old()
        delete_database(self._folder.format_1)

    def _close_old(self) -> None:
        if self._old is not None:
            self._old.close()
            self._old = None
