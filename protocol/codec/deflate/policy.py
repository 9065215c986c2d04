"""Which work on deflate data is worth its time.

A frame can cross in three ways. As it is, it costs only the link's time. As tokens, its plain bytes
and its list of matches cross as deltas, which takes little CPU but pays only if both sites cached
both the time before. By the exact model, only the plain bytes cross, but each site searches for
matches as the compressor did. `auto` takes the way with the fewest bytes that keeps up.

A session times each kind of work as it goes, and keeps the figures from one stream to the next. In
case they mislead, it also adds up the time by which it has held streams up, and stops for a while
once that is too much. A link that has never been the bottleneck may be far faster than it has
shown, so until then it does very little.
"""

from collections import Counter
from dataclasses import dataclass, field

from ...link_speed import LinkSpeed
from ...wire.limits import MIB
from ...wire.unpacking import Model
from .models import KNOWN

AUTO, ALWAYS, NEVER = ("auto", "always", "never")

DEFLATE_OUTCOMES = ("rebuilt", "new", "too_large", "fast_link", "off")
"""Of deflate bytes: made again from plain bytes that the peer mostly had; or those were new; or
they grew too much; or it would have taken longer than sending them; or a site forbids it."""

FAST_LINK = 25e6
"""Bytes a second. No way keeps up with more, so such a link has no use for the plain bytes."""
SLACK = 1.5
"""Tokens may take this many times the link's time. Both figures are rough, and a frame whose
tokens are left out costs its full size in the next version too."""
MOST_EXACT_DELAY, MOST_DELAY = 0.1, 0.3
"""Seconds for which streams may have been held up, before that kind of work or all of it stops."""
MOST_BLIND, BLIND_PAUSE = 0.015, 0.5
"""Seconds of work that may hold streams up before the link is known, and of the pause after it."""
BUFFERED = MIB // 2
"""Even a slow link takes about this much at once. Until then, work may take MOST_EXACT_DELAY."""
RETRY_AFTER, LEAST_RETRY = 32, 10.0
"""Work is timed afresh after this many times its own time on the link, and this many seconds."""
COMFORT = 2
"""Unless the exact model is this many times faster than it need be, tokens are cached as well."""
MOST_THREADS = 4
"""That one stream can keep busy."""
USUAL_EFFORT = 30e-9


@dataclass(slots=True)
class Effort:
    """What one kind of work costs, in seconds for each byte of deflate data."""

    usual: float
    """Assumed until it has been timed. With 0, the first timing is taken as it is."""
    timed: float = 0.0
    retry_in: float = 0.0
    """Seconds of the link's time."""

    @property
    def cost(self) -> float:
        return self.timed or self.usual

    def note(self, seconds: float, size: int) -> None:
        weight = size / (size + 2 * MIB) if self.cost else 1
        self.timed = self.cost + weight * (seconds / size - self.cost)
        self.retry_in = max(RETRY_AFTER * seconds, LEAST_RETRY)

    def age(self, link_seconds: float) -> None:
        self.retry_in -= link_seconds
        if self.retry_in < 0:
            self.timed = 0.0


@dataclass(slots=True)
class UnpackPolicy:
    """One session's, for what it sends."""

    mode: str = NEVER
    counts: Counter[str] = field(default_factory=Counter)
    """By outcome."""
    threads: int = 1
    """That can work on deflate data at once, at both sites."""
    link: LinkSpeed = field(default_factory=LinkSpeed)
    last_model: Model = KNOWN[0]
    inflating: Effort = field(default_factory=lambda: Effort(USUAL_EFFORT))
    """With the matching of the plain bytes. A stream does this for one frame at a time."""
    tokens: Effort = field(default_factory=lambda: Effort(USUAL_EFFORT))
    exact: Effort = field(default_factory=lambda: Effort(0))
    delay: float = 0.0
    blind_work: float = 0.0
    blind_size: int = 0
    paused_until: float = 0.0

    @property
    def refusal(self) -> str | None:
        """The outcome for every stream, if none is unpacked now."""
        if self.mode == AUTO:
            return "fast_link" if self.link.rate > FAST_LINK else None
        return "off" if self.mode == NEVER else None

    @property
    def may_inflate(self) -> bool:
        return self._keeps_up(self.inflating.cost / SLACK, MOST_DELAY)

    @property
    def may_use_tokens(self) -> bool:
        cost = (self.inflating.cost + self.tokens.cost) / self.threads
        return self._keeps_up(cost / SLACK, MOST_DELAY)

    def may_use_exact(self, is_needed_now: bool) -> bool:
        """Or else for the next version, which will have no tokens to fall back on."""
        cost = (self.inflating.cost + self.exact.cost) / self.threads
        if is_needed_now:
            return self._keeps_up(cost, MOST_EXACT_DELAY)
        return self._keeps_up(COMFORT * cost, MOST_EXACT_DELAY * self.link.is_known)

    def note_frame(self, size: int, seconds: float, holds_up: bool) -> None:
        """The work on a frame of deflate data has taken that long.

        `holds_up` says that the application writes faster than its stream is read.
        """
        if not self.link.is_known:
            self.blind_work += seconds * holds_up
            self.blind_size += size
            most = MOST_BLIND if self.blind_size > BUFFERED else MOST_EXACT_DELAY
            if seconds and self.blind_work > most:
                self.blind_work, self.paused_until = 0, self.link.clock + BLIND_PAUSE
        elif self.link.rate:
            link_seconds = size / self.link.rate
            self.delay = max(self.delay + seconds / self.threads - SLACK * link_seconds, 0)
            for effort in (self.inflating, self.tokens, self.exact):
                effort.age(link_seconds)

    def _keeps_up(self, cost: float, most_delay: float) -> bool:
        link = self.link
        has_time = link.is_known or link.clock >= self.paused_until
        return self.mode == ALWAYS or (
            has_time and cost * link.rate < 1 and self.delay < most_delay
        )
