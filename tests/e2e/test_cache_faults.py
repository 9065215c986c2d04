"""Redis fails in the middle of a transfer. It may cost bytes on the link, and nothing else."""

import threading
from contextlib import ExitStack

import pytest

from tests.rig import Pair, Relay, noise, wait_until
from tests.servers import HOST, Redis

from .caches import (
    QUICK_RECOVERY,
    SIZE,
    SMALL_MEMORY,
    assert_saves,
    assert_unharmed,
    errors,
    repairs,
    upload_with_fault,
    wait_healthy,
    wait_written,
)
from .conversations import MIB, in_background

UUID_KEY = "sendonce:1:uuid"
at_either_site = pytest.mark.parametrize("side", ["near", "far"], ids=["sender", "receiver"])


@pytest.fixture(scope="module")
def shared_pair():
    """Each site has a `redis`, which it reaches through its own `path`."""
    with ExitStack() as stack:
        servers = [stack.enter_context(Redis()) for _ in range(2)]
        paths = [stack.enter_context(Relay(server.port)) for server in servers]
        caches = [["--cache", f"redis://{HOST}:{path.port}"] for path in paths]
        with Pair(None, *caches, both=SMALL_MEMORY, preamble=QUICK_RECOVERY) as pair:
            for site, server, path in zip((pair.far, pair.near), servers, paths, strict=True):
                site.redis, site.path = server, path
            yield pair


@pytest.fixture
def pair(shared_pair):
    wait_healthy(*shared_pair.sites)
    uuids = [site.status()["uuid"] for site in shared_pair.sites]
    yield shared_pair
    assert_unharmed(*shared_pair.sites)
    assert [site.status()["uuid"] for site in shared_pair.sites] == uuids


@pytest.fixture
def data(pair, request):
    """Bytes that both sites hold in Redis."""
    data = noise(SIZE, request.node.name)
    pair.upload(data)
    wait_written(*pair.sites)
    return data


class Watch:
    """What a site logs and counts from now on."""

    def __init__(self, site):
        self._site, self._start, self._errors = site, len(site.log), errors(site)

    @property
    def errors(self):
        return errors(self._site) - self._errors

    def times_logged(self, text):
        wait_until(lambda: text in self._site.log[self._start :], what=f"{text!r} in the log")
        return self._site.log[self._start :].count(text)


@at_either_site
@pytest.mark.parametrize(
    ("fail", "mend"), [("kill", "start"), ("pause", "resume")], ids=["killed", "hung"]
)
def test_an_outage_is_logged_once_counted_and_mended(pair, data, side, fail, mend):
    site, new = getattr(pair, side), noise(SIZE, side + fail)
    watch = Watch(site)
    try:
        upload_with_fault(pair, data + new, getattr(site.redis, fail))
        wait_healthy(site, healthy=False)
        wait_until(lambda: watch.errors >= 2)
        assert site.ready
    finally:
        getattr(site.redis, mend)()
    wait_healthy(site)
    assert watch.times_logged("cache is down") == watch.times_logged("cache works again") == 1
    assert_saves(pair, new)


@at_either_site
def test_a_slow_redis_is_left_alone_until_it_is_quick_again(pair, data, side):
    site = getattr(pair, side)
    watch = Watch(site)

    def has_given_up():
        if not watch.errors:
            pair.upload(data)
        return watch.errors

    try:
        upload_with_fault(pair, data * 2, lambda: setattr(site.path, "rtt", 0.3))
        wait_until(has_given_up)
        assert site.ready
    finally:
        site.path.rtt = 0
    wait_healthy(site)
    assert watch.times_logged("cache is down") and watch.times_logged("cache works again")
    assert_saves(pair, data)


@at_either_site
def test_a_full_redis_still_gives_what_it_holds(pair, data, side):
    site, new = getattr(pair, side), noise(SIZE, side + "full")
    watch, configure = Watch(site), site.redis.client.config_set
    configure("maxmemory-policy", "noeviction")
    try:
        upload_with_fault(pair, new, lambda: configure("maxmemory", "1mb"))
        wait_healthy(site, healthy=False)
        assert pair.cost(data) < SIZE / 50
        assert watch.errors
        assert site.metric("sendonce_cache_dropped_writes_total")
        assert site.ready
    finally:
        configure("maxmemory", "256mb", "maxmemory-policy", "allkeys-lru")
    wait_healthy(site)
    assert watch.times_logged("takes no writes") == watch.times_logged("cache works again") == 1
    assert_saves(pair, new)


