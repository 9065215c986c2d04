"""Rebuilds a stream's frames from their bodies and the cache, and learns their blocks."""

from dataclasses import dataclass, field
from itertools import groupby

from ..wire.frame import CLOSES, CONTINUES, UNCACHED, frame_digest, names_in
from ..wire.limits import MAX_BLOCK, MAX_FRAME
from . import kernel
from .block import Block, digest_of, name_of, names_of
from .body import Body
from .chunker import MIN_STORED
from .incoming import IncomingFrame
from .kernel import CacheChanges, Received, Space

# Sharing a body's bytes saves a copy, and keeps its head alive. A short one's head would be most of
# what the frame is charged.
SHARED_ABOVE = 32 << 10


class Decoder:
    """What a stream's frames have in common."""

    __slots__ = ("next_index", "open_block", "previous")

    def __init__(self, start: int) -> None:
        self.previous = start
        self.next_index = 0
        """The frame that `open_block` is waiting for."""
        self.open_block: bytearray | None = bytearray()
        """The block that is still open; None if it was given up."""

    def learn(self, frame: IncomingFrame, space: Space) -> CacheChanges | None:
        """Take in the order of a verified frame's blocks, and its open end. Frames come in turn."""
        changes = None
        # One that was dropped and has come again has nothing new to teach.
        if frame.index == self.next_index:
            self.next_index += 1
            if frame.flags & UNCACHED:
                self.open_block = None
            elif frame.pieces:
                if frame.flags & CLOSES or len(frame.pieces) > 1:
                    changes = self._follow_blocks(frame, space)
                self._note_open_end(frame)
        frame.learnt = True
        frame.names.clear()
        frame.digests.clear()
        return changes

    def _follow_blocks(self, frame: IncomingFrame, space: Space) -> CacheChanges:
        is_late = frame.flags & CONTINUES and 0 not in frame.names
        closed = _closed_by(frame, self.open_block) if is_late else []
        changes = kernel.keep_blocks(space, closed) if closed else CacheChanges()
        if names := [frame.names[place] for place in sorted(frame.names)]:
            changes = changes._replace(followed=kernel.follow(space, self.previous, names))
            self.previous = names[-1]
        return changes

    def _note_open_end(self, frame: IncomingFrame) -> None:
        last = frame.pieces[len(frame.pieces) - 1]
        if frame.flags & CLOSES:
            self.open_block = bytearray()
        elif len(frame.pieces) > 1 or not frame.flags & CONTINUES:
            self.open_block = bytearray(last)
        elif self.open_block is None or len(self.open_block) + len(last) > MAX_BLOCK:
            self.open_block = None
        else:
            self.open_block += last


@dataclass(slots=True)
class Rebuilt:
    """How far a frame has got."""

    is_right: bool = False
    """Whether it is whole, and matches its digest."""
    absent: dict[int, list[int]] = field(default_factory=dict)
    """The absent blocks of each segment that is still to do."""
    absent_names: list[int] = field(default_factory=list)
    is_early: bool = False
    """Whether it must be tried again, once the frames before it are verified."""


