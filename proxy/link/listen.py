"""Listen for links, and hand on those whose peers prove who they are."""

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from ...cache.tasks import Tasks
from .. import local_names
from ..errors import LinkError, StartError
from ..logs import Throttle
from ..settings.model import Settings
from ..transport.acceptor import Acceptor
from ..trust.allow import admits
from ..trust.credentials import Credentials
from ..trust.tls_errors import explain
from .handshake import Handshake, ProbeError
from .handshake_slots import HandshakeSlots
from .websocket import WebSocket

log = logging.getLogger(__name__)

MAX_SILENT = 256
"""Connections that have sent nothing yet."""
MAX_HANDSHAKES = 64
"""Connections between their first byte and the upgrade, each with TLS buffers."""
HANDSHAKE_TIMEOUT = 10.0
LOG_PERIOD = 60.0
HANDOVER_TIMEOUT = 2.0
"""How long a new process waits for a draining one to give up the port."""
HANDOVER_POLL = 0.02

_CROWDED = "too many are unfinished, so the oldest are dropped; --link-from keeps strangers out"


class LinkListener:
    def __init__(
        self,
        settings: Settings,
        credentials: Credentials,
        on_connection: Callable[[WebSocket], Awaitable[None]],
        on_failure: Callable[[str, str], None] = lambda host, text: None,
    ) -> None:
        self._settings = settings
        self._credentials = credentials
        self._on_connection = on_connection
        self._on_failure = on_failure
        self._acceptor = Acceptor(settings.listen, "links", self._accept)
        self.accepting = False
        self._wish = f"wants-port/{settings.listen.port}"
        self._silent = HandshakeSlots(MAX_SILENT)
        self._speaking = HandshakeSlots(MAX_HANDSHAKES)
        self._tasks = Tasks()
        self._failures = Throttle(log, LOG_PERIOD)

    @property
    def port(self) -> int:
        return self._acceptor.port

    @property
    def port_is_wanted(self) -> bool:
        """Whether another process is waiting to start on this port."""
        return local_names.is_held(self._wish)

    async def start(self) -> None:
        try:
            self._acceptor.start()
        except StartError:
            if (wish := local_names.hold(self._wish)) is None:
                raise
            with wish:
                await self._wait_for_port()
        self.accepting = True

    def update(self, settings: Settings) -> None:
        """Apply new source ranges to connections from now on. The address does not change."""
        self._settings = settings

    def stop_accepting(self) -> None:
        """Close the port and drop unfinished handshakes. Open links go on."""
        self.accepting = False
        self._acceptor.close()
        self._silent.clear()
        self._speaking.clear()

    async def close(self) -> None:
        self.stop_accepting()
        await self._tasks.close()

    async def _wait_for_port(self) -> None:
        deadline = time.monotonic() + HANDOVER_TIMEOUT
        while time.monotonic() < deadline:
            await asyncio.sleep(HANDOVER_POLL)
            with suppress(StartError):
                return self._acceptor.start()
        return self._acceptor.start()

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
            with self._credentials.guarding(
                connection.proof, connection.identity, connection.abort
            ):
                await self._on_connection(connection)
        finally:
            await connection.close()

    async def _admit(self, handshake: Handshake) -> WebSocket:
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
            connection = await handshake.complete(
                first_byte, self._credentials.policy, self._settings.congestion_control
            )
        self._speaking.leave(task)
        return connection

    def _complain(self, host: str, cause: str) -> None:
        self._on_failure(host, text := f"handshake from {host} failed: {cause}")
        self._failures.warning("%s", text)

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
            return (
                "it hung up, probably because its key differs, or a proxy between inspects TLS; "
                "give both sites the same --key, and see its log"
            )
        return "it hung up, probably distrusting this site's certificate; check its --ca and peers"
