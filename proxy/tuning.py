"""Settings of the allocator and the cycle collector, for a process that carries streams."""

import ctypes
import gc
from contextlib import suppress

from .settings.model import MIB

# The data path makes many objects and few cycles.
GC_THRESHOLD = 10_000
# glibc's mallopt. Frame-sized buffers are reused from one heap: mapping each afresh costs a page
# fault every 4 KiB, and a heap for each thread would hold memory that no other can use.
_MALLOC_TUNING = {"M_TRIM_THRESHOLD": (-1, 64 * MIB), "M_TOP_PAD": (-2, 4 * MIB),
                  "M_MMAP_THRESHOLD": (-3, 8 * MIB), "M_ARENA_MAX": (-8, 1)}  # fmt: skip


def tune_allocator() -> None:
    with suppress(AttributeError, OSError):
        for parameter, value in _MALLOC_TUNING.values():
            ctypes.CDLL(None).mallopt(parameter, value)


def tune_collector() -> None:
    """After start-up. What that made lives for ever, so the collector need not look at it again."""
    gc.freeze()
    gc.set_threshold(GC_THRESHOLD)
    gc.enable()
