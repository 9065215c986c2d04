"""`sendonce status`."""

import json
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from sendonce.cache.stats import TierStats
from sendonce.protocol.counts import ByteCounts
from sendonce.proxy.cli import status as command
from sendonce.proxy.errors import SettingsError, StartError
from sendonce.proxy.settings.model import ADMIN_PORTS, MIB
from tests.proxy.admin_site import CountedSite, serving
from tests.rig import Server, free_port


@pytest.fixture
def site():
    site = CountedSite()
    site.carry(ByteCounts(100 * MIB, reference=60 * MIB, delta=20 * MIB, compression=10 * MIB))
    return site


@pytest.fixture
def port(site):
    with serving(site) as port:
        yield port


def status(*arguments, **env):
    words = [str(word) for word in arguments]
    env = {"COLUMNS": "120", "FORCE_COLOR": None} | env
    return CliRunner().invoke(command.status, words, env=env, catch_exceptions=False).stdout


def test_the_tables_show_peers_forwards_savings_and_cache_health(site, port):
    site.tiers.append(TierStats("redis", healthy=False, problem="connection refused"))
    output = status(port)
    rows = [line.split() for line in output.splitlines()]
    assert "100 MiB crossed as 10.0 MiB: 10.0x" in output
    assert ["hq", "up", "0", "100", "MiB", "10.0", "MiB", "10.0x"] in rows
    assert ["files", "files.internal:80", "0", "0", "100", "MiB", "90.0%"] in rows
    assert "Redis is down or failing (connection refused)" in output


def test_a_peer_name_cannot_style_or_drive_the_terminal(site, port):
    site.stats.peer(name := "[red]x[/no] :smile: \x1b[2J\x9b\u202e\n")
    assert r"[red]x[/no] :smile: \x1b[2J\x9b\u202e\n" in status(port)
    output = status(port, "--json")
    assert output.strip().isprintable()
    assert json.loads(output)["peers"][0]["name"] == name


def test_with_no_address_it_shows_the_default_ports_that_answer(site, port, monkeypatch):
    monkeypatch.setitem(ADMIN_PORTS, "connect", port)
    monkeypatch.setitem(ADMIN_PORTS, "serve", free_port())
    assert json.loads(status("--json"))["uuid"] == str(site.uuid)
    with serving(CountedSite()) as other:
        monkeypatch.setitem(ADMIN_PORTS, "serve", other)
        assert len(status("--json").splitlines()) == 2
        assert "Nothing has crossed yet" in status()


def test_proxy_variables_are_ignored(port):
    with Server(lambda sock: None) as proxy:
        assert "ready" in status(port, http_proxy=f"http://{proxy.address}", no_proxy="")
        assert proxy.accepted == 0


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_watching_outlasts_a_failure_and_ends_at_ctrl_c(site, port, monkeypatch, options):
    def script():
        site.cache_stats = None  # Makes /status fail.
        yield
        del site.cache_stats
        site.stats.peer("newcomer")
        yield
        raise KeyboardInterrupt

    steps = script()
    monkeypatch.setattr(command, "time", SimpleNamespace(sleep=lambda _: next(steps)))
    output = status(port, "--watch", *options)
    assert (output.count("hq"), output.count("newcomer")) == (2, 1)


def test_no_site_is_one_line():
    with pytest.raises(StartError, match=r"^no site answers at .*refused.*--admin address$"):
        status(free_port())


@pytest.mark.parametrize("reply", [b"SSH-2.0\r\n", b"HTTP/1.0 200 OK\r\n\r\n{}"])
def test_another_kind_of_server_is_one_line(reply):
    with (
        Server(lambda sock: sock.recv(4096) and sock.sendall(reply)) as other,
        pytest.raises(StartError, match="not a sendonce admin listener"),
    ):
        status(other.port)


@pytest.mark.parametrize(
    ("admin", "url"),
    [
        ("9743", "http://127.0.0.1:9743"),
        (":9743", "http://127.0.0.1:9743"),
        ("hq:9743", "http://hq:9743"),
        ("[::1]:9743", "http://[::1]:9743"),
        ("http://hq:9743/status", "http://hq:9743"),
        ("https://hq/sendonce/", "https://hq/sendonce"),
    ],
)
def test_addresses(admin, url):
    assert command.admin_url(admin) == url


@pytest.mark.parametrize("admin", ["hq", "hq:web", "99999", "file:///etc", "http://a:b@hq:1", "["])
def test_bad_addresses(admin):
    with pytest.raises(SettingsError, match="ADMIN must be"):
        command.admin_url(admin)
