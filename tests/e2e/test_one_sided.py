"""Real sites, of which only the receiver has the old data, and who may be told about it."""

import json
from itertools import count

import pytest

from tests.rig import Pair, free_port, noise, run, wait_until
from tests.servers import Redis

from .caches import edited
from .conversations import MIB
from .programs import link_cost
from .test_trust import a_token_each, one_key

OLD = noise(4 * MIB)
NEW = edited(OLD, 20)
SMALL = len(NEW) / 20


@pytest.fixture(params=["disk", "redis"])
def url(request, tmp_path):
    with Redis() as server:
        yield server.url if request.param == "redis" else f"file://{tmp_path}/cache"


def warm(url, folder, *arguments):
    def has_met():
        """A peer's blocks can reach the store before it is listed as met."""
        peers = json.loads(run("cache", "show", "--json", "--cache", url).stdout)["peers"]
        return any(peer["name"] for peer in peers)

    wait_until(has_met)
    (file := folder / "old.bin").write_bytes(OLD)
    result = run("warm", file, "--cache", url, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stderr


@pytest.mark.parametrize("download", [False, True])
def test_a_sender_with_a_new_uuid_uses_what_it_sent_before(download):
    with Pair() as pair:
        pair.cost(OLD, download=download)
        (sender := pair.far if download else pair.near).kill()
        sender.start()
        wait_until(lambda: any(peer["links_up"] for peer in sender.status()["peers"]))
        pair.settle()
        assert (cost := pair.cost(NEW, download=download)) < SMALL
        assert cost / 5 < sender.metric("sendonce_signature_bytes_total") < cost


def test_warming_a_running_receiver_is_enough(url, tmp_path):
    with Pair(serve=["--cache", url]) as pair:
        warm(url, tmp_path)
        seeds = count(1)

        def has_heard():
            pair.upload(noise(MIB // 4, next(seeds)))
            return pair.near.metric("sendonce_signature_bytes_total")

        wait_until(has_heard)
        assert pair.cost(NEW) < SMALL


def test_a_store_that_hangs_does_not_hold_a_stream_up():
    with Redis() as server, Pair(serve=["--cache", server.url]) as pair:
        pair.cost(OLD)
        pair.near.kill()
        pair.near.start()
        pair.settle()
        server.pause()
        cost = pair.cost(NEW)
        server.resume()
        assert cost < len(NEW) / 2  # From its memory.


class Hub:
    def __init__(self, estate, way, **settings):
        hub, self.lyon, self.oslo = way(estate)
        self.estate, self.origin = estate, estate.origin()
        self.site = estate.serve(**hub, **settings, allow=self.origin.address)

    def cost(self, credential, name, data):
        """From a branch that has only just started."""
        forward = f"{(port := free_port())}={self.origin.address}"
        (branch := self.estate.connect(**credential, name=name, forward=forward)).wait_ready()
        cost = link_cost(branch, lambda: self.origin.upload(port, data))
        self.offers = branch.metric("sendonce_signature_bytes_total")
        assert branch.stop() == 0
        return cost


def test_under_a_shared_key_the_name_decides(estate):
    hub = Hub(estate, one_key)
    hub.cost(hub.lyon, "lyon", OLD)
    assert hub.cost(hub.oslo, "oslo", NEW) > len(NEW)
    assert hub.cost(hub.lyon, "lyon", NEW) < SMALL


def test_with_a_credential_each_the_identity_decides(estate):
    hub = Hub(estate, a_token_each)
    hub.cost(hub.lyon, "lyon", OLD)
    assert hub.cost(hub.oslo, "lyon", NEW[: 2 * MIB]) > 2 * MIB and not hub.offers
    # It now has blocks of its own, so it asks. It hears nothing of lyon's.
    assert hub.cost(hub.oslo, "lyon", NEW[2 * MIB :]) > 1.9 * MIB and 0 < hub.offers < 4096
    assert hub.cost(hub.lyon, "another name", NEW) < SMALL


@pytest.mark.parametrize("is_named", [True, False])
def test_a_peer_with_its_own_credential_gets_warmed_blocks_only_by_name(
    estate, url, tmp_path, is_named
):
    hub = Hub(estate, a_token_each, cache=url)
    hub.cost(hub.lyon, "lyon", noise(MIB, 1))
    said = warm(url, tmp_path, *(["--peer", "lyon"] if is_named else []))
    assert ("no signatures" in said) != is_named
    assert (hub.cost(hub.lyon, "lyon", NEW) < SMALL) == is_named
