"""Counts that the protocol keeps for its caller."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(slots=True)
class Tally:
    """Plain bytes in one direction, and how many of them stayed off the link, by means."""

    plain: int = 0
    reference: int = 0
    delta: int = 0
    compression: int = 0
    passed_through: int = 0
    """Plain bytes that bypassed the cache because they were plainly encrypted."""


@dataclass(slots=True)
class Mishaps:
    collisions: int = 0
    repairs: Counter[str] = field(default_factory=Counter)
    """Frames that this site asked for again, by one of REPAIR_REASONS."""


REPAIR_REASONS = ("missing", "mismatch", "dropped")
