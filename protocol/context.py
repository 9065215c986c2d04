"""What all the streams of one session share, in both directions."""

from dataclasses import dataclass, field

from .arrivals import Arrivals
from .budget import Budget
from .codec.block import Blocks
from .codec.kernel import CacheChanges
from .counts import FaultCounts
from .jobs import Driver
from .scheduler import Scheduler
from .slots import SiteSlots


@dataclass(slots=True)
class Context:
    blocks: Blocks
    budget: Budget
    slots: SiteSlots
    driver: Driver
    faults: FaultCounts
    features: frozenset[str]
    """Those that both sites have."""
    linked: bool = False
    scheduler: Scheduler = field(default_factory=Scheduler)
    ready: dict[int, None] = field(default_factory=dict)
    """Streams that may now be able to do something that they could not."""
    arrivals: Arrivals = field(default_factory=Arrivals)

    def record(self, changes: CacheChanges) -> None:
        self.faults.collisions += changes.collisions
        self.blocks.record(changes)
        self.arrivals.note(changes)
