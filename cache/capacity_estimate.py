"""How many of this process's plain bytes a store can hold."""

import math

from .reuse_distances import USUAL_BLOCK

USABLE = 0.95
"""Of its capacity, beside its own overhead."""
FIRST_GUESS = 1 << 20
"""Bytes that are taken to have been stored as they were."""
LEAST_PART = 1 / 64
ROUNDS = 4
"""Of the cycle, over which replicas' traffic is compared."""


class CapacityEstimate:
    """Compression and sharing make it more than the capacity, and other replicas make it less."""

    def __init__(self) -> None:
        self.capacity = 0
        self.written = float(FIRST_GUESS), float(FIRST_GUESS)
        """Plain bytes, and what they took in the store. Both fade as the store turns over."""
        self._ours = self._everyones = 1.0
        self._total: int | None = None

    @property
    def size(self) -> float:
        return self._whole * max(self._ours / self._everyones, LEAST_PART)

    @property
    def usual_cost(self) -> float:
        """What a block takes in the store."""
        return USUAL_BLOCK * self.written[1] / self.written[0]

    def wrote(self, plain: int, stored: int) -> None:
        """Deltas do not count. A new version takes the place of an old one in the cycle."""
        if self.capacity and plain:
            fading = math.exp(-stored / self.capacity)
            self.written = self.written[0] * fading + plain, self.written[1] * fading + stored

    def tallied(self, ours: int, total: int, share: float) -> None:
        """This process has just added `ours` to all replicas' running `total` of traffic."""
        everyones = ours if self._total is None else max(total - self._total, ours)
        self._total = total
        window = max(ROUNDS * self._whole / share, ours)
        fading = math.exp(-everyones / window)
        self._ours = self._ours * fading + ours
        self._everyones = self._everyones * fading + min(everyones, window)

    @property
    def _whole(self) -> float:
        plain, stored = self.written
        return USABLE * self.capacity * plain / max(stored, 1)
