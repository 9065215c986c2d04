"""Measure sendonce, and print Markdown tables. Exits 1 unless every target was met."""

import argparse
import functools
import sys
import time
import traceback
from pathlib import Path

from . import (
    caches,
    corpus,
    links,
    loss,
    machine,
    manual,
    memory,
    readers,
    savings,
    scale,
    speed,
    ssh,
    unpacking,
)
from .report import Report

CHART = Path(__file__).parents[2] / "docs" / "savings.svg"


def suites(chart=None):
    """Each suite's parts. One that fails does not stop the others."""
    return {
        "savings": [functools.partial(savings.from_memory, chart=chart), savings.from_redis],
        "unpacking": [unpacking.by_default, unpacking.savings, unpacking.times],
        "one-sided": [savings.one_sided],
        "speed": [speed.from_memory],
        "redis": [speed.from_redis, speed.from_distant_redis],
        "disk": [speed.from_disk],
        "versions": [caches.week_of_versions],
        "latency": [speed.latency],
        "threads": [speed.threads],
        "wan": [speed.wan],
        "ssh": [ssh.uploads, ssh.start_up],
        "loss": [loss.downloads],
        "readers": [readers.paused, readers.slow],
        "scale": [scale.more_data, scale.more_streams],
        "bounds": [
            memory.stalled_streams,
            memory.cache_turnover,
            memory.mixed_blocks,
            memory.quiet_streams,
            links.round_trip_under_load,
            links.frozen_link,
            links.bandwidth_limit,
        ],
        "caches": [caches.many_peers, caches.disk, caches.lost_receiver],
    }


def parse_arguments():
    known = list(suites())
    parser = argparse.ArgumentParser(
        prog="python -m tests.bench",
        description=__doc__,
        epilog=f"The workloads are built once, in ${corpus.VARIABLE} or else build/corpus.",
    )
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"{', '.join(known)}; by default, all"
    )
    parser.add_argument(
        "--write", action="store_true", help="put the figures in the manual's tables and chart"
    )
    arguments = parser.parse_args()
    arguments.suites = arguments.suites or known
    if unknown := [name for name in arguments.suites if name not in known]:
        parser.error(f"no suite {unknown[0]}: choose from {', '.join(known)}")
    return arguments


def run(name, parts, report):
    report.begin(name)
    start = time.monotonic()
    for part in parts:
        try:
            part(report)
        except machine.Unavailable as reason:
            report.not_measured(str(reason))
        except Exception as error:
            traceback.print_exc()
            report.not_measured(f"the run failed with {error!r:.200}")
    report.say(f"This suite took {time.monotonic() - start:.0f} s.")


def main():
    arguments = parse_arguments()
    if sys.platform != "linux":
        sys.exit("The benchmarks need Linux: they read memory and CPU time from /proc.")
    report, parts = Report(), suites(CHART if arguments.write else None)
    print(machine.describe())
    for name in arguments.suites:
        run(name, parts[name], report)
        if arguments.write:
            manual.write(report.figures)
    report.conclude()
    return 1 if report.shortfalls else 0


if __name__ == "__main__":
    sys.exit(main())
