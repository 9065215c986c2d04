"""What follows from the values, and what is refused."""

import re
import shlex

import pytest
import yaml

from sendonce.cache.url import parse_url
from sendonce.proxy.settings.units import parse_size
from tests.helm.chart import (
    CHART,
    RefusedError,
    chart_that_finds,
    example_file,
    helm,
    render,
    rendered,
)

MIB = 1 << 20
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
AFFINITY = {
    "nodeAffinity": {REQUIRED: {"nodeSelectorTerms": []}},
    "podAntiAffinity": {REQUIRED: [{"topologyKey": "rack"}]},
}


def memory_of(release, component="site"):
    resources = release.container(component)["resources"]
    return resources["requests"]["memory"], resources["limits"]["memory"]


def refusal(example, values=None):
    with pytest.raises(RefusedError) as caught:
        render(example, values)
    return str(caught.value)


@pytest.mark.parametrize("size", ["512MiB", "2Gi", "1G", "1.5 gib", "700MB", "900000 kB", "1T"])
def test_the_memory_limit_follows_sizes_as_sendonce_reads_them(size):
    needed = -(-parse_size(size) // MIB) + 256 + 256
    assert memory_of(render("serve", {"cacheSize": size})) == (f"{needed}Mi", f"{needed}Mi")


@pytest.mark.parametrize(
    ("resources", "expected"),
    [
        ({"limits": {"memory": "2G"}}, ("1024Mi", "2G")),
        ({"limits": {"memory": 2 << 30}}, ("1024Mi", 2 << 30)),
        ({"requests": {"memory": "300Mi"}}, ("300Mi", "1024Mi")),
        ({"requests": {"memory": "3Gi"}}, ("3Gi", "3Gi")),
    ],
)
def test_an_operator_s_own_memory_figures_stand(resources, expected):
    assert memory_of(render("serve", {"resources": resources})) == expected


def test_redis_has_room_beyond_its_data_and_more_for_snapshots():
    assert memory_of(rendered("serve"), "redis")[1] == f"{1024 + 256 + 64}Mi"
    assert memory_of(rendered("connect-token"), "redis")[1] == f"{2 * 4096 + 1024 + 64}Mi"


def test_the_grace_period_covers_the_pause_the_drain_and_the_flush():
    release = render("serve", {"preStopSeconds": 20, "drainSeconds": 600})
    assert release.container()["lifecycle"]["preStop"]["exec"]["command"] == ["sleep", "20"]
    assert release.config["drain-timeout"] == 600
    assert release.pods["site"]["spec"]["terminationGracePeriodSeconds"] > 20 + 600 + 5


def test_new_settings_replace_the_site_s_pods_and_leave_redis_running():
    before = rendered("serve").pods
    assert render("serve").pods == before
    after = render("serve", {"allow": ["db.internal:5432"]}).pods
    assert after["site"] != before["site"]
    assert after["redis"] == before["redis"]


def test_the_redis_password_is_drawn_once_and_then_kept(tmp_path):
    def password(release):
        return release.one("Secret", "redis")["data"]["password"]

    installed = render("serve")
    assert password(installed) != password(rendered("serve"))
    chart = chart_that_finds(installed.one("Secret", "redis"), tmp_path)
    assert password(render("serve", chart=chart)) == password(installed)


@pytest.mark.parametrize(
    ("operation", "owned", "asked_before", "asked_now", "replicas"),
    [
        pytest.param("Apply", False, "2", 2, None, id="scaled by hand"),
        pytest.param("Apply", False, None, 1, None, id="scaled by hand under 1.1.0"),
        pytest.param("Apply", False, "2", 3, 3, id="and then replicaCount changed"),
        pytest.param("Apply", False, "auto", 1, 1, id="autoscaling turned off"),
        pytest.param("Apply", True, None, 1, 1, id="never scaled by hand"),
        pytest.param("Update", False, "2", 2, 2, id="Helm 3"),
    ],
)
def test_replicas_are_left_alone_only_where_setting_them_would_conflict(
    tmp_path, operation, owned, asked_before, asked_now, replicas
):
    fields = {"f:spec": {"f:replicas": {}} if owned else {"f:template": {}}}
    metadata = {
        "name": "site-sendonce",
        "managedFields": [{"operation": operation, "fieldsV1": fields}],
    }
    if asked_before:
        metadata["annotations"] = {"sendonce/replica-count": asked_before}
    chart = chart_that_finds({"kind": "Deployment", "metadata": metadata}, tmp_path)
    release = render("serve", {"replicaCount": asked_now}, chart=chart)
    assert release.one("Deployment")["spec"].get("replicas") == replicas


@pytest.mark.parametrize(
    ("example", "component", "values"),
    [
        ("serve-disk", "site", {"affinity": AFFINITY}),
        ("connect-token", "redis", {"redis": {"affinity": AFFINITY}}),
    ],
)
def test_a_pod_with_a_volume_waits_for_the_one_before_it(example, component, values):
    release = render(example, values)
    assert release.one("Deployment", component)["spec"]["strategy"] == {"type": "Recreate"}
    affinity = release.pods[component]["spec"]["affinity"]
    assert affinity["nodeAffinity"] == AFFINITY["nodeAffinity"]
    own, added = affinity["podAntiAffinity"][REQUIRED]
    assert [own] == AFFINITY["podAntiAffinity"][REQUIRED]
    assert release.selected(added["labelSelector"]["matchLabels"]) == [component]
    assert rendered("serve").selected(added["labelSelector"]["matchLabels"]) == []


@pytest.mark.parametrize("example", ["serve", "serve-disk", "connect"])
def test_a_new_pod_counts_as_available_only_once_services_have_had_time_to_find_it(example):
    assert rendered(example).one("Deployment", "site")["spec"]["minReadySeconds"] == 5


@pytest.mark.parametrize(
    ("disk", "claimed"),
    [({"size": "2GiB"}, "2304Mi"), ({"size": "2 GB", "claimSize": "5Gi"}, "5Gi")],
)
def test_a_disk_cache_lies_on_a_claim_that_holds_it(disk, claimed):
    release = render("serve-disk", {"disk": disk})
    claim, cache = release.one("PersistentVolumeClaim"), parse_url(release.config["cache"])
    assert cache.size == parse_size(disk["size"])
    assert claim["spec"]["resources"]["requests"]["storage"] == claimed
    volume = release.mounts()[str(cache.path)]
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]


