"""A body on its way out: drafted, sealed by the caller, then taken in slices."""

from .block import Bytes
from .frame import Draft
from .messages import Slice


class Parcel:
    __slots__ = ("at", "body", "cost", "draft", "index", "size")

    def __init__(self, index: int, draft: Draft, cost: int) -> None:
        self.index = index
        self.draft = draft
        self.cost = cost
        """What it holds of the budget."""
        self.body: list[bytes] = []
        self.size = 0
        """Of the body; 0 until it is sealed."""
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
