"""The authority for interception, and the certificates that it signs, as verifiers judge them."""

import ssl
import time
from contextlib import nullcontext, suppress
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from cryptography import x509

from sendonce.proxy.errors import SettingsError
from sendonce.proxy.settings.rules import parse_hosts
from sendonce.proxy.trust import issuer as issuing
from sendonce.proxy.trust.authority import write_authority
from sendonce.proxy.trust.issuer import Issuer
from sendonce.proxy.trust.keygen import write_key
from tests.e2e.programs import run_tool
from tests.rig import run

LONG = "x" * 60 + ".build.internal"
NAMES = ["*.internal", "registry.example.com", "10.0.0.0/8"]


def authority(folder, names):
    write_authority(path := folder / "ca.pem", list(map(parse_hosts, names)))
    return path


def issuer_of(path, *rules):
    return Issuer(path, path, rules)


def strictly_verified(issuer, host, root):
    """The certificate that a client gets, or None if it refuses that."""
    trusting = ssl.create_default_context(cadata=root)
    trusting.verify_flags |= ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = trusting.wrap_bio(down, up, server_hostname=host)
    server = issuer.context_for(host, None).wrap_bio(up, down, server_side=True)
    for end in (client, server):
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    try:
        client.do_handshake()
    except ssl.SSLCertVerificationError:
        return None
    return x509.load_der_x509_certificate(client.getpeercert(binary_form=True))


def saved(folder, ca, *above):
    chain = b"".join(it.cert_pem.bytes() for it in (ca, *above))
    (path := folder / "own.pem").write_bytes(ca.private_key_pem.bytes() + chain)
    return path


@pytest.mark.parametrize(
    ("names", "inside", "outside"),
    [
        (
            NAMES,
            ["a.internal", LONG, "registry.example.com", "10.1.2.3"],
            ["internal", "xinternal", "example.com", "a.registry.example.com", "11.0.0.1", "::1"],
        ),
        (["localhost"], ["localhost"], ["a.localhost", "127.0.0.1", "::1"]),
        (["[fd00::/8]"], ["fd00::1"], ["localhost", "invalid", "a.test", "10.0.0.1", "fe00::1"]),
        (["a.test", "*.a.test"], ["a.test", "b.a.test"], ["b.test"]),
        (["a.test", "*.test"], ["a.test", "b.a.test"], ["test"]),
        (["a.test", "b.a.test"], ["a.test", "b.a.test"], ["c.b.a.test"]),
    ],
)
def test_start_up_and_a_verifier_agree_on_what_it_vouches_for(tmp_path, names, inside, outside):
    path = authority(tmp_path, names)
    unchecked, root = issuer_of(path), path.with_suffix(".crt").read_text()
    for host in inside + outside:
        rule = f"[{host}]:443" if ":" in host else f"{host}:443"
        assert bool(strictly_verified(unchecked, host, root)) == (host in inside), host
        if host in inside:
            issuer_of(path, rule)
        else:
            with pytest.raises(SettingsError, match="cannot vouch for"):
                issuer_of(path, rule)


def test_a_pattern_must_lie_wholly_within_it(tmp_path):
    path = authority(tmp_path, NAMES)
    issuer_of(path, "*.internal:*", "*.build.internal:443", "10.2.0.0/16:443")
    for rule in ("*", "*.example.com:443", "*.registry.example.com:443", "10.0.0.0/7:443"):
        with pytest.raises(SettingsError, match="cannot vouch for"):
            issuer_of(path, "a.internal:443", rule)


@pytest.mark.parametrize("key_type", trustme.KeyType)
def test_an_operator_s_intermediate_works_for_clients_that_know_the_root(
    tmp_path, key_type, caplog
):
    upper = (root := trustme.CA()).create_child_ca()
    issuer = issuer_of(saved(tmp_path, upper.create_child_ca(key_type), upper, root), "*")
    assert strictly_verified(issuer, "a.test", root.cert_pem.bytes().decode())
    assert "no name constraints" in caplog.text


def test_an_ed25519_authority_with_its_key_apart_is_held_to_its_exclusions(tmp_path):
    cert, key = tmp_path / "tls.crt", tmp_path / "tls.key"
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=ca", "-days", "2"]
    request += ["-addext", "keyUsage=critical,keyCertSign"]
    request += ["-addext", "nameConstraints=permitted;DNS:Corp.test,excluded;DNS:hr.corp.test"]
    run_tool("openssl", *request, "-keyout", key, "-out", cert)
    issuer = Issuer(cert, key, ["*.eng.corp.test:443", "corp.test:443", "10.0.0.1:443"])
    assert strictly_verified(issuer, "corp.test", cert.read_text())
    with pytest.raises(SettingsError, match="cannot vouch for"):
        Issuer(cert, key, ["*.corp.test:443"])


def openssl_certificate(folder, name, signer, *extensions):
    """Writes NAME.crt and NAME.key. With no signer it signs itself."""
    (config := folder / f"{name}.cnf").write_text("\n".join(["[own]", *extensions]))
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", f"/O=Corp/CN={name}"]
    request += ["-config", config, "-extensions", "own"]
    request += ["-CA", signer[0], "-CAkey", signer[1]] if signer else []
    files = folder / f"{name}.crt", folder / f"{name}.key"
    run_tool("openssl", *request, "-out", files[0], "-keyout", files[1])
    return files


