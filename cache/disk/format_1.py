"""The database that version 1.0.0 wrote. It is read, and shrinks as its contents move to packs."""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple
from uuid import UUID

from ...protocol.codec import kernel
from ...protocol.codec.block import Block, Want
from ...protocol.wire.limits import MAX_BLOCK
from .. import record
from ..anchors import worth_asking
from ..store import Changes, Found, Holding, Peer
from .database import LISTED, MASK, Database, listed, unsigned
from .index import now

ANCHOR, SUCCESSOR = 0, 1
MAX_ROWS = 1024
"""That one step moves or deletes."""

_PEER = "(SELECT id FROM peers WHERE space = ?)"
_MOVABLE = "kind = ? AND typeof(key) = 'integer'"
"""A hint with a damaged key could never be deleted, and so would be moved again and again."""
_BYTES = "CAST(data AS BLOB), CAST(anchors AS BLOB)"


class Step(NamedTuple):
    batch: dict[str, Changes]
    used: int
    """When any of its blocks last was."""
    ids: list[int]


class Format1(Database):
    def uuid(self) -> UUID | None:
        with suppress(ValueError):
            return UUID(str(self.one("SELECT uuid FROM site")))
        return None

    def limits(self) -> tuple[int, int] | None:
        rows = self.rows("SELECT size, ttl FROM site WHERE size AND ttl")
        return rows[0] if rows else None

    def peers(self) -> list[Peer]:
        return [Peer(*row) for row in self.rows("SELECT space, name, seen FROM peers")]

    def holdings(self) -> dict[str, Holding]:
        rows = self.rows(
            "SELECT space, count(*), sum(size) FROM blocks JOIN peers ON peers.id = peer"
            " GROUP BY space"
        )
        return {space: Holding(blocks, size) for space, blocks, size in rows}

    def read(self, space: str, want: Want) -> Found:
        found = Found(
            successors=self._hints(space, SUCCESSOR, want.blocks + want.successors),
            anchors=self._hints(space, ANCHOR, worth_asking(want.anchors)),
        )
        chosen = f"WHERE peer = {_PEER} AND name IN {LISTED}"
        names = listed(want.blocks + want.successors)
        held, times = self.columns("name, used", f"blocks {chosen}", space, names)
        for name, used in zip(unsigned(held), times, strict=True):
            found.ages[name] = max(now() - used, 0) / 1e6
        query = f"SELECT name, {_BYTES} FROM blocks JOIN contents USING (id) {chosen}"
        for name, data, anchors in self.rows(query, space, listed(want.blocks)):
            if name & MASK in found.ages:
                found.records[name & MASK] = record.uncompressed(_block(name, data, anchors)), b""
        return found

    def next_step(self, size: int) -> Step | None:
        """About `size` bytes to move. None once only anchors are left, which the index has too.

        The newest blocks come first, since they lie at the end of the file. Successors come last.
        """
        batch: dict[str, Changes] = defaultdict(Changes)
        if ids := self._some_blocks("id DESC", size):
            rows = self.rows(
                f"SELECT space, b.name, used, {_BYTES} FROM blocks b JOIN contents USING (id)"
                f" JOIN peers ON peers.id = peer WHERE b.id IN {LISTED} ORDER BY b.id",
                listed(ids),
            )
            for space, name, _, data, anchors in rows:
                if not (block := _block(name, data, anchors)).is_rotten():
                    batch[space].blocks[block.name] = block
            return Step(batch, max((row[2] for row in rows), default=0), ids)
        for peer, space in self.rows(
            "SELECT id, space FROM peers"
            f" WHERE EXISTS (SELECT 1 FROM hints WHERE peer = peers.id AND {_MOVABLE}) LIMIT 1",
            SUCCESSOR,
        ):
            source = f"(SELECT key, name FROM hints WHERE peer = ? AND {_MOVABLE} LIMIT {MAX_ROWS})"
            batch[space].successors = self.mapping("key, name", source, peer, SUCCESSOR)
        return Step(batch, 0, []) if batch else None

    def drop(self, step: Step) -> None:
        """Once the packs have it."""
        if not self._delete_blocks(step.ids):
            with self.writing():
                for space, changes in step.batch.items():
                    self.change(
                        f"DELETE FROM hints WHERE peer = {_PEER} AND kind = ? AND key IN {LISTED}",
                        *(space, SUCCESSOR, listed(changes.successors)),
                    )

    def evict(self, size: int) -> int:
        """About `size` bytes of the coldest blocks. Returns how many."""
        return self._delete_blocks(self._some_blocks("used", size))

    def forget_some(self, space: str) -> bool:
        """Whether any may be left. Short transactions let a running site write in between."""
        peer = self.one(f"SELECT {_PEER}", space)
        rows = self.rows("SELECT id FROM blocks WHERE peer = ? LIMIT 256", peer)
        if self._delete_blocks([block for (block,) in rows]):
            return True
        with self.writing():
            deleted = self.change(
                "DELETE FROM hints WHERE (peer, kind, key) IN"
                f" (SELECT peer, kind, key FROM hints WHERE peer = ? LIMIT {MAX_ROWS})",
                peer,
            )
            if not deleted:
                self.change("DELETE FROM peers WHERE id = ?", peer)
        return bool(deleted)

    def _hints(self, space: str, kind: int, keys: list[int]) -> dict[int, int]:
        source = f"hints WHERE peer = {_PEER} AND kind = ? AND key IN {LISTED}"
        return self.mapping("key, name", source, space, kind, listed(keys))

    def _some_blocks(self, order: str, size: int) -> list[int]:
        source = f"(SELECT id, size FROM blocks ORDER BY {order} LIMIT {MAX_ROWS})"
        ids = []
        for block, its_size in zip(*self.columns("id, size", source), strict=True):
            if size > 0:
                ids.append(block)
                size -= its_size
        return ids

    def _delete_blocks(self, ids: list[int]) -> int:
        if ids:
            with self.writing():
                self.change(f"DELETE FROM blocks WHERE id IN {LISTED}", listed(ids))
            # Pages that were unused before may be many, and go a few at a time.
            self.shrink(len(ids) * MAX_BLOCK)
        return len(ids)


def _block(name: int, data: bytes, anchors: bytes) -> Block:
    return Block(name & MASK, data, kernel.scan(data, 0)[1] if len(anchors) % 8 else anchors)
