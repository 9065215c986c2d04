"""What a body says about the deflate data in its frame, with the feature `unpack`."""

from typing import Annotated

import msgspec
from msgspec import Meta

from .limits import MAX_FRAME, MAX_HOLES, MAX_INNER_BODIES, MAX_RUNS, WINDOW

Size = Annotated[int, Meta(ge=0, le=MAX_FRAME)]
Small = Annotated[int, Meta(ge=0, le=0xFFFF)]
Few = Annotated[bytes, Meta(max_length=1024)]

Place = tuple[Small, bool, Small, Few, Few, Small]
"""Where an inflater stands: the kind of block, whether that is the last, what is left of a stored
one, the code lengths of a coded one, bytes that hold no whole token yet, and their used bits."""
Member = tuple[Place, Annotated[bytes, Meta(max_length=WINDOW)]]
"""Deflate data that has begun: the place in it, and its last plain bytes."""
Model = tuple[Small, Small, Small, Small, Small, Small, Small, Small]
"""A compressor's search for matches: family, chain, lazy, good, nice, least, near and insert."""

START: Member = ((0, False, 0, b"", b"", 0), b"")


class Layout(msgspec.Struct, array_like=True, frozen=True):
    holes: Annotated[list[Size], Meta(max_length=2 * MAX_HOLES)]
    """Sizes in turn: bytes to keep, and bytes to take out, such as the header of an HTTP chunk."""
    spans: Annotated[list[Size], Meta(min_length=1, max_length=2 * MAX_RUNS + 2)]
    """Sizes in turn, of what is kept: a run of deflate data, and a gap. The first run continues a
    member, and may be empty. Each other one starts a member."""
    resume: Member | None = None
    """For the first run, if the receiver has not followed its member this far."""
    model: Model | None = None
    hole_bytes: bytes = b""


Bodies = Annotated[list[memoryview], Meta(max_length=MAX_INNER_BODIES)]


class Unpacking(msgspec.Struct, array_like=True, frozen=True):
    is_packed: bool
    layout: bytes
    plain: Bodies = []
    """The gaps, and the runs inflated. With these, the frame has no literals of its own."""
    description: Bodies = []


pack_layout = pack_unpacking = msgspec.msgpack.Encoder().encode
unpack_layout = msgspec.msgpack.Decoder(Layout).decode
unpack_unpacking = msgspec.msgpack.Decoder(Unpacking).decode
