"""The steps from an accepted socket to a WebSocket."""

import asyncio
import socket
import ssl
from http import HTTPStatus

import h11

from ..errors import LinkError
from ..trust.policy import Policy, RefusedError
from .connection import Connection, peer_certificate
from .framing import accept_key
from .tcp_options import TcpOptions
from .websocket import WebSocket

MAX_REQUEST = 16 * 1024

_TLS_HANDSHAKE = b"\x16"
_NO_UPGRADE = "it asked for no WebSocket; have the Ingress pass the Upgrade and Connection headers"


class ProbeError(Exception):
    """A health check or a port scan, which is not worth a line in the log."""


class Handshake(asyncio.Protocol):
    def __init__(self, sock: socket.socket, host: str) -> None:
        self.host = host
        self._socket: socket.socket | None = sock  # Until the event loop owns it.
        self._transport: asyncio.Transport | None = None
        self._request = b""
        self._request_ended = asyncio.Event()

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

    async def complete(self, first_byte: bytes, policy: Policy) -> Connection:
        transport = await self._secure(first_byte, policy.context)
        certificate, tcp = peer_certificate(transport), TcpOptions(transport)
        try:
            request = await self._read_request(transport)
            headers = dict(request.headers)
            token = _bearer_token(headers)
            if headers.get(b"upgrade", b"").lower() != b"websocket":
                if not token and not certificate:
                    # Some load balancers take nothing else for a sign of health.
                    _answer(transport, 200 if request.target == b"/" else 426)
                    raise ProbeError
                raise RefusedError(426, _NO_UPGRADE)
            identity = policy.identify_client(certificate, token)
        except RefusedError as refusal:
            _answer(transport, refusal.status)
            raise
        return Connection(
            socket=self._upgrade(transport, headers),
            transport=transport,
            tcp=tcp,
            identity=identity,
            proof=policy.proof(certificate, token),
            remote=self.host,
            dialled=False,
            encrypted=policy.context is not None,
        )

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        if self._transport is not None:
            self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._request += data[: MAX_REQUEST + 1 - len(self._request)]
        if b"\r\n\r\n" in self._request or len(self._request) > MAX_REQUEST:
            self._request_ended.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._request_ended.set()

    async def _secure(self, first_byte: bytes, context: ssl.SSLContext | None) -> asyncio.Transport:
        if context and first_byte != _TLS_HANDSHAKE:
            raise LinkError("it does not speak TLS; behind an Ingress that ends TLS, use --no-tls")
        if not context and first_byte == _TLS_HANDSHAKE:
            raise LinkError("it speaks TLS, but this site has --no-tls; dial the Ingress instead")
        assert self._socket is not None
        sock, self._socket = self._socket, None
        loop = asyncio.get_running_loop()
        self._transport, _ = await loop.connect_accepted_socket(lambda: self, sock, ssl=context)
        return self._transport

    async def _read_request(self, transport: asyncio.Transport) -> h11.Request:
        await self._request_ended.wait()
        if not self._request:
            raise ProbeError
        if transport.is_closing():
            raise LinkError("it hung up before the WebSocket upgrade; its log says why")
        if len(self._request) > MAX_REQUEST:
            raise RefusedError(431, f"its request is over {MAX_REQUEST} bytes; send fewer headers")
        parser = h11.Connection(h11.SERVER, MAX_REQUEST)
        parser.receive_data(self._request)
        try:
            request = parser.next_event()
        except h11.RemoteProtocolError:
            request = h11.NEED_DATA
        if not isinstance(request, h11.Request):
            raise RefusedError(400, "it does not speak HTTP; only `sendonce connect` belongs here")
        return request

    def _upgrade(self, transport: asyncio.Transport, headers: dict[bytes, bytes]) -> WebSocket:
        key, version = headers.get(b"sec-websocket-key"), headers.get(b"sec-websocket-version")
        if not key or version != b"13" or b"upgrade" not in headers.get(b"connection", b"").lower():
            _answer(transport, 400)
            raise LinkError(_NO_UPGRADE)
        transport.write(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
            b"Sec-WebSocket-Accept: %s\r\n\r\n" % accept_key(key)
        )
        websocket = WebSocket(transport, is_client=False)
        websocket.feed(memoryview(self._request.partition(b"\r\n\r\n")[2]))
        self._request = b""
        return websocket


def _bearer_token(headers: dict[bytes, bytes]) -> bytes | None:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else None


def _answer(transport: asyncio.Transport, status: int) -> None:
    lines = [f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"]
    lines += {401: ["WWW-Authenticate: Bearer"], 426: ["Upgrade: websocket"]}.get(status, [])
    lines += ["Content-Length: 0", "Connection: close", "\r\n"]
    transport.write("\r\n".join(lines).encode())
    transport.close()
