"""Cuts a stream into blocks where its content says, however the reads fell."""

from ..buffers import Bytes
from ..wire.limits import MAX_BLOCK, MIN_BLOCK
from . import kernel
from .block import Block, digest_of, name_of
from .kernel import Segment, Space

# A shorter block costs more to keep than a reference to it would save.
MIN_STORED = 256


class Chunker:
    __slots__ = ("_previous", "open_block")

    def __init__(self, start: int = 0) -> None:
        """`start` stands in for the block before the first."""
        self._previous = start
        """The last whole block. What followed it last time is tried first."""
        self.open_block = bytearray()
        """The block that is still open."""

    def cut(self, space: Space, data: memoryview, close: bool) -> list[Segment]:
        """With `close`, the last block ends with the data. An empty segment may be what ends it."""
        segments = self._segments_of(space, data, close)
        self._previous = next((it.name for it in reversed(segments) if it.block), self._previous)
        return segments

    def _segments_of(self, space: Space, data: memoryview, close: bool) -> list[Segment]:
        segments, previous = [], self._previous
        if self.open_block and (data or close):
            segments.append(self._continue_block(data, close))
            first = segments[0]
            data, previous = data[len(first.data) :], first.name if first.block else previous
        if not data:
            return segments
        pieces, is_open = kernel.cut(space, previous, data)
        last = pieces.pop() if is_open else None
        segments += [
            Segment(piece, anchors, digest or digest_of(piece), piece, known or name_of(piece))
            for piece, anchors, known, digest in pieces
        ]
        if last is not None:
            piece, anchors, _, _ = last
            segments.append(_segment(piece, anchors, piece if close else b""))
            if not close:
                self.open_block = bytearray(piece)
        return segments

    def extend(self, data: Bytes) -> bool:
        """Add to the open block, unless that would end it."""
        start = len(self.open_block)
        self.open_block += data
        if len(self.open_block) >= MIN_BLOCK and kernel.scan(self.open_block, start)[0]:
            del self.open_block[start:]
            return False
        return True

    def _continue_block(self, data: memoryview, close: bool) -> Segment:
        block = self.open_block
        start = len(block)
        block += data[: MAX_BLOCK - start]
        cut, anchors = kernel.scan(block, start)
        if not (cut or close):
            return _segment(data, anchors, b"")
        del block[cut or len(block) :]
        self.open_block = bytearray()
        return _segment(data[: len(block) - start], anchors, block)


def _segment(piece: Bytes, anchors: bytes, block: Bytes) -> Segment:
    if len(block) < MIN_STORED:
        return Segment(piece, anchors, digest_of(piece))
    return Segment(piece, anchors, digest_of(piece), block, name_of(block))


def block_from(data: bytes) -> Block | None:
    return Block(name_of(data), data, kernel.scan(data, 0)[1]) if len(data) >= MIN_STORED else None


def split(data: Bytes) -> tuple[list[Block], int]:
    """The whole blocks at the front of `data`, and how many bytes they cover."""
    view, blocks, at = memoryview(data), list[Block](), 0
    while True:
        cut, anchors = kernel.scan(view[at:], 0)
        if not cut:
            return blocks, at
        piece = bytes(view[at : at + cut])
        blocks.append(Block(name_of(piece), piece, anchors))
        at += cut
