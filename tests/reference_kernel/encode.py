"""Turns a frame's segments into references, deltas and literals."""

from sendonce.protocol.buffers import Bytes
from sendonce.protocol.codec.kernel.values import (
    MAX_NAMED,
    MEMORY,
    NAME_COST,
    Added,
    Encoded,
    Position,
    Segment,
)
from sendonce.protocol.wire.frame import Step, literal_step
from sendonce.protocol.wire.limits import MAX_BLOCK, MAX_SEGMENTS

from .arena import Record, Space, find, learn, use
from .delta import match
from .hints import follow, get_hints, successor
from .likeness import liken
from .scan import scan

MAX_EXPECTED = 6
MAX_SIMILAR = 24
# After this many bytes with nothing copied, the stream has left the old data behind.
MAX_DRIFT = 2 * MAX_BLOCK
MIN_DELTA = 32


def encode(
    space: Space,
    position: Position,
    segments: list[Segment],
    most_literals: int,
    withheld: tuple[int, ...],
    /,
) -> Encoded:
    """Takes segments until they have `most_literals`, and keeps the blocks that they end.

    It does as if the arena lacked the `withheld` blocks.
    """
    if max(len(segments), len(withheld)) > MAX_SEGMENTS:
        raise ValueError("too many segments")
    frame = _Frame(space, position, withheld)
    with space[0].lock:
        for segment in segments:
            if frame.literal_size < most_literals:
                frame.add(*segment)
    return (
        (frame.previous, frame.aligned, frame.offset, frame.recent_literals),
        *(frame.steps, frame.literals, frame.literal_size, frame.by_reference, frame.by_delta),
        list(frame.named),
        (frame.added, frame.stale, frame.followed, frame.collisions),
    )


class _Frame:
    def __init__(self, space: Space, position: Position, withheld: tuple[int, ...]) -> None:
        self.space, self.withheld = space, withheld
        self.previous, self.aligned, self.offset, self.recent_literals = position
        self.steps: list[Step] = []
        self.literals: list[Bytes] = []
        self.literal_size = self.by_reference = self.by_delta = self.collisions = 0
        self.named: dict[int, None] = {}
        self.added: list[Added] = []
        self.stale: list[int] = []
        self.followed: list[tuple[int, int]] = []

    @property
    def is_new(self) -> bool:
        return self.recent_literals > MEMORY // 2

    def add(self, data: Bytes, anchors: bytes, digest: bytes, block: Bytes, name: int) -> None:
        record = self._find(name) if block else None
        # The byte-for-byte check, without which no reference is sent.
        known = record is not None and record.data == block
        self.collisions += record is not None and not known
        start, before = len(block) - len(data), self.literal_size
        if known and not start:
            self.steps.append(name)
            self.by_reference += len(data)
            self._need(name)
        elif known:
            self._describe(data, [(name, bytes(block))], start)
        else:
            self._describe(data, *self._sources(len(data), anchors or scan(block, 0)[1]))
        self._note_literals(self.literal_size - before, len(data))
        if not block:
            return
        if record is not None and known:
            record.digest = record.digest or (None if start else digest)
            self.aligned, self.offset = name, None
        else:
            anchors = scan(block, 0)[1] if start or not anchors else anchors
            self.space[0].misses += 1
            whole_digest = None if start else digest
            literals = self.literals[-1] if self.literal_size > before else b""
            crossing = None if start else (self.steps[-1], literals)
            likeness = liken(self.space, name, block, anchors, crossing)
            learn(self.space, name, block, anchors, whole_digest)
            self.added.append((name, block, anchors, whole_digest, likeness))
        self.followed += follow(self.space, self.previous, [name])
        self.previous = name

    def _find(self, name: int | None) -> Record | None:
        return None if name in self.withheld else find(self.space, name)

    def _need(self, name: int) -> None:
        self.named[name] = None
        use(self.space, name, self.stale)

    def _note_literals(self, literals: int, size: int) -> None:
        self.recent_literals += literals - self.recent_literals * size // MEMORY
        if self.is_new and literals > size // 4:
            self.aligned = self.offset = None

    def _sources(self, size: int, anchors: bytes) -> tuple[list[tuple[int, bytes]], int]:
        """The blocks expected next and the offset in them, then those that share an anchor."""
        space, sources = self.space, list[tuple[int, bytes]]()
        name, offset = self.aligned, self.offset or 0
        if name is not None and self.offset is None:
            name = successor(space, name)
        wanted = offset + size
        while wanted > 0 and len(sources) < MAX_EXPECTED and (record := self._find(name)):
            sources.append((record.name, record.data))
            wanted -= len(record.data)
            name = successor(space, record.name)
        hints = get_hints(space, anchors)
        if not self.is_new or len(hints) > len(anchors) // 8 // 2:
            for name in list(dict.fromkeys(hints))[:MAX_SIMILAR]:
                if (record := self._find(name)) and name not in dict(sources):
                    sources.append((name, record.data))
        return sources[: max(0, MAX_NAMED - len(self.named))], offset

    def _describe(self, data: Bytes, sources: list[tuple[int, bytes]], offset: int) -> None:
        """A delta, or a literal if that would be no larger."""
        if sources and len(data) >= MIN_DELTA:
            ops, literals, used, last, end = match(data, tuple(it[1] for it in sources), offset)
            if len(ops) + NAME_COST * len(used) + len(literals) < len(data):
                names = [sources[source][0] for source in used]
                for name in names:
                    self._need(name)
                self._add_step((ops, names), literals)
                self.by_delta += len(data) - len(literals)
                self.aligned, self.offset = sources[last][0], end
                return
        self._add_step(literal_step(len(data)), data)
        offset += len(data)
        drifted = not sources or offset > MAX_DRIFT
        self.aligned, self.offset = (None, None) if drifted else (sources[0][0], offset)

    def _add_step(self, step: Step, literals: Bytes) -> None:
        self.steps.append(step)
        if literals:
            self.literals.append(literals)
            self.literal_size += len(literals)
