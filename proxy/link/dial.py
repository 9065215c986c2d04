"""Dial a peer, and come back with an authenticated WebSocket or the reason why not."""

import asyncio
import os
import socket
import ssl
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import h11

from ...cache.resolver import Resolver
from ..errors import LinkError
from ..settings.model import Address, PeerAddress, Settings
from ..trust.credentials import Credentials
from ..trust.policy import Policy
from ..trust.tls_errors import explain
from . import via
from .connection import Connection, hang_up, peer_certificate
from .framing import accept_key
from .tcp_options import TcpOptions
from .websocket import WebSocket

CONNECT_TIMEOUT = 5.0
"""Once the name is resolved."""
DIAL_TIMEOUT = 10.0
MAX_ANSWER = 32 << 10

_NO_BACKEND = "the Ingress cannot reach `sendonce serve`; check that it is running and ready"
_NO_UPGRADE = "check the URL, and that the Ingress passes WebSocket upgrades to `sendonce serve`"
_NOT_A_WEBSOCKET = f"the answer is not a WebSocket upgrade; {_NO_UPGRADE}"
_STATUS_ADVICE = {
    401: "the token is wrong or missing; give --token-file one that the peer accepts",
    403: "the peer or its Ingress does not admit this site; list this site's name among its peers",
    404: "check the URL's host and path against the Ingress's rules",
    502: _NO_BACKEND,
    503: _NO_BACKEND,
    504: _NO_BACKEND,
}


class _Answer(asyncio.Protocol):
    """Reads the answer to the upgrade, and keeps what comes behind it."""

    def __init__(self) -> None:
        self.http = h11.Connection(h11.CLIENT, MAX_ANSWER)
        self.head: h11.InformationalResponse | h11.Response | None = None
        self.ended = asyncio.Event()
        self.error: Exception | None = None

    def data_received(self, data: bytes) -> None:
        try:
            self.http.receive_data(data)
            while (
                not self.ended.is_set() and (event := self.http.next_event()) is not h11.NEED_DATA
            ):
                assert isinstance(event, h11.InformationalResponse | h11.Response)
                if event.status_code == 101 or event.status_code >= 200:
                    self.head = event
                    self.ended.set()
        except h11.RemoteProtocolError:
            self.connection_lost(LinkError(_NOT_A_WEBSOCKET))

    def connection_lost(self, exc: Exception | None) -> None:
        self.error = self.error or exc
        self.ended.set()


@asynccontextmanager
async def dial(
    peer: PeerAddress, settings: Settings, credentials: Credentials, resolver: Resolver
) -> AsyncIterator[Connection]:
    try:
        async with asyncio.timeout(DIAL_TIMEOUT):
            connection = await _open(peer, settings, credentials.policy, resolver)
    except (OSError, ValueError, h11.LocalProtocolError, LinkError) as error:
        # Not chained: h11's errors can quote the token.
        raise LinkError(f"cannot link to {peer}: {_cause(error, peer, settings)}") from None
    try:
        cut = connection.transport.abort
        with credentials.guarding(connection.proof, connection.identity, cut):
            yield connection
    finally:
        await hang_up(connection)


async def _open(
    peer: PeerAddress, settings: Settings, policy: Policy, resolver: Resolver
) -> Connection:
    if not (peer.tls or settings.no_tls):
        raise LinkError("it is not encrypted; use wss://, or add --no-tls")
    address = Address(peer.address.host.encode("idna").decode().lower(), peer.address.port)
    if settings.via:
        sock = await via.tunnel(settings.via, str(address), resolver)
    else:
        sock = await _connect(address, resolver)
    try:
        transport, answer = await asyncio.get_running_loop().create_connection(
            _Answer,
            sock=sock,
            ssl=policy.context if peer.tls else None,
            server_hostname=address.host.removesuffix(".") if peer.tls else None,
        )
    except ConnectionError:
        raise LinkError(
            "it hung up during the TLS handshake; check the port, and its --link-from"
        ) from None
    try:
        host = str(address).removesuffix(":443" if peer.tls else ":80")
        websocket = await _upgrade(transport, answer, host, peer.path, policy.token)
        certificate = peer_certificate(transport)
        return Connection(
            socket=websocket,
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


async def _connect(address: Address, resolver: Resolver) -> socket.socket:
    try:
        sock = await resolver.connect(address.host, address.port, CONNECT_TIMEOUT)
    except socket.gaierror:
        reason = f"cannot resolve {address.host}; check the name and this host's DNS"
    except ConnectionRefusedError:
        reason = "connection refused; check that `sendonce serve` is running on that port"
    except TimeoutError:
        raise
    except OSError as error:
        words = os.strerror(error.errno).lower() if error.errno else "no address answered"
        reason = f"{words}; check the address, and that `sendonce serve` is running there"
    else:
        return sock
    raise LinkError(reason)


async def _upgrade(
    transport: asyncio.Transport, answer: _Answer, host: str, path: str, token: str | None
) -> WebSocket:
    key = b64encode(os.urandom(16))
    headers = {
        "Host": host,
        "User-Agent": "sendonce",  # Some firewalls refuse a request that has none.
        "Upgrade": "websocket",
        "Connection": "upgrade",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": key.decode(),
    }
    if token:
        headers["Authorization"] = f"Bearer {token}"
    if not answer.ended.is_set():
        request = h11.Request(method="GET", target=path, headers=list(headers.items()))
        transport.write(answer.http.send(request) + answer.http.send(h11.EndOfMessage()))
    await answer.ended.wait()
    if answer.head is not None and answer.head.status_code != 101:
        raise LinkError(_status_cause(answer.head.status_code))
    if answer.head is None or transport.is_closing():
        raise answer.error or ConnectionResetError
    if dict(answer.head.headers).get(b"sec-websocket-accept") != accept_key(key):
        raise LinkError(_NOT_A_WEBSOCKET)
    websocket = WebSocket(transport, is_client=True)
    websocket.feed(memoryview(answer.http.trailing_data[0]))
    return websocket


def _status_cause(status: int) -> str:
    if 300 <= status < 400:
        return f"HTTP {status}: redirects are not followed; dial the final wss:// URL"
    return f"HTTP {status}: {_STATUS_ADVICE.get(status, _NO_UPGRADE)}"


def _cause(error: Exception, peer: PeerAddress, settings: Settings) -> str:
    match error:
        case LinkError():
            return str(error)
        case TimeoutError():
            return "no answer in time; check the address, DNS, and any firewall on the way"
        case ssl.SSLError():
            return explain(error, settings)
        case ValueError() | h11.LocalProtocolError():
            return "its URL, or that of --via, is not valid; check both"
    if not peer.tls:
        return "it hung up; check whether it expects wss://, and its --link-from"
    # In TLS 1.3 the server judges our certificate after our side of the handshake is over.
    credential = "--key" if settings.key else "certificate (or the lack of one)"
    return f"it hung up, and has probably refused this site's {credential}; its log says why"
