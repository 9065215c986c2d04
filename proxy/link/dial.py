"""Dial a peer, and come back with an authenticated WebSocket or the reason why not."""

import asyncio
import os
import socket
import ssl
import string
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from urllib.parse import quote

import aiohttp
from aiohttp.client_proto import ResponseHandler
from yarl import URL

from ...cache.resolver import Resolver
from ..errors import LinkError
from ..logs import quoted
from ..settings.model import Address, PeerAddress, Settings
from ..trust.credentials import Credentials
from ..trust.policy import Policy
from ..trust.tls_errors import explain
from . import via
from .watcher import TransportWatcher
from .websocket import OPTIONS, WebSocket, peer_certificate

CONNECT_TIMEOUT = 5.0
"""Once the name is resolved."""
DIAL_TIMEOUT = 10.0
MAX_HEADER = 32 << 10

_NO_BACKEND = "the Ingress cannot reach `sendonce serve`; check that it is running and ready"
_NO_UPGRADE = "check the URL, and that the Ingress passes WebSocket upgrades to `sendonce serve`"
_NOT_A_WEBSOCKET = f"the answer is not a WebSocket upgrade; {_NO_UPGRADE}"
_REDIRECT = "redirects are not followed; dial the final wss:// URL"
_STATUS_ADVICE = {
    401: "the token is wrong or missing; give --token-file one that the peer accepts",
    403: "the peer or its Ingress does not admit this site; list this site's name among its peers",
    404: "check the URL's host and path against the Ingress's rules",
    407: "a proxy on the way wants a login; give --via http://USER:PASSWORD@HOST:PORT",
    502: _NO_BACKEND,
    503: _NO_BACKEND,
    504: _NO_BACKEND,
}


class _HungUpError(LinkError):
    """No answer came. If TLS said why, that is the cause."""


class _Connector(aiohttp.BaseConnector):
    """Gives aiohttp the one connection that was made here.

    Its own connector would send no CONNECT for ws://, and would share the event loop's two threads
    for looking names up.
    """

    def __init__(self) -> None:
        super().__init__(force_close=True)
        self.protocol = ResponseHandler(asyncio.get_running_loop())

    async def _create_connection(self, *_: object, **__: object) -> ResponseHandler:
        return self.protocol


@asynccontextmanager
async def dial(
    peer: PeerAddress, settings: Settings, credentials: Credentials, resolver: Resolver
) -> AsyncIterator[WebSocket]:
    policy, connector = credentials.policy, _Connector()
    async with aiohttp.ClientSession(
        connector=connector,
        middlewares=[partial(_only_an_upgrade, policy.token)],
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=["Accept", "Accept-Encoding"],
        timeout=aiohttp.ClientTimeout(),
        auto_decompress=False,
        max_field_size=MAX_HEADER,
    ) as client:
        try:
            async with asyncio.timeout(DIAL_TIMEOUT):
                watcher = TransportWatcher(connector.protocol)
                websocket = await _open(client, watcher, peer, settings, policy, resolver)
        except (OSError, ValueError, aiohttp.ClientError, LinkError) as error:
            # Not chained: aiohttp's errors hold the request, and so the token.
            raise LinkError(f"cannot link to {peer}: {_cause(error, peer, settings)}") from None
        try:
            with credentials.guarding(websocket.proof, websocket.identity, websocket.abort):
                yield websocket
        finally:
            await websocket.close()


async def _open(
    client: aiohttp.ClientSession,
    watcher: TransportWatcher,
    peer: PeerAddress,
    settings: Settings,
    policy: Policy,
    resolver: Resolver,
) -> WebSocket:
    if not (peer.tls or settings.no_tls):
        raise LinkError("it is not encrypted; use wss://, or add --no-tls")
    address = Address(peer.address.host.encode("idna").decode().lower(), peer.address.port)
    if settings.via:
        sock = await via.tunnel(settings.via, str(address), resolver)
    else:
        sock = await _connect(address, resolver)
    try:
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: watcher,
            sock=sock,
            ssl=policy.context if peer.tls else None,
            server_hostname=address.host.removesuffix(".") if peer.tls else None,
        )
    except ConnectionError:
        between = ", and that the outbound proxy lets its TLS through" if settings.via else ""
        raise LinkError(
            f"it hung up during the TLS handshake; check the port, and its --link-from{between}"
        ) from None
    try:
        certificate = peer_certificate(transport)
        headers = {
            "Host": str(address).removesuffix(":443" if peer.tls else ":80"),
            "User-Agent": "sendonce",  # Some firewalls refuse a request that has none.
        }
        if policy.token:
            headers["Authorization"] = f"Bearer {policy.token}"
        url = URL(f"ws://{address}{quote(peer.path, safe=string.punctuation)}", encoded=True)
        return WebSocket(
            await client.ws_connect(url, headers=headers, **OPTIONS),
            watcher,
            policy.identify_server(certificate),
            policy.proof(certificate),
            str(peer.address),
            policy.token,
            settings.congestion_control,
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


async def _only_an_upgrade(
    token: str | None, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Left to itself, aiohttp would follow a redirect, and try again after a hang-up."""
    try:
        answer = await send(request)
    except (aiohttp.ClientConnectionError, OSError) as error:
        raise _HungUpError from error.__cause__
    if (status := answer.status) == 101:
        return answer
    answer.close()
    advice = _REDIRECT if 300 <= status < 400 else _STATUS_ADVICE.get(status, _NO_UPGRADE)
    # These words tell a peer's answer from that of an Ingress, or of a proxy that inspects TLS.
    said = f"HTTP {status} {quoted(answer.reason or '', token)}"
    if (server := answer.headers.get("Server", "sendonce")) != "sendonce":
        said += f" from {quoted(server, token)}"
    raise LinkError(f"{said}: {advice}")


def _cause(error: Exception, peer: PeerAddress, settings: Settings) -> str:
    match error:
        case _HungUpError(__cause__=ssl.SSLError() as alert):
            return explain(alert, settings)
        case LinkError() if not isinstance(error, _HungUpError):
            return str(error)
        case TimeoutError():
            return "no answer in time; check the address, DNS, and any firewall on the way"
        case ssl.SSLError():
            return explain(error, settings)
        case aiohttp.ClientResponseError():
            return _NOT_A_WEBSOCKET
        case ValueError():
            return "its URL, or that of --via, is not valid; check both"
    if not peer.tls:
        return "it hung up; check whether it expects wss://, and its --link-from"
    # In TLS 1.3 the server judges our certificate after our side of the handshake is over.
    credential = "--key" if settings.key else "certificate (or the lack of one)"
    return f"it hung up, and has probably refused this site's {credential}; its log says why"
