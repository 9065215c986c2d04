"""Prometheus metrics, read from the site's plain counters at scrape time."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter

from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, SummaryMetricFamily
from prometheus_client.registry import Collector

from ...protocol.codec import kernel
from ...protocol.codec.deflate.policy import DEFLATE_OUTCOMES
from ...protocol.counts import REPAIR_REASONS
from .. import logs
from ..ingress import socks
from ..ingress.http import proxy
from ..settings.model import Settings
from ..stats import INBOUND, OUTCOMES, ForwardStats, Observed, PeerStats
from .survey import VERSION, totals

MEANS = ("reference", "delta", "compression", "unpacking")

Rows = Iterable[tuple[Sequence[str], float]]
"""Label values, and the sample that goes with them."""


def registry_for(site: Observed) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(SiteCollector(site))
    ProcessCollector(registry=registry)
    return registry


class SiteCollector(Collector):
    """Collect on the event loop: nothing changes meanwhile, so a scrape's books balance."""

    def __init__(self, site: Observed) -> None:
        self._site = site

    def collect(self) -> Iterator[Metric]:
        yield from _site_metrics(self._site)
        yield from _link_metrics(self._site.stats.peers)
        yield from _stream_metrics(list(_forwards(self._site)))
        yield from _cache_metrics(self._site)


def _counter(name: str, meaning: str, labels: Sequence[str], rows: Rows) -> Metric:
    family = CounterMetricFamily(f"sendonce_{name}", meaning, labels=labels)
    for values, sample in rows:
        family.add_metric(values, sample)
    return family


def _gauge(name: str, meaning: str, labels: Sequence[str], rows: Rows) -> Metric:
    family = GaugeMetricFamily(f"sendonce_{name}", meaning, labels=labels)
    for values, sample in rows:
        family.add_metric(values, sample)
    return family


def _site_metrics(site: Observed) -> Iterator[Metric]:
    settings = site.settings
    plain, link = totals(site.stats)
    yield _gauge(
        "build_info",
        "The version and kernel in use, and this site's role and name.",
        ["version", "kernel", "scan", "role", "site"],
        [([VERSION, "c", kernel.scan_method(), settings.role, settings.name], 1)],
    )
    for name, meaning, value in (
        ("dedup_ratio", "Plain bytes per link byte since start-up.", plain / link if link else 1),
        ("ready", "1 when /readyz answers 200.", site.ready and not site.draining),
        ("draining", "1 while the site finishes its streams to stop.", site.draining),
        ("buffer_used_bytes", "Memory held for bytes in flight.", site.buffer_used()),
        ("buffer_capacity_bytes", "The limit set by --buffer-size.", settings.buffer_size),
        ("tasks", "Running asyncio tasks.", len(asyncio.all_tasks())),
    ):
        yield _gauge(name, meaning, [], [([], value)])
    yield _counter(
        "clients_turned_away",
        "Clients that got no stream, for want of a link, a named peer or buffer space.",
        [],
        [([], site.stats.turned_away)],
    )
    yield _counter(
        "log_lines_dropped",
        "Log lines dropped because stderr was not read.",
        [],
        [([], logs.queue.dropped)],
    )
    yield _gauge(
        "certificate_expiry_timestamp_seconds",
        "When each certificate in use expires.",
        ["certificate"],
        (([purpose], when) for purpose, when in site.certificate_expiries().items()),
    )


def _link_metrics(peers: dict[str, PeerStats]) -> Iterator[Metric]:
    yield _counter(
        "link_bytes",
        "Bytes on the link, control messages and repairs included.",
        ["peer", "direction"],
        (
            ([name, direction], count)
            for name, peer in peers.items()
            for direction, count in (("sent", peer.link_sent), ("received", peer.link_received))
        ),
    )
    yield _counter(
        "repairs",
        "Frames that this site asked for again.",
        ["peer", "reason"],
        (
            ([name, reason], peer.faults.repairs[reason])
            for name, peer in peers.items()
            for reason in REPAIR_REASONS
        ),
    )
    yield _counter(
        "signature_bytes",
        "Link bytes of offers and signatures, for blocks that only one site has.",
        ["peer", "direction"],
        (
            ([name, direction], getattr(peer.signatures, direction))
            for name, peer in peers.items()
            for direction in ("sent", "received")
        ),
    )
    yield _counter(
        "deflate_bytes",
        "Bytes of gzip, zip or zlib data sent, by what became of them.",
        ["peer", "outcome"],
        (
            ([name, outcome], peer.deflate[outcome])
            for name, peer in peers.items()
            for outcome in DEFLATE_OUTCOMES
        ),
    )
    for family, name, field, meaning in (
        (_gauge, "links_up", "links_up", "Links that are up."),
        (_gauge, "round_trip_seconds", "round_trip", "The link's round-trip time."),
        (_counter, "reconnects", "reconnects", "Links made again after a loss."),
        (_counter, "resumes", "resumes", "New links that took over a lost link's streams."),
        (_counter, "collisions", "faults.collisions", "Equal block names with different bytes."),
    ):
        read = attrgetter(field)
        yield family(name, meaning, ["peer"], (([key], read(peer)) for key, peer in peers.items()))


