"""Counts that the protocol keeps for its caller."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass(slots=True)
class ByteCounts:
    """Plain bytes in one direction, and how many of them stayed off the link, by means."""

    plain: int = 0
    reference: int = 0
    delta: int = 0
    compression: int = 0
    unpacking: int = 0
    passed_through: int = 0
    """Plain bytes that bypassed the cache because they were plainly encrypted."""

    def add_savings(self, other: ByteCounts) -> None:
        self.reference += other.reference
        self.delta += other.delta
        self.compression += other.compression
        self.unpacking += other.unpacking

    def deduct(self, size: int) -> int:
        """Take back savings for bytes that had to cross after all. Returns what it could not."""
        unpacking = min(size, self.unpacking)
        self.unpacking, size = self.unpacking - unpacking, size - unpacking
        reference = min(size, self.reference)
        delta = min(size - reference, self.delta)
        self.reference -= reference
        self.delta -= delta
        compression = min(size - reference - delta, self.compression)
        self.compression -= compression
        return size - reference - delta - compression


@dataclass(slots=True)
class SignatureCounts:
    """Bytes of offers and their answers."""

    sent: int = 0
    received: int = 0


@dataclass(slots=True)
class FaultCounts:
    collisions: int = 0
    repairs: Counter[str] = field(default_factory=Counter)
    """Frames that this site asked for again, by one of REPAIR_REASONS."""


REPAIR_REASONS = ("missing", "mismatch", "dropped")
