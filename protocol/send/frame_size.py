"""How large a frame's body should be. It is delivered whole, so a slow link needs small ones."""

from ..link_speed import LinkSpeed
from ..wire.limits import KIB, MAX_FRAME

FRAME_SECONDS = 0.5
"""How long the link may take over one frame of each stream that waits for it."""
FIRST_SIZE = 64 * KIB
MIN_SIZE = 16 * KIB
# The share of the time for which bodies must have waited, before the link counts as the bottleneck.
FULL = 0.8


class FrameSize:
    """Starts small, grows with what the link is seen to take, and shrinks only while it is full."""

    __slots__ = ("_capacity", "_last", "_sent", "_since", "_speed", "_waited", "_was_waiting")

    def __init__(self, speed: LinkSpeed) -> None:
        self._speed = speed
        self._capacity = FIRST_SIZE
        self._sent = 0
        self._since = self._last = self._waited = 0.0
        self._was_waiting = False

    def for_one_of(self, streams: int) -> int:
        return min(max(self._capacity // streams, MIN_SIZE), MAX_FRAME)

    def note_packet(self, size: int, more_waiting: bool, now: float) -> None:
        self._waited += (waited := (now - self._last) * self._was_waiting)
        self._speed.note_packet(size, waited)
        if (elapsed := now - self._since) >= FRAME_SECONDS:
            if self._waited > FULL * elapsed:
                self._capacity = int(self._sent * FRAME_SECONDS / elapsed)
                self._speed.note_full(self._sent / elapsed)
            self._since, self._sent, self._waited = now, 0, 0.0
        self._sent += size
        self._last, self._was_waiting = now, more_waiting
        # Only half counts, since buffers on the way take the first bytes at once.
        self._capacity = max(self._capacity, self._sent // 2)
