"""Compresses drafts, at a level that follows the bottleneck."""

import time
from collections.abc import Callable

from ...protocol.buffers import Bytes
from ...protocol.codec.body import Draft
from ...protocol.codec.compression import DEFAULT_LEVEL
from ...protocol.wire.frame import ANSWER
from ...protocol.wire.limits import KIB

# Smaller drafts take less time than a thread takes to wake.
THREAD_ABOVE = 32 * KIB
LEVELS = (DEFAULT_LEVEL, 5, 7, 9)
LEVEL_PERIOD = 0.25
# Where deltas leave each segment few literals, more effort on them costs little.
SPARSE_LITERALS = 8 * KIB
SPARSE_LEVEL = 7


class CompressionLevel:
    """One link's zstd level: up while the link is the bottleneck, and down while the CPU is."""

    def __init__(self) -> None:
        self.link_wait = 0.0
        self.compressing = 0.0
        self._step = 0
        self._since = time.monotonic()

    def choose(self, now: float) -> int:
        elapsed = now - self._since
        if elapsed >= LEVEL_PERIOD:
            full, busy = self.link_wait / elapsed, self.compressing / elapsed
            if full < 0.5 or busy > 0.8:
                self._step = max(self._step - 1, 0)
            elif full > 0.8 and 0 < busy < 0.35:
                self._step = min(self._step + 1, len(LEVELS) - 1)
            self._since, self.link_wait, self.compressing = now, 0.0, 0.0
        return LEVELS[self._step]


class Compressors:
    def __init__(self) -> None:
        self.fixed_level: int | None = None

    def compress(self, draft: Draft) -> list[Bytes]:
        """For a draft that `is_quick`. On any thread."""
        return draft.compress(min(self.fixed_level or _least_level(draft), LEVELS[-1]))

    def timed(self, draft: Draft, level: CompressionLevel) -> Callable[[], list[Bytes]]:
        """The work of compressing any other, for a worker."""
        chosen = _least_level(draft)
        # An answer is made again after a cut, and can go on only if it comes out the same.
        if not draft.flags & ANSWER:
            chosen = max(level.choose(time.monotonic()), chosen)
        chosen = self.fixed_level or chosen

        def work() -> list[Bytes]:
            start = time.monotonic()
            body = draft.compress(chosen)
            level.compressing += time.monotonic() - start
            return body

        return work


def is_quick(draft: Draft) -> bool:
    return not draft.compressible or draft.literal_size <= THREAD_ABOVE


def _least_level(draft: Draft) -> int:
    sparse = draft.literal_size < SPARSE_LITERALS * len(draft.steps) and len(draft.steps) > 1
    return SPARSE_LEVEL if sparse else DEFAULT_LEVEL
