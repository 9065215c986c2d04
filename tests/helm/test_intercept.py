"""The authority for interception, from a Secret or from cert-manager, in a site that runs."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_network

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sendonce.proxy.trust import pem
from sendonce.proxy.trust.certificates import common_name, draft
from tests.e2e.programs import curl, website
from tests.helm.chart import render
from tests.helm.cluster import Cluster
from tests.rig import HOST, Origin, run, write_key

ISSUED = {"certManager": {"enabled": True, "issuerRef": {"name": "root"}}}
SMALL = {"redis": {"enabled": False}}
PROXY = {"proxy": {"http": {"enabled": True}, "open": True}, "forwards": None}


def as_cert_manager_would(spec, root):
    def subtrees(kind):
        listed = spec["nameConstraints"][kind]
        ranges = [x509.IPAddress(ip_network(it)) for it in listed["ipRanges"]]
        return [*map(x509.DNSName, listed.get("dnsDomains", [])), *ranges] or None

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    names = (
        common_name(spec["commonName"]),
        x509.load_pem_x509_certificate(root.cert_pem.bytes()).subject,
    )
    end = now + timedelta(hours=int(spec["duration"].removesuffix("h")))
    certificate = (
        draft(*names, key.public_key(), now, end)
        .add_extension(x509.BasicConstraints(spec["isCA"], None), True)
        .add_extension(x509.NameConstraints(subtrees("permitted"), subtrees("excluded")), True)
        .sign(
            serialization.load_pem_private_key(root.private_key_pem.bytes(), None), hashes.SHA256()
        )
    )
    return {"tls.crt": pem.encode([certificate]), "tls.key": pem.encode([], key)}


@pytest.mark.parametrize("source", [{"existingSecret": "own"}, ISSUED], ids=["secret", "issued"])
def test_two_releases_intercept(tmp_path, source):
    root, servers = trustme.CA(), trustme.CA()
    run("authority", tmp_path / "ca.pem", "localhost")
    write_key(key := tmp_path / "site.pem")
    secrets = {
        "sendonce-key": {"site.pem": key.read_bytes()},
        "servers": {"ca.crt": servers.cert_pem.bytes()},
        "own": {"ca.pem": (tmp_path / "ca.pem").read_bytes()},
    }
    near = render("connect", SMALL | PROXY | {"intercept": ["localhost:*"], "interceptCa": source})
    far = render(
        "serve", SMALL | {"allow": ["localhost:*"], "targetCa": {"existingSecret": "servers"}}
    )
    for wanted in near.all("Certificate"):
        secrets[wanted["spec"]["secretName"]] = as_cert_manager_would(wanted["spec"], root)
        root.cert_pem.write_to_path(tmp_path / "ca.crt")
    servers.issue_cert("localhost").configure_cert(
        context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    )

    def serve(sock):
        with context.wrap_socket(sock.dup(), server_side=True) as secured:
            website({"/": b"hello"})(secured)

    with Origin(serve) as origin, Cluster(far, tmp_path, secrets, {}) as hq:
        peer = {"hq.example.com:7443": f"{HOST}:{hq.service('site-sendonce-link:7443')}"}
        with Cluster(near, tmp_path, secrets, peer) as branch:
            for each in (hq, branch):
                each.start("site").wait_for("readiness")
            proxy, url = (
                f"{HOST}:{branch.service('site-sendonce:3128')}",
                f"https://localhost:{origin.port}",
            )
            assert curl("-x", proxy, "--cacert", tmp_path / "ca.crt", url).stdout == b"hello"


@pytest.mark.parametrize(
    ("listed", "names", "ranges", "excluded"),
    [
        (
            ["*.Internal:443", "a.test:443", "a.test:8443"],
            [".internal", "a.test"],
            [],
            ["0.0.0.0/0", "::/0"],
        ),
        (["10.0.0.1:443", "10.1.0.0/16:*"], ["invalid"], ["10.0.0.1/32", "10.1.0.0/16"], ["::/0"]),
        (
            ["[fd00::1]:443", "[fd01::/16]:1-9"],
            ["invalid"],
            ["fd00::1/128", "fd01::/16"],
            ["0.0.0.0/0"],
        ),
    ],
)
def test_cert_manager_is_asked_to_limit_names_and_addresses(listed, names, ranges, excluded):
    release = render("connect", PROXY | {"intercept": listed, "interceptCa": ISSUED})
    assert release.one("Certificate", "intercept")["spec"]["nameConstraints"] == {
        "critical": True,
        "permitted": {"dnsDomains": names, "ipRanges": ranges},
        "excluded": {"ipRanges": excluded},
    }


def test_nothing_is_intercepted_by_default_or_with_the_values_of_1_0_0():
    for values in ({}, {"intercept": None, "interceptCa": None}):
        assert not [key for key in render("connect", values).config if "intercept" in key]
