"""Cuts a frame's bytes into blocks, and recognises those that the arena has."""

from sendonce.protocol.codec.kernel.values import Piece
from sendonce.protocol.wire.limits import MAX_FRAME

from .arena import Record, Space, find
from .hints import get_hints, successor
from .scan import scan


def cut(space: Space, previous: int, data: memoryview, /) -> tuple[list[Piece], bool]:
    """`data` starts a block, which follows `previous`. Also says whether the last one is open.

    A block that is recognised needs no hashing, and the one that was expected needs no scan either.
    """
    if len(data) > MAX_FRAME:
        raise ValueError("more bytes than a frame holds")
    pieces: list[Piece] = []
    is_open = False
    while data:
        expected, anchors = successor(space, previous), b""
        previous = previous if expected is None else expected
        record = find(space, expected)
        if record is not None and _starts_with(data, record):
            size = len(record.data)
        else:
            size, anchors = scan(data, 0)
            is_open, record = not size, None
            # If it is new, its old version tells what to expect next.
            if size and (alike := get_hints(space, anchors[-8:])):
                record = find(space, previous := alike[0])
        piece = data[:size] if size else data
        if record is not None and record.data == piece:
            pieces.append((piece, anchors, record.name, record.digest))
        else:
            pieces.append((piece, anchors, None, None))
        data = data[len(piece) :]
    return pieces, is_open


def _starts_with(data: memoryview, record: Record) -> bool:
    """A block that was closed early did not end at a cut point, and does not count."""
    size = len(record.data)
    return size > 0 and data[:size] == record.data and scan(record.data, size - 1)[0] > 0
