"""Running sites deduplicate inside gzip: whoever made it, from any cache, and as the flag says."""

import json

import pytest

from tests.compressors import COMPRESSORS
from tests.packed import deflated, prose, revised
from tests.rig import Pair, run
from tests.servers import Redis

from .caches import SMALL_MEMORY, repairs, wait_written
from .conversations import MIB

ALWAYS = ("--unpack", "always")
OLD = prose(5 * MIB)
PACKED, PACKED_NEW = deflated(OLD), deflated(revised(OLD))
POOR_FITS = {"gzip -1": 10, "libdeflate": 20}
"""Their models are often wrong. For libdeflate, that alone costs nearly 4% of this text."""


@pytest.fixture(scope="module")
def pair():
    with Pair(both=ALWAYS) as pair:
        yield pair


@pytest.fixture
def stores(tmp_path):
    with Redis() as server:
        yield server.url, f"file://{tmp_path}/cache"


def sites_on(stores):
    return Pair(None, *(["--cache", url] for url in stores), both=[*ALWAYS, *SMALL_MEMORY])


@pytest.mark.parametrize("name", COMPRESSORS)
def test_the_usual_compressors(pair, name):
    old, new = map(COMPRESSORS[name], (plain := prose(2 * MIB, name), revised(plain)))
    assert pair.cost(old) < 1.01 * len(old)
    assert pair.cost(new, download=True) < len(new) / POOR_FITS.get(name, 25)
    assert not any(map(repairs, pair.sites))


def test_it_works_from_redis_and_disk_after_a_restart(stores):
    with sites_on(stores) as pair:
        pair.upload(PACKED)
        for download, version in enumerate((PACKED_NEW, deflated(revised(revised(OLD))))):
            wait_written(*pair.sites)
            pair.restart()
            assert pair.cost(version, download=download) < len(version) / 25


def test_warm_unpacks_too(stores, tmp_path):
    (file := tmp_path / "old.gz").write_bytes(PACKED)
    for url, other in (stores, stores[::-1]):
        peer = json.loads(run("cache", "show", "--json", "--cache", other).stdout)["uuid"]
        assert run("warm", file, "--cache", url, "--peer", peer).returncode == 0
    with sites_on(stores) as pair:
        assert pair.cost(PACKED_NEW) < len(PACKED_NEW) / 25


def test_by_default_a_slow_link_gains_and_the_metrics_say_so():
    with Pair(mbit=8, rtt=0.02) as pair:
        pair.upload(PACKED)
        assert pair.cost(PACKED_NEW) < len(PACKED_NEW) / 25
        for site in pair.sites:
            assert site.metric("sendonce_saved_bytes_total", by="unpacking") > 0.9 * len(PACKED)
        for outcome in ("new", "rebuilt"):
            count = pair.near.metric("sendonce_deflate_bytes_total", outcome=outcome)
            assert 0.95 * len(PACKED) < count < 1.05 * len(PACKED)


def test_never_at_either_site_turns_it_off():
    with Pair(None, ["--unpack", "never"], ALWAYS) as pair:
        pair.upload(PACKED)
        assert pair.cost(PACKED_NEW) > len(PACKED_NEW) / 2
