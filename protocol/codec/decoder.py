"""Rebuilds a stream's frames from their bodies and the cache, and learns their blocks."""

from itertools import groupby

from ..buffers import Bytes
from ..wire.frame import CLOSES, CONTINUES, UNCACHED, Step, frame_digest
from ..wire.limits import KIB, MAX_BLOCK, MAX_FRAME, WINDOW
from . import kernel
from .block import Block, digest_of, name_of
from .body import Body
from .chunker import MIN_STORED
from .incoming import IncomingFrame, Unpacked, inner_starts
from .kernel import CacheChanges, Space

# Sharing a body's bytes saves a copy, and keeps its head alive. A short one's head would be most of
# what the frame is charged.
SHARED_ABOVE = 32 << 10

_NewBlock = tuple[int, Bytes, bytes | None]


class Decoder:
    """What a stream's frames have in common. Jobs only read it."""

    __slots__ = ("next_index", "open_block", "previous", "unpacked")

    def __init__(self, start: int) -> None:
        self.previous = start
        self.next_index = 0
        """The frame that `open_block` is waiting for."""
        self.open_block: bytearray | None = bytearray()
        """The block that is still open; None if it was given up."""
        self.unpacked = Unpacked(None, *inner_starts(start))

    @property
    def memory(self) -> int:
        return len(self.open_block or b"") + (WINDOW + 2 * KIB) * (self.unpacked.member is not None)

    def give_up(self) -> None:
        """Free all that it holds."""
        self.open_block = None
        if self.unpacked.member is not None:
            self.unpacked = self.unpacked._replace(member=None, is_lost=True)

    def learn(self, frame: IncomingFrame, space: Space) -> CacheChanges | None:
        """Take in the order of a verified frame's blocks, and its open end. Frames come in turn."""
        changes = None
        # One that was dropped and has come again has nothing new to teach.
        if frame.index == self.next_index:
            self.next_index += 1
            if frame.unpacked is not None:
                self.unpacked, frame.unpacked = frame.unpacked, None
            elif self.unpacked.member is not None:
                self.unpacked = self.unpacked._replace(member=None)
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

    def closed_by(self, frame: IncomingFrame) -> list[_NewBlock]:
        """The open block with the frame's first segment, if that makes one to keep."""
        start, piece = self.open_block, frame.pieces[0]
        if start is None or not MIN_STORED <= len(start) + len(piece) <= MAX_BLOCK:
            return []
        frame.names[0] = name = name_of(whole := b"".join((start, piece)))
        return [(name, whole, None)]

    def _follow_blocks(self, frame: IncomingFrame, space: Space) -> CacheChanges:
        is_late = frame.flags & CONTINUES and 0 not in frame.names
        changes = kernel.keep_blocks(space, self.closed_by(frame)) if is_late else CacheChanges()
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


