"""Reach a peer through an outbound HTTP proxy, which is asked to CONNECT."""

import asyncio
import socket
from base64 import b64encode
from urllib.parse import unquote_to_bytes, urlsplit

import h11

from ...cache.resolver import Resolver
from ..errors import LinkError
from ..transport.tls import describe

MAX_ANSWER = 32 << 10

_NOT_A_PROXY = "the outbound proxy did not answer in HTTP; check the port in --via"


async def tunnel(url: str, authority: str, resolver: Resolver) -> socket.socket:
    """A socket that leads to `authority`. No error repeats the URL, which may hold a password."""
    proxy = urlsplit(url)
    headers = [("Host", authority)]
    if proxy.username or proxy.password:
        login = unquote_to_bytes(f"{proxy.username}:{proxy.password or ''}")
        headers.append(("Proxy-Authorization", f"Basic {b64encode(login).decode()}"))
    try:
        sock = await resolver.connect(proxy.hostname or "", proxy.port or 80)
    except OSError as error:
        raise LinkError(
            f"cannot reach the outbound proxy ({describe(error)}); check --via"
        ) from None
    try:
        await _ask(sock, h11.Request(method="CONNECT", target=authority, headers=headers))
    except BaseException:
        sock.close()
        raise
    return sock


async def _ask(sock: socket.socket, request: h11.Request) -> None:
    loop, http = asyncio.get_running_loop(), h11.Connection(h11.CLIENT, MAX_ANSWER)
    try:
        await loop.sock_sendall(sock, http.send(request) + http.send(h11.EndOfMessage()))
        # The peer speaks only when spoken to, so nothing of its own can come behind the answer.
        while not isinstance(answer := http.next_event(), h11.Response):
            if answer is h11.NEED_DATA:
                http.receive_data(await loop.sock_recv(sock, MAX_ANSWER))
            await asyncio.sleep(0)  # A proxy that never pauses must not hold the loop.
    except (OSError, h11.RemoteProtocolError):
        raise LinkError(_NOT_A_PROXY) from None
    if (status := answer.status_code) == 407:
        raise LinkError(
            "HTTP 407: the outbound proxy wants credentials; "
            "give --via http://USER:PASSWORD@HOST:PORT"
        )
    if status >= 300:
        raise LinkError(
            f"the outbound proxy answered HTTP {status}; check that it may CONNECT there"
        )
