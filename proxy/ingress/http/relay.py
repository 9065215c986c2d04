"""Carry a client's plain http:// requests one at a time, each to the host that it names."""

import asyncio
from collections.abc import Awaitable, Callable

import h11

from ...transport.memory import MemoryConnection
from ...transport.tcp import TcpConnection
from ..opener import OpenStream
from . import rules
from .hop import Hop
from .rules import Refusal, Target, Unanswered

SILENCE_TIMEOUT = 600.0
"""For a request in which no byte moves either way."""
LOOK_INTERVAL = 1.0
"""How often a request in which nothing moves looks whether its client is still there."""
LEFT_TIMEOUT = 10.0
"""Takes the place of SILENCE_TIMEOUT for a client that ends its side in mid-response."""


class _Server(Hop):
    connection: MemoryConnection

    def __init__(self, target: Target, stream: OpenStream) -> None:
        ours, theirs = MemoryConnection.pair()
        super().__init__(ours, h11.CLIENT)
        self.target = target
        stream.join(theirs)


class Relay:
    """Keeps the stream to the last host, for as long as requests go on naming it."""

    def __init__(self, client: Hop, open_stream: Callable[[Target], Awaitable[OpenStream]]) -> None:
        assert isinstance(client.connection, TcpConnection)
        self._client, self._tcp = client, client.connection
        self._open_stream = open_stream
        self._server: _Server | None = None
        self._half_closed = False
        """Whether the client ended its side before a response, as some do that still read."""
        self._last_moved = 0.0

    async def exchange(self, request: h11.Request) -> None:
        """Raises Refusal only while the client has seen nothing of a final response."""
        target, outgoing = rules.to_origin_form(request)
        kept = self._server
        if kept is not None and kept.target == target and kept.connection.quiet():
            try:
                await self._exchange_with(kept, outgoing)
                return
            except Refusal as refusal:
                # The server may have closed the idle connection as the request was on its way.
                if refusal.status != 502 or kept.spoke:
                    raise
                if not rules.can_repeat(outgoing):
                    raise refusal if self._client.sent_ahead else Unanswered() from None
        self.release()
        await self._exchange_with(_Server(target, await self._open_stream(target)), outgoing)

    def watch(self, callback: Callable[[], None] | None) -> None:
        """Between requests, call back if the kept server closes or speaks out of turn."""
        if self._server is not None:
            self._server.connection.on_readable(callback)

    def release_if_stale(self) -> None:
        if self._server is not None and not self._server.connection.quiet():
            self.release()

    def release(self) -> None:
        if self._server is not None:
            self._server.connection.close()
            self._server = None

    async def _exchange_with(self, server: _Server, request: h11.Request) -> None:
        self._server = None
        try:
            await self._run_both_ways(server, request)
        except BaseException:
            server.connection.abort()
            raise
        if server.http.our_state not in (h11.DONE, h11.MUST_CLOSE):
            server.connection.abort()  # It answered before the body was whole.
        elif server.reusable() and not server.http.trailing_data[0].strip():
            server.start_next_cycle()
            self._server = server
        else:
            server.connection.close()

    async def _run_both_ways(self, server: _Server, request: h11.Request) -> None:
        """At once, because a server may answer early: 100 Continue, or a refusal of the body."""
        self._moved()
        upload = asyncio.create_task(self._upload(server, request))
        download = asyncio.create_task(self._download(server))
        running = {upload, download}
        try:
            while not download.done():
                done, running = await asyncio.wait(
                    running, timeout=LOOK_INTERVAL, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    task.result()
                if not done:
                    silence = asyncio.get_running_loop().time() - self._last_moved
                    if silence > SILENCE_TIMEOUT:
                        raise self._failure(504, f"{server.target} did not answer in time")
                    self._look_at_client(silence)
        finally:
            upload.cancel()
            download.cancel()
            await asyncio.gather(upload, download, return_exceptions=True)

    def _look_at_client(self, silence: float) -> None:
        """Raises if it has given up. Only a write tells a close from a half-close."""
        client, tcp = self._client, self._tcp
        if (error := tcp.error()) is not None:
            raise error
        if not tcp.has_ended():
            return
        if client.http.our_state is h11.SEND_RESPONSE:
            client.probe()
        elif silence > LEFT_TIMEOUT and not (self._half_closed or tcp.unsent()):
            raise ConnectionAbortedError("the client left in the middle of a response")

    async def _upload(self, server: _Server, request: h11.Request) -> None:
        event: object = request
        while isinstance(event, h11.Request | h11.Data | h11.EndOfMessage):
            if isinstance(event, h11.EndOfMessage):
                event = h11.EndOfMessage(headers=rules.trailers(event))
            try:
                await server.send(event)
            except OSError:
                return  # The download says what became of the server.
            self._moved()
            if isinstance(event, h11.EndOfMessage):
                break
            event = await self._next_of_body()

    async def _next_of_body(self) -> object:
        if self._client.http.their_state is not h11.SEND_BODY:
            return h11.EndOfMessage()  # The request is being repeated.
        try:
            return await self._client.receive()
        except h11.RemoteProtocolError:
            raise self._failure(400, "the request's body is malformed or cut off") from None

    async def _download(self, server: _Server) -> None:
        modern = self._client.http.their_http_version != b"1.0"
        while True:
            try:
                event = await server.receive()
            except OSError, h11.RemoteProtocolError:
                raise self._failure(502, f"{server.target} gave no valid HTTP response") from None
            self._moved()
            if isinstance(event, h11.Data):
                await self._client.send(event)
            elif isinstance(event, h11.EndOfMessage):
                trailers = rules.trailers(event) if modern else []
                await self._client.send(h11.EndOfMessage(headers=trailers))
                return
            elif isinstance(event, h11.Response | h11.InformationalResponse):
                self._half_closed |= self._tcp.has_ended()
                if modern or isinstance(event, h11.Response):
                    headers = rules.end_to_end(event)
                    await self._client.send(
                        type(event)(
                            status_code=event.status_code, reason=event.reason, headers=headers
                        )
                    )
            else:
                raise self._failure(502, f"{server.target} closed without an HTTP response")

    def _moved(self) -> None:
        self._last_moved = asyncio.get_running_loop().time()

    def _failure(self, status: int, reason: str) -> Exception:
        """Once a response has begun, only a reset can tell the client that it is cut off."""
        if self._client.http.our_state is h11.SEND_RESPONSE:
            return Refusal(status, reason)
        return ConnectionAbortedError(reason)
