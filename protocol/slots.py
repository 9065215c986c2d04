"""Decides which job goes next, wherever only a few may go at once.

A job claims a slot, and says about how much it will cost. Claims are served as if each owner had an
equal share of time: this is self-clocked fair queueing. So a small frame passes the large ones of
other streams, and a stream with many frames waiting gets no more than a stream with one. Claims
that cost nothing are served in the order in which they were made, which makes a single slot a turn.

No job waits for the peer while it holds a slot of the site's, and those are always taken in this
order: inflating, fetching, workers. So there is no deadlock, and no peer can hold up another.
"""

import heapq
import itertools
from typing import Self

from .jobs import Signal, Steps

FETCHES_AHEAD = 4
"""Beyond one for each worker, so that the store is busy while the workers are."""
LEAST_INFLATING = SEARCHES = 2

_serials = itertools.count()


class Slots:
    __slots__ = ("_clock", "_free", "_last_due", "_waiting")

    def __init__(self, count: int = 1) -> None:
        self._free = count
        self._clock = 0
        self._waiting: list[tuple[int, int, Claim]] = []
        self._last_due: dict[object, int] = {}
        """For each owner that is waiting."""

    def add(self, claim: Claim, cost: int) -> None:
        if self._free:
            self._free -= 1
            claim.granted.set()
            return
        due = max(self._last_due.get(claim.owner, 0), self._clock) + cost
        self._last_due[claim.owner] = due
        heapq.heappush(self._waiting, (due, next(_serials), claim))

    def free_one(self) -> None:
        while self._waiting:
            due, _, claim = heapq.heappop(self._waiting)
            if self._last_due.get(claim.owner) == due:
                del self._last_due[claim.owner]
            if not claim.is_over:
                self._clock = due
                claim.granted.set()
                return
        self._free += 1


class Claim:
    """On one slot. It asks for nothing until `join` or `take`, and a `with` block releases it."""

    __slots__ = ("_has_joined", "_slots", "granted", "is_over", "owner")

    def __init__(self, slots: Slots, owner: object = None) -> None:
        self.owner = owner
        self.granted = Signal()
        self.is_over = self._has_joined = False
        self._slots = slots

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def join(self, cost: int = 0) -> Self:
        """Take a place in the queue, without waiting yet."""
        if not self._has_joined:
            self._has_joined = True
            self._slots.add(self, cost)
        return self

    def take(self, cost: int = 0) -> Steps[None]:
        return self.join(cost).granted.wait()

    def release(self) -> None:
        if not self.is_over:
            self.is_over = True
            if self.granted.is_set:
                self._slots.free_one()


class SiteSlots:
    """What all the sessions of a process share."""

    def __init__(self, workers: int) -> None:
        self.worker_count = workers
        self.workers = Slots(workers)
        # These bound memory that lies outside the budget.
        self.fetching = Slots(workers + FETCHES_AHEAD)
        """Held from a frame's fetch until it has used the blocks."""
        self.inflating = Slots(max(workers, LEAST_INFLATING))
        """Held while a frame has the plain bytes of its deflate data."""
        self.searching = Slots(SEARCHES)
        """Held while the store is searched for the blocks of an offer."""
