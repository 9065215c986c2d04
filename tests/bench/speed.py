"""Speed as a ratio to a baseline that runs in turn with sendonce, on the same bytes.

On loopback the CPU is the limit, and figures depend too much on the machine to have targets.
"""

import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import NamedTuple

from tests.e2e.conversations import MIB
from tests.rig import Pair, Relay, dial, echo, noise
from tests.servers import Redis

from . import corpus
from .baselines import tunnel, zstd_seconds
from .machine import cpu_seconds, need
from .report import at_least, megabytes_a_second
from .traffic import renamed, round_trip

# The first touch of fresh memory is slow, so the caches are filled before anything is measured.
WARM_UP_ROUNDS, MEASURED_ROUNDS = 2, 3
ROUND_TRIPS = 2000
BASELINES = (
    "The baseline is a tunnel of two socat processes joined by TLS. For new, compressible data,"
    " which is the source, binary and database workloads in turn, it is `zstd -3` alone."
)


class Upload(NamedTuple):
    size: int
    seconds: float
    sender_cpu: float
    receiver_cpu: float


def from_memory(report):
    method = (
        f"One stream on loopback, with full caches of 384 MiB; the median of {MEASURED_ROUNDS}"
        f" rounds. {BASELINES}"
    )
    with Pair(both=["--cache-size", "384MiB"], link=False) as pair:
        cases = _throughput(pair)
    _tabulate(report, "Throughput from memory", method, cases)


def from_redis(report):
    method = (
        f"One stream on loopback; the median of {MEASURED_ROUNDS} rounds. Each site has 16 MiB of"
        " memory cache before its own Redis of 600 MiB, whose CPU time is not counted."
        f" {BASELINES}"
    )
    with Redis("--maxmemory", "600mb") as far, Redis("--maxmemory", "600mb") as near:
        serve, connect = (["--cache", it.url, "--cache-size", "16MiB"] for it in (far, near))
        with Pair(None, serve, connect, link=False) as pair:
            cases = _throughput(pair)
    _tabulate(report, "Throughput from Redis", method, cases)


def from_disk(report):
    method = "The same, with a disk cache of 600 MiB in place of each Redis."
    with tempfile.TemporaryDirectory() as folder:
        stores = (["--cache", f"file://{folder}/{it}?size=600MiB"] for it in ("far", "near"))
        with Pair(None, *stores, both=["--cache-size", "16MiB"], link=False) as pair:
            cases = _throughput(pair)
    _tabulate(report, "Throughput from disk", method, cases)


def from_distant_redis(report):
    method = "The same, with each Redis behind a relay that adds 5 ms to a round trip."
    with ExitStack() as stack:
        servers = [stack.enter_context(Redis("--maxmemory", "600mb")) for _ in range(2)]
        relays = [stack.enter_context(Relay(it.port, rtt=0.005)) for it in servers]
        stores = (["--cache", f"redis://{it.address}"] for it in relays)
        with Pair(None, *stores, both=["--cache-size", "16MiB"], link=False) as pair:
            cases = _throughput(pair)
    _tabulate(report, "Throughput from a distant Redis", method, cases)


def latency(report):
    report.table(
        "Round trips",
        f"The median of {ROUND_TRIPS:,} echoes on loopback, in turn with the baseline.",
        "Case | sendonce, µs | Baseline, µs | Baseline ÷ sendonce"
        " | `connect` CPU, µs | `serve` CPU, µs",
    )

    def compare(case, theirs, ours):
        before = _cpu(pair)
        trips = [(theirs(), ours()) for _ in range(ROUND_TRIPS)]
        baseline, own = map(median, zip(*trips, strict=True))
        report.row(
            case,
            f"{own * 1e6:,.0f}",
            f"{baseline * 1e6:,.0f}",
            f"{baseline / own:.2f}",
            *(f"{seconds / ROUND_TRIPS * 1e6:.0f}" for seconds in _cpu_since(before, pair)),
        )

    with (
        Pair(echo, link=False) as pair,
        tunnel(pair) as plain,
        dial(plain) as tunnelled,
        pair.dial() as proxied,
    ):
        for size in (100, 4096, 65536):
            ways = (partial(round_trip, sock, size) for sock in (tunnelled, proxied))
            compare(f"{size:,} bytes, against the tunnel", *ways)
        ways = (partial(_short_connection, port) for port in (pair.origin.port, pair.port))
        compare("A new connection and 100 bytes, against no proxy", *ways)


