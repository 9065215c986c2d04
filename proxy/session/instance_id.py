"""The instance ID: what a restarted process keeps, and two live ones never share.

The hello carries it as `seat`. A peer gives up a process's streams when another appears with its
ID. Where there is doubt the ID is therefore a new one, which costs only a wait for
--resume-timeout.
"""

import os
import socket
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

from .. import local_names
from ..settings.model import Settings

SIZE = 16
MAX_TWINS = 1024
"""Live processes with the same settings, in one network namespace."""


class InstanceId:
    """Held for as long as this object lives."""

    def __init__(self, settings: Settings) -> None:
        self.value = os.urandom(SIZE)
        with suppress(OSError):
            place = (_network(), socket.gethostname(), _purpose(settings))
            for twin in range(MAX_TWINS):
                candidate = blake2b(repr((place, twin)).encode(), digest_size=SIZE)
                self._name = local_names.hold(f"seat/{candidate.hexdigest()}")
                if self._name is not None:
                    self.value = candidate.digest()
                    return


def _network() -> tuple[str, int]:
    """The kernel and its network namespace, since a name is exclusive only within those."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    return boot, Path("/proc/self/ns/net").stat().st_ino


def _purpose(settings: Settings) -> tuple[object, ...]:
    """Gives unlike processes their own IDs, in whatever order they restart."""
    ports = [settings.listen, settings.admin, settings.socks, settings.http_proxy]
    return settings.role, settings.name, ports, [forward.listen for forward in settings.forwards]