def test_a_disk_cache_can_use_a_claim_of_one_s_own():
    release = render("serve-disk", {"disk": {"existingClaim": "mine"}})
    assert release.all("PersistentVolumeClaim") == []
    assert release.mounts()["/var/cache/sendonce"]["persistentVolumeClaim"]["claimName"] == "mine"


def test_the_values_of_1_1_0_have_no_disk_and_still_render():
    assert render("serve", {"disk": None}).pods == rendered("serve").pods


def test_the_site_has_a_tmp_in_memory_unless_it_is_given_one():
    assert rendered("serve").mounts()["/tmp"]["emptyDir"]["medium"] == "Memory"
    own = {
        "extraVolumes": [{"name": "tmp", "emptyDir": {}}],
        "extraVolumeMounts": [{"name": "tmp", "mountPath": "/tmp"}],
    }
    mounts = render("serve", own).container()["volumeMounts"]
    assert [mount["name"] for mount in mounts if mount["mountPath"] == "/tmp"] == ["tmp"]


def test_a_redis_password_of_one_s_own_reaches_both_pods():
    release = render("serve", {"redis": {"password": {"existingSecret": "mine", "key": "word"}}})
    assert release.all("Secret") == []
    for component in ("site", "redis"):
        (variable,) = release.container(component)["env"]
        assert variable["valueFrom"]["secretKeyRef"] == {"name": "mine", "key": "word"}


def test_an_outside_redis_takes_the_place_of_the_site_s_own():
    release = rendered("serve-ingress")
    assert "redis" not in release.pods
    assert "cache" not in release.config
    names = {variable["name"] for variable in release.container()["env"]}
    assert names == {"SENDONCE_CACHE", "SENDONCE_CACHE_PASSWORD"}


def test_keys_keep_their_order():
    config = render("serve", {"auth": {"sharedKey": {"keys": ["old.pem", "new.pem"]}}}).config
    assert [path.rpartition("/")[2] for path in config["key"]] == ["old.pem", "new.pem"]


def test_the_longest_release_name_gives_distinct_services_with_valid_names():
    services = render("serve", release="a.b" + "x" * 50).all("Service")
    names = {service["metadata"]["name"] for service in services}
    assert len(names) == len(services)
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,62}", name) for name in names)


def test_the_notes_say_where_clients_connect():
    notes = helm("install", "branch", CHART, "--dry-run=client", "-f", example_file("connect"))
    assert re.search(r"branch-sendonce\.\S+:80 +\(files\)", notes)


@pytest.mark.parametrize(
    ("example", "advice"), [("serve", "link.service.type=NodePort"), ("serve-disk", "any node")]
)
def test_the_notes_say_how_to_do_without_a_load_balancer(example, advice):
    assert advice in helm("install", "hq", CHART, "--dry-run=client", "-f", example_file(example))


def test_missing_values_are_all_named_at_once_with_their_commands():
    message = refusal(None, {"role": "connect"})
    for command in ("docker build", "sendonce keygen", "kubectl -n wan create secret", "dial="):
        assert command in message


