"""Poor savings get the right reason, and good ones get none."""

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
    "encrypted": (ByteCounts(100 * M, passed_through=99 * M), [ROOMY], ["encrypted"]),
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


def test_a_forward_with_dedup_off_is_named():
    site = CountedSite()
    site.settings = replace(site.settings, forwards=(replace(FILES, dedup=False),))
    site.carry(POOR)
    [hint] = survey(site).hints
    assert hint.reason == "dedup_off" and "files" in hint.text
