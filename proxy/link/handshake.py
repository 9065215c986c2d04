"""The steps from an accepted socket to a WebSocket."""

import asyncio
import socket
import ssl
from http import HTTPStatus

from aiohttp import web

from ..errors import LinkError
from ..transport.http_server import BoundedHandler, plain_answer
from ..trust.policy import Policy, RefusedError
from .watcher import TransportWatcher
from .websocket import OPTIONS, WebSocket, peer_certificate

MAX_REQUEST = 16 * 1024

_TLS_HANDSHAKE = b"\x16"
_NO_UPGRADE = "it asked for no WebSocket; have the Ingress pass the Upgrade and Connection headers"
_UNREADABLE = {
    HTTPStatus.BAD_REQUEST: "it does not speak HTTP; only `sendonce connect` belongs here",
    HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE: (
        f"its request is over {MAX_REQUEST} bytes; send fewer headers"
    ),
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 426: {"Upgrade": "websocket"}}


class ProbeError(Exception):
    """A health check or a port scan, which is not worth a line in the log."""


class Handshake:
    def __init__(self, sock: socket.socket, host: str) -> None:
        self.host = host
        self._socket: socket.socket | None = sock  # Until the event loop owns it.
        self._transport: asyncio.Transport | None = None
        self._request: web.BaseRequest | None = None

    async def first_byte(self) -> bytes:
        """Wait with no buffer and no TLS state, so that silence costs only a descriptor."""
        assert self._socket is not None
        self._socket.setblocking(False)
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(descriptor := self._socket.fileno(), readable.set)
        try:
            await readable.wait()
            if first := self._socket.recv(1, socket.MSG_PEEK):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return first
        except OSError:
            pass
        finally:
            loop.remove_reader(descriptor)
        raise ProbeError

    async def complete(
        self, first_byte: bytes, policy: Policy, congestion_control: str | None
    ) -> WebSocket:
        async def hand_over(request: web.BaseRequest) -> web.StreamResponse:
            # The listener's task answers, so that its limits apply. aiohttp's task only waits,
            # and is cancelled when the connection closes.
            self._request = request
            http.settled.set()
            return await asyncio.Future[web.StreamResponse]()

        http = BoundedHandler(web.Server(hand_over, handler_cancellation=True), MAX_REQUEST)
        transport = await self._secure(
            first_byte, policy.context, watcher := TransportWatcher(http)
        )
        certificate = peer_certificate(transport)
        request = await self._read_request(http)
        token = _bearer_token(request)
        messages = web.WebSocketResponse(**OPTIONS)
        try:
            if request.headers.get("Upgrade", "").lower() != "websocket":
                if not token and not certificate:
                    # Some load balancers take nothing else for a sign of health.
                    await _answer(request, 200 if request.raw_path == "/" else 426)
                    raise ProbeError
                raise RefusedError(426, _NO_UPGRADE)
            identity = policy.identify_client(certificate, token)
            if not messages.can_prepare(request):
                raise RefusedError(400, _NO_UPGRADE)
        except RefusedError as refusal:
            await _answer(request, refusal.status)
            raise
        http.limit = None
        messages.headers["Server"] = "sendonce"
        await messages.prepare(request)
        proof, secret = policy.proof(certificate, token), (token or b"").decode(errors="replace")
        return WebSocket(messages, watcher, identity, proof, self.host, secret, congestion_control)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        if self._transport is not None:
            self._transport.abort()

    async def _secure(
        self, first_byte: bytes, context: ssl.SSLContext | None, watcher: TransportWatcher
    ) -> asyncio.Transport:
        if context and first_byte != _TLS_HANDSHAKE:
            raise LinkError("it does not speak TLS; behind an Ingress that ends TLS, use --no-tls")
        if not context and first_byte == _TLS_HANDSHAKE:
            raise LinkError("it speaks TLS, but this site has --no-tls; dial the Ingress instead")
        assert self._socket is not None
        sock, self._socket = self._socket, None
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.connect_accepted_socket(lambda: watcher, sock, ssl=context)
        return self._transport

    async def _read_request(self, http: BoundedHandler) -> web.BaseRequest:
        await http.settled.wait()
        if http.refusal is not None:
            http.force_close()
            raise LinkError(_UNREADABLE[http.refusal])
        if not http.received:
            raise ProbeError
        if self._request is None or not http.connected:
            raise LinkError("it hung up before the WebSocket upgrade; its log says why")
        return self._request


def _bearer_token(request: web.BaseRequest) -> bytes | None:
    header = request.headers.get("Authorization", "").encode(errors="surrogateescape")
    scheme, _, token = header.partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else None


async def _answer(request: web.BaseRequest, status: int) -> None:
    answer = plain_answer(status)
    answer.headers.update(_HEADERS.get(status, {}))
    await answer.prepare(request)
    await answer.write_eof()
    request.protocol.force_close()
