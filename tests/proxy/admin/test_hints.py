"""Poor savings get the right reason, and good ones get none."""

from collections import Counter
from dataclasses import replace

import pytest

from sendonce.cache.stats import TierStats
from sendonce.protocol.counts import ByteCounts
from sendonce.proxy.admin.survey import survey
from tests.proxy.admin_site import FILES, CountedSite

M = 1 << 20
ROOMY = TierStats("memory", size=M, capacity=64 * M)
EVICTING = TierStats("memory", size=M, capacity=M, evictions=500)
REDIS = TierStats("redis", size=M)
FULL_REDIS = TierStats("redis", size=99 * M, capacity=100 * M)
OUTGROWN = replace(FULL_REDIS, needed=250 * M)
DEAD_REDIS = TierStats("redis", healthy=False, problem="connection refused")
GOOD, POOR = ByteCounts(100 * M, reference=90 * M), ByteCounts(100 * M)

CASES = {
    "good savings": (GOOD, [EVICTING], []),
    "too early to tell": (ByteCounts(1000), [ROOMY], []),
    "new data": (POOR, [ROOMY], ["new_data"]),
    "small memory": (POOR, [EVICTING], ["cache_small"]),
    "only compression saves": (
        ByteCounts(100 * M, compression=70 * M),
        [EVICTING],
        ["cache_small"],
    ),
    "small memory before a roomy store": (POOR, [EVICTING, REDIS], ["new_data"]),
    "small redis": (POOR, [EVICTING, FULL_REDIS], ["cache_small"]),
    "outgrown, whatever the savings": (GOOD, [EVICTING, OUTGROWN], ["cache_small"]),
    "outgrown, said once": (POOR, [EVICTING, OUTGROWN], ["cache_small"]),
    "redis down": (POOR, [EVICTING, DEAD_REDIS], ["cache_down"]),
    "redis down before any traffic": (ByteCounts(), [ROOMY, DEAD_REDIS], ["cache_down"]),
}


@pytest.mark.parametrize(("counts", "tiers", "reasons"), CASES.values(), ids=CASES)
def test_reasons(counts, tiers, reasons):
    site = CountedSite(tiers=tiers)
    site.carry(counts)
    assert [hint.reason for hint in survey(site).hints] == reasons


def hints(counts, **causes):
    site = CountedSite()
    site.carry(counts)
    site.stats.peer("hq").forward(FILES.name).unsaved_sent = Counter(causes)
    return survey(site).hints


def test_causes_come_largest_first_and_small_ones_are_left_out():
    first, second = hints(POOR, xz=30 * M, tls=60 * M, zstd=10 * M)
    assert first.text.startswith("60% of the traffic is encrypted by TLS")
    assert second.text.startswith("30% of the traffic is compressed by xz")


def test_a_cause_counts_if_it_fills_the_link_unless_nearly_all_is_saved():
    assert [it.reason for it in hints(GOOD, zstd=9 * M)] == ["compressed"]
    assert not hints(ByteCounts(100 * M, reference=98 * M), zstd=2 * M)


def test_no_dedup_is_mentioned_only_while_savings_are_poor():
    assert [it.reason for it in hints(POOR, dedup_off=100 * M)] == ["dedup_off"]
    assert not hints(ByteCounts(100 * M, compression=70 * M), dedup_off=30 * M)
