"""Each example renders objects that Kubernetes accepts, and that agree with each other."""

import json
import tomllib

import kubernetes_validate
import pytest
import yaml

from tests.helm.chart import CHART, EXAMPLES, ROOT, example_file, helm, named_ports, rendered

# Their schemas come with their operators.
CUSTOM_KINDS = {"Certificate", "PrometheusRule", "ServiceMonitor"}
METADATA = yaml.safe_load((CHART / "Chart.yaml").read_text())
OLDEST = METADATA["kubeVersion"].removeprefix(">=").removesuffix(".0-0")

each_example = pytest.mark.parametrize("example", EXAMPLES)


@each_example
def test_strict_lint_passes(example):
    assert "0 chart(s) failed" in helm("lint", "--strict", CHART, "-f", example_file(example))


@each_example
@pytest.mark.parametrize("version", [OLDEST, kubernetes_validate.utils.latest_version()])
def test_objects_fit_the_strict_kubernetes_schema(example, version):
    for each in rendered(example).objects:
        if each["kind"] not in CUSTOM_KINDS:
            assert version.startswith(kubernetes_validate.validate(each, version, strict=True))


@each_example
def test_pods_meet_the_restricted_level_and_have_memory_limits(example):
    for pod in rendered(example).pods.values():
        spec = pod["spec"]
        assert spec["securityContext"]["runAsNonRoot"]
        assert spec["securityContext"]["runAsUser"] > 0
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert spec["automountServiceAccountToken"] is False
        for volume in spec.get("volumes", []):
            assert volume.keys() <= {"name", "projected", "emptyDir", "persistentVolumeClaim"}
        for container in spec["containers"]:
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert "memory" in container["resources"]["limits"]
            assert all(port >= 1024 for port in named_ports(container).values())


@each_example
def test_the_network_policy_opens_exactly_the_ports_that_services_lead_to(example):
    release = rendered(example)
    opened = {
        (component, port["port"])
        for policy in release.all("NetworkPolicy")
        for component in release.selected(policy["spec"]["podSelector"]["matchLabels"])
        for rule in policy["spec"]["ingress"]
        for port in rule["ports"]
    }
    assert opened == set(release.routes().values())


def test_only_the_site_reaches_its_redis():
    release = rendered("serve")
    (rule,) = release.one("NetworkPolicy", "redis")["spec"]["ingress"]
    (source,) = rule["from"]
    assert release.selected(source["podSelector"]["matchLabels"]) == ["site"]


def test_limited_egress_still_reaches_dns_and_redis():
    egress = rendered("connect-token").one("NetworkPolicy")["spec"]["egress"]
    assert {port["port"] for rule in egress for port in rule["ports"]} == {53, 443, 6379}


def test_only_the_link_faces_outward_and_never_without_tls():
    def outward(example):
        services = rendered(example).all("Service")
        return [s["metadata"]["name"] for s in services if s["spec"]["type"] != "ClusterIP"]

    assert outward("serve") == ["site-sendonce-link"]
    assert outward("serve-ingress") == outward("connect") == []


def test_the_ingress_leads_to_the_link():
    release = rendered("serve-ingress")
    (rule,) = release.one("Ingress", "link")["spec"]["rules"]
    backend = rule["http"]["paths"][0]["backend"]["service"]
    service = release.one("Service", "link")
    assert backend["name"] == service["metadata"]["name"]
    assert backend["port"]["name"] == service["spec"]["ports"][0]["name"]


def test_the_autoscaler_alone_decides_the_replicas():
    release = rendered("serve-ingress")
    deployment = release.one("Deployment")
    target = release.one("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert target["name"] == deployment["metadata"]["name"]
    assert "replicas" not in deployment["spec"]


def test_prometheus_scrapes_each_pod_once():
    release = rendered("serve-ingress")
    monitor = release.one("ServiceMonitor")
    wanted = monitor["spec"]["selector"]["matchLabels"].items()
    (service,) = [s for s in release.all("Service") if wanted <= s["metadata"]["labels"].items()]
    assert monitor["spec"]["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert monitor["metadata"]["labels"]["release"] == "kube-prometheus-stack"


def test_the_rules_and_the_dashboard_are_shipped_unchanged():
    release = rendered("serve-ingress")
    rules = yaml.safe_load((CHART / "files/rules.yaml").read_text())
    dashboard = json.loads((CHART / "files/dashboard.json").read_text())
    assert release.one("PrometheusRule")["spec"] == rules
    assert json.loads(release.one("ConfigMap", "dashboard")["data"]["sendonce.json"]) == dashboard


def test_the_chart_deploys_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert METADATA["appVersion"] == project["version"]
