"""The rate limit, the size of slices and the zstd level, on a clock that the test turns."""

import itertools
import time

import pytest

from sendonce.protocol.codec.body import Draft
from sendonce.protocol.codec.compression import DEFAULT_LEVEL
from sendonce.protocol.send.level import HURRIED_LEVEL, LEVELS, CompressionLevel
from sendonce.protocol.wire.limits import MAX_SLICE, MIB
from sendonce.proxy.link.pacing import MIN_SLICE, RateLimit, SliceSize


def test_the_rate_holds_though_timers_fire_late():
    limit, now = RateLimit(), 100.0
    limit.rate = 1e6
    for _ in range(2000):
        now += max(limit.delay_after(10_000, now), 0) + 0.003
    assert now - 100 == pytest.approx(20, rel=0.01)


def test_slices_grow_on_a_fast_link_and_shrink_on_a_slow_one():
    slices = SliceSize(now := 0.0)
    for rate, size in ((1e9, MAX_SLICE), (2.5e5, MIN_SLICE)):
        for _ in range(200):
            now += slices.size / rate
            slices.note(slices.size, now)
        assert slices.size == size


def test_the_level_follows_the_bottleneck():
    level, now = CompressionLevel(), time.monotonic()
    for link_wait, compressing, expected in ((0.95, 0.1, LEVELS[-1]), (0.1, 0.9, DEFAULT_LEVEL)):
        for _ in range(10):
            level.link_wait, level.compressing, now = link_wait, compressing, now + 1
            chosen = level.choose(now)
        assert chosen == expected


def test_only_a_long_transfer_that_lacks_cpu_falls_below_the_default_level():
    level, clock = CompressionLevel(), itertools.count(1)

    def after(mib, link_wait, compressing, literal_size=MIB):
        draft = Draft(0, b"", [-1 - literal_size], [], literal_size)
        for _ in range(mib):
            level.link_wait, level.compressing = link_wait, compressing
            chosen = level.for_draft(draft, False, next(clock))
        return chosen

    assert after(200, 0.1, 0.1) == DEFAULT_LEVEL  # The application is slow.
    assert after(60, 0.1, 0.9) == DEFAULT_LEVEL
    assert after(200, 0.1, 0.9) == HURRIED_LEVEL
    assert after(1, 0.1, 0.9, literal_size=MIB // 8) == DEFAULT_LEVEL
    assert after(1, 0.95, 0.1) > DEFAULT_LEVEL
    assert after(70, 0.1, 0.1) == DEFAULT_LEVEL
