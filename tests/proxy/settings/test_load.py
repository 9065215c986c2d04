"""From flags, variables and a file to the model, and what each mistake says."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sendonce.proxy.errors import SettingsError
from sendonce.proxy.settings.load import load
from sendonce.proxy.settings.model import Address, Forward, Peer
from sendonce.proxy.settings.options import OPTIONS, needs_restart
from sendonce.proxy.settings.show import show

KEY = {"key": ["/site.pem"]}
FULL = """
# Zürich
name = "branch"
dial = ["hq.test", "wss://dr.test/link"]
token-file = "token"
ca = "ca.crt"
allow = "files.test:80"
clients-from = ["10.0.0.0/8", "::1"]
cache_size = "1 gib"
bwlimit = "20Mbit"
drain-timeout = 2.5

[forward.web]
listen = "[::]:8080"
target = "tls://files.test:443"
cert = "web.crt"
cert_key = "web.key"
dedup = false

[peer."hq.test"]
allow = []
"""


@pytest.fixture
def from_file(tmp_path):
    def read(text, role="serve", flags=KEY, environ=None, encoding="utf-8"):
        (tmp_path / "site.toml").write_bytes(text.encode(encoding))
        return load(role, flags, environ or {}, tmp_path / "site.toml")

    return read


def test_flags_beat_variables_which_beat_the_file(from_file):
    got = from_file(
        'name = "file"\ncache-size = "2M"\nbuffer-size = "32M"\nallow = "file:1"',
        flags={**KEY, "name": "flag"},
        environ={"SENDONCE_NAME": "env", "SENDONCE_CACHE_SIZE": "3M", "SENDONCE_ALLOW": "a:1, b:2"},
    )
    assert (got.name, got.cache_size, got.buffer_size) == ("flag", 3 << 20, 32 << 20)
    assert got.allow == ("a:1", "b:2")


def test_a_full_file(from_file, tmp_path):
    got = from_file(FULL, "connect", {})
    assert list(map(str, got.dial)) == ["wss://hq.test:7443/", "wss://dr.test:443/link"]
    assert (got.ca, got.cache_size, got.bwlimit) == (tmp_path / "ca.crt", 1 << 30, 2.5e6)
    assert got.peers == (Peer("hq.test", allow=()),)
    web = Forward("web", Address("::", 8080), Address("files.test", 443), True, dedup=False)
    assert got.forwards == (replace(web, cert=tmp_path / "web.crt", cert_key=tmp_path / "web.key"),)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_or_a_web_page_reads_the_same(from_file, encoding):
    saved = FULL.replace("\n", "\r\n")
    if encoding != "cp1252":
        saved = saved.replace(" = ", "\xa0=\xa0")
    assert from_file(saved, "connect", {}, encoding=encoding) == from_file(FULL, "connect", {})


def test_a_legacy_code_page_is_not_guessed_in_a_value(from_file):
    with pytest.raises(SettingsError, match=r"site\.toml: name: .*UTF-8"):
        from_file('name = "Zürich"', encoding="cp1252")


def test_printed_settings_read_back(from_file):
    first = from_file(FULL, "connect", {})
    assert from_file(show(first), "connect", {}) == first


def test_secrets_are_hidden():
    flags = {**KEY, "dial": ["hq"], "cache": "redis://u:hunter2@r", "via": "u:hunter2@proxy:3128"}
    got = load("connect", flags, {"SENDONCE_CACHE_PASSWORD": "hunter2"})
    assert (got.cache_password, got.via) == ("hunter2", "http://u:hunter2@proxy:3128")
    assert "hunter2" not in show(got) + repr(got)


def test_a_password_file_in_a_flag_beats_the_variable(tmp_path):
    (tmp_path / "password").write_text("from-file\n")
    flags = {**KEY, "cache-password-file": str(tmp_path / "password")}
    assert load("serve", flags, {"SENDONCE_CACHE_PASSWORD": "env"}).cache_password == "from-file"


def test_forward_options_and_several_forwards_in_a_variable():
    text = "1=a:1,name=one,peer=oslo,no-dedup,compress=off,lax-close, [::1]:2=b:2 3=c:3"
    one, two, three = load("serve", KEY, {"SENDONCE_FORWARD": text}).forwards
    plain = Forward("one", Address("127.0.0.1", 1), Address("a", 1), peer="oslo")
    assert one == replace(plain, dedup=False, compress=False, lax_close=True)
    assert (two.listen, three.name) == (Address("::1", 2), "127.0.0.1:3")


def test_allow_peer_adds_to_the_tables(from_file):
    flags = {"cert": "c", "cert-key": "k", "ca": "ca", "allow-peer": ["a", "b"]}
    got = from_file('[peer.a]\nallow = "x:1"', flags=flags)
    assert got.peers == (Peer("a", ("x:1",)), Peer("b"))


def test_what_kubernetes_injects_does_no_harm(caplog):
    names = ["PORT", "SERVICE_HOST", "PORT_7443_TCP_ADDR", "ADMIN_PORT", "CACHE_SERVICE_PORT"]
    environ = {f"SENDONCE_{name}": "tcp://10.0.0.1:7443" for name in names} | {"SENDONCE_CACHE": ""}
    assert load("serve", KEY, environ) == load("serve", KEY, {})
    assert not caplog.records


def test_settings_that_have_no_effect_are_pointed_out(from_file, caplog):
    from_file("links = 2", environ={"SENDONCE_CACHESIZE": "1G"})
    assert "did you mean SENDONCE_CACHE_SIZE?" in caplog.text
    assert "links is only for connect" in caplog.text


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('cache-sise = "1G"', "unknown key 'cache-sise'; did you mean 'cache-size'"),
        ("cache-size = 1GiB", "cache-size: .*line 1.*in quotes"),
        ("name = \u201chq\u201d", "name: .*straight quotes"),
        ('allow = "a:1"\nallow = "b:1"', "allow: .*with a list"),
        ('cache-size = "1G"\ncache_size = "2G"', "cache-size is set twice"),
        ("cache-size = 512", "cache-size: 512B is too small; give at least 1MiB"),
        ('buffer-size = "15M"', "buffer-size: .*at least 16MiB"),
        ("bwlimit = 20", "bwlimit: .*give a unit"),
        ("compression-level = 20", "compression-level: .*1 to 19, or auto"),
        ("link-timeout = 0", "link-timeout: .*out of range"),
        (f'name = "{"é" * 128}"', "name: .*255 bytes"),
        ("name = true", "name: takes one value"),
        ('no-tls = "maybe"', "no-tls: .*neither true nor false"),
        ('listen = "::1:80"', "listen: .*brackets"),
        ("listen = 70000", "listen: .*1 to 65535"),
        ('admin-from = "office"', "admin-from: .*10.0.0.0/8"),
        ('cache = "memcached://u:hunter2@x"', "cache: .*redis://"),
        ('cache = "redis://u:hunter2@x', "cache: .*TOML"),
        ('forward = "8080:files:80"', "forward: .*8080=files.internal:80"),
        ('forward = "8080=files"', "forward.target: .*needs a host and a port"),
        ('forward = "1=a:1,cert=x"', "forward: cert and cert-key go together"),
        ('forward = "1=a:1,peer"', "forward: peer needs a value"),
        ('forward = ["1=a:1,name=x", "2=a:1,name=x"]', "forward: 2 forwards are named 'x'"),
        ('[forward.web]\nlisten = 1\ntraget = "a:1"', "forward.web: .*did you mean 'target'"),
        ("[forward.web]\nlisten = 1", "forward.web: has no target"),
        ('[peer.a]\nbwlimit = "1M"', "peer.a: .*above the first"),
        ('[peer.a]\nallow = "db"', "peer.a.allow: 'db' has no port"),
        ('peer = "hq"', "peer: .*use dial"),
        ('socks = ":1080"', "socks: .*--open-proxy"),
        ('http-proxy = "10.0.0.1:3128"', "http-proxy: .*--proxy-password-file"),
        ('forward = "7443=a:1"', "forward: listen and .* port 7443"),
        ('socks = 1080\nadmin = "0.0.0.0:1080"', "socks: admin and socks both"),
        ("no-tls = true", "--no-tls cannot use --key"),
        ('cert = "a.crt"', ".*--cert-key"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(from_file, text, says):
    with pytest.raises(SettingsError, match=r"site\.toml: " + says) as caught:
        from_file(text)
    assert "\n" not in str(caught.value) and "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("role", "flags", "says"),
    [
        ("serve", {}, "sendonce keygen"),
        ("serve", {"token-file": "t"}, "--no-tls"),
        ("serve", {"no-tls": True}, "add --token-file"),
        ("serve", {"cert": "c", "cert-key": "k"}, "add --ca"),
        ("connect", KEY, "no peer to dial"),
        ("connect", {**KEY, "dial": ["ws://hq"]}, "not encrypted"),
        ("connect", {**KEY, "dial": ["wss://u:p@hq"]}, "no password"),
        ("connect", {**KEY, "dial": ["hq"], "links": "65"}, "1 to 64"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused(role, flags, says):
    with pytest.raises(SettingsError, match=says):
        load(role, flags, {})


def test_explicit_choices_are_accepted(from_file):
    got = from_file(
        'no-tls = true\nsocks = ":1080"\nopen-proxy = true\n'
        'forward = ["0.0.0.0:80=a:1", "[::]:80=a:1"]\n[peer.a]\ntoken-file = "/t"',
        flags={},
    )
    assert got.peers == (Peer("a", token_file=Path("/t")),) and len(got.forwards) == 2
    plain = load("connect", {"dial": ["hq"], "no-tls": True, "token-file": "t"}, {})
    assert str(plain.dial[0]) == "ws://hq:7443/"


def test_changes_that_need_a_restart_are_named():
    new = load("serve", {**KEY, "cache-size": "1G", "allow": ["a:1"]}, {})
    assert needs_restart(load("serve", KEY, {}), new) == ["cache-size"]


_TEXT = st.text("ab019.:=,/[]*-~@%² \n\0", max_size=12)
_VALUES = st.recursive(
    _TEXT | st.integers() | st.floats() | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["listen", "target", "allow", ""]), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=300, deadline=None)
@given(st.sampled_from([key for key in OPTIONS if key != "cache-password-file"]), _VALUES)
def test_any_value_is_taken_or_refused_by_name(key, value):
    role = OPTIONS[key].only or "serve"
    flags = {**KEY, **({"dial": ["hq"]} if role == "connect" else {}), key: value}
    try:
        outcome = show(load(role, flags, {}))
    except SettingsError as error:
        outcome = str(error)
    assert re.search(r"^# Settings|^PEER|^no peer|--[a-z]", outcome)
