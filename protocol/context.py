"""What the streams of one endpoint share."""

from dataclasses import dataclass, field

from .block import Blocks
from .budget import Budget
from .outbox import Outbox
from .parcel import HeldFrame
from .tally import Mishaps


@dataclass(slots=True)
class Context:
    blocks: Blocks
    budget: Budget
    mishaps: Mishaps
    outbox: Outbox = field(default_factory=Outbox)
    unsent: dict[int, HeldFrame] = field(default_factory=dict)
    """Blocks that are cached here and have not left yet, with the frame that carries each."""
    stirred: dict[int, None] = field(default_factory=dict)
    """Streams that may now be able to do something that they could not."""
