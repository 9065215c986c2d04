"""How many of this process's plain bytes a store can hold."""

import math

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
        self._plain = self._stored = float(FIRST_GUESS)
        self._ours = self._everyones = 1.0
        self._total: int | None = None

    @property
    def size(self) -> float:
        return self._whole * max(self._ours / self._everyones, LEAST_PART)

    def wrote(self, plain: int, stored: int) -> None:
        if self.capacity and plain:
            fading = math.exp(-stored / self.capacity)
            self._plain = self._plain * fading + plain
            self._stored = self._stored * fading + stored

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
        return USABLE * self.capacity * self._plain / max(self._stored, 1)
