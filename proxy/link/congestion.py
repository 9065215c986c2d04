"""Which TCP congestion control the links use.

All streams share a link's one window, so an algorithm that backs off at each lost packet slows them
far more than it would slow connections of their own. BBR does not.
"""

import errno
import logging
import socket
from contextlib import suppress
from functools import cache

from .tcp_options import TcpOptions

log = logging.getLogger(__name__)

PREFERRED = "bbr"
SYSTEM = "system"
NAME_SIZE = 16

_OPTION: int | None = getattr(socket, "TCP_CONGESTION", None)
_REMEDIES: dict[int | None, str] = {
    errno.ENOENT: "the kernel does not have it; check the name, and `modprobe tcp_{}` on the host",
    errno.EPERM: "it is not allowed; add {} to net.ipv4.tcp_allowed_congestion_control on the "
    "host, and check that no route locks its congctl",
}


def try_out(chosen: str | None) -> None:
    """So that a refusal is logged at start-up, and not at the first link."""
    with suppress(OSError), socket.socket() as sock:
        apply(sock, chosen)


def apply(tcp: TcpOptions | socket.socket, chosen: str | None) -> None:
    """Once it is connected: a route's `congctl` overrides what was set before that."""
    if (name := chosen or PREFERRED) == SYSTEM:
        return
    if _OPTION is None:
        _say_once(chosen, "this system offers no choice")
        return
    try:
        tcp.setsockopt(socket.IPPROTO_TCP, _OPTION, name.encode())
    except OSError as error:
        if error.errno != errno.EBADF:  # The link has closed already.
            remedy = _REMEDIES.get(error.errno, "the kernel offers no choice")
            _say_once(chosen, remedy.format(name))


def in_use(tcp: TcpOptions) -> str | None:
    if _OPTION is not None:
        with suppress(OSError):
            name = tcp.getsockopt(socket.IPPROTO_TCP, _OPTION, NAME_SIZE)
            return name.partition(b"\0")[0].decode(errors="replace") or None
    return None


@cache
def _say_once(chosen: str | None, why: str) -> None:
    line = "links use the system's congestion control, and not %s: %s"
    log.log(logging.WARNING if chosen else logging.INFO, line, chosen or PREFERRED, why)
