"""One frame on its way back to plain bytes."""

from typing import NamedTuple

from ..buffers import Bytes
from ..counts import ByteCounts
from ..wire.limits import FRAME_COST
from ..wire.unpacking import Member
from .body import Body

# What a rebuilt segment costs beyond its bytes.
PIECE_COST = 256


class Unpacked(NamedTuple):
    """What a stream's frames so far have left, for the deflate data in the next."""

    member: Member | None
    last_plain: int
    """The last block of each inner stream."""
    last_description: int
    is_lost: bool = False
    """Whether the sender counts on a member that is not here."""


def inner_starts(start: int) -> tuple[int, int]:
    """Stand-ins for the blocks before the inner streams' first, from that of their stream."""
    return start ^ 1, start ^ 2


class IncomingFrame:
    """Nothing may leave it until it is `verified`."""

    __slots__ = (
        "asked", "body", "digests", "flags", "held", "index", "learnt", "mismatched", "names",
        "pieces", "repaired", "saved", "size", "slack", "unpacked", "verified",
    )  # fmt: skip

    def __init__(self, index: int, flags: int, body: Body | None) -> None:
        self.index = index
        self.flags = flags
        self.body = body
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
        self.repaired = self.mismatched = self.verified = False
        self.learnt = False
        """Whether all the frames before it are verified too, and the decoder is done with it."""
        self.unpacked: Unpacked | None = None
        self.held = 0
        """What the budget was last charged for it."""

    def memory(self) -> int:
        memory = FRAME_COST + self.size + self.slack + PIECE_COST * max(len(self.pieces) - 1, 0)
        return memory + self.body.memory if self.body else memory

    def forget(self) -> None:
        self.pieces, self.digests, self.names = {}, {}, {}
        self.size = self.slack = 0
        self.saved = ByteCounts()
