"""Which work on deflate data is worth its time.

A frame can cross in three ways. As it is, it costs only the link's time. As tokens, its plain bytes
and its list of matches cross as deltas, which takes little CPU but pays only if both sites cached
both the time before. By the exact model, only the plain bytes cross, but each site searches for
matches as the compressor did. `auto` takes the way with the fewest bytes that keeps up.

A session times each kind of work as it goes, and keeps the figures from one stream to the next. In
case they mislead, it also adds up the time by which it has held streams up, and stops for a while
once that is too much.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf

from ...link_speed import LinkSpeed
from ...wire.limits import MIB
from ...wire.unpacking import Model
from .models import KNOWN

AUTO, ALWAYS, NEVER = ("auto", "always", "never")

DEFLATE_OUTCOMES = ("rebuilt", "new", "too_large", "fast_link", "off")
"""Of deflate bytes: made again from plain bytes that the peer mostly had; or those were new; or
they grew too much; or it would have taken longer than sending them; or a site forbids it."""

FAST_LINK = 20e6
"""Bytes a second. No way keeps up with more, so such a link has no use for the plain bytes."""
MOST_EXACT_DELAY, MOST_DELAY = 0.1, 0.3
"""Seconds for which streams may have been held up, before that kind of work or all of it stops."""
RETRY_AFTER = 32
"""Work that was too slow is timed again once the link has been busy this many times as long."""
MOST_THREADS = 4
"""That one stream can keep busy."""


@dataclass(slots=True)
class Effort:
    """What one kind of work costs, for each byte of deflate data."""

    seconds_per_byte: float = 0.0
    """0 until it has been timed, or is due to be timed again."""
    retry_in: float = 0.0
    """Seconds of the link's time."""

    def note(self, seconds: float, size: int) -> None:
        weight = size / (size + MIB) if self.seconds_per_byte else 1
        self.seconds_per_byte += weight * (seconds / size - self.seconds_per_byte)
        self.retry_in = RETRY_AFTER * seconds

    def age(self, link_seconds: float) -> None:
        self.retry_in -= link_seconds
        if self.retry_in < 0:
            self.seconds_per_byte = 0.0


@dataclass(slots=True)
class UnpackPolicy:
    """One session's, for what it sends."""

    mode: str = NEVER
    counts: Counter[str] = field(default_factory=Counter)
    """By outcome."""
    threads: int = 1
    """That can run a model at once, at both sites."""
    link: LinkSpeed = field(default_factory=LinkSpeed)
    last_model: Model = KNOWN[0]
    inflating: Effort = field(default_factory=Effort)
    """With the matching of the plain bytes. A stream does this for one frame at a time."""
    tokens: Effort = field(default_factory=Effort)
    exact: Effort = field(default_factory=Effort)
    delay: float = 0.0
    last_bet_paid: bool = True
    """See send/risk.py."""

    @property
    def refusal(self) -> str | None:
        """The outcome for every stream, if none is unpacked now."""
        if self.mode == AUTO:
            return "fast_link" if self.link.rate > FAST_LINK else None
        return "off" if self.mode == NEVER else None

    @property
    def may_inflate(self) -> bool:
        return self._keeps_up(self.inflating.seconds_per_byte, MOST_DELAY)

    @property
    def may_use_tokens(self) -> bool:
        return self._keeps_up(self.tokens.seconds_per_byte / self.threads, MOST_DELAY)

    def may_use_exact(self, margin: float = 1) -> bool:
        """With a `margin`, it must be that many times faster than it need be."""
        return self._keeps_up(margin * self.exact.seconds_per_byte / self.threads, MOST_EXACT_DELAY)

    def note_frame(self, size: int, seconds: float, holds_up: bool) -> None:
        """The work on a frame of deflate data has taken that long.

        `holds_up` says that the application writes faster than its stream is read. A link that has
        never been the bottleneck may be far faster than it has shown, so then all the time counts.
        """
        link_seconds = size / self.link.rate if self.link.rate else inf
        if seconds and holds_up and not self.link.is_known:
            link_seconds = 0
        self.delay = max(self.delay + seconds / self.threads - link_seconds, 0)
        if link_seconds < inf:
            for effort in (self.inflating, self.tokens, self.exact):
                effort.age(link_seconds)

    def _keeps_up(self, seconds_per_byte: float, most_delay: float) -> bool:
        is_quick = seconds_per_byte * self.link.rate < 1 and self.delay < most_delay
        return is_quick or self.mode == ALWAYS
