"""Cuts a stream ahead of its encoder, to see which of its blocks are worth an offer."""

from collections.abc import Generator, Iterable

from ..buffers import Bytes
from ..codec import kernel, prefetch
from ..codec.chunker import Chunker
from ..codec.deflate.finder import MemberFinder
from ..codec.encoder import HEAVY, Pause, PendingBytes, Steps
from ..codec.kernel import Position, Segment, Space
from ..wire.frame import UNCACHED
from ..wire.limits import KIB, MAX_FRAME, MAX_OFFERED, MAX_OFFERED_ANCHORS, WINDOW
from .entries import Entry, smallest

INFLATED_AT_ONCE = 256 * KIB


class OfferScanner:
    """Where a stream's look ahead stands. One job at a time may use it."""

    __slots__ = ("finder", "inner", "outer")

    def __init__(self, open_block: bytearray, finder: MemberFinder | None) -> None:
        self.outer, self.inner = _Track(), _Track()
        self.outer.open_block = bytearray(open_block)
        self.finder = finder
        """None if the stream's deflate data will go as it is."""

    @property
    def memory(self) -> int:
        window = WINDOW + 2 * KIB if self.finder and self.finder.is_inside else 0
        return len(self.outer.open_block) + len(self.inner.open_block) + window


class _Track(Chunker):
    __slots__ = ("last",)

    def __init__(self) -> None:
        Chunker.__init__(self)
        self.last = Entry(0, b"")
        """The last whole block. It leads an offer, since its successor may be the one to sign."""


class ScoutJob:
    """It changes only its scout, so any thread may run it."""

    __slots__ = (
        "_anchors_each", "_most_plain", "_scout", "_space", "blocks", "entries", "heavy_seconds",
        "memory", "written",
    )  # fmt: skip

    def __init__(
        self,
        scout: OfferScanner,
        space: Space,
        written: PendingBytes,
        anchors_each: int,
        most_plain: int,
    ) -> None:
        self.written = written
        self.entries: list[Entry] = []
        self.blocks: list[Bytes] = []
        """For each entry, its bytes if they are at hand."""
        self.memory = 0
        """What those take, beyond the bytes that were written."""
        self.heavy_seconds = 0.0
        self._scout, self._space = scout, space
        self._anchors_each, self._most_plain = anchors_each, most_plain

    def steps(self, asks_store: bool) -> Steps:
        scout, written = self._scout, self.written
        if written.flags & UNCACHED:
            # These may be secret. The encoder gives up its open block for them too.
            scout.outer.open_block = bytearray()
            return
        data = written.data or memoryview(b"".join(it[0] for it in written.segments or ()))
        self.memory = len(data) - len(written.data) + 2 * len(scout.outer.open_block)
        yield from self._look_at(scout.outer, data, written.close_block, asks_store)
        if scout.finder is None or not scout.finder.may_find(data):
            return
        yield HEAVY
        # What the cache explains is only followed.
        room = self._most_plain if self.entries else 0
        for at in range(0, len(data), INFLATED_AT_ONCE):
            contents = scout.finder.feed(bytes(data[at : at + INFLATED_AT_ONCE]), keep=room > 0)
            plain = memoryview(contents.plain()[:room] if contents.runs else b"")
            room -= len(plain)
            self.memory += len(plain) + 2 * len(scout.inner.open_block)
            for start in range(0, len(plain), MAX_FRAME):
                yield from self._look_at(scout.inner, plain[start:][:MAX_FRAME], False, asks_store)

    def _look_at(
        self, track: _Track, data: memoryview, close: bool, asks_store: bool
    ) -> Generator[Pause, None, None]:
        space, was_open = self._space, bool(track.open_block)
        segments = track.cut(space, track.last.name, data, close)
        if was_open and segments and segments[0][3]:
            piece, _, digest, block, name = segments[0]
            segments[0] = Segment(piece, kernel.scan(block, 0)[1], digest, block, name)
        if asks_store and segments:
            yield prefetch.wants(space, Position(track.last.name), segments)
        for segment in segments:
            _, anchors, _, block, name = segment
            entry = Entry(name if block else 0, smallest(anchors, self._anchors_each))
            if data and (block or anchors) and not is_explained(space, segment):
                if track.last.name and self.entries[-1:] != [track.last]:
                    self._add(Entry(track.last.name, b""), b"")
                self._add(entry, block)
            if block:
                track.last = entry

    def _add(self, entry: Entry, block: Bytes) -> None:
        anchors = sum(len(it.anchors) for it in (*self.entries, entry)) // 8
        if len(self.entries) < MAX_OFFERED and anchors <= MAX_OFFERED_ANCHORS:
            self.entries.append(entry)
            self.blocks.append(block)


def is_explained(space: Space, segment: Segment) -> bool:
    """Whether this site has its block, or blocks with most of its anchors."""
    _, anchors, _, block, name = segment
    if block and not kernel.lacking(space, [name], False):
        return True
    hints = kernel.get_hints(space, anchors)
    return len(hints) - len(kernel.lacking(space, hints, False)) > len(anchors) // 8 * 3 // 4


def sample(segments: Iterable[Segment], anchors_each: int, most: int) -> list[Entry]:
    """A few whole blocks, spread evenly."""
    whole = [it for it in segments if it[3] and it[1]]
    spread = whole[:: len(whole) // most + 1]
    return [Entry(name, smallest(anchors, anchors_each)) for _, anchors, _, _, name in spread]
