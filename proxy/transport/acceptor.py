"""Listen on an address, and hand over each connection as a bare socket."""

import asyncio
import errno
import logging
import socket
from collections.abc import Callable
from typing import Any

from ..errors import StartError
from ..logs import Throttle
from ..settings.model import Address

log = logging.getLogger(__name__)

BACKLOG = 65535  # The kernel lowers this to net.core.somaxconn.
BATCH = 128  # Accepts in one turn of the loop, so that a crowd does not hold up open streams.
FIRST_PAUSE = 0.02
LONGEST_PAUSE = 1.0
COMPLAIN_EVERY = 60.0

_EXHAUSTED = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
_NO_SUCH_ADDRESS = {errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL}
_FIXES: dict[int | None, str] = {
    errno.EADDRINUSE: "the port is in use; stop what holds it, or choose another port",
    errno.EACCES: "permission denied; choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
    errno.EADDRNOTAVAIL: "this host has no such address; use one of its own",
    errno.EAFNOSUPPORT: "IPv6 is off on this host; use an IPv4 address",
    errno.EMFILE: "out of file descriptors; raise the limit (ulimit -n)",
}


class Acceptor:
    """`on_socket` gets each connection, non-blocking, with its source IP, and then owns it."""

    def __init__(
        self, address: Address, what: str, on_socket: Callable[[socket.socket, str], None]
    ) -> None:
        self.address = address
        self.what = what
        self._on_socket = on_socket
        self._sockets: list[socket.socket] = []
        self._pause = FIRST_PAUSE
        self._retry: asyncio.TimerHandle | None = None
        self._complaints = Throttle(log, COMPLAIN_EVERY)

    @property
    def port(self) -> int:
        """The port in use, which the kernel chose if the address gave 0."""
        return int(self._sockets[0].getsockname()[1]) if self._sockets else self.address.port

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        try:
            self._bind_all()
        except (OSError, ValueError) as error:
            self.close()
            where = self.address if self.address.host else f"port {self.address.port}"
            raise StartError(f"cannot listen on {where} for {self.what}: {_fix(error)}") from None
        self._watch()

    def close(self) -> None:
        if self._retry is not None:
            self._retry.cancel()
            self._retry = None
        while self._sockets:
            listener = self._sockets.pop()
            self._loop.remove_reader(listener.fileno())
            listener.close()

    def _bind_all(self) -> None:
        found = socket.getaddrinfo(
            self.address.host or None, 0, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        places: dict[Any, int] = {place: family for family, _, _, _, place in found}
        missing = OSError(errno.EADDRNOTAVAIL, "no address")
        for place, family in places.items():
            try:
                self._sockets.append(_listen(family, (place[0], self.port, *place[2:])))
            except OSError as error:
                # "localhost" and "every address" include IPv6 even on hosts that have it off.
                if error.errno not in _NO_SUCH_ADDRESS:
                    raise
                missing = error
        if not self._sockets:
            raise missing

    def _watch(self) -> None:
        self._retry = None
        for listener in self._sockets:
            self._loop.add_reader(listener.fileno(), self._accept, listener)

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(BATCH):
            try:
                sock, source = listener.accept()
            except BlockingIOError:
                return
            except OSError as error:
                # Any other error belongs to one connection, which died in the queue.
                if error.errno in _EXHAUSTED:
                    self._back_off(error)
                return
            self._pause = FIRST_PAUSE
            try:
                sock.setblocking(False)
                self._on_socket(sock, source[0])
            except OSError as error:
                log.debug("%s: lost %s as it arrived: %s", self.what, source[0], error)
                sock.close()

    def _back_off(self, error: OSError) -> None:
        """The listener stays readable, so trying again at once would spin."""
        self._complaints.warning(
            "%s cannot accept for now (%s), so new connections wait; "
            "raise the limit on open files (ulimit -n)",
            self.what,
            error.strerror,
        )
        for listener in self._sockets:
            self._loop.remove_reader(listener.fileno())
        if self._retry is None:
            self._retry = self._loop.call_later(self._pause, self._watch)
            self._pause = min(2 * self._pause, LONGEST_PAUSE)


def _listen(family: int, place: tuple[Any, ...]) -> socket.socket:
    listener = socket.create_server(place, family=family, backlog=BACKLOG)
    listener.setblocking(False)
    return listener


def _fix(error: OSError | ValueError) -> str:
    if isinstance(error, socket.gaierror | ValueError):
        return "the name does not resolve; check it, or use an IP address"
    return _FIXES.get(error.errno, error.strerror or str(error))
