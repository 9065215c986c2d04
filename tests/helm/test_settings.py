"""`sendonce --check` accepts the settings that the chart writes, and the files that it mounts."""

from base64 import b64decode

import pytest
import trustme

from tests.helm.certificates import intercept_secret, tls_secret
from tests.helm.chart import EXAMPLES, render, rendered
from tests.rig import run, write_key

ISSUED = {"certManager": {"enabled": True, "issuerRef": {"name": "root"}}}


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def own_secrets(tmp_path_factory, authority):
    """What an operator creates for the examples."""
    folder = tmp_path_factory.mktemp("secrets")
    write_key(folder / "site.pem")
    run("authority", folder / "ca.pem", "*.internal")
    return {
        "sendonce-key": {"site.pem": (folder / "site.pem").read_bytes()},
        "sendonce-intercept": {"ca.pem": (folder / "ca.pem").read_bytes()},
        "branch-token": {"token": b"0123456789abcdef" * 4 + b"\n"},
        "sendonce-proxy": {"password": b"user:password"},
        "sendonce-cache": {"url": b"redis://localhost", "password": b"secret"},
        "internal-ca": {"ca.crt": authority.cert_pem.bytes()},
        "files-tls": tls_secret(authority, "files.internal"),
    }


def secrets_of(release, authority):
    """Those that the release makes, or has cert-manager make."""
    for each in release.all("Secret"):
        yield each["metadata"]["name"], {key: b64decode(it) for key, it in each["data"].items()}
    for spec in (each["spec"] for each in release.all("Certificate")):
        if spec.get("isCA"):
            yield spec["secretName"], intercept_secret(authority, spec)
        else:
            yield spec["secretName"], tls_secret(authority, *spec["dnsNames"])


@pytest.fixture
def check(tmp_path, own_secrets, authority):
    """Runs the site's command with --check, on a folder in place of its volume of settings."""

    def check(release):
        secrets = own_secrets | dict(secrets_of(release, authority))
        container, volume = release.container(), release.pods["site"]["spec"]["volumes"][0]
        mounted = container["volumeMounts"][0]["mountPath"]
        for source in filter(None, (it.get("secret") for it in volume["projected"]["sources"])):
            for item in source["items"]:
                file = tmp_path / item["path"]
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(secrets[source["name"]][item["key"]])
                file.chmod(volume["projected"]["defaultMode"])
        for name, text in release.one("ConfigMap")["data"].items():
            (tmp_path / name).write_text(text.replace(mounted, str(tmp_path)))
        sources = {it["name"]: it["valueFrom"]["secretKeyRef"] for it in container.get("env", [])}
        env = {name: secrets[it["name"]][it["key"]].decode() for name, it in sources.items()}
        arguments = [word.replace(mounted, str(tmp_path)) for word in container["args"]]
        done = run(*arguments, "--check", env=env)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return check


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_example(check, example):
    release = rendered(example)
    assert f'name = "{release.config["name"]}"' in check(release)


def test_every_setting_that_the_examples_leave_out(check):
    forward = {"port": 8080, "target": "files.internal:80", "peer": "hq"}
    switches = {"dedup": False, "compress": False, "laxClose": True, "proxyProtocol": True}
    values = {
        "forwards": {"a-name-too-long-for-a-pod-port": forward | switches},
        "proxy": {"socks": {"enabled": True}, "peer": "hq", "open": True},
        "cacheSize": "1.5 gib",
        "extraConfig": {"links": 2, "link_timeout": 7.5, "admin-from": ["10.0.0.0/8"]},
    }
    settings = check(render("connect", values))
    for shown in ("links = 2", "dedup = false", "proxy-protocol = true", "10.0.0.0/8"):
        assert shown in settings


@pytest.mark.parametrize("source", [{"existingSecret": "sendonce-intercept"}, ISSUED])
def test_an_authority_for_interception(check, source):
    values = {"intercept": ["*.internal:443"], "interceptCa": source}
    assert "intercept-ca = " in check(render("connect-token", values))
