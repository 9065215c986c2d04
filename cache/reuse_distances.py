"""How much other data crosses before a block comes back, from a sample of fixed size.

Level n holds the latest blocks of a sample of one in 2ⁿ. Each level reaches twice as far back as
the one below, so a cycle of any length is seen in one of them.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

from .lessons import Sampled

PER_LEVEL = 1024
LEVELS = 16
USUAL_BLOCK = 32 << 10
LONG_AGO = -(1 << 62)
"""On the clock of a process, for the crossings that an earlier one saw."""


@dataclass(slots=True)
class Seen:
    """What is remembered of a block's last crossing."""

    clock: int
    step: int
    was_admitted: bool
    came_back_soon: bool = False


class Distance(NamedTuple):
    """Estimates in bytes, scaled up from the sample."""

    weight: int
    """The blocks that this one stands for."""
    between: int
    """The distinct blocks that crossed since it last did."""
    busy: int
    """Those of them that came back soon themselves."""


class _Level:
    """The oldest come first."""

    def __init__(self) -> None:
        self.seen: dict[int, Seen] = {}
        self.sizes: list[int] = []
        self.busy_sizes: list[int] = []
        self._keys: list[int] = []
        self._serials: dict[int, int] = {}
        """They rise along the lists, so that a key's place is found by bisection."""

    def place_of(self, key: int) -> int:
        return bisect_left(self._keys, self._serials[key], key=self._serials.__getitem__)

    def put(self, key: int, size: int, seen: Seen) -> None:
        serial = self._serials[self._keys[-1]] + 1 if self._keys else 0
        if key in self.seen or len(self._keys) >= PER_LEVEL:
            at = self.place_of(key) if key in self.seen else 0
            old = self._keys.pop(at)
            del self.seen[old], self._serials[old], self.sizes[at], self.busy_sizes[at]
        self.seen[key], self._serials[key] = seen, serial
        self._keys.append(key)
        self.sizes.append(size)
        self.busy_sizes.append(size * seen.came_back_soon)


class ReuseDistances:
    def __init__(self) -> None:
        self.lowest = 0
        """The densest level."""
        self._levels: dict[int, _Level] = {}

    def reach(self, size: float) -> None:
        """Makes the densest level reach back about this many bytes."""
        lowest = math.ceil(math.log2(max(size / (PER_LEVEL * USUAL_BLOCK), 1)))
        # One level too sparse does no harm, and changing back and forth would.
        if not lowest <= self.lowest <= lowest + 1:
            self.lowest = lowest
            self._levels = {n: it for n, it in self._levels.items() if 0 <= n - lowest < LEVELS}

    def sample(self) -> dict[int, list[Sampled]]:
        return {
            number: [
                (key, size, seen.step, seen.was_admitted, seen.came_back_soon)
                for (key, seen), size in zip(level.seen.items(), level.sizes, strict=True)
            ]
            for number, level in self._levels.items()
        }

    def resume(self, lowest: int, sample: dict[int, list[Sampled]]) -> None:
        self.lowest, self._levels = lowest, {number: _Level() for number in sample}
        for number, level in self._levels.items():
            for key, size, step, was_admitted, came_back_soon in sample[number]:
                level.put(key, size, Seen(LONG_AGO, step, was_admitted, came_back_soon))

    def last_seen(self, key: int) -> Seen | None:
        number = self._level_with(key)
        return None if number is None else self._levels[number].seen[key]

    def distance(self, key: int, size: int) -> Distance:
        """For a block that has a `last_seen`."""
        level = self._levels[number := self._level_with(key) or 0]
        after = level.place_of(key) + 1
        sums = size, sum(level.sizes[after:]), sum(level.busy_sizes[after:])
        return Distance(*(it << number for it in sums))

    def put(self, key: int, size: int, seen: Seen) -> None:
        for number in self._numbers(key):
            if number not in self._levels:
                self._levels[number] = _Level()
            self._levels[number].put(key, size, seen)

    def _numbers(self, key: int) -> range:
        """A key is in level n's sample if its first n bits are 0."""
        return range(self.lowest, min(65 - key.bit_length(), self.lowest + LEVELS))

    def _level_with(self, key: int) -> int | None:
        levels = self._levels
        return next((n for n in self._numbers(key) if n in levels and key in levels[n].seen), None)
