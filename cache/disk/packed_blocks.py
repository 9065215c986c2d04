"""Blocks in packs, under their index: reading, writing, and retiring a pack."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate

from ...protocol.buffers import Bytes
from ...protocol.codec.block import Block, Want
from .. import record
from ..anchors import worth_asking, worth_keeping
from ..store import Changes, Found, Peer, Written
from .database import MASK
from .index import Index, Pack, Row, now
from .limits import Limits
from .packs import Packs, Place

RENEWED_AT = 7 / 8
"""A pack with this share in use stays as it is. Copying it would free too little."""
MAX_COMPARED = 4
"""Records of one name that a new block is compared with. More than one takes a collision."""
ROW_COST = 160
"""About what one block adds to the index."""
SWEPT_PER_ROW = 4
"""For each row written, so that about one in this many is dead."""


class PackedBlocks:
    """Its methods that change anything belong inside the index's `writing`."""

    def __init__(self, index: Index, packs: Packs, limits: Limits) -> None:
        self.limits = limits
        self._index = index
        self._packs = packs

    def read(self, space: str, want: Want) -> Found:
        found, index = Found(), self._index
        if (peer := index.peer_id(space)) is None:
            return found
        if want.blocks and (moved := self._read_blocks(peer, want.blocks, found)):
            self._read_blocks(peer, moved, found)
        if unknown := [name for name in want.successors if name not in found.successors]:
            found.successors |= self._successors(peer, unknown)
        if want.anchors:
            found.anchors = index.hints(peer, worth_asking(want.anchors))
        return found

    def write(self, space: str, changes: Changes, when: int) -> Written:
        index, blocks = self._index, changes.all_blocks()
        peer = index.meet(Peer(space, "", when // 1_000_000))
        own = {row.name: row for row, _ in index.find(peer, {*blocks, *changes.successors})}
        places = {
            name: own[name].place for name in own.keys() & blocks.keys() - set(changes.blocks)
        }
        places |= self._same_bytes({name: blocks[name] for name in blocks.keys() - places.keys()})
        self._mark(places.values())
        fresh = [block for name, block in blocks.items() if name not in places]
        appended = self._append(record.encode(fresh), when)
        places |= {block.name: place for block, place in zip(fresh, appended, strict=True)}

        rows = dict(own)
        hints = []
        for name, block in blocks.items():
            after = own[name].successor if name in own else None
            rows[name] = row = Row(name, peer, places[name], len(block.data), after)
            if name not in own or own[name].place != row.place:
                hints += _hints_for(row, block.anchors)
        newest = index.newest_pack()
        for name, after in changes.successors.items():
            if name in rows:
                rows[name] = rows[name]._replace(successor=after)
            elif newest is not None:  # The start of a stream, or a block that is not here.
                hints.append((name ^ MASK, peer, after, places.get(after, newest)[0]))
        changed = [row for name, row in rows.items() if row != own.get(name)]
        index.put_rows(changed)
        index.put_hints(hints)
        for table, count in (("blocks", len(changed)), ("hints", len(hints))):
            if count:
                index.sweep_on(table, SWEPT_PER_ROW * count)
        added = [len(block.data) for name, block in blocks.items() if name not in own]
        return Written(sum(added), sum(it.length for it in appended) + ROW_COST * len(added))

    def write_absent(self, space: str, changes: Changes, when: int) -> None:
        """For older data, which must not replace what is here."""
        blocks, successors = dict(changes.blocks), dict(changes.successors)
        if (peer := self._index.peer_id(space)) is not None:
            for row, _ in self._index.find(peer, blocks):
                del blocks[row.name]
            for name in self._successors(peer, list(successors)):
                del successors[name]
        self.write(space, Changes(blocks, {}, successors), when)

    def evict(self, pack: Pack, *, keep_marked: bool) -> int:
        """Returns how many records went."""
        wanted = self._packs.read(self._index.marked(pack.id)) if keep_marked else {}
        return pack.records - self._retire(pack, wanted)

    def rewrite(self, pack: Pack) -> None:
        """Keeps just the records that some peer still has a right to."""
        whole = [Place(pack.id, 0, pack.size)] if self._index.has_owner(pack.id) else []
        records = record.split(b"".join(self._packs.read(whole).values()))
        self._retire(pack, {Place(pack.id, start, len(it)): it for start, it in records})

    def _read_blocks(self, peer: int, names: list[int], found: Found) -> list[int]:
        """Returns those whose pack is gone. It may have been retired just now."""
        rows, time = self._index.find(peer, names), now()
        records = self._packs.read(row.place for row, _ in rows)
        for row, used in rows:
            if row.place in records:
                block = record.decode(row.name, records[row.place])
                found.blocks.append((block, max(time - used, 0) / 1e6))
            if row.successor is not None:
                found.successors[row.name] = row.successor
        return [row.name for row, _ in rows if row.place not in records]

    def _successors(self, peer: int, names: list[int]) -> dict[int, int]:
        rows = self._index.find(peer, names)
        known = {row.name: row.successor for row, _ in rows if row.successor is not None}
        if rest := [name ^ MASK for name in names if name not in known]:
            known |= {key ^ MASK: after for key, after in self._index.hints(peer, rest).items()}
        return known

    def _same_bytes(self, blocks: dict[int, Block]) -> dict[int, Place]:
        """Records that are here already, for any peer. A name proves nothing, so bytes decide."""
        candidates = defaultdict(list)
        for name, place in self._index.places(blocks) if blocks else ():
            candidates[name].append(place)
        same = {}
        for name, places in candidates.items():
            for place, stored in self._packs.read(places[:MAX_COMPARED]).items():
                if record.decode(name, stored).data == blocks[name].data:
                    same[name] = place
        return same

    def _mark(self, places: Iterable[Place]) -> None:
        index, places = self._index, set(places)
        index.mark(places)
        for pack in filter(None, map(index.pack, {place.pack for place in places})):
            # Or what nobody uses could outlive its time for ever, beside blocks that are in use.
            share = RENEWED_AT if pack.made > now() - self.limits.ttl * 1_000_000 else 1
            if index.marked_size(pack.id) >= share * pack.size:
                index.renew(pack.id)

    def _append(self, records: Sequence[Bytes], when: int) -> list[Place]:
        places: list[Place] = []
        while records:
            pack = self._index.newest_pack()
            if pack is None or pack.size >= self.limits.pack_size:
                pack = self._index.new_pack()
            starts = accumulate(map(len, records), initial=pack.size)
            taken = [
                Place(pack.id, start, len(it))
                for start, it in zip(starts, records, strict=False)
                if start < self.limits.pack_size
            ]
            self._packs.append(pack.id, pack.size, data := b"".join(records[: len(taken)]))
            self._index.grow(pack.id, len(data), len(taken), when)
            places += taken
            records = records[len(taken) :]
        return places

    def _retire(self, pack: Pack, wanted: dict[Place, memoryview]) -> int:
        """Copies forward those of `wanted` that have a row, and returns how many."""
        rows = self._index.rows_in(pack.id, map(record.name_in, wanted.values()))
        rows = [row for row in rows if row.place in wanted]
        self._index.retire(pack)
        old = sorted({row.place for row in rows})
        new = dict(zip(old, self._append([wanted[it] for it in old], now()), strict=True))
        moved = [row._replace(place=new[row.place]) for row in rows]
        self._index.put_rows(moved)
        hints = []
        for before, row in zip(rows, moved, strict=True):
            hints += _hints_for(row, record.anchors_in(wanted[before.place]))
        self._index.put_hints(hints)
        return len(old)


def _hints_for(row: Row, anchors: bytes) -> list[tuple[int, int, int, int]]:
    return [(anchor, row.peer, row.name, row.place.pack) for anchor in worth_keeping(anchors)]
