"""One client of a listed target, from the proxy's answer until its stream carries it.

The client's hello waits here while the far site verifies the target. So nothing is decrypted
unless the target speaks TLS, and until then the client can still be passed through untouched.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from ....protocol.wire.messages import TlsStarted
from ....protocol.wire.request import Cause
from ...notices import Notices
from ...settings.model import Address
from ...transport import async_io, tls_thread
from ...transport.memory import with_prefix
from ...transport.tcp import TcpConnection
from ...transport.tls import TlsConnection, describe
from ...trust.issuer import Issuer
from .. import clients
from ..clients import Client
from ..opener import OpenStream, await_answer, await_change
from .client_hello import MAX_HELLO, NotTlsError, offered_protocols

log = logging.getLogger(__name__)

SILENCE_TIMEOUT = 30.0
"""If neither end has spoken by then, the stream is passed through."""
REJECTION_TIME = 2.0
"""A client that leaves this soon after its handshake, without a word, disliked the certificate."""

_HANDSHAKE_FAILURE_ALERT = b"\x15\x03\x03\x00\x02\x02\x28"


class Interception:
    def __init__(
        self, client: Client, opened: OpenStream, host: str, notices: Notices, resume_timeout: float
    ) -> None:
        self._client = client
        self._opened = opened
        self._stream = opened.stream
        self._host = host
        self._target = Address(host, opened.stream.request.port)
        self._notices = notices
        self._resume_timeout = resume_timeout
        self._first = b""
        """What has been read from the client."""

    async def run(self, issuer: Issuer, greeting: bytes, early: bytes) -> None:
        client, stream, self._first = self._client, self._stream, early
        async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
            await async_io.send_all(client.tcp, greeting)
        if not stream.peer_can_start_tls:
            self._note("old_peer", "is passed through, since the peer is too old; upgrade it")
        elif early or await self._client_speaks_first():
            async with client.handshake_slot():
                if (protocols := await self._read_hello()) is not None:
                    await self._have_target_start_tls(protocols)
                if stream.tls_answer is not None:
                    await self._end_tls(issuer, stream.tls_answer)
                    return
            if stream.tls_offer is not None and stream.failure is not None:
                if stream.failure.cause not in (Cause.ABORTED, Cause.LINK_LOST):
                    self._note("failed", f"cannot be intercepted: {stream.failure.reason}")
                await async_io.farewell(client.tcp, _HANDSHAKE_FAILURE_ALERT)
                return
        await client.join(self._opened, with_prefix(self._first, client.tcp))

    async def _client_speaks_first(self) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(SILENCE_TIMEOUT):
                return await self._client_speaks()
        log.debug("%s is passed through: neither end has spoken", self._target)
        return False

    async def _client_speaks(self) -> bool:
        """False if the target does, or its stream ends."""
        wake, spoke = asyncio.Event(), asyncio.Event()

        def heard() -> None:
            spoke.set()
            wake.set()

        self._client.tcp.on_readable(heard)
        try:
            await await_change(
                self._opened, lambda: spoke.is_set() or not self._stream.is_untouched, wake
            )
        finally:
            self._client.tcp.on_readable(None)
        return self._stream.is_untouched

    async def _read_hello(self) -> tuple[str, ...] | None:
        """The protocols that it offers, or None if this is no TLS handshake."""
        with suppress(NotTlsError, TimeoutError):
            async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
                while (protocols := offered_protocols(self._first)) is None:
                    if not await self._client_speaks():
                        return None
                    more = await async_io.receive(self._client.tcp, MAX_HELLO - len(self._first))
                    if not more:
                        return None
                    self._first += more
                return protocols
        return None

    async def _have_target_start_tls(self, protocols: tuple[str, ...]) -> None:
        stream = self._stream
        if not stream.is_untouched:
            return
        stream.offer_tls(protocols)
        await await_answer(
            self._opened,
            lambda: stream.tls_answer is not None or not stream.is_untouched,
            self._resume_timeout,
        )

    async def _end_tls(self, issuer: Issuer, answer: TlsStarted) -> None:
        if answer.wants_certificate:
            self._note(
                "client_certificate",
                "asks for a client certificate, which cannot pass through interception. "
                "If its clients need theirs, take it off --intercept",
            )
        async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
            context = await tls_thread.run(lambda: issuer.context_for(self._host, answer.protocol))
            connection = _ClientConnection(self._client.tcp, context, self._note_rejection)
            try:
                await connection.handshake(self._first)
            except OSError as error:
                self._note_rejection(describe(error))
                return
        await self._client.join(self._opened, connection)

    def _note_rejection(self, sign: str) -> None:
        self._note(
            "rejected",
            f"has a client at {self._client.source} that seems to reject the certificate ({sign}). "
            "Have it trust the authority of --intercept-ca, or take the host off --intercept",
        )

    def _note(self, reason: str, text: str) -> None:
        self._notices.add(f"intercept_{reason}", str(self._target), f"{self._target} {text}.")


class _ClientConnection(TlsConnection):
    """Some clients, such as Node and git, finish the handshake before they judge a certificate."""

    def __init__(
        self, tcp: TcpConnection, context: ssl.SSLContext, on_rejection: Callable[[str], None]
    ) -> None:
        super().__init__(tcp, context)
        self._on_rejection: Callable[[str], None] | None = on_rejection
        self._judged_by = 0.0

    async def handshake(self, first: bytes = b"") -> None:
        await super().handshake(first)
        self._judged_by = time.monotonic() + REJECTION_TIME

    def recv_into(self, buffer: memoryview) -> int:
        try:
            count = super().recv_into(buffer)
        except BlockingIOError:
            raise
        except OSError:
            self._on_read(0)
            raise
        self._on_read(count)
        return count

    def end(self) -> None:
        self._on_rejection = None  # The target left first.
        super().end()

    def _on_read(self, count: int) -> None:
        on_rejection, self._on_rejection = self._on_rejection, None
        if on_rejection is not None and not count and time.monotonic() < self._judged_by:
            on_rejection("it left without a request")
