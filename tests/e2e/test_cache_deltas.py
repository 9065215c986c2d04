"""Real sites keep a changed file as deltas, and then one of them loses the bases."""

from contextlib import ExitStack

import pytest

from tests.rig import Pair, noise, run
from tests.servers import Redis

from .caches import SIZE, SMALL_MEMORY, assert_unharmed, edited, repairs, wait_written

OLD = noise(SIZE, "old")
NEW = edited(OLD, 600)
NEWER = edited(NEW, 50)


class InRedis:
    def __init__(self, stack, folder):
        self.url, self._client = (server := stack.enter_context(Redis())).url, server.client

    def wholes(self):
        return set(self._client.keys("sendonce:2:r:*"))

    def size(self):
        return sum(map(self._client.strlen, self._client.keys("sendonce:2:*")))

    def evict(self, key):
        self._client.delete(key)

    def damage(self, key):
        self._client.setrange(key, self._client.strlen(key) - 9, b"rot")


class OnDisk:
    def __init__(self, stack, folder):
        self.url, self._packs = f"file://{folder}?size=32MiB", folder / "packs"

    def wholes(self):
        """All but the newest pack, which the deltas will join."""
        return sorted(self._packs.iterdir())[:-1]

    def size(self):
        return sum(pack.stat().st_size for pack in self._packs.iterdir())

    def evict(self, pack):
        pack.unlink()

    def damage(self, pack):
        pack.write_bytes(pack.read_bytes().replace(b"a", b"b"))


@pytest.mark.parametrize("kind", [InRedis, OnDisk])
@pytest.mark.parametrize("loss", ["evict", "damage", "forget"])
def test_a_stream_arrives_whole_when_the_receiver_has_lost_the_bases(kind, loss, tmp_path):
    with ExitStack() as stack:
        store = kind(stack, tmp_path)
        pair = stack.enter_context(Pair(serve=["--cache", store.url, *SMALL_MEMORY]))
        pair.upload(OLD)
        wait_written(pair.far)
        bases = store.wholes()
        assert pair.cost(NEW) < SIZE / 50
        pair.far.stop()
        assert store.size() < 1.15 * SIZE
        if loss == "forget":
            peer = pair.near.status()["uuid"]
            assert run("cache", "forget", peer, "--cache", store.url).returncode == 0
        else:
            for base in bases:
                getattr(store, loss)(base)
        pair.far.start()
        pair.settle()
        assert SIZE / 2 < pair.cost(NEW) < 1.1 * SIZE
        assert repairs(pair.far)
        wait_written(pair.far)
        assert pair.cost(NEWER) < SIZE / 50
        assert_unharmed(*pair.sites)
