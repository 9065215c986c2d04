"""HTTP/1.1 on one connection: to a client, or to a server."""

import asyncio
from contextlib import suppress

import h11

from ...transport import async_io
from ...transport.connection import AppConnection
from . import heads
from .rules import MAX_FIELDS, MAX_HEAD

HEAD_READ_SIZE = 4096


class Hop:
    def __init__(
        self, connection: AppConnection, role: type[h11.CLIENT] | type[h11.SERVER]
    ) -> None:
        self.connection = connection
        self.http = h11.Connection(role, MAX_HEAD)
        self.spoke = False
        """Whether the other end has begun a message in this cycle."""
        self.sent_ahead = 0
        """How much of the next response has gone already: see `probe`."""
        self._unread = bytearray()
        """What h11 has not been given, since a head is mended first."""
        self._sending = False

    async def receive(self) -> object:
        """The next event of h11's."""
        if self.http.their_state in (h11.IDLE, h11.SEND_RESPONSE):
            self.http.receive_data(await self._read_head())
        while (event := self.http.next_event()) is h11.NEED_DATA:
            self.http.receive_data(await self._read(async_io.READ_SIZE))
        if self._unread and isinstance(event, h11.Request | h11.Response):
            self.http.receive_data(bytes(self._unread))
            self._unread.clear()
        # Parsed, a short field takes many times its size.
        if len(getattr(event, "headers", ())) > MAX_FIELDS:
            raise h11.RemoteProtocolError("too many header fields", error_status_hint=431)
        return event

    async def send(self, event: h11.Event) -> None:
        data = self.http.send(event) or b""
        if isinstance(event, h11.Request):
            data = heads.unescape_target(data)
        data, self.sent_ahead, self._sending = data[self.sent_ahead :], 0, True
        await async_io.send_all(self.connection, data)
        self._sending = False

    def probe(self) -> None:
        """Send a client the first byte of its response, which is the same for every response.

        One that has closed answers with a reset. One that has only half-closed loses nothing.
        """
        if not (self.sent_ahead or self._sending):
            with suppress(BlockingIOError):
                self.sent_ahead = self.connection.send([b"H"])

    def reusable(self) -> bool:
        return self.http.our_state is h11.DONE and self.http.their_state is h11.DONE

    def start_next_cycle(self) -> None:
        self._unread = bytearray(self.http.trailing_data[0].lstrip(heads.BLANK))
        self.http, self.spoke = h11.Connection(self.http.our_role, MAX_HEAD), False

    def has_more(self) -> bool:
        """Between messages: whether another has begun, or the connection has ended."""
        if not self._unread:
            with suppress(BlockingIOError):
                buffer = memoryview(bytearray(HEAD_READ_SIZE))
                if not (count := self.connection.recv_into(buffer)):
                    return True
                self._unread += bytes(buffer[:count]).lstrip(heads.BLANK)
        return bool(self._unread)

    async def _read_head(self) -> bytes:
        """Nothing, if the connection ends before one begins."""
        is_request, searched = self.http.our_role is h11.SERVER, 0
        unread = self._unread = self._unread.lstrip(heads.BLANK)
        allowance = MAX_HEAD - len(unread)
        while True:
            self.spoke |= bool(unread)
            if length := heads.length_of_head(unread, searched, is_request):
                break
            if allowance <= 0:
                raise h11.RemoteProtocolError("too large", error_status_hint=431)
            if not (data := await self._read(HEAD_READ_SIZE)):
                if unread:
                    raise h11.RemoteProtocolError("cut off")
                return b""
            searched, allowance = len(unread), allowance - len(data)
            unread += data if unread else data.lstrip(heads.BLANK)
        head, self._unread = bytes(unread[:length]), unread[length:]
        return heads.mend_request(head) if is_request else heads.mend_response(head)

    async def _read(self, limit: int) -> bytes:
        await asyncio.sleep(0)  # A connection that never runs dry must not hold the loop.
        return await async_io.receive(self.connection, limit)
