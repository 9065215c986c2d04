"""Caches that outlive their pods."""

from tests.cluster.sites import DISK, FORWARD

FILE = f"{FORWARD}/known"


def test_an_evicted_redis_hands_its_last_snapshot_to_the_next(sites):
    def evict(site):
        site.slow_down_snapshots()
        site.evict("redis")

    sites.provide_volumes("sendonce-redis")
    sites.install({"redis": {"persistence": {"enabled": True}}})
    sites.learn(FILE)
    sites.at_both(evict)
    # New pods have nothing in memory.
    sites.at_both(lambda site: site.evict("site"))
    assert sites.cost(FILE) < 0.01


def test_a_disk_cache_outlives_an_eviction_and_an_upgrade(sites):
    sites.provide_volumes("sendonce-cache")
    sites.install(DISK)
    sites.learn(FILE)
    sites.at_both(lambda site: site.evict("site"))
    assert sites.cost(FILE) < 0.01
    sites.at_both(lambda site: site.upgrade({"logLevel": "debug"}))
    assert sites.cost(FILE) < 0.01


def test_a_release_moves_from_redis_to_a_disk_and_back(sites):
    sites.provide_volumes("sendonce-cache")
    sites.install()
    for number, values in enumerate([DISK, {"redis": {}, "disk": {}}]):
        sites.at_both(lambda site, values=values: site.upgrade(values))
        sites.learn(f"{FORWARD}/{number}?8")
