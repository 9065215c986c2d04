"""Compresses drafts: large ones on worker threads, at a level that follows the bottleneck."""

import asyncio
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from ...protocol.codec.body import Draft
from ...protocol.codec.compression import DEFAULT_LEVEL, Compressor
from ...protocol.wire.frame import ANSWER
from ...protocol.wire.limits import KIB

# Smaller drafts take less time than a thread takes to wake.
THREAD_ABOVE = 32 * KIB
MAX_WORKERS = 4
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


class CompressorPool:
    def __init__(self) -> None:
        self.fixed_level: int | None = None
        self._own = Compressor()
        self._local = threading.local()
        self._workers = ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_WORKERS), "compress")

    def compress(
        self, draft: Draft, level: CompressionLevel
    ) -> "list[bytes] | asyncio.Future[list[bytes]]":
        """The body: at once if that is quick, or else as a future."""
        sparse = draft.literal_size < SPARSE_LITERALS * len(draft.steps) and len(draft.steps) > 1
        least = SPARSE_LEVEL if sparse else DEFAULT_LEVEL
        if not draft.compressible or draft.literal_size <= THREAD_ABOVE:
            return draft.compress(self._own, min(self.fixed_level or least, LEVELS[-1]))
        # An answer is made again after a cut, and can go on only if it comes out the same.
        usual = least if draft.flags & ANSWER else max(level.choose(time.monotonic()), least)
        work = partial(self._work, draft, self.fixed_level or usual, level)
        return asyncio.get_running_loop().run_in_executor(self._workers, work)

    def close(self) -> None:
        self._workers.shutdown(wait=False, cancel_futures=True)

    def _work(self, draft: Draft, chosen: int, level: CompressionLevel) -> list[bytes]:
        if not hasattr(self._local, "compressor"):
            self._local.compressor = Compressor()
        start = time.monotonic()
        body = draft.compress(self._local.compressor, chosen)
        seconds = time.monotonic() - start
        level.compressing += seconds
        return body
