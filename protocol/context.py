"""What all the streams of one session share, in both directions."""

from .budget import Budget
from .codec.block import Blocks
from .codec.kernel import CacheChanges
from .counts import FaultCounts
from .scheduler import Scheduler


class Context:
    def __init__(
        self, blocks: Blocks, budget: Budget, faults: FaultCounts, features: frozenset[str]
    ) -> None:
        self.blocks = blocks
        self.budget = budget
        self.faults = faults
        self.features = features
        """Those that both sites have."""
        self.linked = False
        self.scheduler = Scheduler()
        self.ready: dict[int, None] = {}
        """Streams that may now be able to do something that they could not."""

    def record(self, changes: CacheChanges) -> None:
        self.faults.collisions += changes.collisions
        self.blocks.record(changes)