INGRESS = {"enabled": True, "host": "hq.example.com"}
ISSUED = {"certManager": {"enabled": True, "issuerRef": {"name": "root"}}}
MISTAKES = {
    "the defaults": (None, {}),
    "no peer to dial": ("connect", {"dial": []}),
    "a serve that dials": ("serve", {"dial": ["hq.example.com"]}),
    "a limit in powers of 1,000": ("serve", {"resources": {"limits": {"memory": "1G"}}}),
    "a limit below Redis's": ("serve", {"redis": {"resources": {"limits": {"memory": "1Gi"}}}}),
    "no headroom": ("serve", {"memoryHeadroom": "64MiB"}),
    "a proxy with no password": ("connect", {"proxy": {"http": {"enabled": True}}}),
    "interception alone": ("connect", {"intercept": ["files.internal:443"]}),
    "an authority for all hosts": (
        "connect-token",
        {"intercept": ["*:443"], "interceptCa": ISSUED},
    ),
    "two authorities": ("connect-token", {"interceptCa": {"existingSecret": "ca", **ISSUED}}),
    "an authority with no issuer": ("connect", {"interceptCa": {"certManager": {"enabled": True}}}),
    "no TLS with a key": ("serve", {"link": {"noTls": True}}),
    "an Ingress with no host": ("serve-ingress", {"link": {"ingress": {"host": ""}}}),
    "an Ingress that may end TLS": ("serve", {"link": {"ingress": INGRESS}}),
    "an Ingress for connect": ("connect", {"link": {"ingress": INGRESS}}),
    "a CA with no peers": (None, {"auth": {"certificate": {"existingSecret": "tls"}}}),
    "a key and a CA": ("serve-cert-manager", {"auth": {"sharedKey": {"existingSecret": "key"}}}),
    "no issuer": (
        "serve-cert-manager",
        {"auth": {"certificate": {"certManager": {"issuerRef": {"name": ""}}}}},
    ),
    "two on one port": ("connect", {"forwards": {"more": {"port": 10080, "target": "db:1"}}}),
    "admin on the link's port": ("serve", {"admin": {"port": 7443}}),
    "a disk and Redis": ("serve", {"disk": {"enabled": True}}),
    "a disk and an outside Redis": ("serve-disk", {"externalRedis": {"existingSecret": "url"}}),
    "a disk and replicas": ("serve-disk", {"replicaCount": 2}),
    "a disk and autoscaling": ("serve-disk", {"autoscaling": {"enabled": True}}),
    "a tiny disk": ("serve-disk", {"disk": {"size": "1MiB"}}),
    "a claim smaller than its cache": ("serve-disk", {"disk": {"claimSize": "200G"}}),
    "more replicas than allowed": ("serve-ingress", {"autoscaling": {"minReplicas": 9}}),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_refused_with_flags_that_mend_it(mistake):
    example, values = MISTAKES[mistake]
    advice = re.findall(r"^  (--set .*)", refusal(example, values), re.MULTILINE)
    flags = shlex.split(" ".join(advice).replace("ANOTHER_PORT", "8080"))
    assert render(example, values, flags=flags).config["name"]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"cachesize": "1GiB"}, "cachesize"),
        ({"cacheSize": "plenty"}, "cacheSize"),
        ({"redis": {"maxMemory": "0MiB"}}, "maxMemory"),
        ({"role": "client"}, "role"),
        ({"forwards": {"files": {"port": 80}}}, "target"),
        ({"forwards": {"My_Files": {"port": 80, "target": "files:80"}}}, "My_Files"),
        ({"extraConfig": {"cache_size": "9GiB"}}, "extraConfig.cache_size"),
    ],
)
def test_a_bad_value_is_named(values, named):
    assert named in refusal("serve", values)


def test_the_schema_and_the_defaults_name_the_same_values():
    def compare(schema, defaults):
        assert schema["properties"].keys() - {"global", "enabled"} == defaults.keys() - {"enabled"}
        for name, part in schema["properties"].items():
            if "properties" in part:
                compare(part, defaults[name])

    compare(
        *(yaml.safe_load((CHART / f).read_text()) for f in ("values.schema.json", "values.yaml"))
    )


def test_stopping_pods_can_be_kept_in_the_link_s_service():
    assert "publishNotReadyAddresses" not in rendered("serve").one("Service", "link")["spec"]
    release = render("serve", {"link": {"service": {"publishNotReadyAddresses": True}}})
    assert release.one("Service", "link")["spec"]["publishNotReadyAddresses"] is True


def test_congestion_control_is_the_site_s_own_default_unless_chosen():
    assert "congestion-control" not in rendered("serve").config
    assert render("serve", {"congestionControl": "cubic"}).config["congestion-control"] == "cubic"


def test_threads_are_the_site_s_own_default_unless_chosen():
    assert "threads" not in rendered("serve").config
    assert render("serve", {"threads": 3}).config["threads"] == 3


def test_unpack_is_the_site_s_own_default_unless_chosen():
    assert "unpack" not in rendered("serve").config
    assert render("serve", {"unpack": "always"}).config["unpack"] == "always"
