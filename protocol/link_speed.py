"""How fast a link is, as far as its traffic has shown."""

from collections.abc import Callable

SAMPLE_SECONDS = 0.03
KNOWN_AFTER = 0.2
"""Seconds for which bodies have waited."""
PLAINLY_SLOW = 5e6
"""Bytes that it has taken, for each second of waiting. Such a link is known sooner."""


class LinkSpeed:
    __slots__ = (
        "_acknowledged", "_last_sent_at", "_limit", "_rate", "_sent", "_since", "_waited", "clock",
    )  # fmt: skip

    def __init__(self, limit: Callable[[], float | None] = lambda: None) -> None:
        """`limit` gives this site's own, in bytes a second."""
        self._limit = limit
        self._rate = 0.0
        self._waited, self._sent = 0.0, 0
        self.clock = 0.0
        """When the latest packet was made."""
        self._acknowledged = 0
        self._last_sent_at = 0.0
        self._since: tuple[float, float] | None = None
        """When the sample began, and when the last body before it had left."""

    @property
    def rate(self) -> float:
        """Bytes a second: what it took when it was last full, or any more that it has since."""
        if (limit := self._limit()) is None:
            return self._rate
        return min(self._rate, limit) if self._has_shown and self._rate else limit

    @property
    def is_known(self) -> bool:
        """Whether it can do no more than `rate`."""
        return self._has_shown or self._limit() is not None

    @property
    def _has_shown(self) -> bool:
        return self._waited > min(KNOWN_AFTER, self._sent / PLAINLY_SLOW)

    def note_packet(self, size: int, waited: float) -> None:
        self._sent += size
        self._waited += waited

    def note_full(self, rate: float) -> None:
        self._rate = rate

    def note_body(self, size: int, sent_at: float) -> None:
        """One that is now acknowledged."""
        self._acknowledged += size
        self._last_sent_at = max(self._last_sent_at, sent_at)

    def note_ack(self, now: float) -> None:
        """Buffers take bodies in bursts, and a busy peer answers in bursts. Seldom do both."""
        if self._since is not None:
            seconds = max(now - self._since[0], self._last_sent_at - self._since[1])
            if seconds < SAMPLE_SECONDS:
                return
            self._rate = max(self._rate, self._acknowledged / seconds)
        self._since, self._acknowledged = (now, self._last_sent_at), 0
