"""How fast a site writes to its links, and in what size of packet."""

from ...protocol.wire.limits import KIB, MAX_SLICE

FIRST_SLICE = 16 * KIB
MIN_SLICE = 4 * KIB
SLICE_SECONDS = 0.008
# Timers fire late. This much lost time may be made up afterwards.
CATCH_UP = 0.05


class RateLimit:
    """One for all the site's links."""

    def __init__(self) -> None:
        self.rate: float | None = None
        self._free_at = 0.0

    def delay_after(self, size: int, now: float) -> float:
        if self.rate is None:
            self._free_at = 0.0
            return 0
        self._free_at = max(self._free_at, now - CATCH_UP) + size / self.rate
        return self._free_at - now

    def cap(self, size: int) -> int:
        return size if self.rate is None else min(size, max(KIB, int(self.rate * CATCH_UP / 2)))


class SliceSize:
    """A few milliseconds of the link: efficient on a fast one, and prompt on a slow one."""

    def __init__(self, now: float) -> None:
        self.size = FIRST_SLICE
        self._since = now
        self._written = 0

    def note(self, written: int, now: float) -> bool:
        """Whether the size changed."""
        self._written += written
        elapsed = now - self._since
        if self._written < 16 * self.size and elapsed < 32 * SLICE_SECONDS:
            return False
        fitting = self._written * SLICE_SECONDS / max(elapsed, 1e-6)
        self._since, self._written, before = now, 0, self.size
        if fitting >= 2 * self.size:
            self.size = min(2 * self.size, MAX_SLICE)
        elif fitting < self.size / 2:
            self.size = max(self.size // 4, MIN_SLICE)
        return self.size != before
