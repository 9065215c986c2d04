"""The channel between two sites: an aiohttp WebSocket, with one packet in each binary message."""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import Any

from aiohttp import ClientWebSocketResponse, WebSocketError, WSCloseCode, WSMessage, WSMsgType, web

from ...protocol.errors import ProtocolError
from ...protocol.wire.limits import MAX_PACKET
from ..errors import LinkError
from ..logs import quoted
from ..transport.tcp import NOTSENT_LOWAT
from ..trust.policy import Proof
from . import congestion
from .channel import CLOSED
from .liveness import Liveness
from .tcp_options import TcpOptions
from .watcher import TransportWatcher

CLOSE_TIMEOUT = 0.5
TLS_RECORD, TLS_OVERHEAD = 16384, 22

OPTIONS: dict[str, Any] = {
    "autoclose": False,
    "autoping": False,
    "compress": False,
    "max_msg_size": MAX_PACKET + 1,  # aiohttp refuses a message of exactly this size.
}
"""For aiohttp, at both ends."""


class WebSocket:
    """A `Channel`."""

    def __init__(
        self,
        messages: ClientWebSocketResponse | web.WebSocketResponse,
        watcher: TransportWatcher,
        identity: str,
        proof: Proof,
        remote: str,
        token: str | None,
        congestion_control: str | None,
    ) -> None:
        self.messages = messages
        self.transport = watcher.transport
        self.identity = identity
        self.proof = proof
        self.remote = remote
        self.dialled = isinstance(messages, ClientWebSocketResponse)
        self.encrypted = self.transport.get_extra_info("ssl_object") is not None
        self._watcher = watcher
        self._token = token
        self._tcp = TcpOptions(self.transport)
        self._liveness = Liveness(self._tcp)
        self._ping: bytes | None = None
        congestion.apply(self._tcp, congestion_control)
        self.congestion_control = congestion.in_use(self._tcp)

    async def receive(self) -> bytes:
        while (message := await self.messages.receive()).type is not WSMsgType.BINARY:
            if message.type is WSMsgType.PING:
                self._ping = message.data
                await self._answer_ping()
            elif message.type is not WSMsgType.PONG:
                raise self._failure(message)
        packet: bytes = message.data
        return packet

    async def send(self, packet: bytes) -> None:
        await self._send(packet, WSMsgType.BINARY)

    async def drain(self) -> None:
        await self._watcher.writable.wait()
        if self._ping is not None:
            await self._answer_ping()

    def limit_queue(self, size: int) -> None:
        with suppress(OSError):
            self._tcp.setsockopt(socket.IPPROTO_TCP, NOTSENT_LOWAT, size)

    def wire_size(self, size: int, outgoing: bool) -> int:
        masked = outgoing == self.dialled
        size += (2 if size < 126 else 4 if size < 65536 else 10) + 4 * masked
        return size + -(-size // TLS_RECORD) * TLS_OVERHEAD if self.encrypted else size

    def cause_of_death(self, now: float, timeout: float) -> str | None:
        return self._liveness.cause_of_death(now - self._watcher.heard, timeout)

    def abort(self) -> None:
        self.transport.abort()

    async def close(self) -> None:
        """Lets the last packets out if the peer is listening, but never waits long for it."""
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(CLOSE_TIMEOUT):
                    await self._send(WSCloseCode.OK.to_bytes(2), WSMsgType.CLOSE)
                    # The peer's answer shows that it has all that was sent.
                    with suppress(LinkError, ProtocolError):
                        while True:
                            await self.receive()
                    self.transport.close()
                    await self._watcher.lost.wait()
        finally:
            self.abort()

    async def _send(self, payload: bytes, kind: WSMsgType) -> None:
        try:
            await self.messages.send_frame(payload, kind)
        except ConnectionError:
            self._watcher.writable.clear()  # The reader learns why.

    async def _answer_ping(self) -> None:
        """Only the latest, so that a peer which does not read cannot pile answers up."""
        if self._ping is not None and self._watcher.writable.is_set():
            ping, self._ping = self._ping, None
            await self._send(ping, WSMsgType.PONG)

    def _failure(self, message: WSMessage) -> LinkError | ProtocolError:
        match message:
            case WSMessage(WSMsgType.TEXT):
                return ProtocolError("a text message came where only binary ones may")
            case WSMessage(WSMsgType.ERROR, WebSocketError() as error):
                return ProtocolError(f"bad WebSocket message: {error}")
            # This is all that a gateway says when it drops the link. A site itself gives no reason.
            case WSMessage(WSMsgType.CLOSE, code, reason) if reason or code > WSCloseCode.OK:
                words = f" and the reason {quoted(reason, self._token)}" if reason else ""
                return LinkError(f"{CLOSED}, with WebSocket code {code}{words}")
        return LinkError(CLOSED)


def peer_certificate(transport: asyncio.BaseTransport) -> bytes | None:
    """The certificate that TLS verified, in DER."""
    session: ssl.SSLObject | None = transport.get_extra_info("ssl_object")
    return session.getpeercert(binary_form=True) if session else None
