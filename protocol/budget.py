"""One bound on the memory in flight, for every stream and link of a process."""

import itertools
from typing import Protocol

from .wire.limits import KIB, MIB

FRAME_COST = 1 * KIB
"""What a held frame costs beyond its bytes."""
LINK_COST = 1 * MIB
STREAM_COST = 8 * KIB
FREE_STREAMS = 2048
"""These are part of the process's constant."""
MIN_SHARE = 8 * KIB
ABSORBED = 2 * MIB
"""What socket buffers take from a stream whose reader has stopped."""
SPARED = 5 * MIB
"""Enough for one frame and its repair. One stream may hold this, however small the pool is."""


class Holder(Protocol):
    """A stream's received frames, which can be asked for again."""

    held: int
    ticket: float
    """From `Budget.tickets`, at its first drop since it delivered a frame. Else infinite."""

    @property
    def stalled(self) -> bool: ...
    def drop(self) -> None: ...


class Pool:
    __slots__ = ("size", "used")

    def __init__(self) -> None:
        self.size = self.used = 0

    @property
    def free(self) -> int:
        return self.size - self.used


class Budget:
    """Separate pools, so that a jam in one direction cannot stop the other."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.sending = Pool()
        self.receiving = Pool()
        self.sent_open_blocks = Pool()
        self.received_open_blocks = Pool()
        self.holders: dict[Holder, None] = {}
        self.tickets = itertools.count()
        self.answers = 0
        """Repairs that are being sent."""
        self._links = self._streams = self._buffers = self._fixed = 0
        self.admit()

    @property
    def used(self) -> int:
        parts = self.sent_open_blocks.used + self.received_open_blocks.used
        return self.sending.used + self.receiving.used + parts

    def admit(self, links: int = 0, streams: int = 0, buffers: int = 0) -> bool:
        """Set aside the cost of more links, streams or bytes of buffers, if there is room.

        Negative counts free it.
        """
        links, streams = self._links + links, self._streams + streams
        buffers += self._buffers
        fixed = buffers + links * LINK_COST + max(0, streams - FREE_STREAMS) * STREAM_COST
        left = self.size - fixed
        sixteenth = left // 16
        # Only received frames can be dropped, so the other pools keep what they hold. The sending
        # pool also keeps some crumbs, or stalled streams would leave none for new ones.
        sending = max(10 * sixteenth, min(self.sending.size, self.sending.used + self.size // 64))
        sent_open_blocks = max(sixteenth, self.sent_open_blocks.used)
        received_open_blocks = max(sixteenth, self.received_open_blocks.used)
        receiving = left - sending - sent_open_blocks - received_open_blocks
        if fixed > self._fixed and receiving < self.size // 16:
            return False
        self._links, self._streams, self._buffers, self._fixed = links, streams, buffers, fixed
        self.sending.size, self.receiving.size = sending, receiving
        self.sent_open_blocks.size, self.received_open_blocks.size = (
            sent_open_blocks,
            received_open_blocks,
        )
        self.make_room()
        return True

    def share(self, held: int, delivered: int) -> int:
        """How much more a sender that already holds `held` may take.

        The first three quarters of the pool go quickly, to fill a long link. The next are dealt in
        small shares, and the last in crumbs, so that stalled streams leave room for new ones.
        A stream earns more of the rest as it shows, by what it has `delivered`, that it moves.
        """
        size = self.sending.size
        free = size - self.sending.used
        limit = 2 * (free - size // 4)
        if limit < size // 8:
            earned = min((delivered - ABSORBED) // 2, free - size // 32)
            limit = max(limit, earned, (free - size // 16) // 32, MIN_SHARE)
        return min(limit - held, free)

    def make_room(self) -> None:
        """Keep received frames within their pool, by dropping those of the worst streams."""
        pool = self.receiving
        if pool.used <= pool.size:
            return
        # If every stream could be dropped before its repair came, none might ever finish a frame.
        hopeful = [it for it in self.holders if not it.stalled and it.held <= SPARED]
        spared = min(hopeful, key=lambda it: it.ticket, default=None)
        for holder in sorted(self.holders, key=lambda it: (it.stalled, it.held), reverse=True):
            if holder is not spared:
                holder.drop()
                if pool.used <= pool.size * 7 // 8:
                    return
