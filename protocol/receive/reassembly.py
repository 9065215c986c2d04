"""A body on its way in: slices, joined again."""

from xxhash import xxh3_64

from ..errors import ProtocolError
from ..wire.messages import Partial, Slice

SLICE_COST = 512
"""What a held slice costs beyond its bytes."""


class Reassembly:
    """A new body replaces one that its sender abandoned."""

    __slots__ = ("_at", "_slices", "_total", "index", "memory")

    def __init__(self) -> None:
        self._slices: list[memoryview | bytes] = []
        self.index = self.memory = self._at = self._total = 0

    def add(self, piece: Slice) -> bytes | None:
        """The body, if this slice completes it."""
        data = piece.data
        end = piece.at + len(data)
        if end > piece.total:
            raise ProtocolError("a slice runs past the end of its body")
        if not piece.at:
            self.clear()
        elif (piece.index, piece.at, piece.total) != (self.index, self._at, self._total):
            # The rest of a body whose start was dropped.
            return None
        if end == piece.total:
            body = b"".join([*self._slices, data])
            self.clear()
            return body
        # A view keeps its whole packet alive, which is only worth it if it is most of it.
        packet_size = memoryview(data.obj).nbytes
        mostly = 8 * len(data) > 7 * packet_size
        self._slices.append(data if mostly else bytes(data))
        self.memory += (packet_size if mostly else len(data)) + SLICE_COST
        self.index, self._at, self._total = piece.index, end, piece.total
        return None

    def partial(self, stream: int) -> Partial:
        """What to tell the sender on a new link, so that it can go on from here."""
        check = xxh3_64()
        for piece in self._slices:
            check.update(piece)
        return Partial(stream, self.index, self._at, self._total, check.digest())

    def clear(self) -> None:
        self._slices.clear()
        self.memory = self._at = 0
