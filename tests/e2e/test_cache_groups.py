"""A sentinel's primary or a cluster changes under a transfer."""

from contextlib import contextmanager

import pytest
from redis.crc import key_slot

from tests.rig import Pair, noise, wait_until
from tests.servers import Cluster, Sentinel

from .caches import (
    QUICK_RECOVERY,
    SIZE,
    SMALL_MEMORY,
    assert_saves,
    assert_unharmed,
    errors,
    upload_with_fault,
    wait_healthy,
    wait_written,
)

OLD, NEW = noise(SIZE, "old"), noise(SIZE, "new")
BLOCKS = "sendonce:2:*"


@contextmanager
def sites_on(url, role):
    """The site in `role` depends on the store, and both sites hold OLD."""
    with Pair(**{role: ["--cache", url, *SMALL_MEMORY]}, preamble=QUICK_RECOVERY) as pair:
        site = pair.far if role == "serve" else pair.near
        wait_healthy(site)
        pair.upload(OLD)
        wait_written(site)
        uuid = site.status()["uuid"]
        yield pair, site
        assert_unharmed(*pair.sites)
        assert site.status()["uuid"] == uuid


def test_a_sentinel_failover_keeps_the_savings():
    with Sentinel() as group, sites_on(group.url, "serve") as (pair, site):
        held = set(group.primary.client.keys(BLOCKS))
        wait_until(lambda: held <= set(group.replica.client.keys(BLOCKS)))
        upload_with_fault(pair, NEW + OLD, group.primary.kill)
        site.wait_for_log("cache works again")
        assert errors(site)
        assert site.log.count("cache is down") == 1
        assert pair.cost(OLD) < SIZE / 50
        assert_saves(pair, NEW)


@pytest.mark.parametrize("role", ["connect", "serve"], ids=["sender", "receiver"])
def test_resharding_costs_nothing_and_a_lost_node_only_its_share(role):
    with Cluster() as cluster, sites_on(cluster.url, role) as (pair, site):
        source, target, lost = cluster.nodes
        slots = {key_slot(key) for key in source.client.keys(BLOCKS)}
        assert len(slots) > 20
        for step in (cluster.begin_move, cluster.finish_move):
            before = pair.link.carried
            upload_with_fault(
                pair, OLD, lambda step=step: [step(slot, source, target) for slot in slots]
            )
            assert pair.carried() - before < SIZE / 50
        assert errors(site) == 0

        upload_with_fault(pair, NEW + OLD, lost.kill)
        site.wait_for_log("cache works again")
        site.wait_for_log("part of the cluster is down")
        wait_healthy(site, healthy=False)
        assert errors(site)
        assert SIZE / 10 < pair.cost(OLD) < SIZE * 0.6
