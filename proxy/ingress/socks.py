"""A SOCKS5 listener (RFC 1928): CONNECT, with an optional password (RFC 1929)."""

import asyncio
from ipaddress import ip_address

from ...protocol.wire.request import Cause, Request
from ..errors import OpenError
from ..transport.async_io import farewell, receive_exactly, send_all
from ..transport.connection import AppConnection
from . import clients
from .clients import Client
from .intercept.tunnels import Tunnels
from .password import Password

FORWARD_NAME = "socks"

_VERSION = 5
_NO_PASSWORD, _PASSWORD, _NO_METHOD = 0, 2, 0xFF
_PASSWORD_VERSION = 1
_CONNECT = 1
_IPV4, _NAME, _IPV6 = 1, 3, 4

_SUCCEEDED, _FAILED, _NOT_ALLOWED, _NO_NETWORK, _NO_HOST, _REFUSED, _EXPIRED = range(7)
_BAD_COMMAND, _BAD_ADDRESS_TYPE = 7, 8
_CODES = {
    Cause.NOT_ALLOWED: _NOT_ALLOWED,
    Cause.LINK_LOST: _NO_NETWORK,
    Cause.UNREACHABLE: _NO_HOST,
    Cause.UNKNOWN_HOST: _NO_HOST,
    Cause.REFUSED: _REFUSED,
    Cause.TIMED_OUT: _EXPIRED,
}


class _Refusal(Exception):
    def __init__(self, problem: str, answer: bytes) -> None:
        self.problem = problem
        self.answer = answer


class SocksWay:
    what = "the SOCKS5 proxy"

    def __init__(self, peer: str | None, password: Password | None, tunnels: Tunnels) -> None:
        self._tunnels = tunnels
        self._peer = peer
        self._password = password

    async def serve(self, client: Client) -> None:
        connection = client.tcp
        try:
            async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
                await self._authenticate(connection)
                request = await _read_request(connection)
            stream = await client.pending.opener.open(request, FORWARD_NAME, self._peer)
        except _Refusal as refusal:
            client.complain(refusal.problem)
            await farewell(connection, refusal.answer)
        except OpenError as error:
            await farewell(connection, _reply(_CODES.get(error.cause, _FAILED)))
        else:
            await self._tunnels.carry(client, stream, _reply(_SUCCEEDED))

    async def _authenticate(self, connection: AppConnection) -> None:
        no_method = bytes([_VERSION, _NO_METHOD])
        if await _read_byte(connection) != _VERSION:
            raise _Refusal("it does not speak SOCKS5; give it a socks5h:// URL", no_method)
        offered = await _read_counted(connection)
        if self._password is None and _NO_PASSWORD in offered:
            await send_all(connection, bytes([_VERSION, _NO_PASSWORD]))
            return
        if _PASSWORD not in offered:
            raise _Refusal("it offered no user and password", no_method)
        await send_all(connection, bytes([_VERSION, _PASSWORD]))
        denied = bytes([_PASSWORD_VERSION, _FAILED])
        if await _read_byte(connection) != _PASSWORD_VERSION:
            raise _Refusal("its password message is malformed", denied)
        user, password = await _read_counted(connection), await _read_counted(connection)
        if self._password is not None and not self._password.matches(user, password):
            raise _Refusal("wrong user or password", denied)
        await send_all(connection, bytes([_PASSWORD_VERSION, _SUCCEEDED]))


async def _read_request(connection: AppConnection) -> Request:
    version, command, _, kind = await receive_exactly(connection, 4)
    if version != _VERSION:
        raise _Refusal("its SOCKS5 request is malformed", _reply(_FAILED))
    if command != _CONNECT:
        raise _Refusal("only CONNECT is supported, not BIND or UDP", _reply(_BAD_COMMAND))
    if kind == _NAME:
        host = _host_name(await _read_counted(connection))
    elif kind in (_IPV4, _IPV6):
        host = str(ip_address(await receive_exactly(connection, 4 if kind == _IPV4 else 16)))
    else:
        raise _Refusal("its address type is unknown", _reply(_BAD_ADDRESS_TYPE))
    return Request(host, int.from_bytes(await receive_exactly(connection, 2)), confirm=True)


def _host_name(raw: bytes) -> str:
    host = raw.decode(errors="replace").removeprefix("[").removesuffix("]")
    if not host or not host.isprintable() or "\ufffd" in host:
        raise _Refusal("its target is not a host name", _reply(_NO_HOST))
    return host


async def _read_byte(connection: AppConnection) -> int:
    return (await receive_exactly(connection, 1))[0]


async def _read_counted(connection: AppConnection) -> bytes:
    return await receive_exactly(connection, await _read_byte(connection))


def _reply(code: int) -> bytes:
    """The bound address is left zero: it is the far site's business."""
    return bytes([_VERSION, code, 0, _IPV4]) + bytes(6)
