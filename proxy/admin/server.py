"""The admin listener: read-only HTTP, with one request and one deadline for each connection."""

import asyncio
import logging
import socket
from contextlib import suppress
from functools import partial

from aiohttp import web

from ...cache.tasks import Tasks
from ..errors import StartError
from ..settings.model import ADMIN_PORTS, Address
from ..stats import Observed
from ..transport.acceptor import Acceptor
from ..transport.http_server import BoundedHandler
from ..trust.allow import admits
from .history import History
from .routes import routes

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
MAX_REQUEST_SIZE = 32 << 10
DEADLINE = 10.0

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",
    "Content-Security-Policy": POLICY,
    "Referrer-Policy": "no-referrer",
    "Server": "sendonce",
    "X-Content-Type-Options": "nosniff",
}


class AdminServer:
    def __init__(self, site: Observed) -> None:
        self._site = site
        self._history = History(site)
        application = web.Application()
        application.add_routes(routes(site, self._history))
        application.on_response_prepare.append(_finish_head)
        self._runner = web.AppRunner(application)
        address = site.settings.admin or Address("127.0.0.1", ADMIN_PORTS[site.settings.role])
        self._acceptor = Acceptor(address, "--admin", self._accept)
        self._tasks = Tasks()
        self._connections: list[asyncio.Task[None]] = []  # Oldest first.

    @property
    def port(self) -> int:
        return self._acceptor.port

    async def start(self) -> None:
        await self._runner.setup()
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
        assert self._runner.server is not None
        handler = BoundedHandler(self._runner.server, MAX_REQUEST_SIZE)
        loop = asyncio.get_running_loop()
        with suppress(OSError):
            transport, _ = await loop.connect_accepted_socket(lambda: handler, sock)
            # An answer goes out at once, so the abort drops only what a client would not take.
            transport.set_write_buffer_limits(high=1, low=0)
            try:
                await asyncio.wait_for(handler.settled.wait(), DEADLINE)
            finally:
                transport.abort()


async def _finish_head(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    response.force_close()
