"""The site's running counts: plain numbers on the data path, read by metrics and status."""

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol
from uuid import UUID

from ..cache.stats import TierStats
from ..protocol.counts import ByteCounts, FaultCounts, SignatureCounts
from .notices import Notices
from .settings.model import Settings

# Names beyond these counts share one entry, which keeps metric labels bounded.
MAX_PEER_NAMES = 256
MAX_FORWARD_NAMES = 64
OTHER = "(other)"
MAX_LINK_FAILURES = 16
# The forward under which streams that the peer opened are counted.
INBOUND = "(inbound)"
OUTCOMES = ("completed", "reset", "denied", "unreachable", "link_lost")


@dataclass(frozen=True, slots=True)
class Setback:
    """The last thing of its kind that went wrong."""

    text: str
    """The cause and its remedy."""
    at: float = field(default_factory=time.monotonic)


@dataclass(slots=True)
class ForwardStats:
    sent: ByteCounts = field(default_factory=ByteCounts)
    received: ByteCounts = field(default_factory=ByteCounts)
    unsaved_sent: Counter[str] = field(default_factory=Counter)
    unsaved_received: Counter[str] = field(default_factory=Counter)
    """Plain bytes that crossed the link, by the causes in protocol/codec/sniff.py."""
    active: int = 0
    outcomes: Counter[str] = field(default_factory=Counter)
    last_failures: dict[str, Setback] = field(default_factory=dict)
    """By outcome."""
    explained_passthrough: bool = False


@dataclass(slots=True)
class PeerStats:
    """Everything under one peer name, over all its links, processes and UUIDs."""

    uuid: UUID | None = None
    links_up: int = 0
    links_lost: int = 0
    last_loss: Setback | None = None
    link_sent: int = 0
    link_received: int = 0
    reconnects: int = 0
    resumes: int = 0
    round_trip: float = 0.0
    congestion_controls: Counter[str | None] = field(default_factory=Counter)
    """How many links use each, as their sockets say."""
    faults: FaultCounts = field(default_factory=FaultCounts)
    signatures: SignatureCounts = field(default_factory=SignatureCounts)
    deflate: Counter[str] = field(default_factory=Counter)
    """Bytes of deflate data sent, by what became of them."""
    forwards: dict[str, ForwardStats] = field(default_factory=dict)

    def forward(self, name: str) -> ForwardStats:
        if name not in self.forwards and len(self.forwards) >= MAX_FORWARD_NAMES:
            name = OTHER
        return self.forwards.setdefault(name, ForwardStats())


@dataclass(slots=True)
class Stats:
    started: float = field(default_factory=time.time)
    peers: dict[str, PeerStats] = field(default_factory=dict)
    link_failures: dict[str, Setback] = field(default_factory=dict)
    """By the address dialled, or the host that dialled us, until a link with that comes up."""
    last_turned_away: Setback | None = None
    turned_away: int = 0
    """Clients that were reset because no link came up in time."""
    notices: Notices = field(default_factory=Notices)

    def note_link_failure(self, remote: str, text: str) -> None:
        self.link_failures.pop(remote, None)
        self.link_failures[remote] = Setback(text)
        if len(self.link_failures) > MAX_LINK_FAILURES:
            del self.link_failures[next(iter(self.link_failures))]

    def peer(self, name: str) -> PeerStats:
        if name not in self.peers and len(self.peers) >= MAX_PEER_NAMES:
            name = OTHER
        return self.peers.setdefault(name, PeerStats())


class Observed(Protocol):
    """What the admin listener may see of a site."""

    @property
    def settings(self) -> Settings: ...
    @property
    def stats(self) -> Stats: ...
    @property
    def uuid(self) -> UUID: ...
    @property
    def ready(self) -> bool: ...
    @property
    def draining(self) -> bool: ...
    def buffer_used(self) -> int: ...
    def cache_stats(self) -> list[TierStats]: ...
    def certificate_expiries(self) -> dict[str, float]:
        """Unix times, by what each certificate is for."""
