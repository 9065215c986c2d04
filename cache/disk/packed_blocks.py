"""Blocks in packs, under their index: reading, writing, and retiring a pack."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.buffers import Bytes
from ...protocol.codec.block import Block, Want
from .. import record
from ..anchors import worth_asking, worth_keeping
from ..store import Changes, Found, Peer, Written
from .database import MASK, signed
from .index import Index, Pack, Row, now
from .limits import Limits
from .packs import Packs, Place

RENEWED_AT = 7 / 8
"""A pack with this share in use stays as it is. Copying it would free too little."""
MAX_COMPARED = 4
"""Records of one name that a new block is compared with. More than one takes a collision."""
ROW_COST = 160
"""About what one block adds to the index."""


class _Lineage(Struct, gc=False):
    """What a stored block is made from."""

    whole: Place
    """Its own record, or its base's."""
    delta: Bytes
    """Its own record, if that is a delta."""


class PackedBlocks:
    """Its methods that change anything belong inside the index's `writing`."""

    def __init__(self, index: Index, packs: Packs, limits: Limits) -> None:
        self.limits = limits
        self._index = index
        self._packs = packs

    def read(self, space: str, want: Want) -> Found:
        found, index, errors = Found(), self._index, self._packs.errors
        if (peer := index.peer_id(space)) is None:
            return found
        rows, time = index.find(peer, {*want.blocks, *want.successors}), now()
        found.ages = {name: max(time - row.used, 0) / 1e6 for name, row in rows.items()}
        found.successors = {name: row.successor for name, row in rows.items() if row.successor}
        if wanted := {name: rows[name] for name in want.blocks if name in rows}:
            found.records = self._stored(peer, wanted)
        anchors = worth_asking(want.anchors)
        unknown = [name ^ MASK for name in want.successors if name not in found.successors]
        hints = index.hints(peer, anchors + unknown)
        found.anchors = {it: hints[it] for it in anchors if it in hints}
        found.successors |= {it ^ MASK: hints[it] for it in unknown if it in hints}
        found.errors = self._packs.errors - errors
        return found

    def write(self, space: str, changes: Changes, when: int) -> Written:
        index, blocks = self._index, changes.all_blocks()
        peer = index.meet(Peer(space, "", when // 1_000_000))
        if changes.lost:
            self._discard(space, peer, list(changes.lost))
        sources = {it.likeness[0] for it in changes.blocks.values() if it.likeness}
        own = index.find(peer, {*blocks, *changes.successors, *sources})
        used = changes.used.keys() - changes.blocks.keys()
        lineage = self._lineage(peer, [own[name] for name in own.keys() & (sources | used)])

        places = {name: own[name].place for name in used & lineage.keys()}
        places |= self._same_bytes({name: blocks[name] for name in blocks.keys() - places.keys()})
        alike = [
            (block, lineage[block.likeness[0]])
            for name, block in blocks.items()
            if name not in places and block.likeness and block.likeness[0] in lineage
        ]
        encoded = record.encode_deltas([(block, source.delta) for block, source in alike])
        deltas = {block.name: it for (block, _), it in zip(alike, encoded, strict=True) if it}
        bases = [source.whole for block, source in alike if block.name in deltas]
        bases += [lineage[name].whole for name in used & lineage.keys()]
        self._mark([*places.values(), *bases])
        # Deltas lie apart from the whole records of their batch, so that a run of them is one read.
        fresh = [it for name, it in blocks.items() if name not in places and name not in deltas]
        appended = self._append(
            [*record.encode(fresh, is_room_cheap=True), *[(it, b"") for it in deltas.values()]],
            when,
        )
        places |= zip([*[block.name for block in fresh], *deltas], appended, strict=True)

        self._put_rows(peer, changes, own, places)
        added = [
            len(it.data) for name, it in blocks.items() if name not in own and name not in deltas
        ]
        return Written(
            plain=sum(added),
            size=sum([it.length for it in appended[: len(fresh)]]) + ROW_COST * len(added),
            deltas=sum(map(len, deltas.values())) + ROW_COST * len(deltas),
        )

    def write_absent(self, space: str, changes: Changes, when: int) -> None:
        """For older data, which must not replace what is here."""
        blocks, successors = dict(changes.blocks), dict(changes.successors)
        if (peer := self._index.peer_id(space)) is not None:
            for name in self._index.find(peer, blocks):
                del blocks[name]
            for name in self.read(space, Want([], list(successors), b"")).successors:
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

    def _stored(self, peer: int, rows: dict[int, Row]) -> dict[int, record.Stored]:
        """Bases are read along with the long records, since they often lie between those."""
        short = [row for row in rows.values() if record.may_be_delta(row.place.length, row.size)]
        records = self._records(peer, short)
        bases = dict(zip(records, map(record.base_of, records.values()), strict=True))
        unlisted = {it for it in bases.values() if it is not None and it not in rows}
        rest = [row for name, row in rows.items() if name not in records]
        records |= self._records(peer, [*rest, *self._index.find(peer, unlisted).values()])
        return {
            name: (records[name], b"" if (it := bases.get(name)) is None else records.get(it, b""))
            for name in rows
        }

    def _records(self, peer: int, rows: list[Row]) -> dict[int, Bytes]:
        """By name. One that cannot be read is empty."""
        read = self._packs.read([row.place for row in rows])
        records: dict[int, Bytes] = {row.name: read.get(row.place, b"") for row in rows}
        # Its pack may have been retired just now, and the record copied forward.
        if missed := {row.name: row.place for row in rows if row.place not in read}:
            moved = [
                it for it in self._index.find(peer, missed).values() if it.place != missed[it.name]
            ]
            read = self._packs.read([row.place for row in moved])
            records |= {row.name: read.get(row.place, b"") for row in moved}
        return records

    def _lineage(self, peer: int, rows: list[Row]) -> dict[int, _Lineage]:
        """By name, but for those whose base is gone. A base is one that this peer has a row for."""
        short = [row.place for row in rows if record.may_be_delta(row.place.length, row.size)]
        records = dict.fromkeys(short, b"") | self._packs.read(short)
        bases = {place: record.base_of(it) for place, it in records.items()}
        wanted = {base for base in bases.values() if base is not None}
        wholes = self._index.find(peer, wanted)
        lineage = {}
        for row in rows:
            if (base := bases.get(row.place)) is not None:
                if base in wholes:
                    lineage[row.name] = _Lineage(wholes[base].place, records[row.place])
            elif records.get(row.place, True):
                lineage[row.name] = _Lineage(row.place, b"")
        return lineage

    def _discard(self, space: str, peer: int, names: list[int]) -> None:
        """Or they would go on being listed, and new deltas would be built on them."""
        records = self.read(space, Want(names, [], b"")).records
        lost = record.decode(records).lost
        bases = [record.base_of(records[name][0]) for name, is_whole in lost.items() if is_whole]
        self._index.delete_rows(peer, [*lost, *[it for it in bases if it is not None]])

    def _put_rows(
        self, peer: int, changes: Changes, own: dict[int, Row], places: dict[int, Place]
    ) -> None:
        """`own` has the peer's present rows, and `places` says where each block lies now."""
        index, successors, rows, placed, anchors = self._index, changes.successors, [], [], []
        for name, block in changes.all_blocks().items():
            old = own.get(name)
            after = successors.get(name, old.successor if old else 0)
            row = Row(name, peer, places[name], len(block.data), after)
            if old is None or old.place != row.place:
                placed.append(row)
                anchors.append(block.anchors)
            elif old.successor != after:
                rows.append(row)
        hints = _hints_for(placed, anchors)
        if loose := successors.keys() - places.keys():
            newest = index.newest_pack()
            for name in loose:
                after = successors[name]
                if name in own:
                    rows.append(replace(own[name], successor=after))
                elif newest is not None:  # The start of a stream, or a block that is not here.
                    pack = places[after].pack if after in places else newest.id
                    key, value = signed((name ^ MASK, after))
                    hints.append((key, peer, value, pack))
        index.put_rows(placed + rows)
        index.put_hints(hints)

    def _same_bytes(self, blocks: dict[int, Block]) -> dict[int, Place]:
        """Records that are here already, for any peer. A name proves nothing, so bytes decide."""
        candidates = defaultdict(list)
        for name, place in self._index.places(blocks) if blocks else ():
            candidates[name].append(place)
        same: dict[int, Place] = {}
        for turn in range(MAX_COMPARED if candidates else 0):
            tried = {
                name: it[turn] for name, it in candidates.items() if it[turn:] and name not in same
            }
            records = self._packs.read(tried.values())
            # A delta is its own peer's alone. With no base, it does not decode here.
            stored = {name: (records.get(place, b""), b"") for name, place in tried.items()}
            for name, block in record.decode(stored).blocks.items():
                if bytes(block.data) == bytes(blocks[name].data):
                    same[name] = tried[name]
        return same

    def _mark(self, places: Iterable[Place]) -> None:
        """They are copied forward when their pack goes, so a base outlasts its deltas."""
        index, places = self._index, set(places)
        index.mark(places)
        for pack in filter(None, map(index.pack, {place.pack for place in places})):
            # Or what nobody uses could outlive its time for ever, beside blocks that are in use.
            share = RENEWED_AT if pack.made > now() - self.limits.ttl * 1_000_000 else 1
            if index.marked_size(pack.id) >= share * pack.size:
                index.renew(pack.id)

    def _append(self, records: Sequence[tuple[Bytes, Bytes]], when: int) -> list[Place]:
        """Each record is in two parts."""
        places: list[Place] = []
        while records:
            pack = self._index.newest_pack()
            if pack is None or pack.size >= self.limits.pack_size:
                pack = self._index.new_pack(when)
            end, pack_size, pieces = pack.size, self.limits.pack_size, list[Bytes]()
            for head, body in records:
                if end >= pack_size:
                    break
                places.append(Place(pack.id, end, length := len(head) + len(body)))
                pieces += (head, body)
                end += length
            self._packs.append(pack.id, pack.size, pieces)
            self._index.grow(pack.id, end - pack.size, len(pieces) // 2, when)
            records = records[len(pieces) // 2 :]
        return places

    def _retire(self, pack: Pack, wanted: dict[Place, memoryview]) -> int:
        """Copies forward those of `wanted` that have a row, and returns how many."""
        rows = self._index.rows_in(pack.id, map(record.name_in, wanted.values()))
        rows = [row for row in rows if row.place in wanted]
        self._index.retire(pack)
        old = sorted({row.place for row in rows}, key=attrgetter("start"))
        new = dict(zip(old, self._append([(wanted[it], b"") for it in old], now()), strict=True))
        moved = [replace(row, place=new[row.place]) for row in rows]
        self._index.put_rows(moved)
        anchors = record.anchors_in([wanted[row.place] for row in rows])
        self._index.put_hints(_hints_for(moved, anchors))
        return len(old)


def _hints_for(rows: list[Row], anchors: list[bytes]) -> list[tuple[int, int, int, int]]:
    names = signed([row.name for row in rows])
    return [
        (anchor, row.peer, name, row.place.pack)
        for row, name, kept in zip(rows, names, worth_keeping(anchors), strict=True)
        for anchor in kept
    ]
