"""Finds where deflate data may start, and inflates it without ever waiting for more."""

import re

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import BAD, ENDED, FULL, NEEDS_MORE, OK
from sendonce.protocol.wire.limits import MAX_FRAME, MAX_PLAIN, WINDOW
from sendonce.protocol.wire.unpacking import Place

from . import codes
from .codes import BETWEEN_BLOCKS, MAX_MATCH, Block, Reader

_SIGNATURE = re.compile(rb"\x1f\x8b|PK|\x78[\x01\x5e\x9c\xda]")


def find_signature(data: Bytes, start: int, /) -> int:
    """The first place where a gzip, zip or zlib header could start, or else the size."""
    found = _SIGNATURE.search(data, max(start, 0))
    return found.start() if found else len(data)


def check_sizes(window: Bytes, data: int, plain: int) -> None:
    if (
        len(window) > WINDOW
        or not 0 <= data <= MAX_FRAME
        or not 0 <= plain <= MAX_PLAIN + MAX_MATCH
    ):
        raise ValueError("too many bytes")


def inflate(
    place: Place, window: Bytes, data: Bytes, most: int, /
) -> tuple[int, Place | None, bytes, int]:
    """A status, the place afterwards, the plain bytes, and how much of `data` it took.

    It is FULL once it has `most` bytes, which its last token may pass. BAD data gives nothing.
    """
    block, pending = codes.block_at(place), place[4]
    check_sizes(window, len(data), most)
    reader, plain, status = Reader(pending + data, place[5]), bytearray(window), OK
    while status == OK:
        if block.kind == BETWEEN_BLOCKS and (status := codes.read_header(reader, block)) != OK:
            break
        fill = _inflate_stored if block.kind == codes.STORED else _inflate_coded
        if (status := fill(reader, block, plain, len(window) + most)) == OK:
            block.kind, status = BETWEEN_BLOCKS, ENDED if block.final else OK
    if status == BAD:
        return BAD, None, b"", 0
    taken = max(len(reader.data) if status == NEEDS_MORE else -(-reader.at // 8), len(pending))
    after = None if status == ENDED else block.place(reader.data[:taken], reader.at)
    return status, after, bytes(plain[len(window) :]), taken - len(pending)


def _inflate_stored(reader: Reader, block: Block, plain: bytearray, most: int) -> int:
    there = reader.data[reader.at // 8 :]
    count = min(block.left, len(there), max(most - len(plain), 0))
    plain += there[:count]
    reader.at += 8 * count
    block.left -= count
    return OK if not block.left else NEEDS_MORE if count == len(there) else FULL


def _inflate_coded(reader: Reader, block: Block, plain: bytearray, most: int) -> int:
    while len(plain) < most:
        status, (length, distance), _ = codes.read_token(reader, block)
        if status != OK or not length:
            return status
        if length == 1:
            plain.append(distance)
        elif distance > len(plain):
            return BAD
        else:
            plain += (plain[-distance:][:length] * -(-length // distance))[:length]
    return FULL
