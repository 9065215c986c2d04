"""Dial a peer, and come back with an authenticated WebSocket or the reason why not."""

import asyncio
import os
import ssl
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from types import SimpleNamespace

import aiohttp

from ..errors import LinkError
from ..settings.model import PeerAddress, Settings
from ..trust.credentials import Credentials
from ..trust.policy import Policy
from ..trust.tls_errors import explain
from .connection import Connection, hang_up, peer_certificate
from .framing import accept_key
from .tcp_options import TcpOptions
from .websocket import WebSocket

CONNECT_TIMEOUT = 5.0
DIAL_TIMEOUT = 10.0

_NO_BACKEND = "the Ingress cannot reach `sendonce serve`; check that it is running and ready"
_NO_UPGRADE = "check the URL, and that the Ingress passes WebSocket upgrades to `sendonce serve`"
_NOT_A_WEBSOCKET = f"the answer is not a WebSocket upgrade; {_NO_UPGRADE}"
_STATUS_ADVICE = {
    401: "the token is wrong or missing; give --token-file one that the peer accepts",
    403: "the peer or its Ingress does not admit this site; list this site's name among its peers",
    404: "check the URL's host and path against the Ingress's rules",
    407: "the outbound proxy wants credentials; give --via http://USER:PASSWORD@HOST:PORT",
    502: _NO_BACKEND,
    503: _NO_BACKEND,
    504: _NO_BACKEND,
}


@asynccontextmanager
async def dial(
    peer: PeerAddress, settings: Settings, credentials: Credentials
) -> AsyncIterator[Connection]:
    # A session for each dial: names are resolved afresh, and no cookie or socket is kept.
    async with aiohttp.ClientSession(
        timeout=aiohttp.ClientTimeout(total=None, sock_connect=CONNECT_TIMEOUT)
    ) as session:
        try:
            async with asyncio.timeout(DIAL_TIMEOUT):
                connection = await _open(session, peer, settings, credentials.policy)
        except (aiohttp.ClientError, OSError, ValueError, LinkError) as error:
            # Not chained: aiohttp's errors can quote the token and the proxy's password.
            raise LinkError(f"cannot link to {peer}: {_cause(error, peer, settings)}") from None
        try:
            cut = connection.transport.abort
            with credentials.guarding(connection.proof, connection.identity, cut):
                yield connection
        finally:
            await hang_up(connection)


async def _open(
    session: aiohttp.ClientSession, peer: PeerAddress, settings: Settings, policy: Policy
) -> Connection:
    if not (peer.tls or settings.no_tls):
        raise LinkError("it is not encrypted; use wss://, or add --no-tls")
    key = b64encode(os.urandom(16))
    headers = {"Upgrade": "websocket", "Connection": "upgrade", "Sec-WebSocket-Version": "13"}
    headers["Sec-WebSocket-Key"] = key.decode()
    if policy.token:
        headers["Authorization"] = f"Bearer {policy.token}"
    response = await session.get(
        str(peer),
        ssl=policy.context or True,
        headers=headers,
        proxy=settings.via,
        allow_redirects=False,
        read_until_eof=False,
    )
    try:
        if response.status != 101:
            raise LinkError(_status_cause(response.status))
        if response.headers.get("Sec-WebSocket-Accept") != accept_key(key).decode():
            raise LinkError(_NOT_A_WEBSOCKET)
        transport, socket = _take_over(response)
    finally:
        response.close()
    try:
        certificate = peer_certificate(transport)
        return Connection(
            socket=socket,
            transport=transport,
            tcp=TcpOptions(transport),
            identity=policy.identify_server(certificate),
            proof=policy.proof(certificate),
            remote=str(peer.address),
            dialled=True,
            encrypted=peer.tls,
        )
    except BaseException:
        transport.abort()
        raise


def _take_over(response: aiohttp.ClientResponse) -> tuple[asyncio.Transport, WebSocket]:
    """The connection leaves aiohttp, with the bytes that came behind the response."""
    protocol = response.connection.protocol if response.connection else None
    if protocol is None or (transport := protocol.transport) is None or transport.is_closing():
        raise ConnectionResetError
    socket = WebSocket(transport, is_client=True)

    def feed_data(data: bytes) -> tuple[bool, bytes]:
        socket.feed(memoryview(data))
        return False, b""

    protocol.set_parser(SimpleNamespace(feed_data=feed_data, feed_eof=lambda: None), None)
    protocol.transport = None
    protocol.connection_lost(None)
    return transport, socket


def _status_cause(status: int) -> str:
    if 300 <= status < 400:
        return f"HTTP {status}: redirects are not followed; dial the final wss:// URL"
    return f"HTTP {status}: {_STATUS_ADVICE.get(status, _NO_UPGRADE)}"


def _cause(error: Exception, peer: PeerAddress, settings: Settings) -> str:
    match error:
        case LinkError():
            return str(error)
        case aiohttp.ClientHttpProxyError(status=407):
            return _status_cause(407)
        case aiohttp.ClientHttpProxyError(status=status):
            return f"the outbound proxy answered HTTP {status}; check that it may CONNECT there"
        case aiohttp.ClientConnectorCertificateError(certificate_error=ssl.SSLError() as failure):
            return explain(failure, settings)
        case aiohttp.ClientConnectorDNSError():
            return f"cannot resolve {error.host}; check the name and this host's DNS"
        case aiohttp.ClientProxyConnectionError():
            return f"cannot reach the outbound proxy ({_words(error.os_error)}); check --via"
        case aiohttp.ClientConnectorError():
            return _connect_cause(error.os_error, settings)
        case TimeoutError():
            return "no answer in time; check the address, and any firewall on the way"
        case aiohttp.ClientResponseError() | aiohttp.ClientPayloadError():
            return _NOT_A_WEBSOCKET
        case ssl.SSLError():
            return explain(error, settings)
        case ValueError():
            return "its URL, or that of --via, is not valid; check both"
    if not peer.tls:
        return "it hung up; check whether it expects wss://, and its --link-from"
    # In TLS 1.3 the server judges our certificate after our side of the handshake is over.
    credential = "--key" if settings.key else "certificate (or the lack of one)"
    return f"it hung up, and has probably refused this site's {credential}; its log says why"


def _connect_cause(error: OSError, settings: Settings) -> str:
    match error:
        case ssl.SSLError():
            return explain(error, settings)
        case ConnectionRefusedError():
            return "connection refused; check that `sendonce serve` is running on that port"
        case ConnectionError():
            return "it hung up during the TLS handshake; check the port, and its --link-from"
    return f"{_words(error)}; check the address, and that `sendonce serve` is running there"


def _words(error: OSError) -> str:
    return os.strerror(error.errno).lower() if error.errno else "no address answered"
