"""A body on its way out: drafted, compressed by the caller, then taken in slices."""

from ..buffers import Bytes
from ..codec.body import Draft
from ..counts import ByteCounts
from ..scheduler import Source
from ..wire.messages import Slice

NO_DRAFT = Draft()
"""Takes the place of a draft that is compressed, or that was never needed."""


class OutgoingBody:
    __slots__ = ("at", "body", "cost", "draft", "index", "size")

    def __init__(self, index: int, draft: Draft, cost: int) -> None:
        self.index = index
        self.draft = draft
        self.cost = cost
        """What it holds of the budget."""
        self.body: list[bytes] = []
        self.size = 0
        """Of the body; 0 until it is compressed."""
        self.at = 0

    def next_slice(self, stream: int, limit: int) -> Slice:
        start, end = self.at, min(self.at + limit, self.size)
        self.at = end % self.size
        pieces: list[Bytes] = []
        if end - start == self.size:
            pieces += self.body
        else:
            offset = 0
            for piece in self.body:
                if offset < end and offset + len(piece) > start:
                    pieces.append(memoryview(piece)[max(0, start - offset) : end - offset])
                offset += len(piece)
        data = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        return Slice(stream, self.index, start, self.size, memoryview(data))


class HeldFrame(OutgoingBody):
    """A frame, which its sender keeps until the peer has delivered it."""

    __slots__ = ("added", "after", "end", "flags", "pieces", "saved", "sent", "waiters")

    def __init__(self, index: int, flags: int, pieces: list[bytes], cost: int, end: int) -> None:
        OutgoingBody.__init__(self, index, NO_DRAFT, cost)
        self.flags = flags
        self.pieces = pieces
        self.end = end
        """The stream's position after it."""
        self.sent = False
        self.saved: ByteCounts | None = None
        self.added: list[int] = []
        """The blocks that it carries, for as long as other streams should wait for it."""
        self.after: list[HeldFrame] = []
        """Frames of other streams that carry blocks which this one names."""
        self.waiters: list[Source] = []
