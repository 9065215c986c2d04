"""What the chart renders, run as local processes."""

import ssl

import pytest
import redis
import trustme

from tests.helm.chart import EXAMPLES, render, rendered
from tests.helm.cluster import Cluster, Pod
from tests.rig import (
    HOST,
    Origin,
    Relay,
    dial,
    free_port,
    noise,
    read_exactly,
    run,
    wait_until,
)

LINK = "site-sendonce-link:7443"


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def secrets(tmp_path_factory, authority):
    """What an operator creates for the examples."""
    key = tmp_path_factory.mktemp("key") / "site.pem"
    run("keygen", key)
    return {
        "sendonce-key": {"site.pem": key.read_bytes()},
        "branch-token": {"token": b"0123456789abcdef" * 4 + b"\n"},
        "sendonce-proxy": {"password": b"user:password"},
        "sendonce-cache": {"url": f"redis://{HOST}:{free_port()}".encode(), "password": b"secret"},
        "internal-ca": {"ca.crt": authority.cert_pem.bytes()},
        "files-tls": tls_secret(authority, "files.internal"),
    }


@pytest.fixture
def cluster(tmp_path, secrets, authority):
    def install(release, outside):
        issued = {
            each["spec"]["secretName"]: tls_secret(authority, *each["spec"]["dnsNames"])
            for each in release.all("Certificate")
        }
        return Cluster(release, tmp_path, secrets | issued, outside)

    return install


def tls_secret(authority, *names):
    """As cert-manager writes it."""
    leaf = authority.issue_cert(*names)
    return {
        "tls.crt": leaf.cert_chain_pems[0].bytes(),
        "tls.key": leaf.private_key_pem.bytes(),
        "ca.crt": authority.cert_pem.bytes(),
    }


def redis_of(cluster, **options):
    password = cluster.secret("site-sendonce-redis", "password").decode()
    port = cluster.service("site-sendonce-redis:6379")
    return redis.Redis(HOST, port, **{"password": password, "retry": None} | options)


def nowhere():
    local = f"{HOST}:{free_port()}"
    names = ("hq.example.com", "hq.example.com:7443", "files.internal:80", "files.internal:443")
    return dict.fromkeys(names, local)


def test_two_releases_carry_a_transfer_and_remember_it_across_new_pods(cluster):
    data = noise(4 << 20)
    with Origin() as origin:
        files = {"files.internal:80": f"{HOST}:{origin.port}"}
        hq = cluster(rendered("serve"), files)
        with hq, Relay(hq.service(LINK)) as relay:
            peer = {"hq.example.com:7443": f"{HOST}:{relay.port}"}
            with cluster(rendered("connect"), files | peer) as branch:

                def start_and_download():
                    pods = [each.start("site").wait_for("startup") for each in (hq, branch)]
                    for pod in pods:
                        assert pod.wait_for("readiness").passes("liveness")
                    before = relay.carried
                    origin.download(branch.service("site-sendonce:80"), data)
                    return pods, relay.carried - before

                for each in (hq, branch):
                    assert each.start("redis").wait_for("readiness").passes("liveness")
                pods, first = start_and_download()
                assert first > len(data)

                for each, name in ((hq, "branch"), (branch, "hq")):
                    test = Pod(each, "test").run()
                    assert test.returncode == 0, test.stderr
                    assert name in test.stdout

                # New pods have nothing in memory, so these savings come from the chart's Redis.
                assert [pod.process.stop() for pod in reversed(pods)] == [0, 0]
                _, second = start_and_download()
                assert second < len(data) / 50


def test_the_cert_manager_examples_carry_https(cluster, authority):
    server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.issue_cert(HOST).configure_cert(server)
    authority.configure_trust(client)

    def greet(sock):
        with server.wrap_socket(sock, server_side=True) as tls:
            tls.sendall(b"hello")
            tls.unwrap()

    no_redis = {"redis": {"enabled": False}}
    with Origin(greet) as origin:
        files = {"files.internal:443": f"{HOST}:{origin.port}"}
        with cluster(render("serve-cert-manager", no_redis), files) as hq:
            peer = {"hq.example.com:7443": f"{HOST}:{hq.service(LINK)}"}
            with cluster(render("connect-cert-manager", no_redis), files | peer) as branch:
                hq.start("site").wait_for("readiness")
                branch.start("site").wait_for("readiness")
                sock = dial(branch.service("site-sendonce:443"))
                with client.wrap_socket(sock, server_hostname="files.internal") as tls:
                    assert read_exactly(tls, 5) == b"hello"


def test_a_site_with_no_link_and_no_redis_is_alive_but_fails_helm_test(cluster):
    with cluster(rendered("connect"), nowhere()) as branch:
        pod = branch.start("site").wait_for("startup")
        assert pod.passes("liveness")
        assert not pod.passes("readiness")

        test = Pod(branch, "test")
        test.argv[-1] = "0"  # How long it tries.
        failure = test.run()
        assert failure.returncode == 1
        assert "is not ready" in failure.stderr
        assert "branch" in failure.stdout


@pytest.mark.parametrize("example", EXAMPLES)
def test_sendonce_accepts_the_settings_of_each_example(cluster, example):
    check = Pod(cluster(rendered(example), nowhere()), "site").run("--check")
    assert (check.returncode, check.stderr) == (0, "")


def test_sendonce_accepts_every_setting_that_the_chart_can_write(cluster):
    forward = {"port": 8080, "target": "files.internal:80", "peer": "hq"}
    switches = {"dedup": False, "compress": False, "laxClose": True, "proxyProtocol": True}
    values = {
        "forwards": {"a-name-too-long-for-a-pod-port": forward | switches},
        "proxy": {"socks": {"enabled": True}, "peer": "hq", "open": True},
        "cacheSize": "1.5 gib",
        "extraConfig": {"links": 2, "link_timeout": 7.5, "admin-from": ["10.0.0.0/8"]},
    }
    check = Pod(cluster(render("connect", values), nowhere()), "site").run("--check")
    assert (check.returncode, check.stderr) == (0, "")
    for shown in ("links = 2", "dedup = false", "proxy-protocol = true", "10.0.0.0/8"):
        assert shown in check.stdout


def test_redis_wants_its_password_and_evicts_when_full(cluster):
    with cluster(render("serve", {"redis": {"maxMemory": "8MiB"}}), {}) as hq:
        hq.start("redis").wait_for("readiness")
        with pytest.raises(redis.AuthenticationError), redis_of(hq, password=None) as stranger:
            stranger.ping()
        with redis_of(hq) as client:
            for number in range(512):
                client.set(number, bytes(32 << 10))
            wait_until(lambda: client.info()["used_memory"] <= 8 << 20)
            assert client.info()["evicted_keys"] > 0


@pytest.mark.parametrize("persistence", [True, False])
def test_redis_outlives_its_pod_only_with_persistence(cluster, persistence):
    with cluster(render("serve", {"redis": {"persistence": {"enabled": persistence}}}), {}) as hq:
        pod = hq.start("redis").wait_for("readiness")
        with redis_of(hq) as client:
            client.set("block", "bytes")
        assert pod.process.stop() == 0
        hq.start("redis").wait_for("readiness")
        with redis_of(hq) as client:
            assert client.exists("block") == persistence
