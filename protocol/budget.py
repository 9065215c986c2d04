"""One bound on the memory in flight, for every stream and link of a process."""

import itertools
from math import exp
from typing import Protocol

from .wire.limits import KIB, MIB

LINK_COST = 1 * MIB
STREAM_COST = 16 * KIB
"""A stream's objects, and the small frame that it may always have under way in each direction."""
SMALL_FRAME_ROOM = 3 * KIB
"""The part of that by which a stream may overdraw each of the two large pools."""
FREE_STREAMS = 2048
"""These are part of the process's constant."""
OFFERS_COST = 1536 * KIB
"""For one direction of a link, while it has offers: those, their answers, and old signatures."""
SPARED = 5 * MIB
"""Enough for one frame and its repair. One stream may hold this, however small the pool is."""


def share_of(size: int, others: int) -> int:
    """The most that one stream may hold of a pool, of which the other streams hold `others`.

    The first half goes to whoever asks, to fill a long link. Past that, shares fall by a factor of
    e for each sixteenth that is taken. So streams that take all they may, and then pause for ever,
    leave the nth one size / 16n, and it takes about 3,000 of them to fill the pool.
    """
    step, past_half = size // 16, others - size // 2
    return step - past_half if past_half <= 0 else int(step * exp(-past_half / step))


class Pool:
    __slots__ = ("size", "used")

    def __init__(self) -> None:
        self.size = self.used = 0

    @property
    def free(self) -> int:
        return self.size - self.used

    def room_for(self, held: int) -> int:
        """How much more a stream that already holds `held` may take."""
        return min(share_of(self.size, self.used - held) - held, self.size - self.used)


class PoolShare:
    """What one stage of one stream holds of a pool."""

    __slots__ = ("pool", "size")

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.size = 0

    def hold(self, size: int) -> None:
        self.pool.used += size - self.size
        self.size = size

    def try_hold(self, size: int) -> bool:
        """False, with nothing changed, if the pool has no room for that."""
        if fits := size <= self.size or size - self.size <= self.pool.free:
            self.hold(size)
        return fits


class Holder(Protocol):
    """A stream with received frames that its sender still has, and so can send again."""

    @property
    def ticket(self) -> float:
        """From `ReceivingPool.tickets`, at its first drop since it last got on. Else infinite."""

    @property
    def droppable(self) -> int:
        """How much it holds, if its peer has sent more than was reserved for it. Else 0."""

    @property
    def stalled(self) -> bool: ...
    def drop(self) -> None: ...


class Grant(Protocol):
    """The credit of one session."""

    def reconsider(self) -> None: ...


class ReceivingPool:
    """`kept`, `reserved` and `unreserved` together stay within the size."""

    def __init__(self) -> None:
        self.size = 0
        self.kept = 0
        """Frames that are acknowledged and wait for their readers. Nobody else has them."""
        self.reserved = 0
        """Promised to peers as credit, for frames that are not yet acknowledged."""
        self.unacknowledged = 0
        """What has arrived of such frames."""
        self.unreserved = 0
        """The part of that which no credit covers, as from peers that know no credit."""
        self.overdraft = 0
        self.grants: dict[Grant, None] = {}
        self.holders: dict[Holder, None] = {}
        self.tickets = itertools.count()

    @property
    def used(self) -> int:
        return self.kept + self.unacknowledged

    @property
    def uncommitted(self) -> int:
        """What can still be promised or kept. Unreserved frames make way for that."""
        return self.size - self.kept - self.reserved

    def share(self, held: int) -> int:
        """The most that a stream which holds `held` may have waiting for its reader."""
        return share_of(self.size, max(self.kept + self.unreserved - held, 0))

    def make_room(self) -> None:
        """The last resort: drop unreserved frames that do not fit, the worst streams' first."""
        if self.unreserved <= self.uncommitted + self.overdraft:
            return
        holders = [it for it in self.holders if it.droppable]
        # If every stream could be dropped before its repair came, none might ever finish a frame.
        hopeful = [it for it in holders if not it.stalled and it.droppable <= SPARED]
        spared = min(hopeful, key=lambda it: it.ticket, default=None)
        for holder in sorted(holders, key=lambda it: (it.stalled, it.droppable), reverse=True):
            if holder is not spared and holder.droppable:
                holder.drop()
                if self.unreserved <= self.uncommitted * 7 // 8:
                    return


class Budget:
    """Separate pools, so that a jam in one direction cannot stop the other."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.sending = Pool()
        self.receiving = ReceivingPool()
        self.sent_open_blocks = Pool()
        self.received_open_blocks = Pool()
        self._links = self._streams = self._buffers = self._offers = self._fixed = 0
        self.divide()

    @property
    def used(self) -> int:
        open_blocks = self.sent_open_blocks.used + self.received_open_blocks.used
        return self.sending.used + self.receiving.used + open_blocks

    def admit(self, links: int = 0, streams: int = 0, buffers: int = 0) -> bool:
        """Set aside the cost of more links, streams or bytes of buffers, if there is room.

        Negative counts free it.
        """
        links, streams = self._links + links, self._streams + streams
        buffers += self._buffers
        fixed = buffers + links * LINK_COST + max(0, streams - FREE_STREAMS) * STREAM_COST
        if fixed > self._fixed and self.size - fixed < sum(self._least_sizes()):
            return False
        self._links, self._streams, self._buffers = links, streams, buffers
        self.receiving.overdraft = streams * SMALL_FRAME_ROOM
        if fixed != self._fixed:
            self._fixed = fixed
            self.divide()
        return True

    def admit_offers(self, count: int) -> bool:
        """They only save bytes, so they get an eighth at most."""
        fits = count < 0 or (self._offers + count) * OFFERS_COST <= self.size // 8
        if admitted := fits and self.admit(buffers=count * OFFERS_COST):
            self._offers += count
        return admitted

    def divide(self) -> None:
        """Size the pools: 1, 1, 7 and 7 sixteenths of what is left, or what they already hold."""
        left = self.size - self._fixed
        spare = left - sum(least := self._least_sizes())
        sizes = []
        for size, sixteenths in zip(least, (1, 1, 7, 7), strict=True):
            more = max(0, min(left * sixteenths // 16 - size, spare))
            sizes.append(size + more)
            spare -= more
        self.sent_open_blocks.size, self.received_open_blocks.size = sizes[:2]
        self.sending.size, self.receiving.size = sizes[2:]
        self.receiving.make_room()

    def _least_sizes(self) -> tuple[int, int, int, int]:
        """No pool can give up what it holds or has promised."""
        floor, receiving = self.size // 32, self.receiving
        return (
            self.sent_open_blocks.used,
            self.received_open_blocks.used,
            max(floor, min(self.sending.used, self.sending.size)),
            max(floor, receiving.kept + receiving.reserved),
        )
