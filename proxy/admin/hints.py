"""Say why savings are poor, and what would help."""

from collections.abc import Iterator

from ..errors import ADVICE_ON_ENCRYPTION
from ..settings.model import MIB, Settings
from ..settings.units import rounded_size
from .report import Hint, Report, TierReport

# Below this many plain bytes, handshakes and keepalives decide the ratio.
ENOUGH_TO_JUDGE = MIB
POOR_RATIO = 1.5
# Compression can hide a useless cache, so the cache's own share is judged too.
POOR_CACHE_SHARE = 0.1
FULL = 0.9

_TIER_NAMES = {"redis": "Redis", "disk": "The disk cache", "memory": "The memory cache"}
_HOW_TO_GROW = {
    "memory": "Raise --cache-size on both sites, or add Redis or a disk with --cache.",
    "redis": "Raise Redis's maxmemory on both sites.",
    "disk": "Raise size= in the --cache URL on both sites.",
}
_WHY_NOT_UNPACKED = {
    "fast_link": "the link is faster than unpacking. To save bytes rather than time, give the "
    "sending site --unpack always.",
    "off": "one of the sites has --unpack never, or is version 1.0.0.",
    "too_large": "it grows too much when inflated, or the site was short of --buffer-size.",
}


def explain(report: Report, settings: Settings) -> list[Hint]:
    hints = [_failing(tier) for tier in report.cache if not tier.healthy]
    hints += [_outgrown(tier) for tier in report.cache if tier.needed]
    traffic = report.traffic
    if traffic.plain < ENOUGH_TO_JUDGE or report.ratio is None:
        return hints
    hints += _bypassed(report, settings)
    hints += _not_unpacked(report)
    cached = traffic.reference + traffic.delta + traffic.unpacking
    poor = report.ratio < POOR_RATIO
    if poor or cached < POOR_CACHE_SHARE * traffic.plain:
        hints += _too_small(report)
    if poor and not hints:
        hints.append(
            Hint(
                "new_data",
                "Little has repeated so far. Savings start when data crosses a second time. "
                "If it has, check that it is not encrypted or compressed by zstd or xz.",
            )
        )
    return hints


def _failing(tier: TierReport) -> Hint:
    name = _TIER_NAMES.get(tier.tier, tier.tier)
    problem = f" ({tier.problem})" if tier.problem else ""
    return Hint(
        "cache_down",
        f"{name} is down or failing{problem}. Streams go on, but what it cannot give or "
        "take is deduplicated only from memory.",
    )


def _bypassed(report: Report, settings: Settings) -> Iterator[Hint]:
    """Forwards with a real share of the traffic, which the cache never sees."""
    switched_off = {forward.name for forward in settings.forwards if not forward.dedup}
    for forward in report.forwards:
        traffic = forward.traffic
        if traffic.plain < report.traffic.plain / 4:
            continue
        if forward.name in switched_off:
            if (report.ratio or 0) < POOR_RATIO:
                yield Hint("dedup_off", f"Deduplication is switched off for {forward.name}.")
        elif traffic.passed_through > traffic.plain / 4:
            yield Hint(
                "encrypted",
                f"{traffic.passed_through / traffic.plain:.0%} of the traffic on {forward.name} "
                f"is encrypted, so it never repeats. {ADVICE_ON_ENCRYPTION}",
            )


def _not_unpacked(report: Report) -> Iterator[Hint]:
    for outcome, why in _WHY_NOT_UNPACKED.items():
        if (share := report.deflate.get(outcome, 0) / report.traffic.plain) > 1 / 4:
            yield Hint(
                f"unpack_{outcome}",
                f"{share:.0%} of the traffic is gzip or zip, and was not unpacked: {why}",
            )


def _outgrown(tier: TierReport) -> Hint:
    name = _TIER_NAMES.get(tier.tier, tier.tier)
    return Hint(
        "cache_small",
        f"{name} is too small for the data that repeats, and keeps "
        f"{100 * tier.capacity / tier.needed:.2g}% of it. It has {rounded_size(tier.capacity)}, "
        f"and needs about {rounded_size(tier.needed)}. " + _HOW_TO_GROW.get(tier.tier, ""),
    )


def _too_small(report: Report) -> Iterator[Hint]:
    # Memory evicts all day in front of a larger store; only the last tier forgets for good.
    for tier in report.cache[-1:]:
        if (
            tier.healthy
            and not tier.needed
            and (tier.evictions or 0 < FULL * tier.capacity <= tier.size)
        ):
            name = _TIER_NAMES.get(tier.tier, tier.tier)
            yield Hint(
                "cache_small",
                f"{name} is full, and may be too small to keep data until it repeats. "
                + _HOW_TO_GROW.get(tier.tier, ""),
            )
