"""Several processes on one Redis, several peers at one site, and several links from one."""

import json
from contextlib import ExitStack

import pytest

from tests.rig import Pair, echo, free_port, noise, run, wait_until
from tests.servers import Redis

from .caches import SIZE, SMALL_MEMORY, assert_unharmed, edited, received, repairs, wait_written
from .conversations import in_background, open_echo

DATA = noise(SIZE)


@pytest.fixture
def redis():
    with Redis() as server:
        yield server


def cost_through(pair, port, data, way="upload"):
    before = pair.link.carried
    getattr(pair.origin, way)(port, data)
    return pair.carried() - before


def test_a_workload_keeps_its_savings_when_it_moves_to_another_serve_replica(redis):
    with Pair(serve=["--cache", redis.url]) as pair:
        second = pair.serve(listen=(port := free_port()))
        assert second.status()["uuid"] == pair.far.status()["uuid"]
        uploaded, downloaded = DATA, noise(SIZE, 1)
        pair.upload(uploaded)
        pair.download(downloaded)
        wait_written(pair.far)

        pair.link.switch(port)
        pair.far.kill()
        pair.near.wait_for_log("link up", count=2)
        assert pair.cost(edited(downloaded), download=True) < SIZE / 50
        assert pair.cost(edited(uploaded)) < SIZE / 50
        assert pair.cost(uploaded) < SIZE / 100
        assert repairs(second) == repairs(pair.near) == 0


def test_what_one_connect_replica_carried_another_saves_at_once(redis):
    with Pair(connect=["--cache", redis.url]) as pair:
        second = pair.connect(port=(port := free_port()))
        pair.settle()
        pair.upload(DATA)
        wait_written(pair.near)
        assert cost_through(pair, port, changed := edited(DATA)) < SIZE / 50
        wait_written(second)
        assert pair.cost(changed, download=True) < SIZE / 100
        assert repairs(pair.near) == repairs(pair.far) == 0


def test_two_sites_on_one_database_work_with_a_warning(redis):
    with Pair(both=["--cache", redis.url, *SMALL_MEMORY]) as pair:
        pair.upload(DATA)
        wait_written(*pair.sites)
        assert pair.cost(DATA, download=True) < SIZE / 100
        assert pair.cost(edited(DATA)) < SIZE / 50
        for site in pair.sites:
            site.wait_for_log("has this site's UUID")
            assert site.log.count("has this site's UUID") == 1


def test_each_peer_has_a_namespace_of_its_own(redis):
    hub = ["--cache", redis.url, *SMALL_MEMORY]
    with Pair(serve=hub, start=False) as pair:
        pair.far = pair.serve()
        ports = {f"branch-{number}": free_port() for number in range(3)}
        for name, port in ports.items():
            pair.connect("--name", name, port=port, ready=False)
        pair.settle()
        # What one peer has fetched is never assumed of another.
        for port in ports.values():
            assert cost_through(pair, port, DATA, "download") > SIZE
        wait_written(pair.far)
        assert not any(map(repairs, pair.sites))

        def held():
            peers = json.loads(run("cache", "show", "--json", "--cache", redis.url).stdout)["peers"]
            return {peer["name"]: peer["bytes"] // SIZE for peer in peers}

        wait_until(lambda: held() == dict.fromkeys(ports, 1), what="every peer to be listed")
        assert run("cache", "forget", "branch-0", "--cache", redis.url).returncode == 0
        forgotten, *others = (cost_through(pair, port, DATA, "download") for port in ports.values())
        assert forgotten > SIZE / 2
        assert max(others) < SIZE / 100


def test_links_spread_streams_over_replicas_and_outlast_one_of_them(redis):
    with Pair(serve=["--cache", redis.url], connect=["--links", 2], start=False) as pair:
        ports = pair.listen, free_port()
        first, second = (pair.serve(listen=port) for port in ports)
        pair.link.switch(*ports)
        near = pair.connect()
        near.wait_for_log("link up", count=2)
        assert pair.cost(DATA) > SIZE
        wait_written(first, second)
        assert pair.cost(DATA) < SIZE / 100
        assert min(received(first), received(second)) >= SIZE

        first.kill()
        near.wait_for_log("link up", count=3)
        for upload in [in_background(pair.upload, edited(DATA)) for _ in range(4)]:
            upload.result()
        assert_unharmed(near, second)


def test_every_link_to_one_process_returns_with_its_streams():
    with Pair(echo, connect=["--links", 3], check=False) as pair, ExitStack() as streams:
        pair.near.wait_for_log("link up", count=3)
        assert pair.link.connections == 3
        socks = [streams.enter_context(open_echo(pair.port)) for _ in range(6)]
        pair.link.cut()
        for sock in socks:
            sock.sendall(b"!")
            assert sock.recv(1) == b"!"
        wait_until(lambda: pair.link.connections == 3, what="every link to return")
        pair.near.check_log()
