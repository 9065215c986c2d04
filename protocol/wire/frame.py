"""A frame's body: flags, a digest, a recipe with one step for each segment, and literals."""

import struct
from collections.abc import Iterable
from typing import Annotated

import msgspec
from blake3 import blake3

from .limits import MAX_SEGMENTS, MAX_SOURCES

FIN = 0x01
"""The stream ends cleanly after this frame."""
RST = 0x02
"""The stream is reset after this frame."""
CUT = FIN | RST
"""A reset that follows all that the application meant to send, which may be whole."""
CONTINUES = 0x04
"""The first segment continues a block."""
CLOSES = 0x08
"""The last segment ends a block, as every other one does."""
UNCACHED = 0x10
"""The bytes belong to no block."""
ANSWER = 0x20
"""Not a frame, but the segments of one that were asked for again."""
PACKED_RECIPE = 0x40
PACKED_LITERALS = 0x80

HAS_UNPACKING = 1 << 31
"""In the length of the recipe. An `Unpacking` follows that, after a length of its own."""
UNPACKING_LENGTH = struct.Struct("<I")

DIGEST_SIZE = 16
HEADER = struct.Struct(f"<B{DIGEST_SIZE}sI")
_DIGEST_HEADER = struct.Struct("<QB")

Delta = tuple[bytes, Annotated[list[int], msgspec.Meta(min_length=1, max_length=MAX_SOURCES)]]
"""Ops, and the names of the blocks that they copy from."""
Step = int | Delta | None
"""A name, a `literal_step`, or a delta. In an answer, None is a segment that was not asked for."""

pack_recipe = msgspec.msgpack.Encoder().encode
unpack_recipe = msgspec.msgpack.Decoder(
    Annotated[list[Step], msgspec.Meta(max_length=MAX_SEGMENTS)]
).decode


def literal_step(size: int) -> int:
    """Negative, to tell it from a name. Applied to a step, it gives the size back."""
    return -1 - size


def names_in(step: Step) -> list[int]:
    if isinstance(step, tuple):
        return step[1]
    return [step] if step is not None and step >= 0 else []


def inner_place(body: int, place: int) -> int:
    """How a Repair names a segment of an inner body. A frame's own segments have lower numbers."""
    return MAX_SEGMENTS * (1 + body) + place


def frame_digest(index: int, flags: int, segment_digests: Iterable[bytes]) -> bytes:
    """A digest of digests, so that a block that crosses again need not be hashed again."""
    header = _DIGEST_HEADER.pack(index, flags & (FIN | RST))
    return blake3(header + b"".join(segment_digests)).digest(DIGEST_SIZE)
