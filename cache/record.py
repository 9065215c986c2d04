"""A block as either store keeps it: a header, its anchors, and its compressed bytes."""

import struct
from collections.abc import Iterator

from ..protocol.buffers import Bytes
from ..protocol.codec.block import Block
from ..protocol.codec.compression import compress, decompress, may_shrink
from ..protocol.errors import ProtocolError
from ..protocol.wire.limits import MAX_BLOCK

LEVEL = 1
"""Of zstd. Level 3 takes 40% longer for 5% less space, and the levels below 1 need a third more."""

_HEADER = struct.Struct("<QIIH")
"""The name, the block's size, its size here, and the number of anchors."""


def encode(blocks: list[Block]) -> list[bytes]:
    pieces = [block.data for block in blocks]
    is_worth_trying = may_shrink(pieces, sum(map(len, pieces)))
    records = []
    for block in blocks:
        data, anchors = block.data, block.anchors
        body = (is_worth_trying and compress([data], len(data), LEVEL)) or data
        header = _HEADER.pack(block.name, len(data), len(body), len(anchors) // 8)
        records.append(b"".join((header, anchors, body)))
    return records


def decode(name: int, record: Bytes) -> Block:
    """A damaged record gives a block that is rotten, or whose anchors merely mislead."""
    try:
        _, size, body_size, _ = _HEADER.unpack_from(record)
        anchors = anchors_in(record)
        body = memoryview(record)[_HEADER.size + len(anchors) :]
        return Block(
            name, bytes(body) if size == body_size else decompress(body, MAX_BLOCK), anchors
        )
    except (struct.error, ProtocolError):
        return Block(name, b"", b"")


def name_in(record: Bytes) -> int:
    return int.from_bytes(record[:8], "little")


def anchors_in(record: Bytes) -> bytes:
    count = int.from_bytes(record[_HEADER.size - 2 : _HEADER.size], "little")
    anchors = bytes(record[_HEADER.size : _HEADER.size + 8 * count])
    return anchors[: len(anchors) // 8 * 8]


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
