"""The credit that a site grants a peer: memory that is reserved for its unacknowledged frames."""

from ..budget import ReceivingPool
from ..scheduler import Scheduler
from ..wire.limits import FRAME_COST, MAX_WINDOW, SMALL_FRAME
from ..wire.messages import Credit
from .pace import Pace

# A busy link's credit is this many round trips of its traffic, so it can grow as many times in one.
GROWTH = 4
CRAMPED = 512 * FRAME_COST


class GrantedCredit:
    """`reserved` is never less than what the peer may have under way, whatever it has yet to hear.

    After a lower limit, the reservation follows as frames are acknowledged, or when the peer says
    that it has settled.
    """

    def __init__(self, pool: ReceivingPool, scheduler: Scheduler, promises: bool) -> None:
        self.promises = promises
        """False for a peer that knows no credit, whose frames are acknowledged as they are read."""
        self.limit = self.reserved = self.window = 0
        self.held = 0
        """What has arrived and is not acknowledged."""
        self._pool = pool
        self._scheduler = scheduler
        self._pace = Pace()
        self._acknowledged = self._serial = 0
        self._changed = self._stale = False
        if promises:
            for other in pool.grants:
                other.reconsider()
            pool.grants[self] = None

    @property
    def overdrawn(self) -> bool:
        return self.held > self.reserved

    @property
    def is_cramped(self) -> bool:
        """Whether a few small frames could use up what the peer may send."""
        return self.promises and min(self.limit, self.window) < CRAMPED

    def charge(self, size: int) -> None:
        self._pool.unacknowledged += size
        self._set(self.held + size, self.reserved)

    def keep(self, size: int, memory: int) -> bool:
        """Whether a frame of this size can be acknowledged before it is read."""
        lacking = memory - self._pool.uncommitted
        if not self.promises or lacking > self._credit_in(size):
            return False
        if lacking > 0:
            # Its room comes out of the credit, so the peer must not get that back.
            self._announce(min(self.limit, self.reserved - self._credit_in(size)), self.window)
        return True

    def acknowledge(self, size: int) -> None:
        if self.reserved > self.limit:
            self._set(self.held, max(self.limit, self.reserved - self._credit_in(size)))
        if size >= SMALL_FRAME:
            self._acknowledged += size
            self._stale = True

    def on_settled(self, serial: int) -> None:
        if serial == self._serial:
            self._set(self.held, self.limit)

    def reconsider(self) -> None:
        self._stale = True
        self._scheduler.wake()

    def review(self, now: float, round_trip: float) -> None:
        """Follow the link's traffic, the other links, and what readers have left in the pool."""
        pool, self._stale = self._pool, False
        if not self.promises:
            return
        traffic = self._pace.measure(self._acknowledged, now, round_trip)
        self._acknowledged = 0
        # Half of the room for a link that is alone, and a third among many.
        first_flight = (pool.size - pool.kept) // (3 * len(pool.grants) - 1)
        available = max(pool.uncommitted + self.reserved, 0)
        limit = min(max(first_flight, GROWTH * traffic), available // 2)
        window = min(pool.share(0), MAX_WINDOW)
        if _differs(limit, self.limit) or _differs(window, self.window):
            self._announce(limit, window)

    def news(self, now: float, round_trip: float) -> Credit | None:
        if self._stale:
            self.review(now, round_trip)
        if not self._changed:
            return None
        self._changed = False
        return Credit(self._serial, self.limit, self.window)

    def restate(self, now: float, round_trip: float) -> Credit | None:
        """For a new link, since the last one may have lost the news."""
        self._stale, self._changed = True, self.promises
        return self.news(now, round_trip)

    def close(self) -> None:
        self._pool.grants.pop(self, None)
        self.promises = self._changed = False
        self.limit = 0
        self._set(self.held, 0)

    def _credit_in(self, size: int) -> int:
        """What a frame is sure to have cost the peer. A small one may have come without credit."""
        return min(size + FRAME_COST, self.reserved) if size > SMALL_FRAME else 0

    def _announce(self, limit: int, window: int) -> None:
        self.limit, self.window, self._changed = limit, window, True
        self._serial += 1
        self._set(self.held, max(self.reserved, limit))
        self._scheduler.wake()

    def _set(self, held: int, reserved: int) -> None:
        pool = self._pool
        pool.unreserved += max(held - reserved, 0) - max(self.held - self.reserved, 0)
        pool.reserved += reserved - self.reserved
        self.held, self.reserved = held, reserved


def _differs(new: int, old: int) -> bool:
    """By enough to be worth a message."""
    return abs(new - old) > old // 8
