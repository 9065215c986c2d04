"""What the end-to-end tests of caches share: transfers with a fault in the middle, and waits."""

import random

from tests.rig import read_exactly, wait_until

from .conversations import MIB, in_background

SMALL_MEMORY = ("--cache-size", "1MiB")
SIZE = 8 * MIB
"""Twice the least memory that a site puts before a store, so what is saved comes from the store."""

QUICK_RECOVERY = """
from sendonce.cache import guarded_store, breaker
guarded_store.CHECK_SECONDS, breaker.REST_SECONDS = 0.1, 1
"""
"""A preamble, so that tests spend less time waiting for a site to try its store again."""


def edited(data, edits=100):
    """So many edits touch most blocks, and only deltas can make the result cheap."""
    copy, places = bytearray(data), random.Random(len(data))
    for _ in range(edits):
        at = places.randrange(len(copy))
        copy[at : at + 5] = b"an edit that shifts the rest"
    return bytes(copy)


def upload_with_fault(pair, data, fault):
    """Calls `fault` while the transfer is under way, and checks every byte."""
    early, late = data[: len(data) // 3], data[len(data) // 3 :]
    before = received(pair.far)
    with pair.origin.request(pair.port, data, is_upload=True) as sock:
        sending = in_background(sock.sendall, early)
        wait_until(lambda: received(pair.far) > before + MIB // 4)
        fault()
        sending.result()
        sock.sendall(late)
        assert int.from_bytes(read_exactly(sock, 8)) == len(data)
        assert sock.recv(1) == b""


def received(site):
    return site.metric("sendonce_plain_bytes_total", direction="received")


def errors(site):
    return site.metric("sendonce_cache_errors_total")


def repairs(site):
    return site.metric("sendonce_repairs_total")


def wait_healthy(*sites, tier="redis", healthy=True):
    for site in sites:
        site.wait_for_metric("sendonce_cache_healthy", int(healthy), tier=tier)


def wait_written(*sites):
    """Writes that wait for the store count as buffer in use."""
    for site in sites:
        site.wait_for_metric("sendonce_buffer_used_bytes", 0)


def assert_saves(pair, data):
    """Once `data` has crossed, a repeat costs next to nothing."""
    pair.upload(data)
    wait_written(pair.near, pair.far)
    cost = pair.cost(data)
    assert cost < len(data) / 50, f"a repeat of {len(data)} bytes cost {cost}"


def assert_unharmed(*sites):
    for site in sites:
        assert site.ready
        assert site.metric("sendonce_streams_total", outcome="reset") == 0
