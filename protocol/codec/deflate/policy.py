"""When unpacking is worth its time."""

from collections import Counter
from dataclasses import dataclass, field

from ...link_speed import LinkSpeed
from ...wire.unpacking import Model
from .models import KNOWN

AUTO, ALWAYS, NEVER = ("auto", "always", "never")

DEFLATE_OUTCOMES = ("rebuilt", "new", "too_large", "fast_link", "off")
"""Of deflate bytes: made again from plain bytes that the peer mostly had; or those were new; or
they grew too much; or it would have taken longer than sending them; or a site forbids it."""

FAST_LINK = 15e6
"""Bytes a second. No model keeps up with more, so such a link has no use for the plain bytes."""


@dataclass(slots=True)
class Effort:
    """What one kind of work costs a stream."""

    seconds_per_byte: float
    grace: float
    """How long it may hold data up before the link has shown that it is the bottleneck."""

    def note(self, seconds: float, size: int, held_up: bool) -> None:
        weight = size / (size + (1 << 20))
        self.seconds_per_byte += weight * (seconds / size - self.seconds_per_byte)
        self.grace -= seconds * held_up


@dataclass(slots=True)
class UnpackPolicy:
    """One session's, for what it sends."""

    mode: str = NEVER
    counts: Counter[str] = field(default_factory=Counter)
    """By outcome."""
    link: LinkSpeed = field(default_factory=LinkSpeed)
    last_model: Model = KNOWN[0]

    @property
    def refusal(self) -> str | None:
        """The outcome for every stream, if none is unpacked now."""
        if self.mode == AUTO:
            return "fast_link" if self.link.rate > FAST_LINK else None
        return "off" if self.mode == NEVER else None

    def allows(self, effort: Effort, holds_up: bool) -> bool:
        """`holds_up` says that the application writes faster than its stream is read.

        A link that has never been full may be far faster than it has shown. So once the grace is
        spent, the data goes as it is. If that fills the link, its speed is known from then on.
        """
        if self.mode == ALWAYS:
            return True
        keeps_up = effort.seconds_per_byte * self.link.rate < 1
        return keeps_up and (self.link.was_full or not holds_up or effort.grace > 0)
