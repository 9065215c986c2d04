"""The default memory limits hold when every cache is full."""

import pytest

from tests.cluster.sites import DISK, FORWARD, total

# 2 GiB, where memory holds 512 MiB and the store 1 GiB.
FILES = [f"{FORWARD}/{number}?256" for number in range(8)]


@pytest.mark.parametrize(("tier", "values"), [("redis", {}), ("disk", DISK)], ids=["redis", "disk"])
def test_no_pod_is_killed_by_a_transfer_larger_than_both_caches(sites, tier, values):
    def containers():
        pods = [pod for site in sites for pod in site.pods() + site.pods("redis")]
        return {it["containerID"] for pod in pods for it in pod["status"]["containerStatuses"]}

    if values:
        sites.provide_volumes("sendonce-cache")
    sites.install(values)
    before = containers()
    assert sites.cost(*FILES) > 0.99
    sites.wait_healthy()
    assert containers() == before
    for site in sites:
        metrics = site.metrics()
        assert total(metrics, "cache_evictions_total", tier="memory")
        assert total(metrics, "cache_evictions_total", tier=tier)
