"""Advice can be followed, and is never the opposite of what was typed."""

import pytest

from sendonce.proxy.errors import SettingsError
from sendonce.proxy.settings.load import load
from sendonce.proxy.settings.options import OPTIONS
from sendonce.proxy.settings.raw import nearest
from sendonce.proxy.settings.tables import FORWARD_KEYS
from tests.rig import run

KEYS = [*OPTIONS, *FORWARD_KEYS]


def complaint(config=None, **flags):
    with pytest.raises(SettingsError) as caught:
        load("connect", {"key": ["site.pem"], "dial": ["hq"], **flags}, {}, config)
    return str(caught.value)


@pytest.mark.parametrize(
    "word",
    [
        "tls",
        "enable-tls",
        "no-unpack",
        "pack",
        "no-open-proxy",
        "closed-proxy",
        "disallow",
        "deny-peer",
        "block-peer",
        "no-dedup",
        "nodedup",
        "dup",
        "decompress",
        "uncompressed",
        "no-compression",
    ],
)
def test_an_opposite_is_no_spelling(word):
    assert nearest(word, KEYS, 0.6) is None


@pytest.mark.parametrize(
    ("word", "meant"),
    [("notls", "no-tls"), ("no-tsl", "no-tls"), ("unpak", "unpack"), ("dedupe", "dedup")],
)
def test_a_slip_is(word, meant):
    assert nearest(word, KEYS) == meant


@pytest.mark.parametrize(
    ("words", "opposite"),
    [("serve --tls", "--no-tls"), ("serve --no-unpack", "'--unpack"), ("disconnect", "'connect'")],
)
def test_the_command_line_offers_no_opposite(words, opposite):
    done = run(*words.split())
    assert done.returncode == 2
    assert opposite not in done.stderr and "Did you mean" not in done.stderr


def test_nor_does_a_variable(caplog):
    load("serve", {"key": ["site.pem"]}, {"SENDONCE_NO_OPEN_PROXY": "1", "SENDONCE_ALOW": "a:1"})
    assert caplog.messages == [
        "SENDONCE_ALOW is not a setting, and is ignored; did you mean SENDONCE_ALLOW?"
    ]


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ({"forward": ["1=a:1,no-dedupe"]}, "did you mean 'no-dedup'"),
        ({"forward": ["1=a:1,nodedup"]}, "did you mean 'no-dedup'"),
        ({"forward": ["1=a:1,nocompress"]}, "did you mean 'no-compress'"),
        ({"forward": ["1=a:1,no-dedup=yes"]}, "no-dedup takes no value"),
        ({"forward": ["1=a:1,certkey=x"]}, "did you mean 'cert-key=FILE'"),
        ({"forward": ["1=a:1,no-cert"]}, "use name=NAME, peer=NAME, no-dedup"),
        ({"forward": ["1=a:1,fast=1"]}, "use name=NAME, peer=NAME, no-dedup"),
        ({"forward": ["1=https://a:443"]}, "write tls://"),
        ({"forward": ["1=http://a:80"]}, "leave out http://"),
        ({"forward": ["1=udp://a:53"]}, "only TCP"),
        ({"allow": ["a.test"]}, "write a.test:80"),
        ({"allow": ["a.test:53/udp"]}, "is not HOST:PORT"),
        ({"via": "socks5://a:1080"}, "give an HTTP proxy"),
        ({"bwlimit": "20Mb/s"}, "write 20Mbit or 20MB"),
    ],
)
def test_flags(flags, advice):
    assert advice in complaint(**flags)


@pytest.mark.parametrize("kind", ["peer", "forward"])
def test_a_name_with_dots_is_shown_in_quotes(tmp_path, kind):
    (config := tmp_path / "site.toml").write_text(f"[{kind}.lyon.example.com]\nlisten = 1\n")
    assert f'[{kind}."lyon.example.com"]' in complaint(config)


@pytest.mark.parametrize(
    ("rate", "warns"),
    [("20Mb", True), ("20 mb", True), ("20mb/s", True), ("20MB", False), ("160Mbps", False)],
)
def test_a_small_b_is_still_bytes_but_draws_a_warning(caplog, rate, warns):
    assert load("serve", {"key": ["site.pem"], "bwlimit": rate}, {}).bwlimit == 20e6
    assert ("160Mbit a second" in caplog.text) == warns
