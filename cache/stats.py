"""What a cache reports about itself."""

from dataclasses import dataclass


@dataclass(slots=True)
class TierStats:
    tier: str
    """`memory`, `redis` or `disk`."""
    healthy: bool = True
    problem: str = ""
    """Why it is not healthy, free of secrets."""
    hits: int = 0
    misses: int = 0
    evictions: int = 0
    errors: int = 0
    dropped_writes: int = 0
    size: int = 0
    capacity: int = 0
    """In bytes, as is `size`; 0 if unknown."""
    needed: int = 0
    """About the capacity that would hold all that repeats; 0 unless it is more than there is."""
    operations: int = 0
    seconds: float = 0.0
    """Time spent in all `operations`."""
