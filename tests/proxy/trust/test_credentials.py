import ssl
import subprocess
import time
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives import serialization

from sendonce.proxy.cli.keygen import keygen
from sendonce.proxy.errors import SettingsError
from sendonce.proxy.settings.model import Address, Peer, PeerAddress, Settings
from sendonce.proxy.trust import pem
from sendonce.proxy.trust.credentials import Credentials
from sendonce.proxy.trust.keygen import write_key
from sendonce.proxy.trust.policy import Policy
from tests.proxy.trust.kit import Files, dialling, echo, on_uvloop, serve_settings, serving
from tests.tools import require

YEAR = 365 * 86400


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


def test_keygen_writes_a_private_long_lived_key(tmp_path):
    path = tmp_path / "site.pem"
    result = CliRunner().invoke(keygen, [str(path)])
    assert result.exit_code == 0
    assert "--key" in result.output
    assert path.stat().st_mode & 0o777 == 0o600
    assert pem.read_certificates(path)[0].not_valid_before_utc.timestamp() < time.time() - 86400
    expiries = Credentials(serve_settings(key=(path,))).expiries()
    assert expiries == {"key": pytest.approx(time.time() + 10 * YEAR, abs=YEAR / 50)}


def test_keygen_never_overwrites(files, tmp_path):
    taken = files.write(b"precious")
    (dangling := tmp_path / "link").symlink_to(tmp_path / "elsewhere")
    for path in (taken, dangling):
        with pytest.raises(SettingsError, match="never overwrites"):
            write_key(path)
    assert taken.read_bytes() == b"precious"
    with pytest.raises(SettingsError, match="cannot create"):
        write_key(tmp_path / "missing" / "site.pem")


@on_uvloop
async def test_a_key_passes_strict_verification(files):
    key = files.key()
    async with serving(key=(key,)) as hub:
        hub.credentials.policy.context.verify_flags = ssl.VERIFY_X509_STRICT
        async with dialling(hub.port, key=(key,)) as connection:
            await echo(connection)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: ("\n" + text.replace("\n", " \n\n  ")).encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("Clé du site\n" + text.replace("\n", " ")).encode("cp1252"),
    ],
    ids=["bom-crlf", "blank-lines", "utf-16", "comment-and-one-line"],
)
@on_uvloop
async def test_a_key_survives_editors(files, save):
    key = files.key()
    async with serving(key=(files.write(save(key.read_text())),)) as hub:
        assert await hub.identities(key=(key,)) == ("", "")


def test_a_key_loads_where_there_is_no_memfd(files, monkeypatch):
    monkeypatch.delattr("os.memfd_create", raising=False)
    assert "key" in Credentials(serve_settings(key=(files.key(),))).expiries()


def test_bad_files_are_named(files, tmp_path):
    good, pair = files.key().read_bytes(), files.cert("hub")
    locked = serialization.load_pem_private_key(good, None).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(b"secret"),
    )
    old = files.cert("hub", not_after=datetime(2020, 1, 1, tzinfo=UTC))
    keys = {
        "cannot read": tmp_path / "missing",
        "no certificate": files.write(b""),
        "cut short": files.write(good[:-40]),
        "damaged": files.write(good.replace(b"MII", b"AAA", 1)),
        "no private key": pair["cert"],
        "does not match": files.write(pair["cert"].read_bytes() + good),
        "passphrase": files.write(pair["cert"].read_bytes() + locked),
        "expired on 2020": files.write(old["cert"].read_bytes() + old["cert_key"].read_bytes()),
    }
    cases = [(words, path, {"key": (path,)}) for words, path in keys.items()]
    for words, text in [("no token", b"\n"), ("16 to", b"short"), ("3 lines", b"a\nb\nc")]:
        cases.append((words, path := files.write(text), {"no_tls": True, "token_file": path}))
    for words, path, fields in cases:
        with pytest.raises(SettingsError, match=words) as caught:
            Credentials(serve_settings(**fields))
        assert str(path) in str(caught.value)


