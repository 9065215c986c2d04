"""A WebSocket after its upgrade: binary messages, with no task or queue between them and TLS."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from ...protocol.buffers import Bytes
from ...protocol.errors import ProtocolError
from ...protocol.wire.limits import KIB, MAX_PACKET
from ..errors import LinkError
from .framing import BINARY, CLOSE, PING, PONG, FrameReader, make_frame
from .liveness import CLOSED

_NORMAL_CLOSURE = (1000).to_bytes(2)
# Every link is read into this. It holds all that the event loop's TLS can have waiting.
_scratch = memoryview(bytearray(768 * KIB))


class WebSocket(asyncio.BufferedProtocol):
    """Messages are awaited one by one with `receive`, until `deliver_to` names a callback."""

    def __init__(self, transport: asyncio.Transport, is_client: bool) -> None:
        self.writable = True
        self.heard = time.monotonic()
        """When bytes last arrived, if only a part of a message."""
        self.on_writable: Callable[[], None] = lambda: None
        self.ended: asyncio.Future[LinkError | ProtocolError] = (
            asyncio.get_running_loop().create_future()
        )
        """Why no more will arrive."""
        self._transport = transport
        self._is_client = is_client
        self._reader = FrameReader()
        self._on_message: Callable[[bytearray], None] | None = None
        self._unread = bytearray()
        """What came while nobody was asking for messages."""
        self._ping: bytearray | None = None
        self._lost = self._said_close = self._paused = False
        transport.set_protocol(self)
        # Whatever waits in a buffer delays every stream.
        transport.set_write_buffer_limits(high=1, low=0)

    def send(self, message: Bytes) -> None:
        """The caller should wait for `on_writable` while it is not `writable`."""
        self._send(BINARY, message)

    async def receive(self) -> bytes:
        """Raises LinkError once it has closed."""
        arrived: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()

        def take_one(message: bytearray) -> None:
            self._on_message = None
            arrived.set_result(bytes(message))

        try:
            self.deliver_to(take_one)
            if not arrived.done():
                either: list[asyncio.Future[Any]] = [arrived, self.ended]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._on_message = None
        if not arrived.done():
            raise self.ended.result()
        return arrived.result()

    def deliver_to(self, on_message: Callable[[bytearray], None]) -> None:
        unread, self._unread, self._on_message = self._unread, bytearray(), on_message
        self.feed(memoryview(unread))
        if self._paused and not (self._unread or self._transport.is_closing()):
            self._paused = False
            self._transport.resume_reading()

    async def close(self) -> None:
        """Waits for the peer's answer, which shows that it has all that was sent."""
        self._send(CLOSE, _NORMAL_CLOSURE)
        self.deliver_to(lambda _: None)
        await asyncio.wait([self.ended])

    def feed(self, data: memoryview) -> None:
        try:
            while data and not self.ended.done():
                if self._on_message is None:
                    self._keep_for_later(data)
                    return
                data, opcode, payload = self._reader.read(data)
                if payload is not None and opcode == BINARY:
                    self._on_message(payload)
                elif payload is not None:
                    self._on_control(opcode, payload)
        except ProtocolError as error:
            self._end(error)
        if self._lost:
            self._end(LinkError(CLOSED))

    # What the transport calls.

    def get_buffer(self, sizehint: int) -> memoryview:
        return _scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.heard = time.monotonic()
        self.feed(_scratch[:nbytes])

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        self._answer_ping()
        self.on_writable()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        if not self._unread:
            self._end(LinkError(CLOSED))

    def _send(self, opcode: int, payload: Bytes) -> None:
        if not (self._said_close or self._transport.is_closing()):
            self._said_close = opcode == CLOSE
            self._transport.write(make_frame(opcode, payload, self._is_client))

    def _keep_for_later(self, data: memoryview) -> None:
        self._unread += data
        if len(self._unread) > MAX_PACKET and not (self._paused or self._transport.is_closing()):
            self._paused = True
            self._transport.pause_reading()

    def _on_control(self, opcode: int, payload: bytearray) -> None:
        if opcode == PING:
            self._ping = payload
            self._answer_ping()
        elif opcode == CLOSE:
            self._send(CLOSE, _NORMAL_CLOSURE)
            self._end(LinkError(CLOSED))

    def _answer_ping(self) -> None:
        """Only the latest, so that a peer which does not read cannot pile answers up."""
        if self._ping is not None and self.writable:
            ping, self._ping = self._ping, None
            self._send(PONG, ping)

    def _end(self, why: LinkError | ProtocolError) -> None:
        if not self.ended.done():
            self.ended.set_result(why)
