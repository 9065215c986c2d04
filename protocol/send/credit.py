"""How much a sender may have unacknowledged: on its link, and in each stream."""

import sys

from ..budget import Pool
from ..scheduler import Scheduler
from ..wire.limits import FRAME_COST, MAX_WINDOW, SMALL_FRAME
from ..wire.messages import Credit, Settled

# A stream may hold this many times the credit that it leaves free. Busy streams thus come to equal
# shares, and a new one always finds some, with no queue to keep.
GREED = 8


class SendCredit:
    """A session's credit: the memory that the peer has reserved for unacknowledged frames."""

    __slots__ = ("_scheduler", "_unsettled", "limit", "spent", "window")

    def __init__(self, scheduler: Scheduler, promised: bool) -> None:
        """A peer that promises nothing drops what it cannot hold."""
        self.limit = 0 if promised else sys.maxsize
        self.window = MAX_WINDOW
        """The most for any one stream."""
        self.spent = 0
        self._scheduler = scheduler
        self._unsettled: int | None = None

    def on_credit(self, credit: Credit) -> None:
        self.limit, self.window, self._unsettled = credit.limit, credit.window, credit.serial
        self.spend(0)

    def spend(self, cost: int) -> None:
        """A negative cost comes back."""
        self.spent += cost
        if self._unsettled is not None and self.spent <= self.limit:
            self._scheduler.control.put_latest(Settled(self._unsettled))
            self._unsettled = None

    def room_for(self, spent: int) -> int:
        """How much more a stream that has spent this much may spend."""
        fair = (GREED * (self.limit - self.spent) - spent) // (GREED + 1)
        return min(fair, self.window - spent)


class SendAccount:
    """What one stream holds: of this site's memory, and of the peer's."""

    __slots__ = ("_credit", "_pool", "held", "spent", "window")

    def __init__(self, credit: SendCredit, pool: Pool) -> None:
        self.held = self.spent = 0
        self.window = MAX_WINDOW
        """From the latest Ack."""
        self._credit = credit
        self._pool = pool

    @property
    def free(self) -> int:
        """Memory that the stream may still take."""
        return self._pool.room_for(self.held)

    def allowance(self, wanted: int) -> int:
        """How many plain bytes, up to `wanted`, the stream may take from its application."""
        room = min(self._credit.room_for(self.spent), self.window - self.spent) - FRAME_COST
        # Until it is compressed, a frame may need as much again for its body.
        affordable = (self.free - FRAME_COST) // 2
        size = min(size_within(min(room, affordable)), wanted)
        if not self.spent:
            # So every stream can move, or has an Ack to come, and none has to be woken.
            return max(size, min(SMALL_FRAME, self.window))
        # Waiting for acknowledgements is better than sending crumbs.
        return size if size >= min(self.spent // 2, wanted) else 0

    def charge(self, memory: int, credit: int = 0) -> None:
        self.held += memory
        self._pool.used += memory
        if credit:
            self.spent += credit
            self._credit.spend(credit)


# Bytes that were read together may be encoded as several frames, each but the last of at least this
# size. Every one has its own cost.
SMALLEST_SPLIT = 64 * FRAME_COST


def most_cost(size: int) -> int:
    """Of `size` bytes, however they are split into frames."""
    return size + FRAME_COST * (1 + size // SMALLEST_SPLIT)


def size_within(room: int) -> int:
    """A size whose `most_cost`, less that of its first frame, fits in `room`."""
    return room - room // SMALLEST_SPLIT * FRAME_COST
