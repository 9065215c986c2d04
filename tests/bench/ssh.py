"""`sendonce ssh` beside plain ssh and rsync, through a real sshd on a slow, long link."""

import filecmp
import shutil
import time

from tests.rig.ssh import Hosts

from . import corpus, machine
from .report import at_most, kilobytes

MBIT, RTT = 100, 0.08
WAYS = (
    "ssh -C far 'cat > by-ssh' < data",
    "rsync -zI data far:by-rsync",
    "sendonce ssh far 'cat > by-sendonce' < data",
)


def _timed(hosts, line):
    start = time.perf_counter()
    return hosts.cost(line, seconds=300), time.perf_counter() - start


def uploads(report):
    machine.need("sshd")
    machine.need("rsync")
    report.table(
        "Over SSH",
        f"A file and then its next version, at {MBIT} Mbit/s and {RTT * 1000:.0f} ms, logins"
        " included. rsync has the old file to work from.",
        "Upload | `ssh -C`, kB | `rsync -z`, kB | `sendonce ssh`, kB"
        " | `ssh -C`, s | `rsync -z`, s | `sendonce ssh`, s",
    )
    for name in ("source", "binary", "database"):
        with Hosts(mbit=MBIT, rtt=RTT) as hosts:
            for version, path in zip(("first", "changed"), corpus.paths(name), strict=True):
                shutil.copy(path, hosts.near / "data")
                sizes, times = zip(*(_timed(hosts, line) for line in WAYS), strict=True)
                assert filecmp.cmp(path, hosts.far / "by-sendonce", shallow=False)
                figures = [*map(kilobytes, sizes), *(f"{it:.1f}" for it in times)]
                report.row(f"{name}, {version}", *figures)


def start_up(report):
    machine.need("sshd")
    report.table(
        "Starting over SSH",
        "The best of seven runs of `true`.",
        "Round trip, ms | ssh, s | More with sendonce, s | Target",
    )
    for rtt in (0, RTT):
        with Hosts(rtt=rtt) as hosts:
            plain, ours = (
                min(_timed(hosts, f"{ssh} far true")[1] for _ in range(7))
                for ssh in ("ssh", "sendonce ssh")
            )
        more = at_most(ours - plain, 0.5 + 2 * rtt, "{:.2f}")
        report.row(f"{rtt * 1000:.0f}", f"{plain:.2f}", more)
