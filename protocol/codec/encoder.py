"""Turns a stream's segments into references, deltas and literals."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..counts import ByteCounts, FaultCounts
from ..wire.frame import CLOSES, CONTINUES, frame_digest, literal_step
from ..wire.limits import MAX_BLOCK, MAX_REFERENCES
from . import kernel
from .block import Block, Blocks, Want, segment_digests
from .body import Draft
from .chunker import Segment

MAX_EXPECTED = 6
MAX_SIMILAR = 24
# After this many bytes with nothing copied, the stream has left the old data behind.
MAX_DRIFT = 2 * MAX_BLOCK
MIN_DELTA = 32
NAME_COST = 10
# New data is full of weak likenesses, which take long to match and save little that zstd would
# not. While most of the last MEMORY bytes were literals, only strong likenesses are followed.
MEMORY = 1 << 20
SAMPLED_ANCHORS = 6
# A store knows only half the anchors, so the successors of what they find fill the gaps.
FETCH_DEPTH = 8
# For one frame. More could push each other out of a small memory.
MAX_FETCHED = 128


@dataclass(slots=True)
class Encoded:
    draft: Draft
    pieces: list[bytes] = field(default_factory=list)
    """The segments' bytes, shared with the cache where it has them."""
    saved: ByteCounts = field(default_factory=ByteCounts)
    named: set[int] = field(default_factory=set)
    """Blocks that the peer needs in order to rebuild the frame."""
    added: list[int] = field(default_factory=list)
    """Blocks that the peer will learn from it."""


class Encoder:
    def __init__(self, blocks: Blocks, faults: FaultCounts, previous: int) -> None:
        self._blocks = blocks
        self._faults = faults
        self._previous = previous
        # The place in old data that lines up with the stream: a block, and an offset from its
        # start that may lie in its successors. With no offset, it is the start of the next block.
        self._aligned: int | None = previous
        self._offset: int | None = None
        self._recent_literals = 0
        self._is_new = False

    def wants(self, segments: list[Segment]) -> Iterator[Want]:
        """What would help `encode`. The caller fetches each batch before it asks for the next."""
        blocks, peek = self._blocks, self._blocks.peek
        if absent := blocks.lacks([s.block.name for s in segments if s.block]):
            yield Want(absent, [], b"")
        leads = [] if self._aligned is None else [self._aligned]
        before: list[int] = []
        anchors = []
        for segment in segments:
            if segment.block and peek(segment.block.name):
                leads = [segment.block.name]
            else:
                before += leads
                leads = []
                anchors.append(segment.anchors)
        unknown = [name for name in before if blocks.successor(name) is None]
        if self._is_new and any(anchors):
            yield Want([], unknown, b"".join([some[: 8 * SAMPLED_ANCHORS] for some in anchors]))
            unknown, anchors = [], anchors if any(map(blocks.overlap, anchors)) else []
        if unknown or any(anchors):
            yield Want([], unknown, b"".join(anchors))
        similar = [name for some in anchors for name in blocks.similar(some)]
        seen, room = set[int](), MAX_FETCHED
        for _ in range(min(len(anchors) + 1, FETCH_DEPTH)):
            after = [name for name in map(blocks.successor, before) if name is not None]
            before = [name for name in dict.fromkeys(after + similar) if name not in seen]
            seen.update(before)
            if absent := blocks.lacks(before)[:room]:
                room -= len(absent)
                yield Want(absent, absent, b"")
            similar = []

    def encode(
        self, index: int, flags: int, segments: list[Segment], closes: bool, most_literals: int
    ) -> Encoded:
        """A frame of these segments, or of the first few if they pass `most_literals`."""
        if segments:
            flags |= (CONTINUES if segments[0].start else 0) | (CLOSES if closes else 0)
        out, blocks = Encoded(draft := Draft(flags)), list[Block | None]()
        for segment in segments:
            if draft.literal_size >= most_literals:
                draft.flags |= CLOSES
                break
            block, data, literal_size = segment.block, segment.data, draft.literal_size
            known = block and self._verified(block)
            if known and not segment.start:
                data = known.data
                draft.steps.append(known.name)
                out.named.add(known.name)
                out.saved.reference += len(data)
            elif known:
                self._add_delta(out, data, [known], segment.start)
            else:
                self._add_delta(out, data, *self._sources(segment, out))
            self._note_literals(draft.literal_size - literal_size, len(data))
            blocks.append(known or block)
            out.pieces.append(data)
            if block:
                self._remember(block, bool(known), out)
        draft.digest = frame_digest(index, flags, segment_digests(out.pieces, blocks))
        return out

    def _note_literals(self, literals: int, size: int) -> None:
        self._recent_literals += literals - self._recent_literals * size // MEMORY
        self._is_new = self._recent_literals > MEMORY // 2
        if self._is_new and literals > size // 4:
            self._aligned = self._offset = None

    def _verified(self, block: Block) -> Block | None:
        """The cached block of that name, if it is the same byte for byte."""
        cached = self._blocks.get(block.name)
        if cached is None or cached is block or cached.data == block.data:
            return cached
        if not cached.is_rotten():
            self._faults.collisions += 1
        return None

    def _remember(self, block: Block, known: bool, out: Encoded) -> None:
        if known:
            self._aligned, self._offset = block.name, None
        else:
            self._blocks.add(block)
            out.added.append(block.name)
        self._blocks.follow(self._previous, block.name)
        self._previous = block.name

    def _sources(self, segment: Segment, out: Encoded) -> tuple[list[Block], int]:
        """The blocks expected next and the offset in them, then those that share an anchor."""
        blocks, sources = self._blocks, list[Block]()
        name, offset = self._aligned, self._offset
        if name is not None and offset is None:
            name = blocks.successor(name)
        offset = offset or 0
        wanted = offset + len(segment.data)
        while name is not None and wanted > 0 and len(sources) < MAX_EXPECTED:
            if (block := blocks.peek(name)) is None:
                break
            sources.append(block)
            wanted -= len(block.data)
            name = blocks.successor(name)
        anchors = segment.anchors or (segment.block.anchors if segment.block else b"")
        if anchors and (not self._is_new or blocks.overlap(anchors) > len(anchors) // 8 // 2):
            for name in blocks.similar(anchors)[:MAX_SIMILAR]:
                if (block := blocks.peek(name)) is not None and block not in sources:
                    sources.append(block)
        # Each later segment may still need one name.
        return sources[: max(0, MAX_REFERENCES * 3 // 4 - 2 - len(out.named))], offset

    def _add_delta(self, out: Encoded, data: bytes, sources: list[Block], offset: int) -> None:
        """Or a literal, if a delta would be no smaller."""
        if sources and len(data) >= MIN_DELTA:
            ops, literals, used, last, end = kernel.match(
                data, tuple([source.data for source in sources]), offset
            )
            if len(ops) + NAME_COST * len(used) + len(literals) < len(data):
                names = [sources[source].name for source in used]
                for name in names:
                    self._blocks.get(name)
                out.draft.add((ops, names), literals)
                out.named.update(names)
                out.saved.delta += len(data) - len(literals)
                self._aligned, self._offset = sources[last].name, end
                return
        out.draft.add(literal_step(len(data)), data)
        offset += len(data)
        if sources and offset <= MAX_DRIFT:
            self._aligned, self._offset = sources[0].name, offset
        else:
            self._aligned = self._offset = None
