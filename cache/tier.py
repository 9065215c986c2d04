"""A site's cache: memory, and perhaps a store behind it."""

import logging
from collections.abc import Callable
from uuid import UUID, uuid4

from .admission import Admission
from .choose_store import store_for
from .core_gauge import CoreGauge
from .directory import Directory
from .guarded_store import START_SECONDS, GuardedStore
from .memory import MemoryCache
from .namespace import Namespace, StoredNamespace
from .stats import TierStats
from .store import space_of
from .url import Password

__all__ = ["Cache", "Namespace", "PeerCache"]

log = logging.getLogger(__name__)

WORKING_SIZE = 4 << 20
"""The least memory in front of a store. What is fetched for a frame must stay until it is coded."""
MEMORY_FOR_BLOCKS = 0.89
"""The rest is for the index, the ring's gap, and blocks that are let pass."""


class PeerCache:
    """What one peer's session may use of the cache."""

    def __init__(self, space: str, directory: Directory, open: Callable[[str], Namespace]) -> None:
        self.blocks = open(space)
        self._space, self._directory, self._open = space, directory, open

    def searchable(self) -> dict[str, Namespace]:
        """For the peer's offers: its own blocks, and those of its earlier UUIDs."""
        spaces = self._directory.searchable(self._space)
        return {it: self.blocks if it == self._space else self._open(it) for it in spaces}

    def may_sign(self, space: str) -> bool:
        return self._directory.may_sign(space)

    def older_blocks(self) -> list[tuple[str, int]]:
        return self._directory.older_blocks(self._space)


class Cache:
    def __init__(
        self, url: str | None, size: int, queue_size: int, password: Password = lambda: None
    ) -> None:
        """`size` bounds memory's blocks, and `queue_size` the writes that wait for the store."""
        self._memory = MemoryCache(max(size, WORKING_SIZE) if url else size)
        self._admission = Admission(self._memory.arena)
        """To the last tier. Memory in front of a store takes everything."""
        self._drawn = uuid4()
        self._store: GuardedStore | None = None
        if url:
            store, on_lost = store_for(url, password), self._memory.note_unstored
            self._store = GuardedStore(store, self._drawn, queue_size, on_lost, self._admission)
        else:
            self._admission.set_room(size * MEMORY_FOR_BLOCKS)
        self._directory = self._store.directory if self._store else Directory(has_store=False)
        self._warned_of_sharing = False

    async def start(self, patience: float = START_SECONDS) -> None:
        """Waits for the store for `patience` seconds at most. It is used once it answers."""
        if self._store:
            await self._store.start(patience)

    async def close(self) -> None:
        if self._store:
            await self._store.close()

    @property
    def uuid(self) -> UUID:
        """It changes if the store turns out to hold another, so read it for each new link."""
        return self._store.uuid if self._store else self._drawn

    @property
    def gauge(self) -> CoreGauge | None:
        """Only with a store, whose threads contend with the workers."""
        return self._store.gauge if self._store else None

    @property
    def queued(self) -> int:
        return self._store.writes.size if self._store else 0

    def stats(self) -> list[TierStats]:
        tiers = [self._memory.stats, *([self._store.stats] if self._store else [])]
        last, share = tiers[-1], self._admission.share
        last.needed = int(last.capacity / share) if share < 1 else 0
        return tiers

    def for_peer(self, peer: UUID, identity: str, name: str, process: bytes) -> PeerCache:
        """`identity` is the peer's authenticated name, or empty under a shared key."""
        self._directory.meet(space := space_of(peer, identity), name, process)
        if self._store:
            self._store.meet(space, name)
            if peer == self.uuid and not self._warned_of_sharing:
                self._warned_of_sharing = True
                log.warning(
                    "peer %r has this site's UUID, so both use the same cache or a copy of it; "
                    "that works, but each site should have its own, close by",
                    name,
                )
        return PeerCache(space, self._directory, self._open)

    def namespace(self, peer: UUID, identity: str, name: str) -> Namespace:
        return self.for_peer(peer, identity, name, process=b"").blocks

    def _open(self, space: str) -> Namespace:
        if self._store:
            return StoredNamespace(self._memory, space, self._store)
        return Namespace(self._memory, space, self._admission)
