"""Turns bytes into the draft of a frame: references, deltas and literals.

It touches only itself and the arena, so any thread may run it. Cutting may run ahead of matching,
and on another thread.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..buffers import Bytes
from ..counts import ByteCounts
from ..wire.frame import CLOSES, CONTINUES, UNCACHED, frame_digest, literal_step
from . import kernel, prefetch
from .block import Blocks, Want, digest_of
from .body import Draft
from .chunker import Chunker
from .kernel import CacheChanges, Position, Segment, Space


@dataclass(slots=True)
class Cut:
    """Bytes that no frame has taken yet."""

    data: memoryview
    """All of them, until a frame has taken some."""
    flags: int
    segments: list[Segment] = field(default_factory=list)
    """UNCACHED bytes have none."""
    completion: list[Segment] = field(default_factory=list)
    """The block that they leave open, once the next bytes have closed it."""

    @property
    def size(self) -> int:
        return len(self.data) or sum(len(it.data) for it in self.segments)


@dataclass(slots=True)
class Matched:
    """One frame's part of a `Cut`."""

    draft: Draft
    pieces: list[Bytes]
    """The bytes that each step stands for."""
    segments: list[Segment] = field(default_factory=list)
    saved: ByteCounts = field(default_factory=ByteCounts)
    named: list[int] = field(default_factory=list)
    """Blocks that the peer needs in order to rebuild the frame."""
    added: list[int] = field(default_factory=list)
    """Blocks that the peer will learn from it."""

    @property
    def size(self) -> int:
        return sum(map(len, self.pieces))

    def new_segments(self) -> list[Segment]:
        """Those that go as literals."""
        steps = zip(self.segments, self.draft.steps, strict=False)
        return [segment for segment, step in steps if isinstance(step, int) and step < 0]


class Encoder:
    __slots__ = ("_completion", "_position", "chunker")

    def __init__(self, start: int) -> None:
        """`start` stands in for the block before the first."""
        self.chunker = Chunker(start)
        self._position = Position(start, aligned=start)
        self._completion: list[Segment] = []

    def cut(self, space: Space, data: memoryview, flags: int, close_block: bool) -> Cut:
        chunker = self.chunker
        if flags & UNCACHED:
            chunker.open_block = bytearray()
            return Cut(data, flags)
        continues = CONTINUES if chunker.open_block else 0
        if segments := chunker.cut(space, data, close_block):
            flags |= continues | (0 if chunker.open_block else CLOSES)
        if flags & CONTINUES and segments[0].block:
            self._completion.append(segments[0]._replace(data=b""))
        self._completion = []
        return Cut(data, flags, segments, self._completion)

    def announce(self, blocks: Blocks, cut: Cut) -> None:
        """New data needs a question of its own for each frame, which asks about its names too."""
        if blocks.layered and not prefetch.is_new(self._position):
            blocks.announce([it.name for it in cut.segments if it.block])

    def wants(self, space: Space, cut: Cut) -> Iterator[Want]:
        """What to fetch from a store, ahead of `match`."""
        return prefetch.wants(space, self._position, cut.segments, tuple(cut.completion))

    def match(
        self,
        space: Space,
        cut: Cut,
        index: int,
        most_literals: int,
        withheld: tuple[int, ...],
        changes: list[CacheChanges],
    ) -> Matched:
        """Takes segments from `cut` until they have `most_literals`, and caches their blocks.

        `withheld` blocks are cached here, but the peer will not have them yet.
        """
        done = kernel.encode_segments(space, self._position, cut.segments, most_literals, withheld)
        self._position = done.position
        changes.append(done.changes)
        taken, cut.segments = cut.segments[: len(done.steps)], cut.segments[len(done.steps) :]
        digest = frame_digest(index, cut.flags, [it.digest for it in taken])
        draft = Draft(cut.flags, digest, done.steps, done.literals, done.literal_size)
        saved = ByteCounts(reference=done.by_reference, delta=done.by_delta)
        pieces = [it.data for it in taken]
        matched = Matched(draft, pieces, taken, saved, done.named, done.changes.added_names)
        if cut.segments:
            _part_from_the_rest(matched, cut)
        elif draft.literal_size == len(cut.data) > 0:
            draft.literals = [cut.data]  # So that nobody has to join them again.
        return matched


def as_it_is(cut: Cut, index: int) -> Matched:
    """For bytes that belong to no block, and for a frame that has no bytes."""
    pieces: list[Bytes] = [cut.data] if cut.flags & UNCACHED else []
    draft = Draft(cut.flags, frame_digest(index, cut.flags, map(digest_of, pieces)))
    for piece in pieces:
        draft.add(literal_step(len(piece)), piece)
    return Matched(draft, pieces)


def _part_from_the_rest(matched: Matched, rest: Cut) -> None:
    """Each frame is charged for its own bytes, so none may keep the others' alive."""
    draft = matched.draft
    draft.flags |= CLOSES
    rest.flags &= ~CONTINUES
    if rest.data:
        rest.data = memoryview(b"")
        copies = {id(piece): bytes(piece) for piece in matched.pieces}
        draft.literals = [copies.get(id(it), it) for it in draft.literals]
        matched.pieces = [copies[id(piece)] for piece in matched.pieces]
        rest.segments = [
            Segment(copy := bytes(piece), anchors, digest, copy if block else b"", name)
            for piece, anchors, digest, block, name in rest.segments
        ]
