"""Listen for links, and hand on those whose peers prove who they are."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable

from ...cache.tasks import Tasks
from ..errors import LinkError
from ..logs import Throttle
from ..settings.model import Settings
from ..transport.acceptor import Acceptor
from ..trust.allow import admits
from ..trust.credentials import Credentials
from ..trust.tls_errors import explain
from .connection import Connection, hang_up
from .handshake import Handshake, ProbeError
from .handshake_slots import HandshakeSlots

log = logging.getLogger(__name__)

MAX_SILENT = 256
"""Connections that have sent nothing yet."""
MAX_HANDSHAKES = 64
"""Connections between their first byte and the upgrade, each with TLS buffers."""
HANDSHAKE_TIMEOUT = 10.0
LOG_PERIOD = 60.0

_CROWDED = "too many are unfinished, so the oldest are dropped; --link-from keeps strangers out"


class LinkListener:
    def __init__(
        self,
        settings: Settings,
        credentials: Credentials,
        on_connection: Callable[[Connection], Awaitable[None]],
    ) -> None:
        self._settings = settings
        self._credentials = credentials
        self._on_connection = on_connection
        self._acceptor = Acceptor(settings.listen, "links", self._accept)
        self._silent = HandshakeSlots(MAX_SILENT)
        self._speaking = HandshakeSlots(MAX_HANDSHAKES)
        self._tasks = Tasks()
        self._failures = Throttle(log, LOG_PERIOD)

    @property
    def port(self) -> int:
        return self._acceptor.port

    async def start(self) -> None:
        self._acceptor.start()

    def update(self, settings: Settings) -> None:
        """Apply new source ranges to connections from now on. The address does not change."""
        self._settings = settings

    def stop_accepting(self) -> None:
        """Close the port and drop unfinished handshakes. Open links go on."""
        self._acceptor.close()
        self._silent.clear()
        self._speaking.clear()

    async def close(self) -> None:
        self.stop_accepting()
        await self._tasks.close()

    def _accept(self, sock: socket.socket, host: str) -> None:
        if not admits(self._settings.link_from, host):
            sock.close()
            self._complain(host, "its address is outside --link-from; add it to admit it")
            return
        handshake = Handshake(sock, host)

        # A callback, since a task that is cancelled before its first step runs no `finally`.
        def finish(task: asyncio.Task[None]) -> None:
            self._silent.leave(task)
            self._speaking.leave(task)
            handshake.close()

        task = self._tasks.start(self._run(handshake), f"the link from {host}")
        task.add_done_callback(finish)
        self._silent.enter(task, host)

    async def _run(self, handshake: Handshake) -> None:
        try:
            connection = await self._admit(handshake)
        except ProbeError:
            return
        except (LinkError, OSError) as error:
            self._complain(handshake.host, self._cause(error))
            return
        try:
            cut = connection.transport.abort
            with self._credentials.guarding(connection.proof, connection.identity, cut):
                await self._on_connection(connection)
        finally:
            await hang_up(connection)

    async def _admit(self, handshake: Handshake) -> Connection:
        task = asyncio.current_task()
        assert task is not None
        deadline = asyncio.get_running_loop().time() + HANDSHAKE_TIMEOUT
        try:
            async with asyncio.timeout_at(deadline):
                first_byte = await handshake.first_byte()
        except TimeoutError:
            raise ProbeError from None
        self._silent.leave(task)
        if self._speaking.enter(task, handshake.host):
            self._complain(handshake.host, _CROWDED)
        async with asyncio.timeout_at(deadline):
            connection = await handshake.complete(first_byte, self._credentials.policy)
        self._speaking.leave(task)
        return connection

    def _complain(self, host: str, cause: str) -> None:
        self._failures.warning("handshake from %s failed: %s", host, cause)

    def _cause(self, error: LinkError | OSError) -> str:
        match error:
            case LinkError():
                return str(error)
            case ssl.SSLError():
                return explain(error, self._settings)
            case TimeoutError():
                return f"it did not finish in {HANDSHAKE_TIMEOUT:g} s; check the network between"
        # The event loop's TLS hangs up on a certificate that it distrusts without saying so.
        if self._settings.key:
            return "it hung up, probably because its key differs; give both sites the same --key"
        return "it hung up, probably distrusting this site's certificate; check its --ca and peers"
