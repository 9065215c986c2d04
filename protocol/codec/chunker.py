"""Cuts a stream into blocks where its content says, however the reads fell."""

from ..buffers import Bytes
from ..wire.limits import MAX_BLOCK, MIN_BLOCK
from . import kernel
from .block import Block, Blocks, name_of

# A shorter block costs more to keep than a reference to it would save.
MIN_STORED = 256


class Segment:
    """The bytes of one block that lie in one frame."""

    __slots__ = ("anchors", "block", "data", "start")

    def __init__(self, data: bytes, anchors: bytes, start: int, block: Block | None) -> None:
        self.data = data
        self.anchors = anchors
        self.start = start
        """How much of the block went in earlier frames."""
        self.block = block
        """The whole block, if this segment ends one that is worth storing."""


class Chunker:
    def __init__(self, blocks: Blocks, previous: int) -> None:
        self._blocks = blocks
        self._previous = previous
        self.open_block = bytearray()
        """The block that is still open."""

    def cut(self, data: memoryview, close: bool) -> list[Segment]:
        """With `close`, the last block ends with the data. An empty segment may be what ends it."""
        segments = []
        while data or (close and self.open_block):
            segment = (
                self._continue_block(data, close) if self.open_block else self._begin(data, close)
            )
            if segment.block is not None:
                self._previous = segment.block.name
            segments.append(segment)
            data = data[len(segment.data) :]
        return segments

    def extend(self, data: bytes) -> bool:
        """Add to the open block, unless that would end it."""
        start = len(self.open_block)
        self.open_block += data
        if len(self.open_block) >= MIN_BLOCK and kernel.scan(self.open_block, start)[0]:
            del self.open_block[start:]
            return False
        return True

    def _begin(self, data: memoryview, close: bool) -> Segment:
        if (block := self._expected(data)) is not None:
            return Segment(block.data, b"", 0, block)
        cut, anchors = kernel.scan(data, 0)
        piece = bytes(data[:cut] if cut else data)
        if cut or close:
            return Segment(piece, anchors, 0, block_from(piece, anchors))
        self.open_block += piece
        return Segment(piece, anchors, 0, None)

    def _continue_block(self, data: memoryview, close: bool) -> Segment:
        start = len(self.open_block)
        self.open_block += data[: MAX_BLOCK - start]
        cut, anchors = kernel.scan(self.open_block, start)
        if not (cut or close):
            return Segment(bytes(data), anchors, start, None)
        whole = bytes(memoryview(self.open_block)[: cut or None])
        self.open_block = bytearray()
        return Segment(whole[start:], anchors, start, block_from(whole))

    def _expected(self, data: memoryview) -> Block | None:
        """The block that came next last time, if it comes next now. That saves a scan."""
        name = self._blocks.successor(self._previous)
        block = None if name is None else self._blocks.peek(name)
        if block is None or not block.data.startswith(data[: len(block.data)]):
            return None
        size = len(block.data)
        # A block that was closed early did not end at a cut point.
        return block if 0 < size <= len(data) and kernel.scan(block.data, size - 1)[0] else None


def block_from(data: bytes, anchors: bytes | None = None) -> Block | None:
    return Block(name_of(data), data, anchors) if len(data) >= MIN_STORED else None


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
