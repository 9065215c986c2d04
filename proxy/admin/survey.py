"""Add a site's counts up into a report."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from importlib.metadata import version

from ...cache.stats import TierStats
from ...protocol.codec.deflate.policy import DEFLATE_OUTCOMES
from ..settings.model import Forward
from ..stats import OUTCOMES, ForwardStats, Observed, PeerStats, Stats
from .hints import explain
from .problems import problems
from .report import ForwardReport, Hint, PeerReport, Report, TierReport, Traffic

VERSION = version("sendonce")


def survey(site: Observed) -> Report:
    settings, stats = site.settings, site.stats
    peers = [_peer(name, peer) for name, peer in sorted(stats.peers.items())]
    plain, link = totals(stats)
    report = Report(
        uuid=str(site.uuid),
        name=settings.name,
        role=settings.role,
        version=VERSION,
        kernel="c",
        ready=site.ready,
        draining=site.draining,
        uptime_seconds=round(max(0.0, time.time() - stats.started), 3),
        traffic=_traffic(_all_forwards(stats)),
        link_bytes=link,
        ratio=ratio(plain, link),
        streams_active=sum(peer.streams_active for peer in peers),
        buffer_used=site.buffer_used(),
        buffer_size=settings.buffer_size,
        peers=peers,
        forwards=_forwards(settings.forwards, stats),
        cache=[_tier(tier) for tier in site.cache_stats()],
        certificate_expiries=site.certificate_expiries(),
        problems=problems(stats),
        hints=[],
        deflate={
            it: sum(peer.deflate[it] for peer in stats.peers.values()) for it in DEFLATE_OUTCOMES
        },
    )
    report.hints = [Hint(*it) for it in stats.notices.recent()] + explain(report, settings)
    return report


def totals(stats: Stats) -> tuple[int, int]:
    """Plain and link bytes, over all peers and both directions."""
    plain = sum(each.sent.plain + each.received.plain for each in _all_forwards(stats))
    link = sum(peer.link_sent + peer.link_received for peer in stats.peers.values())
    return plain, link


def ratio(plain: int, link: int) -> float | None:
    return plain / link if plain and link else None


def _all_forwards(stats: Stats) -> Iterable[ForwardStats]:
    return (forward for peer in stats.peers.values() for forward in peer.forwards.values())


def _traffic(forwards: Iterable[ForwardStats]) -> Traffic:
    all_counts = [counts for forward in forwards for counts in (forward.sent, forward.received)]
    return Traffic(
        plain=sum(counts.plain for counts in all_counts),
        reference=sum(counts.reference for counts in all_counts),
        delta=sum(counts.delta for counts in all_counts),
        compression=sum(counts.compression for counts in all_counts),
        unpacking=sum(counts.unpacking for counts in all_counts),
        passed_through=sum(counts.passed_through for counts in all_counts),
    )


def _peer(name: str, peer: PeerStats) -> PeerReport:
    traffic = _traffic(peer.forwards.values())
    link = peer.link_sent + peer.link_received
    return PeerReport(
        name=name,
        uuid=str(peer.uuid) if peer.uuid else None,
        links_up=peer.links_up,
        round_trip_seconds=peer.round_trip,
        reconnects=peer.reconnects,
        resumes=peer.resumes,
        repairs=peer.faults.repairs.total(),
        collisions=peer.faults.collisions,
        streams_active=sum(forward.active for forward in peer.forwards.values()),
        traffic=traffic,
        link_bytes=link,
        ratio=ratio(traffic.plain, link),
        congestion_control=", ".join(sorted(filter(None, +peer.congestion_controls))) or None,
    )


def _forwards(configured: Iterable[Forward], stats: Stats) -> list[ForwardReport]:
    """The configured forwards, used or not, and then whatever else has carried a stream."""
    known = {forward.name: forward for forward in configured}
    counts: defaultdict[str, list[ForwardStats]] = defaultdict(list, {name: [] for name in known})
    for peer in stats.peers.values():
        for name, forward in peer.forwards.items():
            counts[name].append(forward)
    return [_forward(name, known.get(name), over_peers) for name, over_peers in counts.items()]


def _forward(name: str, forward: Forward | None, counts: list[ForwardStats]) -> ForwardReport:
    scheme = "tls://" if forward and forward.target_tls else ""
    return ForwardReport(
        name=name,
        listen=str(forward.listen) if forward else None,
        target=f"{scheme}{forward.target}" if forward else None,
        traffic=_traffic(counts),
        streams_active=sum(each.active for each in counts),
        outcomes={key: sum(each.outcomes[key] for each in counts) for key in OUTCOMES},
        unsaved_sent=dict(sum((each.unsaved_sent for each in counts), Counter[str]())),
        unsaved_received=dict(sum((each.unsaved_received for each in counts), Counter[str]())),
    )


def _tier(tier: TierStats) -> TierReport:
    return TierReport(**{field: getattr(tier, field) for field in TierReport.__struct_fields__})
