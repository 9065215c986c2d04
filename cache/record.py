"""A block as either store keeps it: a header, its anchors, and a body.

The body is the block itself, compressed if that helps, or else a delta against another block, its
base. A base is always a whole record, so no read takes more than two. When a block resembles one
that is itself a delta, the two deltas are joined into one against the same base. Each version
therefore differs more from the base, until one is stored whole and becomes the next base.

docs/internals/cache-format.md gives the bytes. Everything here works on a batch, on any thread.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..protocol.buffers import Bytes
from ..protocol.codec import kernel
from ..protocol.codec.block import Block, name_of, names_of
from ..protocol.codec.compression import MIN_COMPRESSED, may_shrink
from ..protocol.wire.limits import MAX_BLOCK
from .zstd_batches import FOR_ROOM, FOR_SPEED, compress_each, compress_suitably, expand_each

_HEADER = struct.Struct("<QIIH")
"""The name, the block's size, the body's size, and the number of anchors."""
_DELTA = struct.Struct("<4sQII")
"""How a delta's body starts: a mark, the base's name, and the sizes of the ops and the literals."""
_DELTA_MARK = b"dlta"
"""No zstd frame starts so, which makes release 1.1.0 take a delta for a miss."""
_MOST_ANCHORS = 128

MAX_SIZE = _HEADER.size + 8 * _MOST_ANCHORS + MAX_BLOCK

Parts = tuple[bytes, Bytes]
"""A record's head and body, which need not be joined to be written."""
Stored = tuple[Bytes, Bytes]
"""A record, and its base's if it is a delta. Either is empty if the store has lost it."""


class Decoded(NamedTuple):
    blocks: dict[int, Block]
    """Each has been checked against its name."""
    lost: dict[int, bool]
    """For each of the rest, whether a whole record is at fault: its own, or its base's."""
    damaged: int
    """How many of those were there, but wrong."""


def encode(blocks: Sequence[Block], *, is_room_cheap: bool = False) -> list[Parts]:
    """As whole records."""
    bodies = [block.data for block in blocks]
    if may_shrink(bodies, sum(map(len, bodies))):
        bodies = compress_suitably(bodies, FOR_SPEED if is_room_cheap else FOR_ROOM)
    return list(zip(map(_head, blocks, map(len, bodies), strict=True), bodies, strict=True))


def encode_deltas(alike: Sequence[tuple[Block, Bytes]]) -> list[bytes | None]:
    """A record for each, or None where a delta would be too large.

    Each block has a likeness, and comes with that source's record unless it is known to be whole.
    """
    _, bodies, sizes, nested = kernel.parse_records([source for _, source in alike])
    payloads = expand_each([bodies[at] for at, _, _ in nested], [sizes[at] for at, _, _ in nested])
    lineage = {at: (base, it[:size]) for (at, base, size), it in zip(nested, payloads, strict=True)}
    deltas = {}
    for at, (block, _) in enumerate(alike):
        assert block.likeness is not None
        base, ops, literals = block.likeness
        if at in lineage:
            base, source_ops = lineage[at]
            ops, literals = kernel.rebase(block.data, ops, source_ops)
        if base != block.name and len(ops) + len(literals) <= len(block.data) // kernel.DELTA_SHARE:
            deltas[at] = _DELTA.pack(_DELTA_MARK, base, len(ops), len(literals)), ops + literals
    shrunk = iter(compress_each([it for _, it in deltas.values() if len(it) >= MIN_COMPRESSED]))
    records: list[bytes | None] = [None] * len(alike)
    for at, (start, plain) in deltas.items():
        packed = next(shrunk) if len(plain) >= MIN_COMPRESSED else plain
        records[at] = b"".join((_head(alike[at][0], len(start) + len(packed)), start, packed))
    return records


def uncompressed(block: Block) -> bytes:
    return b"".join((_head(block, len(block.data)), block.data))


def decode(records: Mapping[int, Stored]) -> Decoded:
    names, stored = list(records), list(records.values())
    anchors, bodies, sizes, deltas = kernel.parse_records([own for own, _ in stored])
    _, base_bodies, base_sizes, _ = kernel.parse_records([stored[at][1] for at, _, _ in deltas])
    plain = expand_each(bodies + base_bodies, sizes + base_sizes)
    plain, bases = plain[: len(names)], plain[len(names) :]
    for (at, _, ops_size), base in zip(deltas, bases, strict=True):
        try:
            plain[at] = kernel.patch(plain[at][:ops_size], plain[at][ops_size:], (base,))
        except ValueError:
            plain[at] = b""
    blocks = dict(zip(names, map(Block, names, plain, anchors, strict=True), strict=True))
    real_names, lost, damaged = names_of(plain), {}, 0
    if real_names != names or not all(plain):
        is_sound = {
            at: name_of(it) == base for (at, base, _), it in zip(deltas, bases, strict=True)
        }
        for at, name in enumerate(names):
            if name != real_names[at] or not plain[at]:
                del blocks[name]
                lost[name] = not is_sound.get(at)
                damaged += bool(stored[at][at in is_sound])
    return Decoded(blocks, lost, damaged)


def name_in(record: Bytes) -> int:
    return int.from_bytes(record[:8], "little")


def size_in(record: Bytes) -> int:
    """Of its block."""
    return int.from_bytes(record[8:12], "little")


def anchors_in(records: list[Bytes]) -> list[bytes]:
    return kernel.parse_records(records)[0]


def base_of(record: Bytes) -> int | None:
    """The name of its base, if it is a delta."""
    try:
        _, size, body_size, anchors = _HEADER.unpack_from(record)
        mark, base, _, _ = _DELTA.unpack_from(record, _HEADER.size + 8 * anchors)
    except struct.error:
        return None
    return base if body_size < size and mark == _DELTA_MARK else None


def may_be_delta(length: int, size: int) -> bool:
    """Whether a record of this length is short enough, for a block of this size."""
    return length <= MAX_SIZE - MAX_BLOCK + _DELTA.size + size // kernel.DELTA_SHARE


def split(records: Bytes) -> Iterator[tuple[int, memoryview]]:
    """Records that lie end to end, each with its offset, as far as their headers make sense."""
    view, at = memoryview(records), 0
    while at + _HEADER.size <= len(view):
        _, size, body_size, anchors = _HEADER.unpack_from(view, at)
        end = at + _HEADER.size + 8 * anchors + body_size
        if not 0 < body_size <= size <= MAX_BLOCK or end > len(view):
            return
        yield at, view[at:end]
        at = end


def _head(block: Block, body_size: int) -> bytes:
    anchors = block.anchors
    return _HEADER.pack(block.name, len(block.data), body_size, len(anchors) // 8) + anchors
