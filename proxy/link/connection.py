"""An authenticated WebSocket, before any sendonce message has crossed it."""

import asyncio
import ssl
from contextlib import suppress
from dataclasses import dataclass

from ..trust.policy import Proof
from .tcp_options import TcpOptions
from .websocket import WebSocket

CLOSE_TIMEOUT = 0.5


@dataclass(frozen=True)
class Connection:
    socket: WebSocket
    transport: asyncio.Transport
    tcp: TcpOptions
    identity: str
    """The name that the peer's own credential proves; empty for a shared key or token."""
    proof: Proof
    remote: str
    """The peer's address, for logs."""
    dialled: bool
    encrypted: bool


def peer_certificate(transport: asyncio.BaseTransport) -> bytes | None:
    """The certificate that TLS verified, in DER."""
    session: ssl.SSLObject | None = transport.get_extra_info("ssl_object")
    return session.getpeercert(binary_form=True) if session else None


async def hang_up(connection: Connection) -> None:
    """Let the last messages out if the peer is listening, but never wait long for it."""
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await connection.socket.close()
    finally:
        connection.transport.abort()