class DecodeJob:
    """Rebuilds what one body allows: the frame's own, or an answer.

    It changes only the frame's segments and the arena, so any thread may run it.
    """

    __slots__ = (
        "_decoder",
        "_found",
        "_space",
        "absent",
        "body",
        "changes",
        "frame",
        "is_right",
        "own",
        "waits",
    )  # fmt: skip

    def __init__(
        self,
        decoder: Decoder,
        space: Space,
        frame: IncomingFrame,
        body: Body,
        found: dict[int, Block],
    ) -> None:
        """`found` has blocks that were fetched for the purpose, and may have left memory since."""
        self.frame, self.body, self.own = frame, body, frame.body
        self.absent: dict[int, list[int]] = {}
        """The absent blocks of each segment that is still to do."""
        self.is_right = False
        """Whether the frame is now whole, and matches its digest."""
        self.waits = False
        """Whether it must run again, once the frames before it are verified."""
        self.changes: list[CacheChanges] = []
        self._decoder = decoder
        self._space = space
        self._found = found

    def run(self) -> None:
        frame, own = self.frame, self.own
        if own is None:
            return  # An answer for a frame that no longer needs it.
        count = len(own.steps)
        self._build(self.body)
        if (
            self.body is not own
            and len(frame.pieces) < count
            and frame.asked <= frame.pieces.keys()
        ):
            self._build(own)
        if len(frame.pieces) == count:
            digests = map(frame.digests.__getitem__, range(count))
            self.is_right = frame_digest(frame.index, frame.flags, digests) == own.digest
            if not self.is_right:
                self._remove_rotten(own.names)

    def _build(self, body: Body) -> None:
        """Stops early if the frame outgrows MAX_FRAME."""
        frame, literals, self.absent = self.frame, self._literals_of(body), {}
        share = body is self.own and not (body.deltas or body.inner_plain)
        share = share and len(literals) > SHARED_ABOVE
        if share:
            frame.slack = body.head_size
        for place, end in self._runs_to_do(body):
            restored = None
            while place < end and frame.size <= MAX_FRAME:
                steps = body.steps[place:end]
                if done := self._rebuild(place, steps, literals[body.starts[place] :], share):
                    place += done
                    continue
                # With none absent, our block of that name is shorter than the peer's.
                absent = kernel.lacking(self._space, _names_in(steps[0]), True)
                if absent and restored != place and self._found.keys() >= set(absent):
                    restored = place
                    for block in map(self._found.__getitem__, absent):
                        kernel.add_block(self._space, block.name, block.data, block.anchors)
                else:
                    self.absent[place] = absent
                    place += 1

    def _literals_of(self, body: Body) -> memoryview:
        return body.literals()

    def _runs_to_do(self, body: Body) -> list[tuple[int, int]]:
        pieces, steps = self.frame.pieces, body.steps
        if body is self.own and not pieces:
            return [(0, len(steps))]
        groups = groupby(range(len(steps)), lambda it: steps[it] is not None and it not in pieces)
        runs = [list(places) for to_do, places in groups if to_do]
        return [(places[0], places[-1] + 1) for places in runs]

    def _rebuild(self, first: int, steps: list[Step], literals: memoryview, share: bool) -> int:
        """The first of these steps, as far as they go. Returns how many."""
        frame, space = self.frame, self._space
        pieces, known, by_reference, by_delta, stale = kernel.rebuild(
            space, steps, literals, MAX_FRAME - frame.size, share
        )
        if stale:
            self.changes.append(CacheChanges(stale=stale))
        names = list(map(name_of, pieces))
        # A digest that the arena remembers says nothing of bytes that have rotted since.
        if by_reference and names != steps:
            pairs = zip(steps, names, strict=False)
            if rotten := [
                it for it, name in pairs if it != name and isinstance(it, int) and it >= 0
            ]:
                for name in rotten:
                    kernel.remove_block(space, name)
                return self._rebuild(first, steps, literals, share)
        digests = [digest or digest_of(piece) for digest, piece in zip(known, pieces, strict=True)]
        places = range(first, first + len(pieces))
        frame.pieces.update(zip(places, pieces, strict=True))
        frame.digests.update(zip(places, digests, strict=True))
        frame.size += sum(map(len, pieces))
        frame.saved.reference += by_reference
        frame.saved.delta += by_delta
        if pieces and not frame.flags & UNCACHED:
            self._keep(places, names, known)
        return len(pieces)

    def _keep(self, places: range, names: list[int], known: list[bytes | None]) -> None:
        """Before the digest is checked, so that later frames can use the blocks during a repair.

        That is safe, since each is named for the bytes that it really has.
        """
        frame, blocks = self.frame, list[_NewBlock]()
        assert self.own is not None
        open_place = None if frame.flags & CLOSES else len(self.own.steps) - 1
        for place, name, digest in zip(places, names, known, strict=True):
            if place == open_place:
                break
            if not place and frame.flags & CONTINUES:
                if frame.index == self._decoder.next_index:
                    blocks += self._decoder.closed_by(frame)
            elif digest is not None:
                frame.names[place] = name
            elif len(piece := frame.pieces[place]) >= MIN_STORED:
                frame.names[place] = name
                blocks.append((name, piece, frame.digests[place]))
        if blocks:
            self.changes.append(kernel.keep_blocks(self._space, blocks))

    def _remove_rotten(self, names: set[int]) -> None:
        """Or every delta against one would need a repair."""
        for name in names:
            if (block := kernel.get_block(self._space, name)) and name_of(block[0]) != name:
                kernel.remove_block(self._space, name)


def _names_in(step: Step) -> list[int]:
    if isinstance(step, tuple):
        return step[1]
    return [step] if step is not None and step >= 0 else []
