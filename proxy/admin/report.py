"""What `/status` says: the document that the page and `sendonce status` both show."""

from msgspec import Struct


class Traffic(Struct):
    """Plain bytes in both directions, and how many stayed off the link, by means."""

    plain: int
    reference: int
    delta: int
    compression: int
    passed_through: int
    unpacking: int = 0
    """Version 1.0.0 does not say."""


class ForwardReport(Struct):
    name: str
    listen: str | None
    target: str | None
    """With `listen`, None for streams that no configured forward opened."""
    traffic: Traffic
    streams_active: int
    outcomes: dict[str, int]
    unsaved_sent: dict[str, int] = {}
    unsaved_received: dict[str, int] = {}
    """Plain bytes that crossed the link, by cause. Releases up to 1.1.0 do not say."""


class PeerReport(Struct):
    name: str
    uuid: str | None
    links_up: int
    round_trip_seconds: float
    reconnects: int
    resumes: int
    repairs: int
    collisions: int
    streams_active: int
    traffic: Traffic
    link_bytes: int
    ratio: float | None
    congestion_control: str | None = None
    """What this site sends with on the links that are up. Version 1.0.0 does not say."""


class TierReport(Struct):
    tier: str
    healthy: bool
    problem: str
    size: int
    capacity: int
    hits: int
    misses: int
    evictions: int
    errors: int
    needed: int = 0
    """About the capacity that would hold all that repeats, if that is more than it has."""


class Hint(Struct):
    reason: str
    """A stable word for scripts."""
    text: str


class Problem(Struct):
    reason: str
    """A stable word for scripts."""
    text: str
    seconds_ago: float


class Report(Struct):
    uuid: str
    name: str
    role: str
    version: str
    kernel: str
    """Always "c". Releases up to 1.1.0 could also say "python"."""
    ready: bool
    draining: bool
    uptime_seconds: float
    traffic: Traffic
    link_bytes: int
    ratio: float | None
    """Plain ÷ link bytes since start-up; None until something has crossed."""
    streams_active: int
    buffer_used: int
    buffer_size: int
    peers: list[PeerReport]
    forwards: list[ForwardReport]
    cache: list[TierReport]
    certificate_expiries: dict[str, float]
    hints: list[Hint]
    deflate: dict[str, int] = {}
    """Bytes of deflate data that this site sent, by what became of them."""
    problems: list[Problem] = []
    """Why links are missing and streams have failed. Version 1.0.0 does not say."""
