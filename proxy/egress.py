"""Dial the target of a peer's stream, if this site allows it."""

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cache
from ipaddress import IPv6Address, ip_address
from pathlib import Path

from ..cache.resolver import Resolver
from ..protocol.wire.request import Cause, Request
from .errors import OpenError
from .logs import printable
from .settings.model import Address, Settings
from .settings.rules import IPAddress, parse_rule
from .transport import async_io, tls_thread
from .transport.connection import AppConnection
from .transport.proxy_header import proxy_header
from .transport.tcp import TcpConnection
from .transport.tls import TlsConnection, describe
from .trust.allow import AllowList, allow_list_for, literal_address
from .trust.host_names import names_host, needs_own_check
from .trust.pem import load_authorities
from .trust.target_errors import WRONG_NAME, explain_handshake
from .trust.watched import Watched

log = logging.getLogger(__name__)

DIAL_TIMEOUT = 10.0
"""For all of it: resolving, connecting and TLS."""
ADDRESS_TIMEOUT = 3.0
"""For an address that is not the last one left."""
MAX_HANDSHAKES = 512
CIPHERS = "DEFAULT:@SECLEVEL=2"
"""OpenSSL's own, which curl offers too. Python's lack those that older TLS 1.2 servers need."""

_CAUSES: dict[int | None, Cause] = {
    errno.ECONNREFUSED: Cause.REFUSED,
    errno.ECONNRESET: Cause.REFUSED,
    errno.ETIMEDOUT: Cause.TIMED_OUT,
    errno.EMFILE: Cause.OVERLOADED,
    errno.ENFILE: Cause.OVERLOADED,
    errno.ENOBUFS: Cause.OVERLOADED,
    errno.ENOMEM: Cause.OVERLOADED,
}
_FIXES = {
    Cause.REFUSED: "check that the server is running, and its port",
    Cause.TIMED_OUT: "check the name, routes and firewalls at the site that dials it",
    Cause.UNREACHABLE: "check routes and firewalls at the site that dials it",
    Cause.OVERLOADED: "raise the limit on open files (ulimit -n) at the site that dials it",
}


class Targets:
    def __init__(self, settings: Settings) -> None:
        self._handshakes = asyncio.Semaphore(MAX_HANDSHAKES)
        self.update(settings)
        self._resolver = Resolver()

    def update(self, settings: Settings) -> None:
        """Raises SettingsError, and then the old settings stay in force."""
        self._authorities = _watch_authorities(settings.target_ca)
        self._settings = settings

    def refresh(self) -> None:
        if self._authorities is not None:
            self._authorities.refresh()

    async def dial(self, request: Request, identity: str) -> AppConnection:
        """Raises OpenError, whose reason goes to the peer and so names no resolved address."""
        async with _reaching(request):
            allowed = allow_list_for(self._settings, identity)
            addresses = await _checked_addresses(request, allowed, self._resolver)
            tcp = await _connect_any(addresses, request.port)
            try:
                if request.origin is not None:
                    await async_io.send_all(tcp, proxy_header(request.origin))
                # Nothing is offered by ALPN: the client's hop has already settled on its default.
                return await self._handshake(tcp, request, ()) if request.tls else tcp
            except BaseException:
                tcp.abort()
                raise

    async def start_tls(
        self, tcp: TcpConnection, request: Request, protocols: Sequence[str]
    ) -> TlsConnection:
        """On a connection from `dial`. After OpenError, the caller aborts that."""
        async with _reaching(request):
            return await self._handshake(tcp, request, protocols)

    async def _handshake(
        self, tcp: TcpConnection, request: Request, protocols: Sequence[str]
    ) -> TlsConnection:
        async with self._handshakes:
            if self._authorities is None:
                context = await tls_thread.run(_system_context)
            else:
                context = self._authorities.current
            name = request.host.removesuffix(".")
            try:
                # A connection copies these two as it is made, so all can share the context.
                context.set_alpn_protocols(protocols)
                context.check_hostname = not needs_own_check(name)
                connection = TlsConnection(tcp, context, name, request.lax_close)
                await connection.handshake()
            except OSError as error:
                problem = explain_handshake(error, connection.was_asked_for_certificate)
            except ValueError:
                problem = "that is not a valid server name"
            else:
                if needs_own_check(name) and not names_host(connection.certificate, name):
                    problem = f"its certificate is for another host; {WRONG_NAME}"
                elif connection.protocol not in (None, *protocols):
                    problem = "it chose a protocol that was not offered"
                else:
                    return connection
        raise OpenError(Cause.TLS_FAILED, f"TLS to {_shown(request)} failed: {problem}")


