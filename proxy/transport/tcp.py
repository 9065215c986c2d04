"""An application's connection over plain TCP."""

import asyncio
import fcntl
import os
import select
import socket
import struct
import termios
from collections.abc import Sequence
from contextlib import suppress

from ...protocol.buffers import Bytes
from .readiness import Callback, Readiness

_CLOSE_BY_RESET = struct.pack("ii", 1, 0)
_CLOSE_CLEANLY = struct.pack("ii", 0, 0)
# A vanished application is cleared after two minutes.
_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}
# What the kernel holds unsent. A reader that lags shows early, and one that has paused can be left
# the frames that were already on their way, which frees the budget for other streams.
USUAL_UNSENT = 256 << 10
MOST_UNSENT = 1 << 20
# Pythons built for old systems, as conda's are, lack the name. This is Linux's number.
NOTSENT_LOWAT: int = getattr(socket, "TCP_NOTSENT_LOWAT", 25)


class TcpConnection:
    """Until `close`, any way of losing the socket resets it, the death of this process included."""

    __slots__ = ("_always", "_loop", "_reading", "_writing", "cost", "socket")

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.cost = 0
        self._loop = asyncio.get_running_loop()
        self._reading: Callback | None = None
        self._writing: Callback | None = None
        self._always: tuple[Readiness, Readiness] | None = None
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _CLOSE_BY_RESET)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for option, value in _KEEPALIVE.items():
            with suppress(AttributeError, OSError):  # Not every system or sandbox has each.
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self.hold_more(False)

    def recv_into(self, buffer: memoryview) -> int:
        return self.socket.recv_into(buffer)

    def send(self, pieces: Sequence[Bytes]) -> int:
        return self.socket.sendmsg(pieces)

    def on_readable(self, callback: Callback | None) -> None:
        if callback != self._reading:
            self._reading = callback
            if self._always:
                self._always[0].watch(callback)
            elif callback is None:
                self._loop.remove_reader(self.socket.fileno())
            else:
                self._loop.add_reader(self.socket.fileno(), self._on_event, callback)

    def on_writable(self, callback: Callback | None) -> None:
        if callback != self._writing:
            self._writing = callback
            if self._always:
                self._always[1].watch(callback)
            elif callback is None:
                self._loop.remove_writer(self.socket.fileno())
            else:
                self._loop.add_writer(self.socket.fileno(), self._on_event, callback)

    def _on_event(self, callback: Callback) -> None:
        """uvloop reports a reset only once. After it the socket never blocks, so polling ends."""
        if self._always:
            return
        callback()
        try:
            if self._reading or self._writing:
                self.socket.getpeername()
        except OSError:
            self._loop.remove_reader(self.socket.fileno())
            self._loop.remove_writer(self.socket.fileno())
            self._always = (Readiness(high=True), Readiness(high=True))
            self._always[0].watch(self._reading)
            self._always[1].watch(self._writing)

    def end(self) -> None:
        try:
            self.socket.shutdown(socket.SHUT_WR)
        except OSError as error:
            raise self.error() or error from None

    def unsent(self) -> int:
        try:
            return int(struct.unpack("i", fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)))[0])
        except OSError:
            return 0

    def error(self) -> OSError | None:
        code = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        return OSError(code, os.strerror(code)) if code else None

    def has_ended(self) -> bool:
        """Whether the application has ended its side, even behind bytes that are still unread."""
        poll = select.poll()
        poll.register(self.socket, getattr(select, "POLLRDHUP", select.POLLHUP))
        return bool(poll.poll(0))

    def hold_more(self, more: bool) -> None:
        with suppress(OSError):
            unsent = MOST_UNSENT if more else USUAL_UNSENT
            self.socket.setsockopt(socket.IPPROTO_TCP, NOTSENT_LOWAT, unsent)

    def close(self) -> None:
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _CLOSE_CLEANLY)
        self.abort()

    def cut_off(self) -> None:
        self.abort()

    def abort(self) -> None:
        self.on_readable(None)
        self.on_writable(None)
        self.socket.close()
