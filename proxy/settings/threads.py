"""How many worker threads a site runs, and what they cost of its budget."""

import math
import os
from pathlib import Path

from .model import MIB, Settings

FREE_THREADS = 4
"""These are part of the process's constant."""
THREAD_COST = 8 * MIB
"""Its zstd contexts, and the frame that it works on."""
# Unless --threads asks for more, they take at most this part of --buffer-size.
BUFFER_SHARE = 8


def thread_count(settings: Settings) -> int:
    affordable = FREE_THREADS + settings.buffer_size // BUFFER_SHARE // THREAD_COST
    return settings.threads or min(usable_cpus(), affordable)


def thread_memory(count: int) -> int:
    return max(count - FREE_THREADS, 0) * THREAD_COST


def usable_cpus(root: Path = Path("/")) -> int:
    """Those that the process may run on, or fewer if a cgroup rations its time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min([allowed or 1, *map(_quota, _cgroups(root))])), 1)


def _cgroups(root: Path) -> list[Path]:
    """The folders of this process's CPU cgroup and those above it, in version 1 or 2."""
    folders = []
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [root / "sys/fs/cgroup" / controllers / it for it in (own, *own.parents)]
    return folders


def _quota(folder: Path) -> float:
    """In CPUs."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    match " ".join(_read(folder / name) for name in files).split():
        case [quota, period] if quota.isdigit() and period.isdigit():
            return int(quota) / int(period)
    return math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
