"""Sites with a disk cache are killed, run out of space, and find their blocks damaged."""

import resource
import shlex
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from tests.rig import Pair, noise, spawn, wait_until

from .caches import (
    QUICK_RECOVERY,
    SIZE,
    SMALL_MEMORY,
    assert_saves,
    assert_unharmed,
    edited,
    errors,
    received,
    upload_with_fault,
    wait_healthy,
    wait_written,
)
from .conversations import MIB, in_background

OLD, NEW = noise(SIZE, "old"), noise(SIZE, "new")
PRIVATE_MOUNTS = ["unshare", "--map-root-user", "--mount"]


def on_disk(folder, **options):
    caches = (["--cache", f"file://{folder}/{side}"] for side in ("far", "near"))
    return Pair(None, *caches, both=SMALL_MEMORY, preamble=QUICK_RECOVERY, **options)


def test_kill_9_in_mid_transfer_keeps_the_uuid_and_what_was_written(tmp_path):
    with on_disk(tmp_path) as pair:
        uuids = [site.status()["uuid"] for site in pair.sites]
        pair.upload(OLD)
        wait_written(*pair.sites)
        with pair.origin.request(pair.port, NEW * 2, is_upload=True) as sock:
            sending = in_background(sock.sendall, NEW)
            wait_until(lambda: received(pair.far) > SIZE + MIB)
            pair.restart()
            with suppress(OSError):
                sending.result()
        assert [site.status()["uuid"] for site in pair.sites] == uuids
        assert pair.cost(edited(OLD)) < SIZE / 50
        assert_saves(pair, NEW)
        assert not any(map(errors, pair.sites))


def test_corrupt_blocks_at_either_site_are_replaced(tmp_path):
    with on_disk(tmp_path) as pair:
        pair.upload(OLD)
        for side in ("near", "far"):
            wait_written(*pair.sites)
            for pack in (tmp_path / side / "packs").iterdir():
                pack.write_bytes(bytes(pack.stat().st_size))
            # Or a block that is still in memory would hide its damaged copy for another round.
            getattr(pair, side).restart()
            pair.settle()
            # A sender that has lost its blocks only has to ask for their names.
            assert (pair.cost(OLD) > SIZE / 2) == (side == "far")
            assert errors(getattr(pair, side))
            wait_written(*pair.sites)
            assert pair.cost(OLD) < SIZE / 50


def can_mount(folder):
    with suppress(FileNotFoundError):
        trial = [*PRIVATE_MOUNTS, "mount", "-t", "tmpfs", "none", folder]
        return subprocess.run(trial, capture_output=True).returncode == 0
    return False


class SmallDisk:
    """A tmpfs that only the site has mounted, and that goes when it does."""

    def __init__(self, site, folder):
        mount = f'mount -t tmpfs -o size=48m none {shlex.quote(str(folder))} && exec "$@"'
        site.argv = [*PRIVATE_MOUNTS, "sh", "-c", mount, "sh", *site.argv]
        site.restart()
        self._ballast = Path(f"/proc/{site.pid}/root{folder}/ballast")

    @contextmanager
    def full(self):
        """As with a runaway log, any space that the site frees is taken too."""
        over = threading.Event()

        def fill():
            with self._ballast.open("ab", buffering=0) as file, suppress(OSError):
                while True:
                    file.write(bytes(MIB))

        def keep_full():
            while not over.wait(0.005):
                fill()

        fill()
        filler = spawn(keep_full)
        try:
            yield
        finally:
            over.set()
            filler.join()
            self._ballast.unlink()


class FileLimit:
    """The nearest thing to a full disk where nothing may be mounted."""

    def __init__(self, site, _):
        self._pid = site.pid

    @contextmanager
    def full(self):
        limits = resource.prlimit(self._pid, resource.RLIMIT_FSIZE)
        resource.prlimit(self._pid, resource.RLIMIT_FSIZE, (MIB // 4, limits[1]))
        try:
            yield
        finally:
            resource.prlimit(self._pid, resource.RLIMIT_FSIZE, limits)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's namespaces or prlimit")
def test_a_full_disk_still_gives_what_it_holds_and_is_written_again_later(tmp_path):
    cache = ["--cache", f"file://{tmp_path}/cache?size=64MiB"]
    with Pair(serve=[*cache, *SMALL_MEMORY], preamble=QUICK_RECOVERY) as pair:
        site = pair.far
        disk = (SmallDisk if can_mount(tmp_path) else FileLimit)(site, tmp_path)
        pair.settle()
        pair.upload(OLD)
        wait_written(site)

        with ExitStack() as trouble:
            upload_with_fault(pair, OLD + NEW, lambda: trouble.enter_context(disk.full()))
            site.wait_for_log("takes no writes: no space")
            assert errors(site)
            assert site.metric("sendonce_cache_dropped_writes_total")
            # The cache may have given up whole packs to make room, which can come to half of it.
            assert pair.cost(OLD) < SIZE * 0.6
            assert_unharmed(*pair.sites)
        wait_healthy(site, tier="disk")
        assert_saves(pair, NEW)
        assert "cache is down" not in site.log