def test_open_or_ambiguous_settings_are_refused(files):
    key, cert, ca, token = (files.key(),), files.cert("hub"), files.ca(), files.token()
    lyon, plain = (Peer("lyon"),), (PeerAddress(Address("hub", 80), tls=False),)
    for role, words, fields in [
        ("serve", "keygen", {}),
        ("serve", "anyone", {"no_tls": True}),
        ("serve", "anyone", cert),
        ("serve", "every certificate", {**cert, "ca": ca}),
        ("serve", "every certificate", {**cert, "ca": ca, "token_file": token}),
        ("serve", "no way to prove", {**cert, "token_file": token, "peers": lyon}),
        ("serve", "needs TLS", {"token_file": token}),
        ("serve", "cannot use", {"no_tls": True, "key": key, "token_file": token}),
        ("serve", "cannot prove", {"key": key, "peers": lyon}),
        ("serve", "choose one", {"key": key, **cert}),
        ("serve", "together", {"cert": cert["cert"]}),
        ("serve", "its own", {**cert, "token_file": token, "peers": (Peer("a", None, token),)}),
        ("connect", "no credentials", {"ca": ca}),
        ("connect", "only `serve`", {"token_file": token, "peers": (Peer("a", None, token),)}),
        ("connect", "not encrypted", {"token_file": token, "dial": plain}),
        ("connect", "has no TLS", {"key": key, "dial": plain, "no_tls": True}),
    ]:
        with pytest.raises(SettingsError, match=words):
            Credentials(Settings(role, "site", **fields))


def test_a_symlink_swap_reloads_and_a_bad_file_logs_once(files, tmp_path, caplog):
    path = tmp_path / "site.pem"

    def swap(target):
        (tmp_path / "next").symlink_to(target)
        (tmp_path / "next").replace(path)

    swap(files.key())
    credentials = Credentials(serve_settings(key=(path,)))
    first = credentials.policy
    credentials.refresh()
    swap(files.write(b"oops"))
    for _ in range(3):
        credentials.refresh()
    assert credentials.policy is first
    assert caplog.text.count("keeping the credentials") == 1
    swap(files.key())
    credentials.refresh()
    assert credentials.policy is not first


def test_update_removes_peers_or_changes_nothing(files):
    lyon, oslo = Peer("lyon", token_file=files.token()), Peer("oslo", token_file=files.token())
    credentials = Credentials(
        serve_settings(no_tls=True, token_file=files.token(), peers=(lyon, oslo))
    )
    with pytest.raises(SettingsError):
        credentials.update(serve_settings(no_tls=True))
    assert all(map(credentials.still_admits, ["", "lyon", "oslo"]))
    credentials.update(serve_settings(no_tls=True, peers=(lyon,)))
    assert list(filter(credentials.still_admits, ["", "lyon", "oslo"])) == ["lyon"]


def test_connect_still_admits_the_servers_that_it_would_dial(files):
    own = {**files.cert("lyon"), "ca": files.ca()}
    credentials = Credentials(Settings("connect", "lyon", **own))
    assert credentials.expiries().keys() == {"cert", "ca"}
    assert credentials.still_admits("hub")
    credentials.update(Settings("connect", "lyon", **own, peers=(Peer("other"),)))
    assert not credentials.still_admits("hub")


@pytest.mark.filterwarnings("error")
def test_a_bundle_may_hold_a_root_with_serial_number_zero(files, tmp_path):
    old_root = tmp_path / "old.crt"
    words = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=old -set_serial 0"
    )
    command = [
        require("openssl"),
        *words.split(),
        "-keyout",
        tmp_path / "old.key",
        "-out",
        old_root,
    ]
    subprocess.run(command, check=True, capture_output=True)
    (bundle := tmp_path / "bundle.crt").write_text(old_root.read_text() + files.ca().read_text())
    policy = Policy(Settings("connect", "branch", ca=bundle, token_file=files.token()))
    assert policy.context.cert_store_stats()["x509"] == 2
    assert policy.expiries["ca"] > time.time()
