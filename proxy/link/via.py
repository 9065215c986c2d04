"""Reach a peer through an outbound HTTP proxy, which is asked to CONNECT."""

import asyncio
import re
import socket
from base64 import b64encode
from urllib.parse import unquote, unquote_to_bytes, urlsplit

import h11

from ...cache.resolver import Resolver
from ..errors import LinkError
from ..logs import quoted
from ..transport.tls import describe

MAX_ANSWER = 32 << 10

_NOT_A_PROXY = "the outbound proxy did not answer in HTTP; check the port in --via"
_HUNG_UP = "the outbound proxy hung up without an answer; check --via, and that it admits this host"


async def tunnel(url: str, authority: str, resolver: Resolver) -> socket.socket:
    """A socket that leads to `authority`. No error repeats the URL, which may hold a password."""
    proxy = urlsplit(url)
    headers = [("Host", authority)]
    login = None
    if proxy.username or proxy.password:
        login = b64encode(unquote_to_bytes(f"{proxy.username}:{proxy.password or ''}")).decode()
        headers.append(("Proxy-Authorization", f"Basic {login}"))
    try:
        request = h11.Request(method="CONNECT", target=authority, headers=headers)
    except h11.LocalProtocolError:
        raise ValueError from None
    try:
        sock = await resolver.connect(proxy.hostname or "", proxy.port or 80)
    except OSError as error:
        raise LinkError(
            f"cannot reach the outbound proxy ({describe(error)}); check --via"
        ) from None
    try:
        if (answer := await _ask(sock, request)).status_code >= 300:
            raise LinkError(_explain(answer, login, unquote(proxy.password or "")))
    except BaseException:
        sock.close()
        raise
    return sock


async def _ask(sock: socket.socket, request: h11.Request) -> h11.Response:
    loop, http = asyncio.get_running_loop(), h11.Connection(h11.CLIENT, MAX_ANSWER)
    try:
        await loop.sock_sendall(sock, http.send(request) + http.send(h11.EndOfMessage()))
        # The peer speaks only when spoken to, so nothing of its own can come behind the answer.
        while not isinstance(answer := http.next_event(), h11.Response):
            if answer is h11.NEED_DATA:
                if not (data := await loop.sock_recv(sock, MAX_ANSWER)):
                    raise ConnectionResetError
                http.receive_data(data)
            await asyncio.sleep(0)  # A proxy that never pauses must not hold the loop.
    except OSError:
        raise LinkError(_NOT_A_PROXY if http.trailing_data[0] else _HUNG_UP) from None
    except h11.RemoteProtocolError:
        raise LinkError(_NOT_A_PROXY) from None
    return answer


def _explain(answer: h11.Response, login: str | None, password: str) -> str:
    reason = quoted(answer.reason.decode(errors="replace"), login, password)
    said = f"the outbound proxy answered HTTP {answer.status_code} {reason}"
    if answer.status_code >= 500:
        return f"{said}; check that it can reach the peer"
    if answer.status_code != 407:
        return f"{said}; check that it may CONNECT there"
    offers = b", ".join(value for name, value in answer.headers if name == b"proxy-authenticate")
    if offers and not re.search(rb"(?i)(^|,)\s*basic\b", offers):
        wanted = quoted(offers.decode(errors="replace"), login, password)
        return (
            f"{said}, and asks for {wanted}; sendonce has only Basic logins, "
            "so give --via a local relay that logs in for it"
        )
    if login:
        return f"{said}, and so refused the login in --via; check it, and its percent-encoding"
    return f"{said}, and so wants credentials; give --via http://USER:PASSWORD@HOST:PORT"
