"""The options of a transport's socket, which may have closed before its owner hears of that."""

import asyncio
import errno
import socket


class TcpOptions:
    """Once the socket has closed, these raise OSError. uvloop's own would raise ValueError."""

    def __init__(self, transport: asyncio.BaseTransport) -> None:
        self._socket: socket.socket | None = transport.get_extra_info("socket")

    def setsockopt(self, level: int, option: int, value: int | bytes) -> None:
        self._open_socket().setsockopt(level, option, value)

    def getsockopt(self, level: int, option: int, size: int) -> bytes:
        return self._open_socket().getsockopt(level, option, size)

    def _open_socket(self) -> socket.socket:
        if self._socket is None or self._socket.fileno() < 0:
            raise OSError(errno.EBADF, "the link has closed")
        return self._socket