@pytest.mark.parametrize(
    ("of_root", "of_own", "cause"),
    [
        (",pathlen:1", "", None),
        (",pathlen:0", "", "path length constraint exceeded"),
        ("", "nameConstraints=permitted;dirName:corp\n[corp]\nO=Corp", "permitted subtree"),
        ("", "1.3.6.1.4.1.32473.1=critical,ASN1:NULL", "unhandled critical extension"),
    ],
    ids=["sound", "path length", "subjects", "unknown extension"],
)
def test_an_intermediate_that_clients_would_reject_is_refused(tmp_path, of_root, of_own, cause):
    signs = "basicConstraints=critical,CA:TRUE"
    root = openssl_certificate(tmp_path, "root", None, signs + of_root)
    cert, key = openssl_certificate(tmp_path, "own", root, signs, of_own)
    unrelated = trustme.CA().cert_pem.bytes()
    cert.write_bytes(cert.read_bytes() + root[0].read_bytes() + unrelated)
    refused = pytest.raises(SettingsError, match=f"clients would reject.*{cause}")
    with refused if cause else nullcontext():
        Issuer(cert, key, ["*.corp.test:443", "10.0.0.0/8:443"])


def test_an_intermediate_needs_no_root_in_its_file(tmp_path):
    issuer = issuer_of(saved(tmp_path, (root := trustme.CA()).create_child_ca()), "*")
    assert strictly_verified(issuer, "a.test", root.cert_pem.bytes().decode())


@pytest.mark.parametrize(
    ("name", "vouched"),
    [
        ("DNS:a.internal", True),
        ("URI:spiffe://bank.test/db", False),
        ("URI:https://a.internal/", False),
        ("URI:https://invalid/", False),
        ("email:ann@bank.test", False),
        ("email:ann@invalid", False),
    ],
)
def test_its_key_cannot_vouch_for_a_uri_or_an_email_address(tmp_path, name, vouched):
    signer = (path := authority(tmp_path, NAMES)).with_suffix(".crt"), path
    cert, _ = openssl_certificate(tmp_path, "leaf", signer, f"subjectAltName={name}")
    checked = run_tool("openssl", "verify", "-CAfile", signer[0], cert, check=False)
    assert (checked.returncode == 0) == vouched
    assert (b"subtree violation" in checked.stderr) != vouched


def test_files_that_are_no_usable_authority_are_refused(tmp_path, monkeypatch):
    write_key(shared := tmp_path / "site.pem")
    with pytest.raises(SettingsError, match="may not sign others"):
        issuer_of(shared)
    path = authority(tmp_path, NAMES)
    with pytest.raises(SettingsError, match="holds no private key"):
        issuer_of(path.with_suffix(".crt"))
    with pytest.raises(SettingsError, match="does not match"):
        Issuer(path, shared, [])
    monkeypatch.setattr("sendonce.proxy.trust.authority.LIFETIME", timedelta(days=-1))
    write_authority(old := tmp_path / "old.pem", ["a.test"])
    with pytest.raises(SettingsError, match="expired on"):
        issuer_of(old)


def test_certificates_are_kept_within_a_bound_and_renewed_in_good_time(tmp_path, monkeypatch):
    monkeypatch.setattr(issuing, "MAX_CERTIFICATES", 4)
    issuer = issuer_of(path := authority(tmp_path, NAMES))
    first = issuer.context_for("a.internal", None)
    assert issuer.context_for("a.internal", None) is first
    for number in range(4):
        issuer.context_for(f"{number}.internal", None)
    assert (second := issuer.context_for("a.internal", None)) is not first
    leaf = strictly_verified(issuer, "a.internal", path.with_suffix(".crt").read_text())
    assert leaf.not_valid_after_utc > datetime.now(UTC) + 2 * issuing.RENEWAL
    later = time.time() + issuing.RENEWAL.total_seconds()
    monkeypatch.setattr(time, "time", lambda: later)
    assert issuer.context_for("a.internal", None) is not second


def test_the_command_writes_two_files_and_never_overwrites_either(tmp_path):
    path, public = tmp_path / "ca.pem", tmp_path / "ca.crt"
    assert run("authority", path, "Bücher.test.", "fd00::1", *NAMES).returncode == 0
    assert path.stat().st_mode & 0o777 == 0o600 and "PRIVATE" not in public.read_text()
    issuer_of(path, "xn--bcher-kva.test:443", "[fd00::1]:443")
    before = path.read_bytes(), public.read_bytes()
    for clash in (path, tmp_path / "ca.key"):
        done = run("authority", clash, "localhost")
        assert done.returncode == 2 and "never overwrites" in done.stderr
    assert tuple(it.read_bytes() for it in sorted(tmp_path.iterdir(), reverse=True)) == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["ca.pem"], "NAME"),
        (["ca.pem", "*"], "any host"),
        (["ca.pem", "a.test:443"], "leave out any scheme and port"),
        (["ca.pem", "a.*.test"], "is not a host name"),
        (["ca.pem", "10.0.0.1/8"], "host bits"),
        (["ca.crt", "a.test"], "try ca.pem"),
    ],
)
def test_the_command_names_a_mistake_and_writes_nothing(tmp_path, arguments, cause):
    done = run("authority", *arguments, cwd=tmp_path)
    assert done.returncode == 2 and cause in done.stderr
    assert not any(tmp_path.iterdir())
