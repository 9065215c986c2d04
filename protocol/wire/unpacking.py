"""What a body says about the deflate data in its frame, with the feature `unpack`."""

from collections.abc import Set
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from ..buffers import Bytes
from .hello import TRACKS
from .limits import MAX_FRAME, MAX_HOLES, MAX_INNER_BODIES, MAX_PLAIN, MAX_RUNS, MAX_TRACKS, WINDOW

Size = Annotated[int, Meta(ge=0, le=MAX_FRAME)]
Small = Annotated[int, Meta(ge=0, le=0xFFFF)]
Few = Annotated[bytes, Meta(max_length=1024)]
Holes = Annotated[list[Size], Meta(max_length=2 * MAX_HOLES)]
Spans = Annotated[list[Size], Meta(min_length=1, max_length=2 * MAX_RUNS + 2)]

Place = tuple[Small, bool, Small, Few, Few, Small]
"""Where an inflater stands: the kind of block, whether that is the last, what is left of a stored
one, the code lengths of a coded one, bytes that hold no whole token yet, and their used bits."""
Member = tuple[Place, Annotated[bytes, Meta(max_length=WINDOW)]]
"""Deflate data that has begun: the place in it, and its last plain bytes."""
Model = tuple[Small, Small, Small, Small, Small, Small, Small, Small]
"""A compressor's search for matches: family, chain, lazy, good, nice, least, near and insert."""

START: Member = ((0, False, 0, b"", b"", 0), b"")


class Track(msgspec.Struct, array_like=True, frozen=True):
    """The part of a frame that belongs to one HTTP body. Only HTTP/2 puts several in a frame."""

    number: Annotated[int, Meta(ge=0, lt=1 << 32)]
    holes: Holes
    """Sizes in turn: bytes to keep, and bytes to take out, such as the header of an HTTP chunk."""
    spans: Spans
    """Sizes in turn, of what is kept: a run of deflate data, and a gap. The first run continues a
    member, and may be empty. Each other one starts a member."""
    resume: Member | None = None
    """For the first run, if the receiver has not followed its member this far."""

    @property
    def is_idle(self) -> bool:
        """Whether it has no bytes, and is listed only so that its member goes on."""
        return self.spans == [0]


class TrackEnd(NamedTuple):
    """Gives the member that goes on from plain bytes alone, so the next frame need not wait."""

    plain_size: Annotated[int, Meta(ge=0, le=MAX_PLAIN + MAX_FRAME)]
    place: Place | None
    window_size: Annotated[int, Meta(ge=0, le=WINDOW)]


class Layout(msgspec.Struct, array_like=True, frozen=True):
    tracks: Annotated[list[Track], Meta(min_length=1)]
    model: Model | None = None
    hole_bytes: bytes = b""
    """Those that no track keeps."""
    ends: list[TrackEnd] = []
    """One for each track, or none."""

    @property
    def size_count(self) -> int:
        return sum(len(it.holes) + len(it.spans) for it in self.tracks)

    @property
    def kept_size(self) -> int:
        return sum(sum(it.spans) for it in self.tracks)

    @property
    def is_within_limits(self) -> bool:
        return (
            len(self.tracks) <= MAX_TRACKS
            and len(self.ends) in (0, len(self.tracks))
            and self.size_count <= 2 * (MAX_HOLES + MAX_RUNS + MAX_TRACKS)
            and self.kept_size <= MAX_FRAME
            and all(len(it.holes) % 2 == 0 for it in self.tracks)
        )


class _OneTrack(msgspec.Struct, array_like=True, frozen=True):
    """A layout as it crosses without the feature `tracks`."""

    holes: Holes
    spans: Spans
    resume: Member | None = None
    model: Model | None = None
    hole_bytes: bytes = b""


Bodies = Annotated[list[memoryview], Meta(max_length=MAX_INNER_BODIES)]


class Unpacking(msgspec.Struct, array_like=True, frozen=True):
    is_packed: bool
    layout: bytes
    """Empty in an answer, whose inner bodies are answers too."""
    plain: Bodies = []
    """The gaps, and the runs inflated. With these, the frame has no literals of its own."""
    description: Bodies = []


pack_unpacking = _pack = msgspec.msgpack.Encoder().encode
unpack_unpacking = msgspec.msgpack.Decoder(Unpacking).decode
_unpack_layout = msgspec.msgpack.Decoder(Layout).decode
_unpack_one_track = msgspec.msgpack.Decoder(_OneTrack).decode


def pack_layout(layout: Layout, features: Set[str]) -> bytes:
    if TRACKS in features:
        return _pack(layout)
    (it,) = layout.tracks
    return _pack(_OneTrack(it.holes, it.spans, it.resume, layout.model, layout.hole_bytes))


def unpack_layout(data: Bytes, features: Set[str]) -> Layout:
    if TRACKS in features:
        return _unpack_layout(data)
    it = _unpack_one_track(data)
    return Layout([Track(0, it.holes, it.spans, it.resume)], it.model, it.hole_bytes)
