"""The admin listener: read-only HTTP, with one request and one deadline for each connection."""

import asyncio
import logging
import socket
from contextlib import suppress
from functools import partial
from http import HTTPStatus

import h11

from ...cache.tasks import Tasks
from ..errors import StartError
from ..settings.model import ADMIN_PORTS, Address
from ..stats import Observed
from ..transport.acceptor import Acceptor
from ..trust.allow import admits
from .history import History
from .routes import Answer, Routes, refusal

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
MAX_REQUEST_SIZE = 32 << 10
DEADLINE = 10.0

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
HEADERS = (
    ("Allow", "GET, HEAD"),
    ("Cache-Control", "no-store"),
    ("Connection", "close"),
    ("Content-Security-Policy", POLICY),
    ("Referrer-Policy", "no-referrer"),
    ("X-Content-Type-Options", "nosniff"),
)


class AdminServer:
    def __init__(self, site: Observed) -> None:
        self._site = site
        self._history = History(site)
        self._routes = Routes(site, self._history)
        address = site.settings.admin or Address("127.0.0.1", ADMIN_PORTS[site.settings.role])
        self._acceptor = Acceptor(address, "--admin", self._accept)
        self._tasks = Tasks()
        self._connections: list[asyncio.Task[None]] = []  # Oldest first.

    @property
    def port(self) -> int:
        return self._acceptor.port

    async def start(self) -> None:
        try:
            self._acceptor.start()
        except StartError as error:
            if self._site.settings.admin:
                raise
            log.warning("going on without status and metrics: %s", error)
            return
        self._history.record()
        host = self._acceptor.address.host or "localhost"
        log.info("status and metrics are at http://%s/", Address(host, self.port))

    async def close(self) -> None:
        self._history.stop()
        self._acceptor.close()
        await self._tasks.close()

    def _accept(self, sock: socket.socket, source: str) -> None:
        if not admits(self._site.settings.admin_from, source):
            sock.close()
            return
        # Refusing the newest would let idle sockets fail a liveness probe.
        if len(self._connections) >= MAX_CONNECTIONS:
            self._connections.pop(0).cancel()
        task = self._tasks.start(self._serve(sock), "an admin request")
        self._connections.append(task)
        # Not a `finally`, which a task cancelled before its first step never reaches.
        task.add_done_callback(partial(self._forget, sock))

    def _forget(self, sock: socket.socket, task: asyncio.Task[None]) -> None:
        sock.close()
        with suppress(ValueError):
            self._connections.remove(task)

    async def _serve(self, sock: socket.socket) -> None:
        with suppress(OSError):
            async with asyncio.timeout(DEADLINE):
                if reply := await self._reply_to(sock):
                    await asyncio.get_running_loop().sock_sendall(sock, reply)

    async def _reply_to(self, sock: socket.socket) -> bytes:
        loop = asyncio.get_running_loop()
        http = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_SIZE)
        try:
            while (request := http.next_event()) is h11.NEED_DATA:
                http.receive_data(await loop.sock_recv(sock, MAX_REQUEST_SIZE))
        except h11.RemoteProtocolError as error:
            return _encode(http, refusal(HTTPStatus(error.error_status_hint)))
        if not isinstance(request, h11.Request):
            return b""
        return _encode(http, self._answer(request), with_body=request.method != b"HEAD")

    def _answer(self, request: h11.Request) -> Answer:
        if request.method not in (b"GET", b"HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        path = request.target.decode("ascii").partition("?")[0]
        try:
            return self._routes.answer(path)
        except Exception:
            log.exception("cannot answer %s", path)
            return refusal(HTTPStatus.INTERNAL_SERVER_ERROR)


def _encode(http: h11.Connection, answer: Answer, with_body: bool = True) -> bytes:
    headers = [("Content-Type", answer.content_type), ("Content-Length", str(len(answer.body)))]
    head = h11.Response(
        status_code=answer.status, reason=answer.status.phrase, headers=[*headers, *HEADERS]
    )
    return http.send(head) + (answer.body if with_body else b"")