def threads(report):
    report.table(
        "Work off the event loop",
        "A site's CPU time against that of its event loop, over new and changed compressible data."
        " It is the most that more cores could give.",
        "Site | All threads ÷ the loop | Target",
    )
    old, new = _both_versions()
    with Pair(link=False) as pair:

        def times():
            return [(cpu_seconds(it), cpu_seconds(it, loop_only=True)) for it in sites.values()]

        sites = {("Sender", 3.0): pair.near, ("Receiver", 1.6): pair.far}
        before = times()
        for turn in range(4):
            pair.upload(renamed(old, turn))
            pair.upload(renamed(new, turn))
        for (name, target), start, end in zip(sites, before, times(), strict=True):
            report.row(name, at_least((end[0] - start[0]) / (end[1] - start[1]), target, "{:.1f}"))


def wan(report):
    old, new = corpus.load("source")
    cases = defaultdict(list)
    path = {"rtt": 0.08, "mbit": 100}
    with Pair(**path) as pair, Relay(pair.origin.port, **path) as bare:
        for case, target, data in (
            ("new, incompressible", 0.95, noise(32 * MIB)),
            ("new, compressible", 3.5, old),
            ("changed", 8, new),
            ("repeat", 13, new),
        ):
            theirs = pair.origin.upload(bare.port, data)
            cases[f"100 Mbit/s, 80 ms: {case}", target].append((_upload(pair, data), theirs))
    path = {"rtt": 0.1, "mbit": 1000}
    with (
        Pair(both=["--cache-size", "128MiB"], **path) as pair,
        Relay(pair.origin.port, **path) as bare,
    ):
        runs = cases["1 Gbit/s, 100 ms: new, incompressible", 0.9]
        for seed in range(MEASURED_ROUNDS):
            data = noise(200 * MIB, seed)
            theirs = pair.origin.upload(bare.port, data)
            runs.append((_upload(pair, data), theirs))
    method = (
        "One stream, against the same link with no proxy. The link is a relay that adds delay and"
        " limits the rate; it loses no packets. Compressible data is the source workload."
    )
    _tabulate(report, "Over a long link", method, cases)


def _throughput(pair):
    """For each case, which has no target, the rounds: our upload, and the baseline's seconds."""
    need("zstd")
    versions, cases = _both_versions(), defaultdict(list)
    with tunnel(pair) as plain:
        for turn in range(WARM_UP_ROUNDS + MEASURED_ROUNDS):
            old, new = (renamed(version, turn) for version in versions)
            transfers = {
                "New, incompressible": noise(64 * MIB, turn),
                "New, compressible": old,
                "Changed": new,
                "Repeat": new,
            }
            for case, data in transfers.items():
                ours = _upload(pair, data)
                if turn >= WARM_UP_ROUNDS:
                    theirs = zstd_seconds(data) if data is old else pair.origin.upload(plain, data)
                    cases[case, None].append((ours, theirs))
    return cases


def _both_versions():
    versions = [corpus.load(name) for name in ("source", "binary", "database")]
    return [b"".join(side) for side in zip(*versions, strict=True)]


def _short_connection(port):
    start = time.perf_counter()
    with dial(port) as sock:
        round_trip(sock)
    return time.perf_counter() - start


def _cpu(pair):
    return cpu_seconds(pair.near), cpu_seconds(pair.far)


def _cpu_since(before, pair):
    return [now - then for now, then in zip(_cpu(pair), before, strict=True)]


def _upload(pair, data):
    before = _cpu(pair)
    seconds = pair.upload(data)
    return Upload(len(data), seconds, *_cpu_since(before, pair))


def _tabulate(report, title, method, cases):
    ratio = "Ratio | Target" if any(target for _, target in cases) else "Ratio"
    cpu = "Sender's CPU, s/GB | Receiver's CPU, s/GB"
    report.table(title, method, f"Case | sendonce, MB/s | Baseline, MB/s | {ratio} | {cpu}")
    for (case, target), runs in cases.items():
        uploads, baselines = zip(*runs, strict=True)
        typical = Upload(*map(median, zip(*uploads, strict=True)))
        gain = median(baselines) / typical.seconds
        report.row(
            case,
            megabytes_a_second(typical.size, typical.seconds),
            megabytes_a_second(typical.size, median(baselines)),
            at_least(gain, target, "{:.2f}") if target else f"{gain:.2f}",
            f"{typical.sender_cpu / typical.size * 1e9:.1f}",
            f"{typical.receiver_cpu / typical.size * 1e9:.1f}",
        )
