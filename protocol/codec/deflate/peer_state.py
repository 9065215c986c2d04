"""Whether the receiver follows the members that a stream is in, and when to help it back in.

To follow, it needs a layout with every frame. To take a member up in the middle, it needs a resume
point, which has the last plain bytes and so costs several kB.
"""

from ...wire.limits import KIB

SMALL_FRAME = 256
"""A layout adds several percent to one of these, so a long row of them goes without."""
MOST_SMALL_FRAMES = 48
MOST_KNOWN = 128 * KIB
"""Bytes in a row that the peer had anyway. After that, the rest is probably a repeat."""


class PeerInflateState:
    __slots__ = ("_known", "_missed", "_repairs", "_small_frames", "followed", "is_doubted")

    def __init__(self) -> None:
        self.followed: set[int] = set()
        """By their tracks."""
        self.is_doubted = False
        """Whether it may have lost its place, unknown to the sender."""
        self._known = self._small_frames = self._repairs = 0
        self._missed = 0
        """Literal bytes that have crossed since the receiver last followed."""

    @property
    def resume_allowance(self) -> int:
        """No more than going without has cost so far, and a small part of all that went by."""
        return min(self._missed, (self._missed + self._known) // 4)

    def note_repair(self) -> None:
        """For a whole frame. A block may be what was lacking, so it doubts ever more seldom."""
        self._repairs += 1
        self.is_doubted |= self._repairs.bit_count() == 1

    def wants(self, size: int, literal_size: int) -> bool:
        """Whether to take the next frame apart."""
        if self.followed and self._missed:
            self._known = self._missed = 0
        self._small_frames = self._small_frames + 1 if size < SMALL_FRAME else 0
        if not size or self._small_frames > MOST_SMALL_FRAMES:
            return False
        if literal_size <= size // 128:
            self._known += size
            return bool(self.followed) and self._known <= MOST_KNOWN
        self._missed += literal_size
        return True
