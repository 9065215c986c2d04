"""A forward: every client of one listener goes to one target."""

import asyncio
import socket
import ssl
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...protocol.wire.request import Origin, Request
from ..settings.model import Forward
from ..transport.connection import AppConnection
from ..transport.tls import TlsConnection, describe, server_context
from ..trust.pem import load_identity
from ..trust.watched import Watched
from . import clients
from .clients import Client


@dataclass(frozen=True)
class _Certificate:
    context: ssl.SSLContext
    expiry: float


class ForwardWay:
    def __init__(self, forward: Forward) -> None:
        self.what = f"forward {forward.name}"
        self._forward = forward
        self._certificate: Watched[_Certificate] | None = None
        if forward.cert is not None:
            files = (forward.cert, forward.cert_key or forward.cert)
            self._certificate = Watched(files, partial(_load_certificate, *files))

    @property
    def expiry(self) -> float | None:
        return None if self._certificate is None else self._certificate.current.expiry

    def refresh(self) -> None:
        if self._certificate is not None:
            self._certificate.refresh()

    async def serve(self, client: Client) -> None:
        if self._certificate is None:
            await self._carry(client, client.tcp)
            return
        async with client.turn():
            context = self._certificate.current.context
            connection = TlsConnection(client.tcp, context, lax_close=self._forward.lax_close)
            try:
                async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
                    await connection.handshake()
            except ssl.SSLError as error:
                client.complain(f"its TLS handshake failed: {describe(error)}")
                return
            await self._carry(client, connection)

    async def _carry(self, client: Client, connection: AppConnection) -> None:
        forward = self._forward
        request = Request(
            forward.target.host,
            forward.target.port,
            tls=forward.target_tls,
            lax_close=forward.lax_close,
            dedup=forward.dedup,
            compress=forward.compress,
            origin=_origin(client.tcp.socket) if forward.proxy_protocol else None,
        )
        stream = await client.pending.opener.open(request, forward.name, forward.peer)
        await client.join(stream, connection)


def _origin(sock: socket.socket) -> Origin:
    client, listener = sock.getpeername(), sock.getsockname()
    return Origin(client[0], client[1], listener[0], listener[1])


def _load_certificate(cert: Path, key: Path) -> _Certificate:
    """Selects nothing by ALPN: h2 here would be a promise on behalf of the target."""
    context = server_context()
    leaf = load_identity(context, cert, key)
    return _Certificate(context, leaf.not_valid_after_utc.timestamp())
