"""Peak resident memory under the loads that strain it."""

import itertools
import sys
import time
from contextlib import ExitStack

from sendonce.protocol.budget import SMALL_FRAME_ROOM, STREAM_COST
from tests.e2e.conversations import MIB, Ends, pass_on
from tests.rig import HOST, Pair, Process, dial, free_port, noise, read_exactly

from . import echo_server
from .machine import need_open_files
from .report import at_least, at_most, megabytes_a_second
from .sizes import CONSTANT_MIB, DEFAULT, PEAK_COLUMNS, Sizes
from .stall import StalledStream, fill
from .traffic import at_once, renamed

SMALL = Sizes(cache=64, buffer=32)
STALLED_STREAMS = 48
PIECE_MIB = 32
QUIET_STREAMS, QUIET_MIB, MOST_STREAMS = 2000, 200, 10_000
OPENED_AT_ONCE = 100
USUAL_LIMIT = """
from resource import RLIMIT_NOFILE, getrlimit, setrlimit
setrlimit(RLIMIT_NOFILE, (1024, getrlimit(RLIMIT_NOFILE)[1]))
"""


def stalled_streams(report):
    report.table(
        "Stalled streams",
        f"With the caches full, {STALLED_STREAMS} clients write to servers that do not read, until"
        f" all are blocked. A new stream then sends {PIECE_MIB} MiB of new data, and at last the"
        f" stalled ones are read and checked. The bound is cache + buffer + {CONSTANT_MIB} MiB.",
        "Data, cache + buffer in MiB | New stream, MB/s | Alone, MB/s | Ratio | Target"
        f" | {PEAK_COLUMNS}",
    )
    for sizes, kind in itertools.product((SMALL, DEFAULT), ("New", "Repeats")):
        cells = _stall(sizes, repeats=kind == "Repeats")
        report.row(f"{kind}, {sizes.cache} + {sizes.buffer}", *cells)


def _stall(sizes, repeats):
    base, seeds = noise(PIECE_MIB * MIB), itertools.count()
    with Pair(ends := Ends(), both=sizes.flags, link=False) as pair, ends:

        def send(data):
            stream, start = ends.open(pair.port), time.perf_counter()
            pass_on(*stream, data)
            return time.perf_counter() - start

        for _ in range(sizes.cache // PIECE_MIB):
            send(renamed(base, next(seeds)))
        known = renamed(base, next(seeds))
        alone = send(known)

        def pieces():
            return itertools.repeat(known) if repeats else (renamed(base[:MIB], n) for n in seeds)

        streams = [StalledStream(*ends.open(pair.port), pieces()) for _ in range(STALLED_STREAMS)]
        fill(streams)
        beside = send(renamed(base, next(seeds)))
        at_once(StalledStream.drain, streams)
        return (
            megabytes_a_second(len(base), beside),
            megabytes_a_second(len(base), alone),
            at_least(alone / beside, 0.5, "{:.2f}"),
            *sizes.peaks(pair),
        )


def cache_turnover(report):
    sizes, streams = Sizes(cache=128, buffer=32), 4
    base, total = noise(PIECE_MIB * MIB), 10 * sizes.cache
    report.table(
        "Ten times the cache",
        f"{streams} streams at a time carry new data, half of them each way, with {sizes}.",
        f"Passed | {PEAK_COLUMNS}",
    )
    with Pair(both=sizes.flags, link=False) as pair:

        def carry(lane):
            transfer = pair.upload if lane % 2 else pair.download
            for seed in range(lane, total // PIECE_MIB, streams):
                transfer(renamed(base, seed))

        at_once(carry, range(streams))
        report.row(f"{total:,} MiB", *sizes.peaks(pair))


def mixed_blocks(report):
    sizes, files = Sizes(cache=64, buffer=16), 12_000
    report.table(
        "Small files, then a disk image",
        f"{files:,} files of 5 kB fill the cache. Every other one stays in use while large blocks"
        f" replace the rest, with {sizes}.",
        f"Passed | {PEAK_COLUMNS}",
    )
    with Pair(both=sizes.flags, link=False) as pair:
        for seed in range(files):
            pair.upload(noise(5000, seed))
        for turn in range(2):
            for seed in range(0, files, 2):
                pair.upload(noise(5000, seed))
            pair.upload(noise(28 * MIB, files + turn))
        report.row(f"{files:,} files and 56 MiB", *sizes.peaks(pair))


def quiet_streams(report):
    need_open_files(MOST_STREAMS + 500)
    report.table(
        "Quiet streams",
        "Each stream echoes a few bytes as it opens, and again once all are open. The sites have"
        f" {DEFAULT}, and start with a soft limit of 1,024 files.",
        f"Open streams | Seconds to echo on all | {PEAK_COLUMNS}",
    )
    port, echo_port = free_port(), free_port()
    serve = ["--allow", f"{HOST}:{echo_port}"]
    connect = ["--forward", f"{HOST}:{port}={HOST}:{echo_port}"]
    with (
        Process([sys.executable, "-I", echo_server.__file__, echo_port]) as server,
        Pair(None, serve, connect, both=DEFAULT.flags, link=False, preamble=USUAL_LIMIT) as pair,
        ExitStack() as stack,
    ):
        server.wait_for_log("listening")
        clients = []

        def hold(count):
            while len(clients) < count:
                batch = [stack.enter_context(dial(port)) for _ in range(OPENED_AT_ONCE)]
                _echo_on_all(batch)
                clients.extend(batch)
            start = time.perf_counter()
            _echo_on_all(clients)
            return f"{count:,}", f"{time.perf_counter() - start:.1f}"

        cells = hold(QUIET_STREAMS)
        before = {site: site.peak_mib() for site in pair.sites}
        report.row(*cells, *(at_most(before[it], QUIET_MIB) for it in (pair.near, pair.far)))
        report.row(*hold(MOST_STREAMS), *DEFAULT.peaks(pair))
        report.table("A quiet stream", "From those two rows.", "Site | KiB each | In the budget")
        for site, peak in before.items():
            each = (site.peak_mib() - peak) * MIB / (MOST_STREAMS - QUIET_STREAMS)
            allowed = STREAM_COST - 2 * SMALL_FRAME_ROOM
            report.row(site.role, at_most(each / 1024, allowed / 1024, "{:.1f}"))
        # On a busy machine, closing so many outlasts the patience of the pair's check for leaks.
        stack.close()
        pair.near.wait_for_metric("sendonce_streams_active", 0)


def _echo_on_all(clients):
    for number, client in enumerate(clients):
        client.sendall(number.to_bytes(8))
    for number, client in enumerate(clients):
        if read_exactly(client, 8) != number.to_bytes(8):
            raise AssertionError("a stream echoed the wrong bytes")
