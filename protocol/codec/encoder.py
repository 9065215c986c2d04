"""Turns what an application wrote into a frame of references, deltas and literals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Final, Literal

from ..buffers import Bytes
from ..counts import ByteCounts
from ..wire.frame import CLOSES, CONTINUES, UNCACHED, frame_digest, literal_step
from . import kernel, prefetch
from .block import Want, digest_of
from .body import Draft
from .chunker import Chunker
from .compression import may_shrink
from .findings import OfferResult
from .kernel import CacheChanges, Position, Segment, Space

HEAVY: Final = "heavy"
Pause = Iterator[Want] | Literal["heavy"]
"""What a job's caller does before it goes on: fetch these, or move it to a worker with room."""
Steps = Iterator[Pause]


@dataclass(slots=True, eq=False)
class PendingBytes:
    """Bytes that were read together. They make one frame, or several if their body is too large."""

    data: memoryview
    flags: int
    close_block: bool
    credit: int
    memory: int
    compress: bool = True
    segments: list[Segment] | None = None
    """Once they are cut: those that no frame has taken yet."""
    may_hold_start: bool = False
    """Of deflate data."""


class Encoder(Chunker):
    """What a stream's frames have in common. One job at a time may use it."""

    __slots__ = ("position",)

    def __init__(self, start: int) -> None:
        Chunker.__init__(self)
        self.position = Position(start, aligned=start)


class EncodeJob:
    """Makes one frame. It touches only its encoder and the arena, so any thread may run it."""

    __slots__ = (
        "_compress",
        "_encoder",
        "_most_literals",
        "_space",
        "added",
        "borrowed",
        "changes",
        "draft",
        "findings",
        "heavy_seconds",
        "index",
        "named",
        "pieces",
        "saved",
        "segments",
        "withheld",
        "written",
    )  # fmt: skip

    def __init__(
        self,
        encoder: Encoder,
        space: Space,
        written: PendingBytes,
        index: int,
        most_literals: int,
        compress: bool,
    ) -> None:
        self.written = written
        self.index = index
        self.draft = Draft()
        self.segments: list[Segment] = []
        self.pieces: list[Bytes] = []
        """The segments' bytes."""
        self.saved = ByteCounts()
        self.named: list[int] = []
        """Blocks that the peer needs in order to rebuild the frame."""
        self.borrowed: Sequence[int] | None = None
        """If it goes as plain bytes: those of `named` that a repair would not bring the peer."""
        self.changes: list[CacheChanges] = []
        self.added: list[int] = []
        """Blocks of the news that has been passed on."""
        self.withheld: tuple[int, ...] = ()
        """Blocks that the peer will not yet have, although they are cached here."""
        self.findings: OfferResult | None = None
        self.heavy_seconds = 0.0
        """The CPU time of its steps after HEAVY, as its caller has counted it."""
        self._encoder = encoder
        self._space = space
        self._most_literals = most_literals
        self._compress = compress

    def cut(self) -> list[Segment]:
        written, encoder = self.written, self._encoder
        if written.segments is None:
            if written.flags & UNCACHED:
                encoder.open_block, written.segments = bytearray(), []
                return []
            continues = CONTINUES if encoder.open_block else 0
            written.segments = encoder.cut(
                self._space, encoder.position[0], written.data, written.close_block
            )
            if written.segments:
                written.flags |= continues | (0 if encoder.open_block else CLOSES)
        return written.segments

    def steps(self, asks_store: bool) -> Steps:
        """Running through these makes the frame."""
        segments, written, draft = self.cut(), self.written, self.draft
        if self.findings is not None:
            self.changes += self.findings.adopt_held(self._space)
        if asks_store and segments:
            yield prefetch.wants(self._space, self._encoder.position, segments)
        draft.flags = written.flags
        if written.flags & UNCACHED:
            self.pieces, digests = [written.data], [digest_of(written.data)]
            draft.add(literal_step(len(written.data)), written.data)
        else:
            digests = self._encode(segments) if segments else []
        draft.digest = frame_digest(self.index, draft.flags, digests)
        draft.compressible = self._compress and may_shrink(draft.literals, draft.literal_size)

    def conclude(self) -> None:
        """Once it has run, on the caller's own thread."""

    def new_segments(self) -> list[Segment]:
        """Once it has run: those that went as literals."""
        steps = zip(self.segments, self.draft.steps, strict=False)
        return [segment for segment, step in steps if isinstance(step, int) and step < 0]

    def _encode(self, segments: list[Segment]) -> list[bytes]:
        """Returns the digests of those that it took."""
        written, draft, saved, encoder = self.written, self.draft, self.saved, self._encoder
        (
            encoder.position, draft.steps, draft.literals, draft.literal_size,
            saved.reference, saved.delta, self.named, changes,
        ) = kernel.encode_segments(
            self._space, encoder.position, segments, self._most_literals, self.withheld
        )  # fmt: skip
        self.changes.append(changes)
        taken, written.segments = segments[: len(draft.steps)], segments[len(draft.steps) :]
        self.segments, self.pieces = taken, [segment[0] for segment in taken]
        if self.findings is not None:
            self.findings.improve(draft, self.pieces, self.named, saved)
        if written.segments:
            self._part_from_the_rest(written.segments)
        elif draft.literal_size == len(written.data) > 0:
            draft.literals = [written.data]  # So that nobody has to join them again.
        return [segment[2] for segment in taken]

    def _part_from_the_rest(self, rest: list[Segment]) -> None:
        """Each frame is charged for its own bytes, so none may keep the others' alive."""
        written, draft = self.written, self.draft
        draft.flags |= CLOSES
        written.flags &= ~CONTINUES
        if written.data:
            written.data = memoryview(b"")
            copies = {id(piece): bytes(piece) for piece in self.pieces}
            draft.literals = [copies.get(id(it), it) for it in draft.literals]
            self.pieces = [copies[id(piece)] for piece in self.pieces]
            rest[:] = [
                Segment(copy := bytes(piece), anchors, digest, copy if block else b"", name)
                for piece, anchors, digest, block, name in rest
            ]
