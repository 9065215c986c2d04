"""What goes into the kernel's functions and comes out of them, and the numbers that they share."""

import struct
from typing import NewType

from ...buffers import Bytes
from ...wire.frame import Step
from ...wire.limits import MAX_REFERENCES

Arena = NewType("Arena", object)
"""Blocks for all peers, within a fixed size. Only the kernel can look inside it."""

Space = tuple[Arena, int, float, float]
"""One peer's blocks: the arena, the peer's secret tag in it, and two times for the store behind.

A block that is added counts as stored at the first. One that is used, and was stored before the
second, is reported as stale, and then counts as stored at the first too.
"""

News = tuple[list[tuple[int, Bytes, bytes]], list[int], list[tuple[int, int]], int]
"""What a stage changed: the blocks that it added, each as (name, bytes, anchors), the stale ones,
names with a new successor, and how many of the added replaced a different block of that name."""

Sighting = tuple[int, int, int, int, int, bool]
"""A sampled block that a frame has used or added: its key in the sample, its peer's tag, its name,
its size, the bytes that frames had used or added by then, and whether the arena held it."""

Piece = tuple[memoryview, bytes, int | None, bytes | None]
"""Bytes and their anchors; and if they were recognised, a name and perhaps a digest."""

Segment = tuple[Bytes, bytes, bytes, Bytes, int]
"""The bytes of one block that lie in one frame, their anchors and their digest. Then the whole
block and its name, if the segment ends one that is worth keeping; else no bytes and 0."""

Position = tuple[int, int | None, int | None, int]
"""Where a stream stands: its last block; the place in old data that lines up with it, as a block
and an offset that may lie in its successors; and about how many of its last bytes were literals.
With no offset, the place is the start of the next block."""

Encoded = tuple[Position, list[Step], list[Bytes], int, int, int, list[int], News]
"""The position afterwards, the steps, their literals and the size of those, the bytes that
references and deltas saved, and the blocks that the peer needs in order to rebuild the frame."""

Signed = tuple[int, bytes]
"""A block's size, and its pieces' signatures end to end."""

Copy = tuple[int, int, int, int]
"""A place in the target, a size, the number of a signed block, and a place in that."""

SIGNATURE_SIZE = 5
"""Three bytes of a rolling checksum, and two of a strong one."""

NAME_COST = 10
"""The bytes that it takes to name one source of a delta."""

MEMORY = 1 << 20
"""New data is full of weak likenesses, which take long to match and save little that zstd would
not. While most of the last MEMORY bytes were literals, only strong likenesses are followed."""

MAX_NAMED = MAX_REFERENCES * 3 // 4 - 2
"""Past this many names, a frame finds no more sources. Each later segment may still need one."""

# How far `inflate` got. The kernel uses OK only within itself.
OK, NEEDS_MORE, ENDED, FULL, BAD = range(5)

# The families of compressors whose choices a model can guess.
NO_MATCHES, ZLIB, GO, CHROMIUM, LIBDEFLATE, KLAUSPOST = range(6)


def unpacked(anchors: Bytes) -> tuple[int, ...]:
    """The kernel passes anchors as 64-bit numbers, end to end."""
    return struct.unpack_from(f"<{len(anchors) // 8}Q", anchors)


def pack_op(literals: int, size: int, jump: int) -> bytes:
    """One op of a delta: take so many literals, jump in the sources, and copy `size` bytes."""
    packed = bytearray()
    for number in (literals, size, 2 * jump if jump >= 0 else -2 * jump - 1):
        while number >= 0x80:
            packed.append(number & 0x7F | 0x80)
            number >>= 7
        packed.append(number)
    return bytes(packed)
