"""`helm upgrade`: from the last release, and after a site was scaled by hand."""

import pytest

from tests.cluster.sites import FORWARD, WAIT, image_values, names
from tests.helm.chart import CHART, ROOT

RELEASE_1_1_0 = "11f7f7d16866"
FILE = f"{FORWARD}/known"


@pytest.fixture(scope="module")
def old_chart(cluster):
    archive = cluster.folder / "1.1.0.tar"
    cluster.run(
        "git", "-C", ROOT, "archive", "--prefix=1.1.0/", "-o", archive, RELEASE_1_1_0, "helm"
    )
    cluster.run("tar", "-xf", archive)
    return cluster.folder / "1.1.0/helm"


def test_from_1_1_0_no_request_fails_and_redis_runs_on(sites, named, old_chart):
    sites.install(image_values(named("OLD_IMAGE")), old_chart)
    sites.learn(FILE)
    with sites.under_requests():
        for site in sites:
            redis = names(site.pods("redis"))
            site.upgrade(image_values(sites.cluster.image))
            site.settle()
            assert names(site.pods("redis")) == redis
            assert site.pods()[0]["spec"]["containers"][0]["image"] == sites.cluster.image
    assert sites.cost(FILE) < 0.01


def test_from_1_1_0_a_persistent_redis_keeps_its_volume_and_its_data(sites, named, old_chart):
    """With `--reuse-values`, which leaves out every value that 1.1.0 did not have."""

    def upgrade(site):
        image = image_values(sites.cluster.image)["image"]
        setting = f"--set=image.repository={image['repository']},image.tag={image['tag']}"
        site.slow_down_snapshots()
        site.namespace.helm("upgrade", "sendonce", CHART, *WAIT, "--reuse-values", setting)

    def claims():
        return [it["metadata"]["uid"] for site in sites for it in site.namespace.get("pvc")]

    sites.provide_volumes("sendonce-redis")
    persistent = {"redis": {"persistence": {"enabled": True}}}
    sites.install(image_values(named("OLD_IMAGE")) | persistent, old_chart)
    sites.learn(FILE)
    before = claims()
    sites.at_both(upgrade)
    assert claims() == before
    assert sites.cost(FILE) < 0.01


def test_scaling_by_hand_does_not_break_the_next_upgrade(sites):
    hq = sites.hq

    def replicas_after_upgrade(values, *flags):
        hq.upgrade(values, *flags)
        return hq.namespace.get("deployments")[0]["spec"]["replicas"]

    hq.install({"redis": {"enabled": False}, "preStopSeconds": 0})
    hq.namespace.kubectl("scale", "deployment/sendonce", "--replicas=2")
    if sites.cluster.helm_version < (4, 0):
        assert replicas_after_upgrade({"logLevel": "debug"}) == 1
        return
    assert replicas_after_upgrade({"logLevel": "debug"}) == 2
    assert replicas_after_upgrade({}) == 2
    assert replicas_after_upgrade({"replicaCount": 3}, "--force-conflicts") == 3
    assert replicas_after_upgrade({"replicaCount": 1}) == 1
