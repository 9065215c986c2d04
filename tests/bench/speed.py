"""Speed as a ratio to a baseline that runs in turn with sendonce, on the same bytes."""

from collections import defaultdict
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
COLUMNS = (
    "Case | sendonce, MB/s | Baseline, MB/s | Ratio | Target"
    " | Sender's CPU, s/GB | Receiver's CPU, s/GB"
)


class Upload(NamedTuple):
    size: int
    seconds: float
    sender_cpu: float
    receiver_cpu: float


def from_memory(report):
    method = (
        f"One stream on loopback, with full caches of 384 MiB; the median of {MEASURED_ROUNDS}"
        " rounds. The tunnel is two socat processes joined by TLS. Compressible data is the source,"
        " binary and database workloads, one after another."
    )
    with Pair(both=["--cache-size", "384MiB"], link=False) as pair:
        cases = _throughput(pair, targets=(0.65, 0.9, 1.25, 2.0))
    _tabulate(report, "Throughput from memory", method, cases)


def from_redis(report):
    method = (
        f"One stream on loopback; the median of {MEASURED_ROUNDS} rounds. Each site has 16 MiB of"
        " memory cache before its own Redis of 600 MiB, whose CPU time is not counted."
    )
    with Redis("--maxmemory", "600mb") as far, Redis("--maxmemory", "600mb") as near:
        serve, connect = (["--cache", it.url, "--cache-size", "16MiB"] for it in (far, near))
        with Pair(None, serve, connect, link=False) as pair:
            cases = _throughput(pair, targets=(0.3, 0.4, 0.3, 0.5))
    _tabulate(report, "Throughput from Redis", method, cases)


def latency(report):
    with (
        Pair(echo, link=False) as pair,
        tunnel(pair) as plain,
        dial(plain) as tunnelled,
        pair.dial() as proxied,
    ):
        before = _cpu(pair)
        trips = [(round_trip(tunnelled), round_trip(proxied)) for _ in range(ROUND_TRIPS)]
        cpu = _cpu_since(before, pair)
    report.table(
        "Round trips",
        f"The median of {ROUND_TRIPS:,} echoes on loopback, in turn with a socat TLS tunnel.",
        "Case | sendonce, µs | Tunnel, µs | Tunnel ÷ sendonce | Target"
        " | `connect` CPU, µs | `serve` CPU, µs",
    )
    report.row(
        "100 bytes",
        f"{median(ours for _, ours in trips) * 1e6:.0f}",
        f"{median(theirs for theirs, _ in trips) * 1e6:.0f}",
        at_least(median(theirs / ours for theirs, ours in trips), 0.4, "{:.2f}"),
        *(f"{seconds / ROUND_TRIPS * 1e6:.0f}" for seconds in cpu),
    )


def wan(report):
    old, new = corpus.load("source")
    cases = defaultdict(list)
    path = {"rtt": 0.08, "mbit": 100}
    with Pair(**path) as pair, Relay(pair.origin.port, **path) as bare:
        for case, target, data in (
            ("new, incompressible", 0.95, noise(32 * MIB)),
            ("new, compressible", 4, old),
            ("changed", 11, new),
            ("repeat", 15, new),
        ):
            theirs = pair.origin.upload(bare.port, data)
            cases[f"100 Mbit/s, 80 ms: {case}", target].append((_upload(pair, data), theirs))
    path = {"rtt": 0.1, "mbit": 1000}
    with (
        Pair(both=["--cache-size", "128MiB"], **path) as pair,
        Relay(pair.origin.port, **path) as bare,
    ):
        runs = cases["1 Gbit/s, 100 ms: new, incompressible", 0.8]
        for seed in range(MEASURED_ROUNDS):
            data = noise(200 * MIB, seed)
            theirs = pair.origin.upload(bare.port, data)
            runs.append((_upload(pair, data), theirs))
    method = (
        "One stream, against the same link with no proxy. The link is a relay that adds delay and"
        " limits the rate; it loses no packets. Compressible data is the source workload."
    )
    _tabulate(report, "Over a long link", method, cases)


def _throughput(pair, targets):
    """For each case and its target, the rounds: our upload, and the baseline's seconds."""
    need("zstd")
    versions = [corpus.load(name) for name in ("source", "binary", "database")]
    cases = defaultdict(list)
    with tunnel(pair) as plain:
        for turn in range(WARM_UP_ROUNDS + MEASURED_ROUNDS):
            old, new = (renamed(b"".join(side), turn) for side in zip(*versions, strict=True))
            transfers = {
                "New, incompressible, against the tunnel": noise(64 * MIB, turn),
                "New, compressible, against `zstd -3` alone": old,
                "Changed, against the tunnel": new,
                "Repeat, against the tunnel": new,
            }
            for (case, data), target in zip(transfers.items(), targets, strict=True):
                ours = _upload(pair, data)
                if turn >= WARM_UP_ROUNDS:
                    theirs = zstd_seconds(data) if data is old else pair.origin.upload(plain, data)
                    cases[case, target].append((ours, theirs))
    return cases


def _cpu(pair):
    return cpu_seconds(pair.near), cpu_seconds(pair.far)


def _cpu_since(before, pair):
    return [now - then for now, then in zip(_cpu(pair), before, strict=True)]


def _upload(pair, data):
    before = _cpu(pair)
    seconds = pair.upload(data)
    return Upload(len(data), seconds, *_cpu_since(before, pair))


def _tabulate(report, title, method, cases):
    report.table(title, method, COLUMNS)
    for (case, target), runs in cases.items():
        uploads, baselines = zip(*runs, strict=True)
        typical = Upload(*map(median, zip(*uploads, strict=True)))
        report.row(
            case,
            megabytes_a_second(typical.size, typical.seconds),
            megabytes_a_second(typical.size, median(baselines)),
            at_least(median(theirs / ours.seconds for ours, theirs in runs), target, "{:.2f}"),
            f"{typical.sender_cpu / typical.size * 1e9:.1f}",
            f"{typical.receiver_cpu / typical.size * 1e9:.1f}",
        )
