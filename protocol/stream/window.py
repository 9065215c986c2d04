"""How much a receiver lets its peer have outstanding on one stream."""

from ..wire.limits import MAX_FRAME, MAX_WINDOW

MIN_WINDOW = 2 * MAX_FRAME
# Stands in for the time that the two sites take over a frame, where the link itself is short.
SLACK = 0.02
GAIN = 3


class Window:
    """Wide open while the reader keeps up. Once it lags, a few round trips' worth at its pace."""

    __slots__ = ("_current", "_previous", "_since")

    def __init__(self) -> None:
        self._since: float | None = None
        self._current = self._previous = 0

    def size(self, lagging: bool, delivered: int, now: float, round_trip: float) -> int:
        """`delivered` is the bytes that the reader took since the last call."""
        if not lagging:
            self._since = None
            return MAX_WINDOW
        period = round_trip + SLACK
        if self._since is None or now - self._since >= 2 * period:
            # What it took before it lagged went into socket buffers, and says nothing of its pace.
            self._current = 0 if self._since is None else delivered
            self._since, self._previous = now, 0
        elif now - self._since >= period:
            self._since, self._previous, self._current = now, self._current, delivered
        else:
            self._current += delivered
        return min(MIN_WINDOW + GAIN * max(self._previous, self._current), MAX_WINDOW)
