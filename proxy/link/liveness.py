"""Notices that a link has closed or gone silent."""

import socket
import struct

from .channel import CLOSED
from .tcp_options import TcpOptions

# A link that has spoken within this time is not worth a question to the kernel.
SURELY_ALIVE = 1.0

# Where Linux's tcp_info has the connection's state, and the milliseconds since any data arrived.
_TCP_INFO = struct.Struct("B51xI")
_ESTABLISHED = 1


class Liveness:
    def __init__(self, tcp: TcpOptions) -> None:
        self._tcp = tcp
        self._kernel_keeps_time = False

    def cause_of_death(self, quiet: float, timeout: float) -> str | None:
        """None, unless it has closed or is silent. `quiet` is the time since a byte was read."""
        if quiet <= SURELY_ALIVE:
            return None
        established, silence = self._kernel_view()
        # TLS does not report a close while it still has bytes that it cannot write.
        if not established:
            return CLOSED
        return f"nothing arrived for {timeout:g} s" if min(quiet, silence) > timeout else None

    def _kernel_view(self) -> tuple[bool, float]:
        """Whether it is open, and how long silent. The kernel sees a TLS record crawling in."""
        try:
            info = self._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 64)
            state, milliseconds = _TCP_INFO.unpack_from(info)
        except OSError, AttributeError, struct.error:
            return True, float("inf")
        # Sandboxes such as gVisor leave at zero the fields that they do not keep.
        self._kernel_keeps_time |= milliseconds > 0
        silence = milliseconds / 1000 if self._kernel_keeps_time else float("inf")
        return state in (0, _ESTABLISHED), silence
