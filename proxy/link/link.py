"""Moves packets between one WebSocket and a session."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import Protocol

from aiohttp import WSMsgType
from aiohttp.base_protocol import BaseProtocol
from aiohttp.http import StreamWriter, WebSocketError

from ...protocol.errors import ProtocolError
from ...protocol.wire.messages import MAX_REASON, Close, pack
from ..errors import LinkError
from ..stats import PeerStats
from .connection import Connection
from .liveness import CLOSED, Liveness
from .pacing import RateLimit, SliceSize

ACK_DELAY = 0.02
GOODBYE_TIMEOUT = 1.0
TLS_RECORD, TLS_OVERHEAD = 16384, 22


class LinkUser(Protocol):
    """The session whose packets a link carries."""

    stats: PeerStats

    def receive(self, packet: bytes, now: float) -> None: ...
    def next_packet(self, size: int, now: float) -> bytes | None: ...
    def note_write(self, waited: float) -> None:
        """How long a packet took to leave."""


class Link:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.stats = PeerStats()
        """Counts the hellos, until it is known whose link this is."""
        self._socket = connection.socket
        self._tcp = connection.transport.get_extra_info("socket")
        self._loop = asyncio.get_running_loop()
        self._liveness = Liveness(self._tcp, now := time.monotonic())
        self._slice = SliceSize(now)
        self._idle: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._goodbye: str | None = None

    async def send(self, packet: bytes) -> int:
        size = self._wire_size(len(packet), self.connection.dialled)
        self.stats.link_sent += size
        await self._socket.send_bytes(packet)
        return size

    async def receive(self) -> bytes:
        message = await self._socket.receive()
        if message.type is WSMsgType.BINARY:
            packet: bytes = message.data
            self.stats.link_received += self._wire_size(len(packet), not self.connection.dialled)
            return packet
        if message.type is WSMsgType.TEXT:
            raise ProtocolError("a text message came where only binary ones may")
        if isinstance(message.data, WebSocketError):
            raise ProtocolError(f"bad WebSocket message: {message.data}")
        raise LinkError(CLOSED)

    async def say_goodbye(self, reason: str) -> None:
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(GOODBYE_TIMEOUT):
                await self.send(pack([Close(reason[:MAX_REASON])]))

    async def run(self, session: LinkUser, limit: RateLimit) -> str:
        """Returns why the link ended."""
        self.stats, before = session.stats, self.stats
        self.stats.link_sent += before.link_sent
        self.stats.link_received += before.link_received
        tasks = [
            asyncio.create_task(self._read(session), name="link reader"),
            asyncio.create_task(self._write(session, limit), name="link writer"),
        ]
        for task in tasks:
            task.add_done_callback(self._task_ended)
        try:
            return await self._ended
        finally:
            self.end("it was given up")
            for task in tasks:
                task.cancel()
            if self._timer is not None:
                self._timer.cancel()

    @property
    def ended(self) -> bool:
        return self._ended.done()

    def end(self, why: str) -> None:
        """From here on, the link does not touch its session."""
        if not self._ended.done():
            self._ended.set_result(why)

    def finish(self, reason: str) -> None:
        """Send what is queued and then a Close, if that can be done soon."""
        self._goodbye = reason
        self.wake()
        self._loop.call_later(GOODBYE_TIMEOUT, self.end, reason)

    def wake(self) -> None:
        if self._idle is not None:
            if not self._idle.done():
                self._idle.set_result(None)
            self._idle = None

    def wake_later(self) -> None:
        if self._timer is None:
            self._timer = self._loop.call_later(ACK_DELAY, self._wake_on_time)

    def needs_ping(self, now: float, timeout: float) -> bool:
        """Ends the link if it has closed, or if nothing at all has arrived for `timeout`."""
        if (death := self._liveness.cause_of_death(now, timeout)) is not None:
            self.end(death)
            self.connection.transport.abort()
        return not self.ended and self._liveness.ping_is_due(now, timeout)

    async def _read(self, session: LinkUser) -> None:
        while True:
            packet = await self.receive()
            if self._ended.done():
                return
            self._liveness.heard = now = time.monotonic()
            session.receive(packet, now)

    async def _write(self, session: LinkUser, limit: RateLimit) -> None:
        # Whatever waits in a buffer delays every stream, so packets are chosen as late as can be.
        protocol = self.connection.transport.get_protocol()
        assert isinstance(protocol, BaseProtocol)
        self.connection.transport.set_write_buffer_limits(high=1, low=0)
        self._limit_kernel_queue()
        while not self._ended.done():
            now = time.monotonic()
            packet = session.next_packet(limit.cap(self._slice.size), now)
            if packet is not None:
                size = await self.send(packet)
                if protocol.writing_paused:
                    await StreamWriter(protocol, self._loop).drain()
                if (delay := limit.delay_after(size, now)) > 0:
                    await asyncio.sleep(delay)
                waited = time.monotonic() - now
                if self._slice.note(size, now + waited):
                    self._limit_kernel_queue()
                session.note_write(waited)
            elif self._goodbye is not None:
                await self.say_goodbye(self._goodbye)
                self.end(self._goodbye)
            else:
                self._idle = self._loop.create_future()
                await self._idle

    def _task_ended(self, task: "asyncio.Task[None]") -> None:
        error = None if task.cancelled() else task.exception()
        if error is None or self._ended.done():
            return
        if isinstance(error, LinkError | OSError):
            self.end(CLOSED)
        else:
            self._ended.set_exception(error)

    def _wake_on_time(self) -> None:
        self._timer = None
        self.wake()

    def _limit_kernel_queue(self) -> None:
        with suppress(OSError, AttributeError):
            self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2 * self._slice.size)

    def _wire_size(self, size: int, masked: bool) -> int:
        size += (2 if size < 126 else 4 if size < 65536 else 10) + 4 * masked
        return size + -(-size // TLS_RECORD) * TLS_OVERHEAD if self.connection.encrypted else size
