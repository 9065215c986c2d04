"""Which peers a site has met, and for which it was warmed. It says whose blocks may be signed."""

import time
from math import inf
from typing import NamedTuple

from .store import Peer

MAX_PEERS = 8192
MOST_EARLIER = 3
"""UUIDs of one peer whose blocks are searched, besides its own."""
TRUSTED_SECONDS = 3.0
"""For which a store's list of peers counts as current. `sendonce warm` waits that long."""


class _Met(NamedTuple):
    process: bytes
    at: int
    had_blocks: bool


def _lineage(peer: Peer) -> tuple[str, str]:
    """Whoever has a shared key can claim any UUID already, so there a name is enough."""
    return (peer.identity, "") if peer.identity else ("", peer.name)


class Directory:
    def __init__(self, has_store: bool) -> None:
        self._current_until = -inf if has_store else inf
        self._peers: dict[str, Peer] = {}
        """By namespace, the least recently seen first."""
        self._latest: dict[tuple[str, str], list[str]] = {}
        """The namespaces of each lineage, the most recently seen first."""
        self._met: dict[str, _Met] = {}
        self._warmed: dict[str, Peer] = {}
        self._listed: dict[str, int] = {}
        """When the store's list last saw each of the peers that this process has met."""

    def meet(self, space: str, name: str, process: bytes) -> None:
        now, met = int(time.time()), self._met.get(space)
        if met is None or met.process != process:
            self._met[space] = _Met(process, now, had_blocks=space in self._peers)
        self._note(Peer(space, name, now))

    def confirm(self, asked_at: float) -> None:
        """The store's list was at this time as it has been loaded."""
        self._current_until = asked_at + TRUSTED_SECONDS

    def is_listed_since(self, space: str, seen: float) -> bool:
        return self._listed.get(space, -inf) >= seen

    def load(self, peers: list[Peer]) -> None:
        """What the store has, which other replicas and `sendonce warm` write too."""
        now = int(time.time())
        # A time in the future is from a clock that has since been put back.
        peers = [it if it.seen <= now else it._replace(seen=now - 1) for it in peers]
        self._listed = {it.space: it.seen for it in peers if it.name and it.space in self._met}
        # Memory may keep warmed blocks that the store has lost.
        self._warmed = {it: peer for it, peer in self._warmed.items() if it in self._met}
        self._warmed |= {it.space: it for it in peers if it.warmed_at}
        for peer in sorted(peers, key=lambda it: it.seen)[-MAX_PEERS:]:
            if (met := self._met.get(peer.space)) is not None and peer.seen < met.at:
                self._met[peer.space] = met._replace(had_blocks=True)
            if (known := self._peers.get(peer.space)) is None or known.seen < peer.seen:
                self._note(peer)

    def searchable(self, space: str) -> list[str]:
        """This peer's namespace, and those of its earlier UUIDs."""
        peer = self._peers.get(space)
        others = [it for it in self._latest.get(_lineage(peer), []) if it != space] if peer else []
        return list(filter(self.may_sign, [space, *others[:MOST_EARLIER]]))

    def older_blocks(self, space: str) -> list[tuple[str, int]]:
        """Namespaces with blocks that the peer's process may lack, and when each was warmed."""
        met, warmed = self._met.get(space), self._warmed
        return [
            (it, warmed[it].warmed_at if it in warmed else 0)
            for it in self.searchable(space)
            if it != space or it in warmed or (met is not None and met.had_blocks)
        ]

    def may_sign(self, space: str) -> bool:
        """Nothing tells warmed blocks from others, so a warming that named no peer closes all."""
        if not Peer(space, "", 0).identity:
            return True
        is_closed = space in self._warmed and self._warmed[space].warmed_unnamed
        return not is_closed and time.monotonic() < self._current_until

    def _note(self, peer: Peer) -> None:
        self._drop(peer.space)
        self._peers[peer.space] = peer
        latest = self._latest.setdefault(_lineage(peer), [])
        latest.append(peer.space)
        latest.sort(key=lambda it: (self._peers[it].seen, it == peer.space), reverse=True)
        del latest[1 + MOST_EARLIER :]
        if len(self._peers) > MAX_PEERS:
            self._met.pop(oldest := next(iter(self._peers)), None)
            self._drop(oldest)

    def _drop(self, space: str) -> None:
        if (peer := self._peers.pop(space, None)) is not None:
            latest = [it for it in self._latest.pop(_lineage(peer), []) if it != space]
            if latest:
                self._latest[_lineage(peer)] = latest
