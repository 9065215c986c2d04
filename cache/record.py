"""A block as either store keeps it: a header, its anchors, and a body.

The body is the block itself, compressed if that helps, or else a delta against another block, its
base. A base is always a whole record, so no read takes more than two. When a block resembles one
that is itself a delta, the two deltas are joined into one against the same base. Each version
therefore differs more from the base, until one is stored whole and becomes the next base.

docs/internals/cache-format.md gives the bytes. Everything here works on a batch, on any thread.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ..protocol.buffers import Bytes
from ..protocol.codec import kernel
from ..protocol.codec.block import Block, name_of
from ..protocol.codec.compression import MIN_COMPRESSED, may_shrink
from ..protocol.wire.limits import MAX_BLOCK
from .zstd_batches import compress_each, expand_each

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


class _Fields(NamedTuple):
    anchors: bytes
    body: tuple[Bytes, int]
    """The block, or a delta's ops and literals, perhaps compressed; and their plain size."""
    base: int | None = None
    ops_size: int = 0


_UNREADABLE = _Fields(b"", (b"", 0))


def encode(blocks: Sequence[Block]) -> list[Parts]:
    """As whole records."""
    bodies = [block.data for block in blocks]
    if may_shrink(bodies, sum(map(len, bodies))):
        bodies = compress_each(bodies)
    return [(_head(block, len(it)), it) for block, it in zip(blocks, bodies, strict=True)]


def encode_deltas(alike: Sequence[tuple[Block, Bytes]]) -> list[bytes | None]:
    """A record for each, or None where a delta would be too large.

    Each block has a likeness, and comes with that source's record unless it is known to be whole.
    """
    sources = [_fields(source) if source else _UNREADABLE for _, source in alike]
    payloads = expand_each([(b"", 0) if it.base is None else it.body for it in sources])
    deltas = {}
    for at, ((block, _), source, payload) in enumerate(zip(alike, sources, payloads, strict=True)):
        assert block.likeness is not None
        base, ops, literals = block.likeness
        if source.base is not None:
            base = source.base
            ops, literals = kernel.rebase(block.data, ops, payload[: source.ops_size])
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
    owns = [_fields(own) for own, _ in records.values()]
    pairs = zip(owns, records.values(), strict=True)
    bases = [_fields(base) for own, (_, base) in pairs if own.base is not None]
    plain = expand_each([it.body for it in (*owns, *bases)])
    blocks, lost, damaged, plain_bases = {}, {}, 0, iter(plain[len(owns) :])
    for name, own, data in zip(records, owns, plain, strict=False):
        if own.base is not None:
            data = _patched(data, own.ops_size, base := next(plain_bases))
        if data and name_of(data) == name:
            blocks[name] = Block(name, data, own.anchors)
        else:
            lost[name] = own.base is None or name_of(base) != own.base
            damaged += bool(records[name][0 if own.base is None else 1])
    return Decoded(blocks, lost, damaged)


def name_in(record: Bytes) -> int:
    return int.from_bytes(record[:8], "little")


def anchors_in(record: Bytes) -> bytes:
    count = int.from_bytes(record[_HEADER.size - 2 : _HEADER.size], "little")
    anchors = bytes(record[_HEADER.size : _HEADER.size + 8 * count])
    return anchors[: len(anchors) // 8 * 8]


def base_of(record: Bytes) -> int | None:
    """The name of its base, if it is a delta."""
    with suppress(struct.error):
        _, size, body_size, anchors = _HEADER.unpack_from(record)
        mark, base, _, _ = _DELTA.unpack_from(record, _HEADER.size + 8 * anchors)
        if body_size < size and mark == _DELTA_MARK:
            return int(base)
    return None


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


def _fields(record: Bytes) -> _Fields:
    """A damaged record gives bytes that fail their check, or anchors that merely mislead."""
    try:
        _, size, body_size, count = _HEADER.unpack_from(record)
        view, start = memoryview(record), _HEADER.size + 8 * count
        anchors, body = bytes(view[_HEADER.size : start]), view[start:]
        if not 0 < len(body) == body_size <= size <= MAX_BLOCK:
            return _UNREADABLE
        if body_size == size or body[: len(_DELTA_MARK)] != _DELTA_MARK:
            return _Fields(anchors, (body, size))
        _, base, ops_size, literals_size = _DELTA.unpack_from(body)
    except struct.error:
        return _UNREADABLE
    plain_size = min(ops_size + literals_size, size)
    return _Fields(anchors, (body[_DELTA.size :], plain_size), base, ops_size)


def _patched(payload: Bytes, ops_size: int, base: Bytes) -> bytes:
    try:
        return kernel.patch(payload[:ops_size], payload[ops_size:], (bytes(base),))
    except ValueError:
        return b""
