"""What this machine has, and what a process uses of it."""

import os
import platform
import re
import resource
import subprocess
from importlib import metadata
from pathlib import Path

from tests.tools import find


class Unavailable(Exception):
    """The machine lacks something that a measurement needs."""


def need(tool):
    if path := find(tool):
        return path
    raise Unavailable(f"{tool} is not installed")


def need_memory(gib):
    if (free := _memory_gib("MemAvailable")) < gib:
        raise Unavailable(f"this needs {gib} GiB of free memory, and there is {free:.1f}")


def need_open_files(count):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < count:
        raise Unavailable(f"this needs {count:,} open files, and `ulimit -Hn` is {hard:,}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count), hard))


def version(tool):
    """Such as "rsync 3.2.7"."""
    text = subprocess.check_output([need(tool), "--version"], text=True)
    number = re.search(r"\d+(\.\d+)+", text)
    return f"{tool} {number[0]}" if number else tool


def describe():
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"sendonce {metadata.version('sendonce')} on {len(os.sched_getaffinity(0))} cores of"
        f" {model[1] if model else platform.machine()}, {_memory_gib('MemTotal'):.0f} GiB,"
        f" Linux {platform.release()}, Python {platform.python_version()}."
        " Both sites and the load share these cores."
        f" The load average at the start was {os.getloadavg()[0]:.1f}."
    )


def cpu_seconds(process, loop_only=False):
    """User and system time so far: in all its threads, or in the one that runs the event loop."""
    folder = f"/proc/{process.pid}" + f"/task/{process.pid}" * loop_only
    fields = Path(folder, "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _memory_gib(field):
    return int(Path("/proc/meminfo").read_text().split(f"{field}:")[1].split()[0]) / (1 << 20)
