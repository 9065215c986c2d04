"""Goes through a stream ahead of its encoder, to see which of its blocks are worth an offer.

Where the stream has deflate data, the scanner inflates that by itself and offers the plain blocks
too. That is done twice, but only while a stream asks, and no frame holds plain bytes for the wait.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

from ..buffers import Bytes
from ..codec import kernel, prefetch
from ..codec.chunker import Chunker
from ..codec.deflate.finder import MEMBER_COST, DeflateFinder
from ..codec.encoder import Cut
from ..codec.kernel import Position, Segment, Space
from ..context import Context
from ..job_group import INFLATING, JobGroup
from ..jobs import Fetch, Steps
from ..wire.limits import KIB, MAX_BLOCK, MAX_FRAME, MAX_OFFERED, MAX_OFFERED_ANCHORS
from .entries import Entry, smallest

INFLATED_AT_ONCE = 256 * KIB
SCANNER_ROOM = MAX_BLOCK + MEMBER_COST
"""What a scanner holds between offers, unless it is inside several members."""


@dataclass(slots=True)
class Scan:
    """What to offer."""

    anchors_each: int
    entries: list[Entry] = field(default_factory=list)
    blocks: list[Bytes] = field(default_factory=list)
    """For each entry, its bytes if they are at hand."""
    memory: int = 0
    """What those take, beyond the bytes that were written."""

    def add_unexplained(self, space: Space, segments: list[Segment], last: Entry) -> Entry:
        """`last` is the whole block before them, and the one that is returned is their last.

        Such a block leads an offer, since its successor may be the one to sign.
        """
        for segment in segments:
            piece, anchors, _, block, name = segment
            if len(block) > len(piece):
                segment = segment._replace(anchors=(anchors := kernel.scan(block, 0)[1]))
            entry = Entry(name if block else 0, smallest(anchors, self.anchors_each))
            if piece and (block or anchors) and not is_explained(space, segment):
                if last.name and self.entries[-1:] != [last]:
                    self._add(Entry(last.name, b""), b"")
                self._add(entry, block)
            if block:
                last = entry
        return last

    def _add(self, entry: Entry, block: Bytes) -> None:
        anchors = sum(len(it.anchors) for it in (*self.entries, entry)) // 8
        if len(self.entries) < MAX_OFFERED and anchors <= MAX_OFFERED_ANCHORS:
            self.entries.append(entry)
            self.blocks.append(block)


class OfferScanner:
    __slots__ = ("_finder", "_last", "_last_plain", "_plain_chunker")

    def __init__(self, finder: DeflateFinder) -> None:
        self._finder = finder
        self._plain_chunker = Chunker(0)
        self._last = self._last_plain = Entry(0, b"")

    @property
    def is_in_deflate(self) -> bool:
        return bool(self._finder.inside)

    @property
    def memory(self) -> int:
        return len(self._plain_chunker.open_block) + self._finder.memory

    def scan(
        self,
        context: Context,
        jobs: JobGroup,
        cut: Cut,
        may_hold_start: bool,
        anchors_each: int,
        most_plain: int,
    ) -> Steps[Scan]:
        """The stream's next bytes. With no room for plain ones, deflate data is not followed."""
        scan = Scan(anchors_each)
        if not cut.segments:
            self._finder.skip([cut.data])
            self._finder.forget()  # Such bytes may be secret.
            return scan
        self._last = yield from _look_at(context, jobs, scan, cut.segments, self._last)
        if most_plain and (may_hold_start or self._finder.is_alert(cut.data)):
            # What the cache explains is only followed.
            yield from self._scan_plain(context, jobs, scan, cut, most_plain * bool(scan.entries))
        else:
            self._finder.skip([cut.data])
        return scan

    def _scan_plain(
        self, context: Context, jobs: JobGroup, scan: Scan, cut: Cut, room: int
    ) -> Steps[None]:
        for at in range(0, len(cut.data), INFLATED_AT_ONCE):
            data = cut.data[at : at + INFLATED_AT_ONCE]
            inflate = partial(self._inflate, context.blocks.space(), data, room)
            scan.memory += 2 * len(self._plain_chunker.open_block)
            size, parts = yield from jobs.inflate(INFLATING * len(data), inflate)
            room -= size
            scan.memory += size
            for part in parts:
                self._last_plain = yield from _look_at(context, jobs, scan, part, self._last_plain)

    def _inflate(
        self, space: Space, data: memoryview, room: int
    ) -> tuple[int, list[list[Segment]]]:
        contents = self._finder.feed(bytes(data), keep_runs=room > 0)
        plain = memoryview(contents.plain()[:room] if contents.runs() else b"")
        starts = range(0, len(plain), MAX_FRAME)
        cut = self._plain_chunker.cut
        return len(plain), [cut(space, plain[at : at + MAX_FRAME], False) for at in starts]


def _look_at(
    context: Context, jobs: JobGroup, scan: Scan, segments: list[Segment], last: Entry
) -> Steps[Entry]:
    blocks = context.blocks
    if blocks.layered:
        with jobs.claim(context.slots.fetching) as fetching:
            yield from fetching.take(sum(len(it.data) for it in segments))
            yield Fetch(blocks, prefetch.wants(blocks.space(), Position(last.name), segments))
    return scan.add_unexplained(blocks.space(), segments, last)


def is_explained(space: Space, segment: Segment) -> bool:
    """Whether this site has its block, or blocks with most of its anchors."""
    _, anchors, _, block, name = segment
    if block and not kernel.lacking(space, [name], False):
        return True
    hints = kernel.get_hints(space, anchors)
    return len(hints) - len(kernel.lacking(space, hints, False)) > len(anchors) // 8 * 3 // 4


def sample(segments: Iterable[Segment], anchors_each: int, most: int) -> list[Entry]:
    """A few whole blocks, spread evenly."""
    whole = [it for it in segments if it.block and it.anchors]
    spread = whole[:: len(whole) // most + 1]
    return [Entry(it.name, smallest(it.anchors, anchors_each)) for it in spread]
