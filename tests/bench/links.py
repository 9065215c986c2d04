"""Delay and fairness on a link that is full, frozen or limited."""

import statistics
import time

from tests.e2e.conversations import MIB, Ends, in_background, pass_on
from tests.rig import Pair, echo, noise, spawn, wait_until

from .report import Check, at_least, at_most, megabytes_a_second
from .traffic import at_once, round_trip

LIMITED_STREAMS, LIMITED_SECONDS = 4, 6


def round_trip_under_load(report):
    with Pair(ends := Ends(), rtt=0.04, mbit=20) as pair, ends:
        client, server = ends.open(pair.port)
        echoing = spawn(echo, server)
        idle = statistics.median(round_trip(client) for _ in range(15))
        bulk = in_background(pass_on, *ends.open(pair.port), noise(16 * MIB))
        wait_until(lambda: pair.link.carried > MIB / 4, what="the link to fill")
        loaded = []
        while not bulk.done():
            loaded.append(round_trip(client))
        bulk.result()
        client.close()
        echoing.join()
    report.table(
        "Beside a stream that fills the link",
        "100-byte echoes on a link of 20 Mbit/s and 40 ms, while another stream sends 16 MiB.",
        "Round trip | Idle, ms | Loaded, ms | Growth, ms | Target",
    )
    for name, seconds in (("Median", statistics.median(loaded)), ("Worst", max(loaded))):
        growth = at_most((seconds - idle) * 1000, 200)
        report.row(name, f"{idle * 1000:.0f}", f"{seconds * 1000:.0f}", growth)


def frozen_link(report):
    with Pair(ends := Ends()) as pair, ends:
        stream = ends.open(pair.port)
        pass_on(*stream, noise(MIB, "before"))
        pair.link.freeze()
        start = time.perf_counter()
        pass_on(*stream, noise(MIB, "after"))
        pause = time.perf_counter() - start
    report.table(
        "A frozen link",
        "The link drops everything without closing, under default settings. The pause lasts until"
        " the sites have noticed, dialled again, and delivered 1 MiB on a stream that was open.",
        "Fault | Pause, s | Target",
    )
    report.row("Silence", at_most(pause, 20, "{:.1f}"))


def bandwidth_limit(report):
    report.table(
        "--bwlimit",
        f"{LIMITED_STREAMS} equal uploads of new data start together, and take about"
        f" {LIMITED_SECONDS} s. Fairness is the first one's time to finish over the last one's:"
        f" {1 / LIMITED_STREAMS} if they took turns. They are then repeated.",
        "Limit | On the link, Mbit/s | Target | Fairness | Target | Repeat, MB/s",
    )
    for mbit in (20, 200):
        size = mbit * 125_000 * LIMITED_SECONDS
        parts = [noise(size // LIMITED_STREAMS, seed) for seed in range(LIMITED_STREAMS)]
        with Pair(connect=["--bwlimit", f"{mbit}Mbit"]) as pair:
            before = pair.link.carried_up
            each, seconds = at_once(pair.upload, parts)
            rate = (pair.link.carried_up - before) / seconds / 125_000
            _, repeat = at_once(pair.upload, parts)
        report.row(
            f"{mbit} Mbit/s",
            Check(f"{rate:.1f}", f"{mbit} ± 5%", abs(rate / mbit - 1) <= 0.05),
            at_least(min(each) / max(each), 0.8, "{:.2f}"),
            megabytes_a_second(size, repeat),
        )
