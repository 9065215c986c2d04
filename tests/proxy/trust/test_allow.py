"""The allow policy, as pure functions: nothing here is resolved or dialled."""

from ipaddress import ip_address

import pytest

from sendonce.proxy.settings.model import Peer, Settings
from sendonce.proxy.settings.rules import parse_network
from sendonce.proxy.trust.allow import AllowList, admits, allow_list_for

GUARDED = ["127.0.0.1", "127.9.9.9", "169.254.1.1", "0.0.0.0", "::", "::1", "fe80::1", "fe80::1%lo"]
GUARDED += ["::ffff:127.0.0.1", "::ffff:169.254.1.1", "::ffff:0.0.0.0"]
GUARDED += ["100.100.100.200", "::ffff:100.100.100.200", "fd00:ec2::254"]
GUARDED += ["64:ff9b::169.254.169.254", "64:ff9b::100.100.100.200", "64:ff9b::127.0.0.1"]


@pytest.mark.parametrize(
    ("rule", "host", "address", "port", "allowed"),
    [
        ("files.test:80", "FILES.test.", "10.0.0.1", 80, True),
        ("files.test:80", "files.test", "10.0.0.1", 81, False),
        ("files.test:80", "a.files.test", "10.0.0.1", 80, False),
        ("bücher.test:80", "xn--bcher-kva.test", "10.0.0.1", 80, True),
        ("*.a.test:*", "x.y.a.test", "10.0.0.1", 1, True),
        ("*.a.test:*", "a.test", "10.0.0.1", 1, False),
        ("*.a.test:*", "nota.test", "10.0.0.1", 1, False),
        ("*.a.test:*", "other.test\0.a.test", "10.0.0.1", 1, False),
        ("*.0.1:*", "10.0.0.1", "10.0.0.1", 1, False),
        ("10.0.0.0/8:80-89", "any.test", "10.2.3.4", 89, True),
        ("10.0.0.0/8:80-89", "any.test", "10.2.3.4", 90, False),
        ("10.0.0.0/8:80", "any.test", "192.0.2.1", 80, False),
        ("10.0.0.0/8:80", "any.test", "::ffff:10.0.0.1", 80, True),
        ("[::ffff:10.0.0.1]:80", "10.0.0.1", "10.0.0.1", 80, True),
        ("[fd00::/8]:80", "fd00::1", "fd00::1", 80, True),
        ("fd00::/8:80", "fd00::1", "fd00::1", 80, True),
        ("*", "any.test", "192.0.2.1", 65535, True),
        ("*", "any.test", "192.0.2.1", 0, False),
        ("localhost:80", "localhost", "::1", 80, True),
        ("127.0.0.1:80", "localhost", "127.0.0.1", 80, True),
        ("127.0.0.0/8:*", "127.0.0.2", "127.0.0.2", 80, True),
        ("[::1]:80", "::1", "::1", 80, True),
        ("100.64.0.0/10:80", "any.test", "100.100.100.200", 80, False),
        ("100.64.0.0/10:80", "any.test", "100.100.100.201", 80, True),
        ("100.100.100.200:80", "100.100.100.200", "100.100.100.200", 80, True),
        ("[fd00::/8]:80", "any.test", "fd00:ec2::254", 80, False),
        ("[64:ff9b::/96]:80", "any.test", "64:ff9b::a9fe:a9fe", 80, False),
        ("[64:ff9b::/96]:80", "any.test", "64:ff9b::192.0.2.1", 80, True),
    ],
)
def test_rule(rule, host, address, port, allowed):
    rules = AllowList([rule])
    assert rules.permits(host, ip_address(address), port) is allowed
    assert rules.may_resolve(host, port) or not allowed


@pytest.mark.parametrize("address", GUARDED)
def test_wide_rules_never_reach_guarded_addresses(address):
    wide = ["*", "*.a.test:*", "0.0.0.0/0:*", "126.0.0.0/7:*", "[::/0]:*", "[::ffff:0:0/96]:*"]
    rules = AllowList(wide)
    assert not rules.permits("x.a.test", ip_address(address), 80)
    assert not rules.may_resolve(address, 80)


def test_a_name_that_no_rule_could_allow_is_not_looked_up():
    rules = AllowList(["files.test:80", "10.0.0.0/8:22"])
    assert not rules.may_resolve("other.test", 80)
    assert rules.may_resolve("other.test", 22)
    assert not rules.may_resolve("not a name", 22)
    assert not AllowList([]).may_resolve("files.test", 80)


@pytest.mark.parametrize(
    ("rule", "advice"),
    [
        ("files.test", "files.test:80"),
        ("10.0.0.0/8", "has no port"),
        ("10.0.0.1/8:80", "10.0.0.0/8"),
        ("10.0.0.256:80", "not an address"),
        ("fd00::1", "brackets"),
        ("a*.test:80", "not a host name"),
        (":80", "not a host name"),
        ("a.test:90-80", "not a port"),
        ("a.test:65536", "not a port"),
        ("http://a.test:80", "not a URL"),
    ],
)
def test_bad_rule(rule, advice):
    with pytest.raises(ValueError, match=advice):
        AllowList([rule])


@pytest.mark.parametrize(
    ("identity", "ports"), [(None, [1]), ("plain", [1]), ("own", [2]), ("barred", [])]
)
def test_a_peers_list_replaces_the_sites(identity, ports):
    peers = (Peer("plain"), Peer("own", ("a.test:2",)), Peer("barred", ()))
    rules = allow_list_for(Settings("serve", "hq", allow=("a.test:1",), peers=peers), identity)
    assert [port for port in (1, 2) if rules.may_resolve("a.test", port)] == ports


def test_source_ranges():
    ranges = [parse_network("10.0.0.0/8"), parse_network("fd00::/8")]
    assert all(admits(ranges, source) for source in ("10.1.1.1", "::ffff:10.1.1.1", "fd00::2"))
    assert not any(admits(ranges, source) for source in ("192.0.2.1", "::1", ""))
    assert admits([], "192.0.2.1")
