"""The disk cache that `sendonce ssh` uses when it is given no other."""

import os
import shutil
import socket
from contextlib import suppress
from pathlib import Path

from ...cache.url import MIN_DISK_SIZE

MAX_SIZE = 2 << 30
FREE_SHARE = 4
"""It takes at most this part of the free space, which the files being copied need more."""
MOUNTS = Path("/proc/self/mountinfo")
NETWORK_FILE_SYSTEMS = {"nfs", "nfs4", "cifs", "smb3", "afs", "ceph", "lustre", "gpfs", "beegfs"}


def user_cache_folder() -> Path | None:
    """None if the user has no home."""
    homes = (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache"))  # noqa: PTH111
    if (home := next((Path(it) for it in homes if it.startswith("/")), None)) is None:
        return None
    # SQLite's log works only among the processes of one host.
    return home / (f"sendonce-{socket.gethostname()}" if _is_on_network(home) else "sendonce")


def user_cache_url() -> str | None:
    if (folder := user_cache_folder()) is None:
        return None
    size = MAX_SIZE
    with suppress(OSError):
        free = shutil.disk_usage(_nearest_existing(folder)).free
        while size > max(free // FREE_SHARE, MIN_DISK_SIZE):
            size //= 2
    return f"{folder.as_uri()}?size={size}"


def _nearest_existing(path: Path) -> Path:
    return next(filter(os.path.exists, (path, *path.parents)))


def _is_on_network(path: Path) -> bool:
    with suppress(OSError):
        device = _nearest_existing(path).stat().st_dev
        for line in MOUNTS.read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return line.partition(" - ")[2].split()[0] in NETWORK_FILE_SYSTEMS
    return False
