"""Readers that are slow or have paused: what they cost the link, and other streams."""

import itertools
import socket
import time
from contextlib import ExitStack

from tests.e2e.conversations import MIB
from tests.rig import Pair, dial, dial_narrow, noise, read_exactly

from .machine import need_open_files
from .report import at_least, at_most, megabytes_a_second
from .sizes import DEFAULT, PEAK_COLUMNS
from .traffic import at_once, renamed

PAUSED_COUNTS = (0, 100, 1000)
READ_BEFORE_PAUSE = MIB // 2
PROBE_SIZE = 16 * MIB
ROUND_TRIP = 0.04
# Enough to play a video in HD.
USABLE_MB_A_SECOND = 1
SETTLING_SECONDS = 3
SLOW_READERS, SLOW_SIZE, SLOW_PACE = 48, 4 * MIB, 400 << 10


class NewData:
    """A server that sends as much as it is asked for, none of which has crossed before."""

    def __init__(self):
        self._base, self._seeds = noise(MIB // 4), itertools.count()

    def __call__(self, sock):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 << 10)
        for _ in range(0, int.from_bytes(read_exactly(sock, 8)), len(self._base)):
            sock.sendall(renamed(self._base, next(self._seeds)))


def paused(report):
    need_open_files(2 * max(PAUSED_COUNTS) + 500)
    report.table(
        "Paused readers",
        f"One after another, downloads of new data read {READ_BEFORE_PAUSE >> 10} KiB and pause. A"
        f" new one then takes {PROBE_SIZE // MIB} MiB over a round trip of {ROUND_TRIP * 1000:.0f}"
        f" ms: at once, and again {SETTLING_SECONDS} s later. The sites have {DEFAULT}.",
        f"Paused | At once, MB/s | Later, MB/s | Target | {PEAK_COLUMNS}",
    )
    with Pair(NewData(), both=DEFAULT.flags) as pair, ExitStack() as clients:

        def probe():
            pair.link.rtt, start = ROUND_TRIP, time.perf_counter()
            with dial(pair.port) as client:
                client.sendall(PROBE_SIZE.to_bytes(8))
                read_exactly(client, PROBE_SIZE)
            pair.link.rtt = 0
            return time.perf_counter() - start

        for before, count in itertools.pairwise((0, *PAUSED_COUNTS)):
            for _ in range(count - before):
                client = clients.enter_context(dial_narrow(pair.port))
                client.sendall((1 << 40).to_bytes(8))
                read_exactly(client, READ_BEFORE_PAUSE)
            first = probe()
            time.sleep(SETTLING_SECONDS)
            later = at_least(PROBE_SIZE / probe() / 1e6, USABLE_MB_A_SECOND, "{:.1f}")
            cells = megabytes_a_second(PROBE_SIZE, first), later, *DEFAULT.peaks(pair)
            report.row(f"{count:,}", *cells)


def slow(report):
    report.table(
        "Slow readers",
        f"{SLOW_READERS} clients each read {SLOW_SIZE // MIB} MiB of new data at"
        f" {SLOW_PACE >> 10} KiB/s. The sites have {DEFAULT}.",
        "Readers | Link bytes for each byte read | Target | Time against the readers' own | Target",
    )
    with Pair(NewData(), both=DEFAULT.flags) as pair:

        def download(_):
            with dial_narrow(pair.port) as client:
                client.sendall(SLOW_SIZE.to_bytes(8))
                start, step = time.perf_counter(), 32 << 10
                for have in range(step, SLOW_SIZE + 1, step):
                    read_exactly(client, step)
                    time.sleep(max(0, start + have / SLOW_PACE - time.perf_counter()))

        _, seconds = at_once(download, range(SLOW_READERS))
        cost = pair.carried() / (SLOW_READERS * SLOW_SIZE)
        ratios = (cost, 1.02), (seconds * SLOW_PACE / SLOW_SIZE, 1.1)
        report.row(str(SLOW_READERS), *(at_most(*it, "{:.3f}") for it in ratios))
