"""A Prometheus in the cluster, set up from the chart's ServiceMonitor and PrometheusRule."""

import json
from contextlib import suppress
from urllib.parse import urlencode

import pytest

from tests.cluster.cluster import eventually
from tests.cluster.sites import FORWARD, names
from tests.helm.chart import rendered


def scrape_config(monitor, namespaces):
    """What the Prometheus Operator makes of a ServiceMonitor, though it scrapes more often."""
    (endpoint,) = monitor["spec"]["endpoints"]
    labels = monitor["spec"]["selector"]["matchLabels"] | {"app.kubernetes.io/instance": "sendonce"}
    selector = ",".join(f"{name}={value}" for name, value in labels.items())
    discovery = {
        "role": "endpoints",
        "namespaces": {"names": namespaces},
        "selectors": [{"role": "endpoints", "label": selector}],
    }
    copied = {"namespace": "namespace", "service_name": "job", "pod_name": "pod"}
    port = {"source_labels": ["__meta_kubernetes_endpoint_port_name"], "regex": endpoint["port"]}
    return {
        "job_name": "sendonce",
        "metrics_path": endpoint["path"],
        "kubernetes_sd_configs": [discovery],
        "relabel_configs": [
            port | {"action": "keep"},
            *(
                {"source_labels": [f"__meta_kubernetes_{source}"], "target_label": target}
                for source, target in copied.items()
            ),
        ],
    }


def start_prometheus(sites, image):
    """Returns a function that puts a query to it."""
    namespace = sites.enter_context(sites.cluster.namespace("prometheus"))
    for site in sites:
        site.namespace.let_read(namespace, "endpoints,pods,services")
    release = rendered("serve-ingress")
    watched = [site.namespace.name for site in sites]
    config = {
        "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [scrape_config(release.one("ServiceMonitor"), watched)],
    }
    files = {"prometheus.yaml": config, "rules.yaml": release.one("PrometheusRule")["spec"]}
    namespace.put_secret("config", {name: json.dumps(it).encode() for name, it in files.items()})
    arguments = ["--config.file=/config/prometheus.yaml", "--storage.tsdb.path=/data"]
    namespace.start_pod(
        "prometheus",
        {"image": image, "args": arguments, "env": sites.cluster.api_variables},
        volumes={"/config": {"secret": {"secretName": "config"}}, "/data": {"emptyDir": {}}},
        ports={9090: 9090},
    )
    address = f"http://prometheus.{namespace.name}.svc:9090"
    eventually(lambda: sites.show(f"{address}/-/ready", check=False), "Prometheus")

    def query(expression, by):
        answer = json.loads(
            sites.show(f"{address}/api/v1/query?{urlencode({'query': expression})}")
        )
        return {it["metric"][by]: float(it["value"][1]) for it in answer["data"]["result"]}

    return query


def test_prometheus_finds_each_pod_and_gives_the_dedup_ratio(sites, named):
    sites.install({"replicaCount": 2})
    query = start_prometheus(sites, named("PROMETHEUS_IMAGE"))
    pods = names(sites.hq.pods() + sites.branch.pods())
    scraped = "count_over_time(sendonce_ready[5m]) >= 5"
    eventually(lambda: query(scraped, by="pod").keys() == pods, "scrapes of each pod")

    sites.learn(file := f"{FORWARD}/known")
    for _ in range(3):
        sites.cost(file)

    ratios = {site.namespace.name: pytest.approx(4, rel=0.1) for site in sites}
    recorded = "job:sendonce_dedup_ratio:rate5m"
    with suppress(TimeoutError):  # The assertion shows what it was instead.
        eventually(lambda: query(recorded, by="namespace") == ratios, "the ratio", 120)
    assert query(recorded, by="namespace") == ratios
    assert not query('ALERTS{alertstate="firing"}', by="alertname")
