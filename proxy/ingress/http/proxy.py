"""An HTTP proxy listener: CONNECT, and plain http:// requests."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

import h11

from ....protocol.wire.request import Request
from ...errors import OpenError
from ...transport import async_io
from .. import clients
from ..clients import Client
from ..intercept.tunnels import Tunnels
from ..opener import OpenStream
from ..password import Password
from . import rules
from .hop import Hop
from .relay import Relay
from .rules import Refusal, Target

FORWARD_NAME = "http-proxy"
IDLE_TIMEOUT = 30.0
"""Between two requests on one connection."""

_ESTABLISHED = b"HTTP/1.1 200 Connection established\r\n\r\n"


class _Tunnel(NamedTuple):
    stream: OpenStream
    early: bytes


class HttpWay:
    what = "the HTTP proxy"

    def __init__(self, peer: str | None, password: Password | None, tunnels: Tunnels) -> None:
        self._tunnels = tunnels
        self._peer = peer
        self._password = password

    async def serve(self, client: Client) -> None:
        outcome = await _Conversation(client, self._peer, self._password).run()
        if isinstance(outcome, _Tunnel):
            await self._tunnels.carry(client, outcome.stream, _ESTABLISHED, outcome.early)
        else:
            await async_io.farewell(client.tcp, outcome)


class _Conversation:
    def __init__(self, client: Client, peer: str | None, password: Password | None) -> None:
        self._client = client
        self._pending = client.pending
        self._peer = peer
        self._password = password
        self._hop = Hop(client.tcp, h11.SERVER)
        self._method: bytes | None = None
        self._tunnel: _Tunnel | None = None

    async def run(self) -> _Tunnel | bytes:
        """Returns the tunnel that the last request asked for, or any answer of the proxy's own."""
        try:
            async with self._client.turn():
                request = await self._next_plain_request()
            if request is not None:
                await self._relay_from(request)
        except Refusal as refusal:
            return refusal.answer(self._method)[self._hop.sent_ahead :]
        return self._tunnel or b""

    async def _relay_from(self, request: h11.Request | None) -> None:
        if self._pending.relays.locked():
            self._client.complain("too many connections carry plain HTTP requests")
            raise Refusal(503, "too many connections carry plain HTTP requests; try again")
        async with self._pending.relays:
            relay = Relay(self._hop, self._open_stream)
            try:
                while request is not None:
                    await relay.exchange(request)
                    if not self._hop.reusable():
                        return
                    self._hop.start_next_cycle()
                    if not await self._client_goes_on(relay):
                        return
                    request = await self._next_plain_request()
            finally:
                relay.release()

    async def _client_goes_on(self, relay: Relay) -> bool:
        self._pending.idle.add(wake := asyncio.Event())
        self._client.tcp.on_readable(wake.set)
        relay.watch(wake.set)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(IDLE_TIMEOUT):
                    while not self._hop.has_more() and not self._pending.closing:
                        await wake.wait()
                        wake.clear()
                        relay.release_if_stale()
        finally:
            relay.watch(None)
            self._client.tcp.on_readable(None)
            self._pending.idle.discard(wake)
        return self._hop.has_more()

    async def _next_plain_request(self) -> h11.Request | None:
        """None if there will be no more: the client has left, or it wants a tunnel."""
        request = await self._read_head()
        if request is None:
            return None
        self._authenticate(request)
        if request.method != b"CONNECT":
            return request
        stream = await self._open_stream(rules.parse_authority(request.target))
        # A CONNECT has no body, whatever its fields say: all that follows is for the target.
        self._tunnel = _Tunnel(stream, self._hop.http.trailing_data[0])
        return None

    async def _read_head(self) -> h11.Request | None:
        self._method = None
        try:
            async with asyncio.timeout(clients.HANDSHAKE_TIMEOUT):
                event = await self._hop.receive()
        except TimeoutError:
            raise Refusal(408, "the request took too long to arrive") from None
        except h11.RemoteProtocolError as error:
            # h11's own words quote the request, which may hold a password.
            self._client.complain("its request is not valid HTTP/1.1, or is too large")
            reason = "the request is not valid HTTP/1.1, or its head is too large"
            raise Refusal(error.error_status_hint, reason) from None
        if not isinstance(event, h11.Request):
            return None
        self._method = event.method
        return event

    def _authenticate(self, request: h11.Request) -> None:
        if self._password is None:
            return
        given = rules.credentials(request)
        if given is None:  # Many clients wait to be asked, so this is not worth a log line.
            raise Refusal(407, "this proxy needs a user and password")
        if not self._password.matches(*given):
            self._client.complain("wrong user or password")
            raise Refusal(407, "wrong user or password")

    async def _open_stream(self, target: Target) -> OpenStream:
        request = Request(target.host, target.port, tls=target.tls, confirm=True)
        try:
            return await self._pending.opener.open(request, FORWARD_NAME, self._peer)
        except OpenError as error:
            raise Refusal.of(error) from None
