"""What the streams of one session share."""

from dataclasses import dataclass, field

from ..budget import Budget
from ..codec.block import Blocks
from ..counts import FaultCounts
from ..scheduler import Scheduler
from .outgoing import HeldFrame


@dataclass(slots=True)
class Context:
    blocks: Blocks
    budget: Budget
    faults: FaultCounts
    scheduler: Scheduler = field(default_factory=Scheduler)
    unsent: dict[int, HeldFrame] = field(default_factory=dict)
    """Blocks that are cached here and have not left yet, with the frame that carries each."""
    ready: dict[int, None] = field(default_factory=dict)
    """Streams that may now be able to do something that they could not."""
