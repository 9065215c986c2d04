"""A body on its way out: drafted, compressed, and then taken in slices."""

from xxhash import xxh3_64

from ..buffers import Bytes
from ..codec.body import Draft
from ..counts import ByteCounts
from ..jobs import Signal
from ..scheduler import Source
from ..wire.messages import Partial, Slice
from .inner_form import InnerForm

NO_DRAFT = Draft()
"""Takes the place of a draft that is compressed, or that was never needed."""


class OutgoingBody:
    __slots__ = ("at", "body", "draft", "index", "memory", "size")

    def __init__(self, index: int, draft: Draft, memory: int) -> None:
        self.index = index
        self.draft = draft
        self.memory = memory
        """What it holds of the budget."""
        self.body: list[Bytes] = []
        self.size = 0
        """Of the body; 0 until it is compressed."""
        self.at = 0

    def finish(self, body: list[Bytes]) -> None:
        self.body, self.size, self.draft = body, sum(map(len, body)), NO_DRAFT

    def next_slice(self, stream: int, limit: int) -> Slice:
        start, end = self.at, min(self.at + limit, self.size)
        self.at = end % self.size
        pieces = self._between(start, end)
        data = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        return Slice(stream, self.index, start, self.size, memoryview(data))

    def skip(self, partial: Partial) -> None:
        """Start after what the peer has, if that is really the start of this body."""
        if (partial.index, partial.total) == (self.index, self.size) and partial.at < self.size:
            check = xxh3_64()
            for piece in self._between(0, partial.at):
                check.update(piece)
            if check.digest() == partial.check:
                self.at = partial.at

    def _between(self, start: int, end: int) -> list[Bytes]:
        if end - start == self.size:
            return [*self.body]
        pieces: list[Bytes] = []
        offset = 0
        for piece in self.body:
            if offset < end and offset + len(piece) > start:
                pieces.append(memoryview(piece)[max(0, start - offset) : end - offset])
            offset += len(piece)
        return pieces


class HeldFrame(OutgoingBody):
    """A frame, which its sender keeps until the peer has acknowledged it."""

    __slots__ = (
        "added", "after", "credit", "end", "flags", "has_layout", "inner", "is_finished",
        "pieces", "previous", "refusal", "repair_size", "saved", "sent", "sent_at", "stake",
        "waiters",
    )  # fmt: skip

    def __init__(
        self, index: int, flags: int, pieces: list[Bytes], memory: int, credit: int
    ) -> None:
        OutgoingBody.__init__(self, index, NO_DRAFT, memory)
        self.flags = flags
        self.pieces = pieces
        self.credit = credit
        self.end = 0
        """The credit that the stream has ever spent, up to and with this frame."""
        self.sent, self.sent_at = False, 0.0
        self.saved: ByteCounts | None = None
        self.has_layout = False
        self.refusal: str | None = None
        """Why no stream was being unpacked when it was made."""
        self.stake = 0
        """See risk.py."""
        self.repair_size = 0
        """Of the answers that were made about it."""
        self.added: list[int] = []
        """The blocks that it carries, for as long as other streams should wait for it."""
        self.inner: InnerForm | None = None
        """If it goes as plain bytes."""
        self.after: list[HeldFrame] = []
        """Frames of other streams that carry blocks which this one names."""
        self.previous: HeldFrame | None = None
        """The frame before it in its stream, until this one has left."""
        self.waiters: list[Source] = []
        self.is_finished = Signal()
        """Once it has its body, or is given up."""

    @property
    def plain_size(self) -> int:
        return sum(map(len, self.pieces))

    def waits_for(self, other: HeldFrame) -> bool:
        """Whether it cannot leave before `other` has."""
        seen, to_see = set[HeldFrame](), [self]
        while to_see:
            if (frame := to_see.pop()) is other:
                return True
            if frame not in seen and not frame.sent:
                seen.add(frame)
                to_see += [*frame.after, frame.previous] if frame.previous else frame.after
        return False
