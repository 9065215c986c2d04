"""Caches that are shared by many peers, kept on disk, or lost."""

import os
import random
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.cache.support import size_of
from tests.e2e.caches import wait_written
from tests.e2e.conversations import MIB
from tests.rig import Pair, free_port, noise
from tests.servers import Redis

from . import corpus
from .machine import need_memory
from .report import at_least, at_most, kilobytes, megabytes_a_second
from .savings import REPEAT_FACTOR, memory_costs
from .sizes import Sizes
from .traffic import at_once

PEERS, PEER_MIB = 100, 3
HUB, BRANCH = Sizes(cache=128, buffer=256), Sizes(cache=4, buffer=16)
MEMORY_MIB, DISK_MIB = 16, 160
NIGHTS, EDIT_EVERY = 8, 12_000
UUID_KEY = "sendonce:1:uuid"


def many_peers(report):
    need_memory(gib=9)
    report.table(
        "Many peers",
        f"One `serve` has {HUB}. Each peer is a `connect` process, and all at once upload"
        f" {PEER_MIB} MiB of new data and download as much.",
        "Peers | MB/s in all | `serve` at rest, MiB | `serve` peak, MiB | Target",
    )
    with Pair(serve=HUB.flags, connect=BRANCH.flags, link=False) as pair:
        ports, cores = [pair.port], len(os.sched_getaffinity(0))
        while len(ports) < PEERS:
            ports.append(port := free_port())
            pair.connect("--name", f"branch-{port}", port=port, ready=False)
            # Started all together, they would starve the hub until their handshakes timed out.
            pair.sites[max(-cores, -len(pair.sites))].wait_ready()
        pair.settle()
        pair.far.wait_for_metric("sendonce_links_up", PEERS)
        at_rest = pair.far.rss_mib()
        transfers = [
            (way, port, noise(PEER_MIB * MIB, f"{way.__name__} {port}"))
            for port in ports
            for way in (pair.origin.upload, pair.origin.download)
        ]
        _, seconds = at_once(lambda transfer: _carry(*transfer), transfers)
        rate = megabytes_a_second(len(transfers) * PEER_MIB * MIB, seconds)
        report.row(str(PEERS), rate, f"{at_rest:.0f}", HUB.peak(pair.far))


def _carry(way, port, data):
    return way(port, data)


def disk(report):
    report.table(
        "From disk, across restarts",
        f"Each site has {MEMORY_MIB} MiB of memory cache and {DISK_MIB} MiB on disk, and is stopped"
        " and started between transfers. Beside it, a pair that holds everything in memory.",
        "Workload | Changed from memory, kB | From disk, kB | Ratio | Target"
        " | Size ÷ repeat from memory | From disk | Target",
    )
    for name in ("source", "binary", "database", "edits"):
        old, new = corpus.load(name)
        _, changed, repeat = memory_costs(old, new)
        disk_changed, disk_repeat = _disk_costs(old, new)
        report.row(
            name,
            kilobytes(changed),
            kilobytes(disk_changed),
            at_most(disk_changed / changed, 1.1, "{:.2f}"),
            f"{len(new) / repeat:,.0f}",
            at_least(len(new) / disk_repeat, REPEAT_FACTOR),
        )


def _disk_costs(old, new):
    with tempfile.TemporaryDirectory() as folder:
        stores = [["--cache", f"file://{folder}/{it}?size={DISK_MIB}MiB"] for it in ("far", "near")]
        with Pair(None, *stores, both=["--cache-size", f"{MEMORY_MIB}MiB"]) as pair:

            def cost_after_restart():
                pair.near.stop()
                pair.far.stop()
                pair.restart()
                return pair.cost(new)

            pair.upload(old)
            return cost_after_restart(), cost_after_restart()


def week_of_versions(report):
    report.table(
        "A week of versions",
        f"{NIGHTS} versions of the database workload, each with 4 bytes changed in every"
        f" {EDIT_EVERY:,}, so that nearly every block differs. Both sites restart between them."
        " The sizes are those of the receiver's store.",
        "Store | First version, MB | All eight, MB | Ratio | Target | Last version on the link, kB",
    )
    for kind in ("Redis", "Disk"):
        with ExitStack() as stack:
            (far, taken), (near, _) = (_empty_store(stack, kind) for _ in range(2))
            pair = stack.enter_context(Pair(None, far, near, both=["--cache-size", "8MiB"]))
            rng, version = random.Random(1), bytearray(corpus.load("database")[0])
            costs, sizes = [], []
            for _ in range(NIGHTS):
                costs.append(pair.cost(bytes(version)))
                wait_written(pair.near, pair.far)
                pair.near.stop()
                pair.far.stop()
                sizes.append(taken())
                pair.restart()
                for at in rng.sample(range(len(version) - 4), len(version) // EDIT_EVERY):
                    version[at : at + 4] = rng.randbytes(4)
        first, last = (f"{size / 1e6:.1f}" for size in (sizes[0], sizes[-1]))
        ratio = at_most(sizes[-1] / sizes[0], 2, "{:.2f}")
        report.row(kind, first, last, ratio, kilobytes(costs[-1]))


def _empty_store(stack, kind):
    """A site's flags for it, and a function that gives the bytes that it has gained."""
    if kind == "Disk":
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        return ["--cache", f"file://{folder}"], lambda: size_of(folder)
    server = stack.enter_context(Redis())
    empty = server.client.info("memory")["used_memory"]
    return ["--cache", server.url], lambda: server.client.info("memory")["used_memory"] - empty


def lost_receiver(report):
    report.table(
        "A receiver that has lost everything",
        "After a first transfer, the receiver restarts with nothing in its Redis but its UUID. The"
        " sender, which still counts on its blocks, sends the same file. The round trip is 100 ms.",
        "Workload and link | First, kB | Again, kB | Bytes ratio | Target"
        " | First, s | Again, s | Time ratio | Target",
    )
    for name, mbit in (("source", 100), ("zip", 100), ("edits", 1000)):
        data, _ = corpus.load(name)
        with Redis() as store, Pair(serve=["--cache", store.url], rtt=0.1, mbit=mbit) as pair:
            first_bytes, first_seconds = _bytes_and_seconds(pair, data)
            _forget_all_but_uuid(pair, store)
            again_bytes, again_seconds = _bytes_and_seconds(pair, data)
            if not pair.far.metric("sendonce_repairs_total"):
                raise AssertionError("the receiver needed no repair, so no loss was measured")
        report.row(
            f"{name}, {mbit:,} Mbit/s",
            kilobytes(first_bytes),
            kilobytes(again_bytes),
            at_most(again_bytes / first_bytes, 1.1, "{:.2f}"),
            f"{first_seconds:.2f}",
            f"{again_seconds:.2f}",
            at_most(again_seconds / first_seconds, 1.5, "{:.2f}"),
        )


def _forget_all_but_uuid(pair, store):
    pair.far.kill()
    pair.near.wait_unready()
    uuid = store.client.get(UUID_KEY)
    store.client.flushall()
    store.client.set(UUID_KEY, uuid)
    pair.far.start()
    pair.settle()


def _bytes_and_seconds(pair, data):
    before = pair.carried()
    seconds = pair.upload(data)
    return pair.carried() - before, seconds
