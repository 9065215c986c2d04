"""One frame on its way back to plain bytes."""

from ..buffers import Bytes
from ..counts import ByteCounts
from ..wire.limits import FRAME_COST
from .body import Body

# What a rebuilt segment costs beyond its bytes.
PIECE_COST = 256


def inner_starts(start: int) -> tuple[int, int]:
    """Stand-ins for the blocks before the inner streams' first, from that of their stream."""
    return start ^ 1, start ^ 2


class IncomingFrame:
    """Nothing may leave it until it is `verified`."""

    __slots__ = (
        "asked", "body", "digests", "flags", "has_layout", "held", "index", "inner_answers", "jobs",
        "learnt", "mismatched", "names", "pieces", "repaired", "saved", "size", "slack", "verified",
    )  # fmt: skip

    def __init__(self, index: int, flags: int, body: Body | None) -> None:
        self.index = index
        self.flags = flags
        self.body = body
        self.has_layout = body is not None and body.layout is not None
        self.pieces: dict[int, Bytes] = {}
        """The segments that are rebuilt so far, by their place."""
        self.digests: dict[int, bytes] = {}
        self.names: dict[int, int] = {}
        """Of the blocks that they end."""
        self.size = 0
        self.slack = 0
        """Other bytes that the pieces keep alive."""
        self.saved = ByteCounts()
        self.asked: set[int] = set()
        """Segments that were asked for again."""
        self.inner_answers: list[Body] = []
        """With plain bytes that its inner bodies lacked."""
        self.repaired = self.mismatched = self.verified = False
        self.learnt = False
        """Whether all the frames before it are verified too, and the decoder is done with it."""
        self.jobs = 0
        """That are at work on it, or are waiting to be."""
        self.held = 0
        """What the budget was last charged for it."""

    def in_order(self) -> list[Bytes]:
        """Its pieces, once it is whole."""
        return list(map(self.pieces.__getitem__, range(len(self.pieces))))

    def memory(self) -> int:
        memory = FRAME_COST + self.size + self.slack + PIECE_COST * max(len(self.pieces) - 1, 0)
        if self.body is not None:
            memory += self.body.memory + sum(it.memory for it in self.inner_answers)
        return memory

    def forget(self) -> None:
        self.pieces, self.digests, self.names = {}, {}, {}
        self.size = self.slack = 0
        self.saved = ByteCounts()
