"""One bound on the memory in flight, for every stream and link of a process."""

from typing import Protocol

from .limits import KIB, MIB

FRAME_COST = 1 * KIB
"""What a held frame costs beyond its bytes."""
LINK_COST = 1 * MIB
STREAM_COST = 8 * KIB
FREE_STREAMS = 2048
"""These are part of the process's constant."""
MIN_SHARE = 8 * KIB


class Holder(Protocol):
    """A stream's received frames, which can be asked for again."""

    held: int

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
        self.sent_parts = Pool()
        self.received_parts = Pool()
        self.holders: set[Holder] = set()
        self.answers = 0
        """Repairs that are being sent."""
        self._links = self._streams = self._fixed = 0
        self._divide()

    @property
    def used(self) -> int:
        parts = self.sent_parts.used + self.received_parts.used
        return self.sending.used + self.receiving.used + parts

    def admit(self, links: int = 0, streams: int = 0) -> bool:
        """Set aside what more links or streams cost, if there is room. Negative counts free it."""
        links, streams = self._links + links, self._streams + streams
        fixed = links * LINK_COST + max(0, streams - FREE_STREAMS) * STREAM_COST
        # Received frames are left out, since they can be dropped to make room.
        room = min(self.size * 3 // 4, self.size * 15 // 16 - self.used + self.receiving.used)
        if fixed > self._fixed and fixed > room:
            return False
        self._links, self._streams = links, streams
        if fixed != self._fixed:
            self._fixed = fixed
            self._divide()
        return True

    def share(self, held: int) -> int:
        """How much more a sender that already holds `held` may take.

        The first three quarters of the pool go quickly, to fill a long link. The next are dealt in
        small shares, and the last in crumbs, so that stalled streams leave room for new ones.
        """
        size = self.sending.size
        free = size - self.sending.used
        limit = max(2 * (free - size // 4), (free - size // 16) // 32, MIN_SHARE)
        return min(limit - held, free)

    def make_room(self) -> None:
        """Keep received frames within their pool, by dropping those of the worst streams."""
        pool = self.receiving
        room = min(pool.size, self.size - self._fixed - self.used + pool.used)
        if pool.used > room:
            for holder in sorted(self.holders, key=lambda it: (it.stalled, it.held), reverse=True):
                holder.drop()
                if pool.used <= room * 7 // 8:
                    return

    def _divide(self) -> None:
        sixteenth = (self.size - self._fixed) // 16
        self.sending.size = 10 * sixteenth
        self.receiving.size = 4 * sixteenth
        self.sent_parts.size = self.received_parts.size = sixteenth
        self.make_room()