class Rebuilder:
    """It changes only the frame's segments and the arena, so any thread may run it."""

    __slots__ = ("_absent", "_changes", "_found", "_frame", "_open_block", "_own", "_space")

    def __init__(
        self,
        space: Space,
        frame: IncomingFrame,
        open_block: bytearray | None,
        found: dict[int, Block],
        changes: list[CacheChanges],
    ) -> None:
        """`open_block` is the one that the frame continues, if that is known yet.

        `found` has blocks that were fetched for the purpose, and may have left memory since.
        """
        assert frame.body is not None
        self._space, self._frame, self._own = space, frame, frame.body
        self._open_block, self._found, self._changes = open_block, found, changes
        self._absent: dict[int, list[int]] = {}

    def run(self, body: Body, literals: bytes | None = None) -> Rebuilt:
        """Rebuilds what one body allows: the frame's own, or an answer."""
        frame, own, count = self._frame, self._own, len(self._own.steps)
        self._build(body, literals)
        if body is not own and len(frame.pieces) < count and frame.asked <= frame.pieces.keys():
            self._build(own, None)
        if len(frame.pieces) < count:
            names = [name for some in self._absent.values() for name in some]
            return Rebuilt(False, self._absent, names)
        digests = map(frame.digests.__getitem__, range(count))
        if not (is_right := frame_digest(frame.index, frame.flags, digests) == own.digest):
            self._remove_rotten(own.names)
        return Rebuilt(is_right)

    def _build(self, body: Body, given: bytes | None) -> None:
        """Stops early if the frame outgrows MAX_FRAME."""
        frame, self._absent = self._frame, {}
        if body.inner and given is None:
            self._absent = {at: [] for at in range(len(body.steps)) if at not in frame.pieces}
            return
        literals = body.literals() if given is None else memoryview(given)
        share = body is self._own and not body.deltas and len(literals) > SHARED_ABOVE
        if share and given is None:
            frame.slack = body.head_size
        for place, end in self._runs_to_do(body):
            restored = None
            while place < end and frame.size <= MAX_FRAME:
                if done := self._rebuild(body, literals, place, end, share):
                    place += done
                    continue
                # With none absent, our block of that name is shorter than the peer's.
                absent = kernel.lacking(self._space, names_in(body.steps[place]), True)
                if absent and restored != place and self._found.keys() >= set(absent):
                    restored = place
                    for block in map(self._found.__getitem__, absent):
                        kernel.add_block(self._space, block.name, block.data, block.anchors)
                else:
                    self._absent[place] = absent
                    place += 1

    def _runs_to_do(self, body: Body) -> list[tuple[int, int]]:
        pieces, steps = self._frame.pieces, body.steps
        if body is self._own and not pieces:
            return [(0, len(steps))]
        groups = groupby(range(len(steps)), lambda it: steps[it] is not None and it not in pieces)
        runs = [list(places) for to_do, places in groups if to_do]
        return [(places[0], places[-1] + 1) for places in runs]

    def _rebuild(self, body: Body, literals: memoryview, first: int, end: int, share: bool) -> int:
        """The first of these steps, as far as they go. Returns how many."""
        frame, space, steps = self._frame, self._space, body.steps[first:end]
        pieces, known, by_reference, by_delta, stale = kernel.rebuild(
            space, steps, literals[body.starts[first] :], MAX_FRAME - frame.size, share
        )
        if stale:
            self._changes.append(CacheChanges(stale=stale))
        names = names_of(pieces)
        # A digest that the arena remembers says nothing of bytes that have rotted since.
        if by_reference and names != steps:
            pairs = zip(steps, names, strict=False)
            if rotten := [
                it for it, name in pairs if it != name and isinstance(it, int) and it >= 0
            ]:
                for name in rotten:
                    kernel.remove_block(space, name)
                return self._rebuild(body, literals, first, end, share)
        digests = [digest or digest_of(piece) for digest, piece in zip(known, pieces, strict=True)]
        places = range(first, first + len(pieces))
        frame.pieces.update(zip(places, pieces, strict=True))
        frame.digests.update(zip(places, digests, strict=True))
        frame.size += sum(map(len, pieces))
        frame.saved.reference += by_reference
        frame.saved.delta += by_delta
        if pieces and not frame.flags & UNCACHED:
            self._keep(body, literals, places, names, known)
        return len(pieces)

    def _keep(
        self,
        body: Body,
        literals: memoryview,
        places: range,
        names: list[int],
        known: list[bytes | None],
    ) -> None:
        """Before the digest is checked, so that later frames can use the blocks during a repair.

        That is safe, since each is named for the bytes that it really has.
        """
        frame, blocks = self._frame, list[Received]()
        open_place = None if frame.flags & CLOSES else len(self._own.steps) - 1
        for place, name, digest in zip(places, names, known, strict=True):
            if place == open_place:
                break
            if not place and frame.flags & CONTINUES:
                blocks += _closed_by(frame, self._open_block)
            elif digest is not None:
                frame.names[place] = name
            elif len(piece := frame.pieces[place]) >= MIN_STORED:
                frame.names[place] = name
                block = name, piece, frame.digests[place]
                if self._space.has_store and isinstance(step := body.steps[place], tuple):
                    blocks.append((*block, (step, literals[body.literals_of(place)])))
                else:
                    blocks.append(block)
        if blocks:
            self._changes.append(kernel.keep_blocks(self._space, blocks))

    def _remove_rotten(self, names: set[int]) -> None:
        """Or every delta against one would need a repair."""
        for name in names:
            if (block := kernel.get_block(self._space, name)) and name_of(block[0]) != name:
                kernel.remove_block(self._space, name)


def _closed_by(frame: IncomingFrame, open_block: bytearray | None) -> list[Received]:
    """The open block with the frame's first segment, if that makes one to keep."""
    piece = frame.pieces[0]
    if open_block is None or not MIN_STORED <= len(open_block) + len(piece) <= MAX_BLOCK:
        return []
    frame.names[0] = name = name_of(whole := b"".join((open_block, piece)))
    return [(name, whole, None)]
