"""Moves packets between one WebSocket and a session."""

import asyncio
import socket
import time
from contextlib import suppress
from typing import Protocol

from ...protocol.buffers import Bytes
from ...protocol.errors import ProtocolError
from ...protocol.wire.messages import MAX_REASON, Close, pack
from ..errors import LinkError
from ..stats import PeerStats
from ..transport.tcp import NOTSENT_LOWAT
from .connection import Connection
from .liveness import Liveness
from .pacing import RateLimit, SliceSize

ACK_DELAY = 0.02
GOODBYE_TIMEOUT = 1.0
TLS_RECORD, TLS_OVERHEAD = 16384, 22


class LinkUser(Protocol):
    """The session whose packets a link carries."""

    stats: PeerStats

    def receive(self, packet: Bytes, now: float) -> None: ...
    def next_packet(self, size: int, now: float) -> bytes | None: ...
    def note_write(self, waited: float) -> None:
        """How long a packet took to leave."""


class Link:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.stats = PeerStats()
        """Counts the hellos, until it is known whose link this is."""
        self._socket = connection.socket
        self._tcp = connection.tcp
        self._loop = asyncio.get_running_loop()
        self._liveness = Liveness(self._tcp, now := time.monotonic())
        self._slice = SliceSize(now)
        self._session: LinkUser | None = None
        self._limit = RateLimit()
        self._idle = False
        """Whether it has nothing to send, and must be woken."""
        self._woken = self._may_hurry = False
        self._blocked = False
        """Whether it waits for the socket to take more."""
        self._leaving: tuple[int, float] | None = None
        """The size of the packet that was written last, and when, until it has left."""
        self._timer: asyncio.TimerHandle | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._goodbye: str | None = None

    def send(self, packet: bytes) -> int:
        size = self._wire_size(len(packet), self.connection.dialled)
        self.stats.link_sent += size
        self._socket.send(packet)
        return size

    async def receive(self) -> bytes:
        """Until `run`."""
        packet = await self._socket.receive()
        self.stats.link_received += self._wire_size(len(packet), not self.connection.dialled)
        return packet

    def say_goodbye(self, reason: str) -> None:
        self.send(pack([Close(reason[:MAX_REASON])]))

    async def run(self, session: LinkUser, limit: RateLimit) -> str:
        """Returns why the link ended."""
        self.stats, before = session.stats, self.stats
        self.stats.link_sent += before.link_sent
        self.stats.link_received += before.link_received
        self._session, self._limit = session, limit
        self._limit_kernel_queue()
        try:
            self._socket.on_writable = self._on_writable
            self._socket.ended.add_done_callback(self._on_socket_ended)
            self._socket.deliver_to(self._on_packet)
            self._write()
            return await self._ended
        finally:
            self.end("it was given up")
            self._session = None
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
        self._woken = True
        if self._idle:
            self._idle, self._may_hurry = False, True
            self._loop.call_soon(self._write)

    def hurry(self) -> None:
        """After `wake`, send one packet now. The rest of this turn of the loop goes together."""
        may, self._may_hurry = self._may_hurry and self._limit.rate is None, False
        if may and self._session is not None and self._socket.writable and not self._ended.done():
            try:
                self._write_packet(self._session)
            except Exception as error:
                self._fail(error)

    def wake_later(self) -> None:
        if self._timer is None:
            self._timer = self._loop.call_later(ACK_DELAY, self._wake_on_time)

    def needs_ping(self, now: float, timeout: float) -> bool:
        """Ends the link if it has closed, or if nothing at all has arrived for `timeout`."""
        if (death := self._liveness.cause_of_death(now - self._socket.heard, timeout)) is not None:
            self.end(death)
            self.connection.transport.abort()
        return not self.ended and self._liveness.ping_is_due(now, timeout)

    def _on_packet(self, packet: bytearray) -> None:
        if self._session is None or self._ended.done():
            return
        self.stats.link_received += self._wire_size(len(packet), not self.connection.dialled)
        try:
            self._session.receive(packet, time.monotonic())
        except Exception as error:
            self._fail(error)

    def _write(self) -> None:
        """Packets are chosen as late as can be: each when the one before it has left."""
        self._may_hurry = False
        try:
            while self._session is not None and not self._ended.done():
                if not self._socket.writable:
                    self._blocked = True
                    return
                self._woken = False
                if (delay := self._write_packet(self._session)) is None and not self._woken:
                    self._rest()
                    return
                if delay and delay > 0:
                    self._loop.call_later(delay, self._write)
                    return
        except Exception as error:
            self._fail(error)

    def _write_packet(self, session: LinkUser) -> float | None:
        """How long the next must wait, or None if there was none."""
        now = time.monotonic()
        if self._leaving is not None:
            (size, since), self._leaving = self._leaving, None
            if self._slice.note(size, now):
                self._limit_kernel_queue()
            session.note_write(now - since)
        if (packet := session.next_packet(self._limit.cap(self._slice.size), now)) is None:
            return None
        self._leaving = (size := self.send(packet), now)
        return self._limit.delay_after(size, now)

    def _rest(self) -> None:
        self._idle = True
        if self._goodbye is not None:
            self.say_goodbye(self._goodbye)
            self.end(self._goodbye)

    def _on_writable(self) -> None:
        if self._blocked:
            self._blocked = False
            self._loop.call_soon(self._write)

    def _on_socket_ended(self, ended: "asyncio.Future[LinkError | ProtocolError]") -> None:
        if isinstance(why := ended.result(), ProtocolError):
            self._fail(why)
        else:
            self.end(str(why))

    def _fail(self, error: Exception) -> None:
        if not self._ended.done():
            self._ended.set_exception(error)

    def _wake_on_time(self) -> None:
        self._timer = None
        self.wake()

    def _limit_kernel_queue(self) -> None:
        with suppress(OSError):
            self._tcp.setsockopt(socket.IPPROTO_TCP, NOTSENT_LOWAT, 2 * self._slice.size)

    def _wire_size(self, size: int, masked: bool) -> int:
        size += (2 if size < 126 else 4 if size < 65536 else 10) + 4 * masked
        return size + -(-size // TLS_RECORD) * TLS_OVERHEAD if self.connection.encrypted else size
