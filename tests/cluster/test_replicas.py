"""Sites of two replicas each, whose pods come and go."""

import pytest

from tests.cluster.sites import FORWARD, Sites, names

FILE = f"{FORWARD}/known"


@pytest.fixture(scope="module")
def sites(cluster, origin):
    """One installation for all these tests, which has learnt FILE with one replica."""
    with Sites(cluster, origin) as sites:
        sites.install()
        sites.learn(FILE)
        sites.at_both(lambda site: site.upgrade({"replicaCount": 2}))
        yield sites


def test_each_replica_knows_what_crossed_through_another(sites):
    pods = sites.branch.pods()
    assert len(pods) == len(sites.hq.pods()) == 2
    for pod in pods:
        assert sites.cost(f"http://{pod['status']['podIP']}:10080/known") < 0.01


def test_a_rolling_restart_fails_no_request_and_keeps_the_savings(sites):
    with sites.under_requests():
        for site in sites:
            before = names(site.pods())
            site.restart()
            assert not before & names(site.pods())
    assert sites.cost(FILE) < 0.01


def test_evicting_the_sites_pods_fails_no_request_and_keeps_the_savings(sites):
    with sites.under_requests():
        for site in sites:
            before = names(site.pods())
            site.evict("site")
            assert not before & names(site.pods())
    assert sites.cost(FILE) < 0.01


def test_the_key_is_rotated_with_no_failed_request(sites):
    """In the steps of docs/kubernetes.md."""
    both = {"site.pem": sites.key, "new.pem": sites.new_key()}
    with sites.under_requests():
        for site in sites:
            site.namespace.put_secret("sendonce-key", both)
        for keys in (["site.pem", "new.pem"], ["new.pem", "site.pem"], ["new.pem"]):
            for site in sites:
                shared = {"existingSecret": "sendonce-key", "keys": keys}
                site.upgrade({"auth": {"sharedKey": shared}})
                site.settle()
    for site in sites:
        held = site.namespace.exec("deployment/sendonce", "ls", "/etc/sendonce/key")
        assert held.split() == ["new.pem"]
    assert sites.cost(FILE) < 0.01


def test_evicting_redis_fails_no_request_and_the_cache_fills_again(sites):
    with sites.under_requests():
        sites.at_both(lambda site: site.evict("redis"))
    sites.learn(another := f"{FORWARD}/another")
    sites.at_both(lambda site: site.restart())
    assert sites.cost(another) < 0.01