@asynccontextmanager
async def _reaching(request: Request) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(DIAL_TIMEOUT):
            yield
    except OSError as error:
        timed_out = isinstance(error, TimeoutError)
        cause = Cause.TIMED_OUT if timed_out else _CAUSES.get(error.errno, Cause.UNREACHABLE)
        reason = f"cannot reach {_shown(request)}: {describe(error).lower()}; {_FIXES[cause]}"
        raise OpenError(cause, reason) from None


async def _checked_addresses(
    request: Request, allowed: AllowList, resolver: Resolver
) -> list[IPAddress]:
    host, port = request.host, request.port
    if "%" in host:  # A zone would let the peer choose one of this site's interfaces.
        raise OpenError(Cause.NOT_ALLOWED, f"{_shown(request)} has a zone ID; leave it out")
    if allowed.may_resolve(host, port):
        found = await _resolve(request, resolver)
        if checked := [address for address in found if allowed.permits(host, address, port)]:
            return checked
        log.debug("%s is at %s, which no rule allows", _shown(request), ", ".join(map(str, found)))
    shown = _shown(request)
    try:
        parse_rule(shown)
    except ValueError:
        raise OpenError(Cause.NOT_ALLOWED, f"{shown} is no valid host and port; check it") from None
    # --allow does nothing for a peer that has a list of its own.
    where = f"{shown} to this peer's own allow list" if allowed.of_one_peer else f"--allow {shown}"
    raise OpenError(
        Cause.NOT_ALLOWED, f"{shown} is not allowed; add {where} at the site that dials it"
    )


async def _resolve(request: Request, resolver: Resolver) -> list[IPAddress]:
    if (address := literal_address(request.host)) is not None:
        return [address]
    try:
        found = await resolver.resolve(request.host.lower())
    except socket.gaierror, ValueError:
        reason = f"cannot resolve {_shown(request)}; check the name at the site that dials it"
        raise OpenError(Cause.UNKNOWN_HOST, reason) from None
    return list(dict.fromkeys(ip_address(place[0]) for *_, place in found))


async def _connect_any(addresses: list[IPAddress], port: int) -> TcpConnection:
    *earlier, last = addresses
    refusal: OSError | None = None
    for address in earlier:
        try:
            async with asyncio.timeout(ADDRESS_TIMEOUT):
                return await _connect(address, port)
        except ConnectionRefusedError as error:
            refusal = error
        except OSError:
            continue
    try:
        return await _connect(last, port)
    except OSError as error:
        # A refusal over IPv4 says more than the lack of a route over IPv6.
        raise refusal or error from None


async def _connect(address: IPAddress, port: int) -> TcpConnection:
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    sock = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6)
    connection = TcpConnection(sock)
    try:
        code = sock.connect_ex((str(address), port))
        if code == errno.EINPROGRESS:
            if _is_connected(sock):
                return connection
            await async_io.writable(connection)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            raise OSError(code, os.strerror(code))
    except BaseException:
        connection.abort()
        raise
    return connection


def _is_connected(sock: socket.socket) -> bool:
    """As it is at once, if the target is on this host."""
    try:
        return bool(sock.getpeername())
    except OSError:
        return False


def _shown(request: Request) -> str:
    return printable(str(Address(request.host, request.port)))[:300]


def _watch_authorities(path: Path | None) -> Watched[ssl.SSLContext] | None:
    if path is None:
        return None

    def build() -> ssl.SSLContext:
        context = _client_context()
        load_authorities(context, path)
        return context

    return Watched([path], build)


@cache
def _system_context() -> ssl.SSLContext:
    """Loaded at first use: the store takes megabytes, and most sites never need it."""
    context = _client_context()
    context.load_default_certs()
    return context


def _client_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_ciphers(CIPHERS)
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