@at_either_site
def test_a_flushed_redis_gets_its_uuid_back_and_fills_again(pair, data, side):
    site = getattr(pair, side)
    watch = Watch(site)
    upload_with_fault(pair, data, site.redis.client.flushall)
    assert watch.times_logged("lost its contents") == 1
    assert site.redis.client.get(UUID_KEY).decode() == site.status()["uuid"]
    assert_saves(pair, data)


@at_either_site
def test_corrupt_blocks_are_replaced_so_that_the_next_transfer_is_cheap(pair, side):
    site, data = getattr(pair, side), noise(SIZE, side + "corrupt")
    client, blocks = site.redis.client, "sendonce:2:r:*"
    others = set(client.keys(blocks))
    pair.upload(data)
    wait_written(*pair.sites)
    watch = Watch(site)

    def corrupt():
        with client.pipeline() as changes:
            for key in set(client.keys(blocks)) - others:
                changes.setrange(key, 1000, b"rot")
            changes.execute()

    start = pair.carried()
    upload_with_fault(pair, data, corrupt)
    first = pair.carried() - start
    # Or a block that is still in memory would hide its damaged copy for another round.
    pair.upload(noise(2 * SIZE, side + "filler"))
    wait_written(*pair.sites)
    # What had crossed or been read ahead before the fault is mended now. Nothing crosses twice.
    assert first + pair.cost(data) < SIZE * 1.1
    assert watch.errors
    wait_written(*pair.sites)
    before = repairs(pair.far)
    assert pair.cost(data) < SIZE / 50
    assert repairs(pair.far) == before


def test_streams_both_ways_outlast_both_servers_dying_again_and_again(pair, data):
    done = threading.Event()

    def carry(way):
        while not done.is_set():
            way(data)

    streams = [in_background(carry, way) for way in (pair.upload, pair.download) * 2]
    try:
        for site in pair.sites * 2:
            watch = Watch(site)
            site.redis.restart()
            assert watch.times_logged("lost its contents")
    finally:
        done.set()
    for stream in streams:
        stream.result()
    wait_healthy(*pair.sites)
    assert_saves(pair, data)


def test_sites_start_without_redis_and_take_it_up_when_it_comes():
    data = noise(SIZE)
    with Redis() as far, Redis() as near:
        far.kill()
        near.kill()
        caches = ["--cache", far.url], ["--cache", near.url]
        with Pair(None, *caches, both=SMALL_MEMORY) as pair:
            pair.download(data)
            for site in pair.sites:
                site.wait_for_log("waiting for the redis cache")
            upload_with_fault(pair, data, lambda: (far.start(), near.start()))
            wait_healthy(*pair.sites)
            assert_saves(pair, data)
            assert_unharmed(*pair.sites)
            for site in pair.sites:
                assert site.log.count("waiting for the") == site.log.count("cache works now") == 1
                assert not errors(site)


@at_either_site
def test_a_site_that_starts_while_redis_loads_gets_its_savings_back(side):
    data = noise(SIZE)
    with Redis() as far, Redis() as near:
        caches = ["--cache", far.url], ["--cache", near.url]
        with Pair(None, *caches, both=SMALL_MEMORY, preamble=QUICK_RECOVERY) as pair:
            site, server = getattr(pair, side), {"far": far, "near": near}[side]
            pair.upload(data)
            wait_written(*pair.sites)
            uuid = site.status()["uuid"]
            server.client.save()
            server.restart_slowly()
            pair.restart()
            assert site.status()["uuid"] != uuid

            def finish_loading():
                server.finish_loading()
                site.wait_for_metric("sendonce_links_up", 2)

            upload_with_fault(pair, noise(2 * MIB, "open meanwhile"), finish_loading)
            site.wait_for_metric("sendonce_links_up", 1)
            assert site.status()["uuid"] == uuid
            assert pair.cost(data) < SIZE / 50
            assert_unharmed(*pair.sites)


def test_a_receiver_that_lost_everything_costs_little_more_than_a_first_transfer():
    # Text, since repairs must be compressed as well as first frames are.
    data = noise(3 * MIB).hex(" ", 4).encode() + noise(3 * MIB, 1)
    with Redis() as far, Pair(serve=["--cache", far.url, *SMALL_MEMORY], rtt=0.1) as pair:
        first = pair.cost(data)
        wait_written(pair.far)
        uuid = far.client.get(UUID_KEY)
        pair.far.stop()
        far.client.flushall()
        far.client.set(UUID_KEY, uuid)  # Or the sender would know to start afresh.
        pair.far.start()
        pair.settle()
        assert pair.cost(data) <= first * 1.1
        assert repairs(pair.far)
        assert pair.cost(data) < first / 50
