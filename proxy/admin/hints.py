"""Say why savings are poor, and what would help."""

from collections import Counter
from collections.abc import Iterator

from ...protocol.codec.deflate.policy import NEVER
from ..errors import ADVICE_ON_SSH, ADVICE_ON_TLS
from ..settings.model import MIB, Settings
from ..settings.units import rounded_size
from ..stats import INBOUND
from .report import ForwardReport, Hint, Report, TierReport

# Below this many plain bytes, handshakes and keepalives decide the ratio.
ENOUGH_TO_JUDGE = MIB
POOR_RATIO = 1.5
# Compression can hide a useless cache, so the cache's own share is judged too.
POOR_CACHE_SHARE = 0.1
FULL = 0.9
# A cause is worth a hint once it has this share of the link's bytes, and that of the plain bytes.
LINK_SHARE, PLAIN_SHARE = 1 / 4, 1 / 16

_TIER_NAMES = {"redis": "Redis", "disk": "The disk cache", "memory": "The memory cache"}
_HOW_TO_GROW = {
    "memory": "Raise --cache-size on both sites, or add Redis or a disk with --cache.",
    "redis": "Raise Redis's maxmemory on both sites.",
    "disk": "Raise size= in the --cache URL on both sites.",
}
_NOT_UNPACKED = "is deflate data, such as gzip or zip, that was not unpacked"
# The hint for each cause, and what follows "40% of the traffic".
_CAUSES = {
    "tls": ("encrypted", f"is encrypted by TLS, so it never repeats. {ADVICE_ON_TLS}"),
    "ssh": ("encrypted", f"is encrypted by SSH, so it never repeats. {ADVICE_ON_SSH}"),
    "encrypted_file": ("encrypted", "is encrypted files, which differ throughout each time that "
                       "they are made. Encrypt them after they have crossed."),
    **{
        it: ("compressed", f"is compressed by {it}, which sendonce cannot unpack, so a changed "
             "file crosses nearly whole. Send it uncompressed, or gzipped.")
        for it in ("zstd", "xz", "bzip2", "lz4")
    },
    "dedup_off": ("dedup_off", "has deduplication switched off. If the data repeats, take "
                  "no-dedup off its forward."),
    "repaired": ("cache_lost", "crossed again, since the receiving site no longer had those "
                 "blocks. Unless its cache was just emptied, make it as large as the sender's."),
    "never_here": ("unpack_off", f"{_NOT_UNPACKED}: this site has --unpack never. Take that out."),
    "never_there": ("unpack_off", f"{_NOT_UNPACKED}: the peer has --unpack never, or is version "
                    "1.0.0. Take that out, or upgrade it."),
    "fast_link": ("unpack_fast_link", f"{_NOT_UNPACKED}: the link is faster than unpacking. To "
                  "save bytes rather than time, give this site --unpack always."),
    "too_large": ("unpack_too_large", f"{_NOT_UNPACKED}: it grows too much when inflated, or this "
                  "site was short of --buffer-size. Raise that, or send the data uncompressed."),
    "unreadable": ("unpack_failed", f"{_NOT_UNPACKED}: it is damaged, or is cut up in a way that "
                   "sendonce cannot follow. Send it whole on one connection, or uncompressed."),
    "by_peer": ("unpack_by_peer", f"{_NOT_UNPACKED} by the sending site, as happens by default "
                "when the link is faster than unpacking. To save bytes rather than time, give "
                "that site --unpack always. If it has that, its status gives the cause."),
}  # fmt: skip
# Data that may well be saved next time, and so is mentioned only if nothing else is wrong.
_NEW_DATA = {
    "inflated": "is deflate data, such as gzip or zip, whose contents are now cached for its next "
    "version. If they had crossed before, the sending site's status gives the cause.",
    "random": "does not compress, and is in no format that sendonce knows. If it is encrypted or "
    "compressed afresh each time, do that after it has crossed.",
}


def explain(report: Report, settings: Settings) -> list[Hint]:
    hints = [_failing(tier) for tier in report.cache if not tier.healthy]
    hints += [_outgrown(tier) for tier in report.cache if tier.needed]
    traffic = report.traffic
    if traffic.plain < ENOUGH_TO_JUDGE or report.ratio is None:
        return hints
    poor, shares = report.ratio < POOR_RATIO, _shares(report, settings)
    for cause, share in shares.items():
        if cause in _CAUSES and (poor or cause != "dedup_off"):
            hints.append(Hint(_CAUSES[cause][0], f"{share} {_CAUSES[cause][1]}"))
    cached = traffic.reference + traffic.delta + traffic.unpacking
    if poor or cached < POOR_CACHE_SHARE * traffic.plain:
        hints += _too_small(report)
    if poor and not hints:
        more = "".join(f" {shares[it]} {text}" for it, text in _NEW_DATA.items() if it in shares)
        text = "Little has repeated so far. Savings start when data crosses a second time."
        hints.append(Hint("new_data", text + more))
    return hints


def _shares(report: Report, settings: Settings) -> dict[str, str]:
    """For each cause that matters, the largest first: "40% of the traffic, mostly on web,"."""
    by_forward = {it.name: _causes(it, report, settings) for it in report.forwards}
    totals = sum(by_forward.values(), Counter[str]())
    # The sender's own counts also cover deflate data that starts where no sniffer looks.
    totals |= Counter({it: report.deflate.get(it, 0) for it in ("fast_link", "too_large")})
    plain, shares, has_several = report.traffic.plain, {}, len(by_forward) > 1
    for cause, size in totals.most_common():
        if size > max(LINK_SHARE * report.link_bytes, PLAIN_SHARE * plain):
            names = [name for name, causes in by_forward.items() if 2 * causes[cause] > size]
            where = "".join(f", mostly on {it}," for it in names if it != INBOUND and has_several)
            shares[cause] = f"{min(size / plain, 1):.0%} of the traffic{where}"
    return shares


def _causes(forward: ForwardReport, report: Report, settings: Settings) -> Counter[str]:
    """The sniffers' counts, with what this site knows of why deflate data was not unpacked."""
    sent, received = Counter(forward.unsaved_sent), Counter(forward.unsaved_received)
    why = max(("fast_link", "too_large"), key=lambda it: report.deflate.get(it, 0))
    sent[why if report.deflate.get(why) else "unreadable"] = sent.pop("deflate", 0)
    received["by_peer"] = received.pop("deflate", 0)
    causes = sent + received
    never = "never_here" if settings.unpack == NEVER else "never_there"
    causes[never] = causes.pop("deflate_off", 0)
    return causes


def _failing(tier: TierReport) -> Hint:
    name = _TIER_NAMES.get(tier.tier, tier.tier)
    problem = f" ({tier.problem})" if tier.problem else ""
    return Hint(
        "cache_down",
        f"{name} is down or failing{problem}. Streams go on, but what it cannot give or "
        "take is deduplicated only from memory.",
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
