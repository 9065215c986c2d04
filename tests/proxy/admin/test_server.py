"""The admin listener's routes, limits and life cycle."""

import asyncio
import json
import socket
from contextlib import ExitStack, suppress
from dataclasses import replace
from ipaddress import ip_network

import pytest

from sendonce.cache.stats import TierStats
from sendonce.protocol.counts import ByteCounts
from sendonce.proxy.admin import history, server
from sendonce.proxy.admin.routes import PAGE_FILES
from sendonce.proxy.errors import StartError
from sendonce.proxy.settings.model import ADMIN_PORTS, Address
from tests.proxy.admin_site import HOST, CountedSite, request, serving
from tests.rig import dial, free_port, read_to_end, wait_until


@pytest.fixture
def site():
    return CountedSite()


@pytest.fixture
def port(site):
    with serving(site) as port:
        yield port


def hung_up(sock):
    with suppress(ConnectionResetError):
        return sock.recv(1) == b""
    return True


@pytest.mark.parametrize(
    ("ready", "draining", "status"), [(True, False, 200), (False, False, 503), (True, True, 503)]
)
def test_readiness_follows_the_site_and_health_does_not(site, port, ready, draining, status):
    site.ready, site.draining = ready, draining
    assert request(port, "/readyz")[0].status == status
    assert request(port, "/healthz?probe=1")[0].status == 200


def test_a_cache_outage_leaves_the_site_ready(site, port):
    site.tiers.append(TierStats("redis", healthy=False))
    assert request(port, "/readyz")[0].status == 200


def test_status_adds_up_peers_and_directions(site, port):
    site.carry(ByteCounts(plain=1000, reference=500, delta=200, compression=100), "a")
    site.carry(ByteCounts(plain=600, reference=400), "b")
    site.stats.peer("b").forward("files").received.plain = 400
    status = json.loads(request(port, "/status")[1])
    assert status["uuid"] == str(site.uuid)
    assert (status["traffic"]["plain"], status["link_bytes"], status["ratio"]) == (2000, 400, 5)
    assert [forward["traffic"]["reference"] for forward in status["forwards"]] == [900]


def test_no_route_shows_a_secret(site, port):
    url = "://user:hunter2@host"
    site.settings = replace(
        site.settings, cache=f"redis{url}", via=f"http{url}", cache_password="hunter2"
    )
    for path in ("/status", "/metrics", "/"):
        assert "hunter2" not in request(port, path)[1]


@pytest.mark.parametrize("path", PAGE_FILES)
def test_the_page_comes_with_a_strict_policy(port, path):
    answer, body = request(port, path)
    assert answer.status == 200 and body
    policy = answer.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("POST", "/status", 405), ("GET", "/server.py", 404), ("GET", "/../stats.py", 404)],
)
def test_it_is_read_only_and_serves_only_its_routes(port, method, path, status):
    assert request(port, path, method)[0].status == status


@pytest.mark.parametrize(
    ("sent", "start", "end"),
    [
        (b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n", b"HTTP/1.1 200", b"\r\n\r\n"),
        (b"GET /healthz HTTP/1.0\r\n\r\n", b"HTTP/1.0 200", b"ok\n"),
        (b"not http\r\n\r\n", b"HTTP/1.0 400", b"Bad Request\n"),
        (b"GET /".ljust(server.MAX_REQUEST_SIZE + 1, b"a"), b"HTTP/1.1 431", b"Large\r\n\r\n"),
    ],
    ids=["head", "old", "garbage", "endless"],
)
def test_unusual_requests(port, sent, start, end):
    with dial(port) as sock:
        sock.sendall(sent)
        answer = read_to_end(sock)
    assert answer.startswith(start) and answer.endswith(end)


def test_source_ranges_are_read_at_each_connection(site, port):
    site.settings = replace(site.settings, admin_from=(ip_network("10.0.0.0/8"),))
    with pytest.raises(ConnectionError):
        request(port, "/healthz")
    site.settings = replace(site.settings, admin_from=(ip_network("127.0.0.0/8"),))
    assert request(port, "/healthz")[0].status == 200


def test_a_silent_client_is_dropped(port, monkeypatch):
    monkeypatch.setattr(server, "DEADLINE", 0.05)
    with dial(port) as sock:
        assert hung_up(sock)


def test_idle_clients_make_way_for_a_probe(port, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    with ExitStack() as stack:
        idle = [stack.enter_context(dial(port, timeout=5)) for _ in range(10)]
        assert request(port, "/healthz")[0].status == 200
        assert all(hung_up(sock) for sock in idle[:7])


def test_closing_does_not_wait_for_clients(site):
    with serving(site) as port:
        sock = dial(port, timeout=5)
        request(port, "/healthz")
    with sock:
        assert hung_up(sock)


def test_history_keeps_only_the_latest_totals(site, monkeypatch):
    monkeypatch.setattr(history, "INTERVAL", 0.005)
    monkeypatch.setattr(history, "LENGTH", 3)
    with serving(site) as port:

        def totals():
            return [sample[1:] for sample in json.loads(request(port, "/history")[1])]

        site.carry(ByteCounts(plain=100, reference=90))
        assert wait_until(lambda: totals() == [[100, 10]] * 3)


async def test_a_chosen_port_in_use_stops_the_start(site):
    with socket.create_server((HOST, 0)) as taken:
        site.settings = replace(site.settings, admin=Address(*taken.getsockname()))
        with pytest.raises(StartError, match="in use"):
            await server.AdminServer(site).start()


async def test_the_default_port_in_use_is_only_a_warning(site, monkeypatch, caplog):
    site.settings = replace(site.settings, admin=None)
    monkeypatch.setitem(ADMIN_PORTS, "connect", port := free_port())
    first, second = server.AdminServer(site), server.AdminServer(site)
    await first.start()
    await second.start()
    assert f"{HOST}:{port}" in caplog.text and "going on without" in caplog.text
    await second.close()
    assert (await asyncio.to_thread(request, port, "/healthz"))[0].status == 200
    await first.close()
