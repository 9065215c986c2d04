"""How many bytes pass in a round trip. Windows and credit are sized by it."""

# Stands in for the time that the two sites take over a frame, where the link itself is short.
SLACK = 0.02


class Pace:
    __slots__ = ("_current", "_previous", "_since")

    def __init__(self) -> None:
        self._since = 0.0
        self._current = self._previous = 0

    def measure(self, size: int, now: float, round_trip: float) -> int:
        """`size` has passed since the last call. Gives the most of this period and the last."""
        period, elapsed = round_trip + SLACK, now - self._since
        if elapsed >= period:
            self._previous = self._current if elapsed < 2 * period else 0
            self._since, self._current = now, 0
        self._current += size
        return max(self._previous, self._current)