def _forwards(site: Observed) -> Iterator[tuple[list[str], ForwardStats]]:
    """Each peer's forwards, with zeros for unused ones: rate() misses a series' first value."""
    unused = ForwardStats()
    for name, peer in site.stats.peers.items():
        zeros = dict.fromkeys(_expected_forwards(site.settings, name), unused)
        for forward, counts in (zeros | peer.forwards).items():
            yield [name, forward], counts


def _expected_forwards(settings: Settings, peer: str) -> Iterator[str]:
    yield INBOUND
    yield from (forward.name for forward in settings.forwards if forward.peer in (None, peer))
    if settings.proxy_peer in (None, peer):
        if settings.socks:
            yield socks.FORWARD_NAME
        if settings.http_proxy:
            yield proxy.FORWARD_NAME


def _stream_metrics(forwards: list[tuple[list[str], ForwardStats]]) -> Iterator[Metric]:
    all_counts = [
        ([*values, direction], counts)
        for values, forward in forwards
        for direction, counts in (("sent", forward.sent), ("received", forward.received))
    ]
    yield _counter(
        "plain_bytes",
        "Application bytes.",
        ["peer", "forward", "direction"],
        ((values, counts.plain) for values, counts in all_counts),
    )
    yield _counter(
        "saved_bytes",
        "Plain bytes that stayed off the link.",
        ["peer", "forward", "direction", "by"],
        (([*values, by], getattr(counts, by)) for values, counts in all_counts for by in MEANS),
    )
    yield _counter(
        "passed_through_bytes",
        "Plain bytes that bypassed the cache because they were encrypted.",
        ["peer", "forward", "direction"],
        ((values, counts.passed_through) for values, counts in all_counts),
    )
    yield _gauge(
        "streams_active",
        "Open streams.",
        ["peer", "forward"],
        ((values, forward.active) for values, forward in forwards),
    )
    yield _counter(
        "streams",
        "Streams that have ended.",
        ["peer", "forward", "outcome"],
        (
            ([*values, outcome], forward.outcomes[outcome])
            for values, forward in forwards
            for outcome in OUTCOMES
        ),
    )


def _cache_metrics(site: Observed) -> Iterator[Metric]:
    tiers = site.cache_stats()
    for family, name, field, meaning in (
        (_gauge, "healthy", "healthy", "1 while the tier works."),
        (_gauge, "size_bytes", "size", "Bytes that the tier holds."),
        (_gauge, "capacity_bytes", "capacity", "Bytes that the tier may hold; 0 if unknown."),
        (
            _gauge,
            "needed_bytes",
            "needed",
            "About the capacity that a tier which is too small needs; else 0.",
        ),
        (_counter, "hits", "hits", "Blocks that were found in this tier."),
        (_counter, "misses", "misses", "Look-ups that did not find their block."),
        (_counter, "evictions", "evictions", "Entries dropped to make room."),
        (_counter, "errors", "errors", "Failed cache operations."),
        (_counter, "dropped_writes", "dropped_writes", "Writes skipped by a slow or failing tier."),
    ):
        rows = (([tier.tier], getattr(tier, field)) for tier in tiers)
        yield family(f"cache_{name}", meaning, ["tier"], rows)
    latency = SummaryMetricFamily(
        "sendonce_cache_operation_seconds", "Time spent in cache operations.", labels=["tier"]
    )
    for tier in tiers:
        latency.add_metric([tier.tier], tier.operations, tier.seconds)
    yield latency
