"""The commands of docs/kubernetes.md as they are written, under Pod Security "restricted"."""

import json
import re
import urllib.request
from contextlib import suppress
from functools import partial

import pytest

from tests.cluster.cluster import Namespace, eventually, manifest
from tests.cluster.origin import TRAFFIC
from tests.cluster.sites import Site, names, total
from tests.helm.chart import CHART, ROOT
from tests.rig import HOST, Process, free_port, wait_until

GUIDE = (ROOT / "docs/kubernetes.md").read_text()
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Reader:
    """Follows the guide. One cluster plays both, so each site's namespace has a name of its own."""

    def __init__(self, cluster, origin, folder):
        self._cluster, self._origin, self._folder = cluster, origin, folder
        self._prefix = cluster.new_name()
        (folder / "helm").symlink_to(CHART)

    def site(self, context):
        namespace = Namespace(self._cluster, f"{self._prefix}-{context}")
        show = partial(namespace.exec, "deployment/sendonce", *TRAFFIC, "show")
        return Site(namespace, None, {}, show)

    def script(self, *leads):
        """The commands under each paragraph whose bold text starts with one of `leads`."""
        blocks = (rf"^\*\*{re.escape(lead)}.*?```sh\n(.*?)```" for lead in leads)
        text = "".join(re.search(block, GUIDE, re.M | re.S)[1] for block in blocks)
        text = re.sub(r"(context (\S+) -n) sendonce", rf"\1 {self._prefix}-\2", text)
        labels = " ".join(f"{key}={value}" for key, value in self._cluster.labels().items())
        namespace = f"namespace {self._prefix}-$site"
        create = f"create {namespace}; kubectl --context $site label {namespace} {labels}"
        text = text.replace("create namespace sendonce", create)
        text = text.replace("files.internal", self._origin.host)
        repository, _, tag = self._cluster.image.rpartition(":")
        return f"cd '{self._folder}'; IMAGE={repository} TAG={tag}\n{text}"

    def follow(self, *leads):
        return self._cluster.run("bash", "-ec", self.script(*leads))


@pytest.fixture
def reader(cluster, origin, tmp_path):
    return Reader(cluster, origin, tmp_path)


@pytest.fixture
def sites(reader):
    """Here the guide makes the namespaces."""
    yield (sites := [reader.site("hq"), reader.site("branch")])
    for site in sites:
        site.namespace.delete()


def has_load_balancer(cluster):
    with cluster.namespace("trial") as namespace, suppress(TimeoutError):
        spec = {"type": "LoadBalancer", "ports": [{"port": 7443}]}
        namespace.apply(manifest("v1", "Service", "trial", spec=spec))
        eventually(lambda: namespace.get("services")[0]["status"]["loadBalancer"], "one", 120)
        return True
    return False


@pytest.mark.parametrize("way", ["With a load balancer", "With no load balancer"])
def test_a_new_user_joins_two_sites_sees_the_savings_and_removes_them(cluster, reader, sites, way):
    if way == "With a load balancer" and not has_load_balancer(cluster):
        pytest.skip("the cluster has no load balancer")
    hq, branch = sites

    status = reader.follow("2.", way, "4.", "5.").partition("POD LOGS")[2]
    assert re.search(r"\bhq\b", status)
    metrics = branch.metrics()
    assert total(metrics, "plain_bytes_total") > 1.9 * total(metrics, "link_bytes_total")

    port = free_port()
    forwarding = ["bash", "-ec", reader.script("6.").replace(" 9743", f" {port}:9743")]
    with Process(forwarding, cluster.environment):
        page = wait_until(lambda: DIRECT.open(f"http://{HOST}:{port}/", timeout=60))
        assert b"sendonce" in page.read()

    for site in sites:
        log = site.namespace.kubectl("logs", "deployment/sendonce").splitlines()
        assert [line for line in log if json.loads(line)["level"] != "info"] == []
        assert total(site.metrics(), "cache_errors_total") == 0

    assert "Two sites are linked" in hq.namespace.exec("deployment/sendonce", "sendonce", "demo")

    reader.follow("7.")
    # Helm before 4.1 cannot remove the test's pod.
    left = {"sendonce-test"} if cluster.helm_version < (4, 1) else set()
    kinds = "all,configmaps,secrets,pvc,networkpolicies,poddisruptionbudgets"
    for site in sites:
        remains = partial(site.namespace.get, kinds, "app.kubernetes.io/instance=sendonce")
        eventually(lambda remains=remains: names(remains()) <= left, "the release to go")
