"""Which zstd level a draft gets. It follows the bottleneck."""

from collections.abc import Callable

from ..codec.body import Draft
from ..codec.compression import DEFAULT_LEVEL
from ..wire.frame import ANSWER
from ..wire.limits import KIB, MIB

LEVELS = (DEFAULT_LEVEL, 5, 7, 9)
LEVEL_PERIOD = 0.25
# Where deltas leave each segment few literals, more effort on them costs little.
SPARSE_LITERALS = 8 * KIB
SPARSE_LEVEL = 7
HURRIED_LEVEL = 2
"""30% less time than level 3, for 5% more bytes. Level 1 saves 43%, for 20% more."""
HURRY_AFTER = 64 * MIB
"""Literals that the link has had to wait for. A shorter transfer is soon over at any level."""
BULK = 256 * KIB
"""Literals in a frame. With fewer, compressing is not what takes the time."""


class CompressionLevel:
    """One link's: up while the link is the bottleneck, and down while the CPU is."""

    def __init__(self, fixed: Callable[[], int | None] = lambda: None) -> None:
        """`fixed` gives the user's choice, which a reload may change."""
        self.link_wait = 0.0
        self.compressing = 0.0
        self._fixed = fixed
        self._step = 0
        self._since = 0.0
        self._bulk = self._hurried = 0
        """Literals of bulky frames: in this period, and on balance in those that lacked CPU."""

    def for_draft(self, draft: Draft, is_quick: bool, now: float) -> int:
        """One that `is_quick` is compressed on the event loop."""
        is_sparse = draft.literal_size < SPARSE_LITERALS * len(draft.steps) and len(draft.steps) > 1
        least = SPARSE_LEVEL if is_sparse else DEFAULT_LEVEL
        if is_quick:
            return min(self._fixed() or least, LEVELS[-1])
        # An answer is made again after a cut, and can go on only if it comes out the same.
        if self._fixed() or draft.flags & ANSWER:
            return self._fixed() or least
        level = max(self.choose(now), least)
        if level == DEFAULT_LEVEL and draft.literal_size >= BULK:
            self._bulk += draft.literal_size
            return HURRIED_LEVEL if self._hurried > HURRY_AFTER else level
        return level

    def choose(self, now: float) -> int:
        elapsed = now - self._since
        if elapsed >= LEVEL_PERIOD:
            full, busy = self.link_wait / elapsed, self.compressing / elapsed
            if full < 0.5 or busy > 0.8:
                self._step = max(self._step - 1, 0)
            elif full > 0.8 and 0 < busy < 0.35:
                self._step = min(self._step + 1, len(LEVELS) - 1)
            balance = self._hurried + self._bulk * (1 if full < 0.5 and busy > 0.25 else -1)
            self._hurried = min(max(balance, 0), 2 * HURRY_AFTER)
            self._since, self.link_wait, self.compressing, self._bulk = now, 0.0, 0.0, 0
        return LEVELS[self._step]
