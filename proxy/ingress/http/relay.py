"""Carry a client's plain http:// requests one at a time, each to the host that it names."""

import asyncio
from collections.abc import Awaitable, Callable

import h11

from ...settings.model import Address
from ...transport import async_io
from ...transport.connection import AppConnection
from ...transport.memory import MemoryConnection
from ..opener import OpenStream
from . import rules
from .rules import MAX_FIELDS, MAX_HEAD, Refusal

SILENCE_TIMEOUT = 600.0
"""For a request in which no byte moves either way."""


class Hop:
    """HTTP/1.1 on one connection."""

    def __init__(
        self, connection: AppConnection, role: type[h11.CLIENT] | type[h11.SERVER]
    ) -> None:
        self.connection = connection
        self.http = h11.Connection(role, max_incomplete_event_size=MAX_HEAD)

    async def receive(self) -> object:
        """The next event of h11's."""
        while (event := self.http.next_event()) is h11.NEED_DATA:
            in_body = self.http.their_state is h11.SEND_BODY
            await asyncio.sleep(0)  # A connection that never runs dry must not hold the loop.
            self.http.receive_data(
                await async_io.receive(self.connection, async_io.READ_SIZE if in_body else 4096)
            )
        # Parsed, a short field takes many times its size.
        if len(getattr(event, "headers", ())) > MAX_FIELDS:
            raise h11.RemoteProtocolError("too many header fields", error_status_hint=431)
        return event

    async def send(self, event: h11.Event) -> None:
        await async_io.send_all(self.connection, self.http.send(event) or b"")

    def reusable(self) -> bool:
        return self.http.our_state is h11.DONE and self.http.their_state is h11.DONE


class _Server(Hop):
    connection: MemoryConnection

    def __init__(self, target: Address, stream: OpenStream) -> None:
        ours, theirs = MemoryConnection.pair()
        super().__init__(ours, h11.CLIENT)
        self.target = target
        stream.join(theirs)


class Relay:
    """Keeps the stream to the last host, for as long as requests go on naming it."""

    def __init__(
        self, client: Hop, open_stream: Callable[[Address], Awaitable[OpenStream]]
    ) -> None:
        self._client = client
        self._open_stream = open_stream
        self._server: _Server | None = None
        self._heard = False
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
                if refusal.status != 502 or self._heard or not rules.can_repeat(outgoing):
                    raise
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
        self._server, self._heard = None, False
        try:
            await self._run_both_ways(server, request)
        except BaseException:
            server.connection.abort()
            raise
        if server.http.our_state not in (h11.DONE, h11.MUST_CLOSE):
            server.connection.abort()  # It answered before the body was whole.
        elif server.reusable() and not server.http.trailing_data[0]:
            server.http.start_next_cycle()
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
                left = self._last_moved + SILENCE_TIMEOUT - asyncio.get_running_loop().time()
                if left <= 0:
                    raise self._failure(504, f"{server.target} did not answer in time")
                done, running = await asyncio.wait(
                    running, timeout=left, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    task.result()
        finally:
            upload.cancel()
            download.cancel()
            await asyncio.gather(upload, download, return_exceptions=True)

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
        # A half-close or a pipelined request waits its turn, but a reset frees the stream now.
        await async_io.readable(self._client.connection)
        if self._client.connection.error() is not None:
            raise ConnectionResetError("the client reset the connection")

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
            except (OSError, h11.RemoteProtocolError):
                raise self._failure(502, f"{server.target} gave no valid HTTP response") from None
            self._heard = True
            self._moved()
            if isinstance(event, h11.Data):
                await self._client.send(event)
            elif isinstance(event, h11.EndOfMessage):
                trailers = rules.trailers(event) if modern else []
                await self._client.send(h11.EndOfMessage(headers=trailers))
                return
            elif isinstance(event, h11.Response | h11.InformationalResponse):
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
