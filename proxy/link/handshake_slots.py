"""Bound the handshakes in progress, without letting strangers keep a peer out."""

import asyncio
from ipaddress import IPv6Address, ip_address


class HandshakeSlots:
    """When full, it cancels the oldest handshake of the source that has the most.

    Turning the newcomer away would let whoever came first hold every place.
    """

    def __init__(self, places: int) -> None:
        self._places = places
        self._sources: dict[asyncio.Task[None], str] = {}
        self._waiting: dict[str, list[asyncio.Task[None]]] = {}

    def enter(self, task: asyncio.Task[None], host: str) -> bool:
        """Say whether another handshake was dropped to make room."""
        source = _source(host)
        self._sources[task] = source
        self._waiting.setdefault(source, []).append(task)
        if len(self._sources) <= self._places:
            return False
        oldest = max(self._waiting.values(), key=len)[0]
        self.leave(oldest)
        oldest.cancel()
        return True

    def leave(self, task: asyncio.Task[None]) -> None:
        source = self._sources.pop(task, None)
        if source is not None:
            self._waiting[source].remove(task)
            if not self._waiting[source]:
                del self._waiting[source]

    def clear(self) -> None:
        for task in list(self._sources):
            self.leave(task)
            task.cancel()


def _source(host: str) -> str:
    address = ip_address(host)
    if isinstance(address, IPv6Address):
        # One IPv6 host can use a whole /64.
        return str(address.ipv4_mapped or address.packed[:8].hex())
    return host
