"""Sites on loopback, driven from outside as an operator would: real processes, real sockets.

    client -> `sendonce connect` (near) -> Relay -> `sendonce serve` (far) -> Origin

Most tests need only `Pair`:

    with Pair(connect=["--cache-size", "64MiB"]) as pair:
        pair.upload(data)
        assert pair.cost(data) < len(data) / 100

The rig does not need pytest, so the benchmarks use it too.
"""

from .net import (
    HOST,
    Server,
    dial,
    dial_narrow,
    free_port,
    read_exactly,
    read_to_end,
    read_until_reset,
    reset,
    spawn,
    wait_until,
)
from .origin import Origin, echo, noise
from .pair import Pair
from .process import Process, environment
from .relay import Relay
from .site import Site, command, run, write_key

__all__ = [
    "HOST",
    "Origin",
    "Pair",
    "Process",
    "Relay",
    "Server",
    "Site",
    "command",
    "dial",
    "dial_narrow",
    "echo",
    "environment",
    "free_port",
    "noise",
    "read_exactly",
    "read_to_end",
    "read_until_reset",
    "reset",
    "run",
    "spawn",
    "wait_until",
    "write_key",
]
