"""What goes into the kernel's functions and comes out of them, and the numbers that they share."""

import struct
from collections.abc import Sequence
from typing import NamedTuple, NewType

from ...buffers import Bytes
from ...wire.frame import Step
from ...wire.limits import MAX_REFERENCES

Arena = NewType("Arena", object)
"""Blocks for all peers, within a fixed size. Only the kernel can look inside it."""


class Space(NamedTuple):
    """One peer's blocks in the arena, and what concerns the store behind it."""

    arena: Arena
    tag: int
    """A secret number that sets this peer's blocks apart."""
    now: float
    """A block that is added counts as stored at this time."""
    refresh_before: float
    """A block that is used, and was stored before this, is reported as stale and stored `now`."""
    seed: int = 0
    """A secret number that picks the peer's blocks for the sample of sightings."""
    has_store: bool = False
    """Whether a store takes the blocks. Each that is learnt is then compared with its nearest."""


Likeness = tuple[int, bytes, bytes]
"""A block as a small delta against one other: that one's name, the ops, and the literals."""

Crossing = tuple[Step, Bytes]
"""How a whole block crossed: its step, and that step's literals."""

Received = tuple[int, Bytes, bytes | None] | tuple[int, Bytes, bytes | None, Crossing]
"""A block's name and bytes, and its digest if that is known."""

Added = tuple[int, Bytes, bytes, bytes | None, Likeness | None]
"""A new block's name, bytes and anchors; and its digest and likeness, where they are known."""


class CacheChanges(NamedTuple):
    """What a call has changed in the arena. The store behind it must hear of this."""

    added: Sequence[Added] = ()
    stale: Sequence[int] = ()
    followed: Sequence[tuple[int, int]] = ()
    """Blocks that have a new successor, each with that successor."""
    collisions: int = 0
    """How many of the added blocks replaced a different one of the same name."""

    @property
    def added_names(self) -> list[int]:
        return [block[0] for block in self.added]


Sighting = tuple[int, int, int, int, int, bool]
"""A sampled block that a frame has used or added: its key in the sample, its peer's tag, its name,
its size, the bytes that frames had used or added by then, and whether the arena held it."""

Guess = tuple[list[int], list[int], list[bytes]]
"""A frame's likely sources, with repeats; the blocks whose successors would help, but are unknown;
and for each segment that is not explained, its anchors that lead nowhere."""

Piece = tuple[memoryview, bytes, int | None, bytes | None]
"""Bytes and their anchors; and if they were recognised, a name and perhaps a digest."""


class Segment(NamedTuple):
    """The part of one block that lies in one frame."""

    data: Bytes
    anchors: bytes
    digest: bytes
    block: Bytes = b""
    """The whole block, if the segment ends one that is worth keeping."""
    name: int = 0
    """That block's name."""


class Position(NamedTuple):
    """Where a stream stands, and which old data it probably lines up with."""

    previous: int
    """The stream's last whole block."""
    aligned: int | None = None
    offset: int | None = None
    """From the start of `aligned`, on into its successors. None is the start of the next block."""
    recent_literals: int = 0
    """About how many of the last MEMORY bytes were literals."""


class Encoded(NamedTuple):
    position: Position
    """After the segments that were taken. There is one step for each of them."""
    steps: list[Step]
    literals: list[Bytes]
    literal_size: int
    by_reference: int
    """The bytes that references saved."""
    by_delta: int
    named: list[int]
    """The blocks that the peer needs in order to rebuild the frame."""
    changes: CacheChanges


Parsed = tuple[list[bytes], list[Bytes], list[int], list[tuple[int, int, int]]]
"""Some records' anchors, their bodies, and the plain sizes of those: all empty for one that makes
no sense. Then for each delta among them: its place, its base's name, and the size of its ops."""

Signed = tuple[int, bytes]
"""A block's size, and its pieces' signatures end to end."""

Copy = tuple[int, int, int, int]
"""A place in the target, a size, the number of a signed block, and a place in that."""

SIGNATURE_SIZE = 5
"""Three bytes of a rolling checksum, and two of a strong one."""

DELTA_SHARE = 4
"""A store keeps a block as a delta only if the block is this many times as large."""

KEYED_BELOW = 1 << 60
"""About half of all anchors. No store has an entry for a larger one."""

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
