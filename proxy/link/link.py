"""Moves packets between one channel and a session.

One task reads and one writes. The writer asks the session for a packet only when the one before it
has left, so the choice of which stream goes next is made as late as it can be.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Protocol

from ...protocol.buffers import Bytes
from ...protocol.wire.messages import MAX_REASON, Close, pack
from ..errors import LinkError
from ..stats import PeerStats
from .channel import Channel
from .pacing import RateLimit, SliceSize

ACK_DELAY = 0.02
GOODBYE_TIMEOUT = 1.0
MAX_PING_INTERVAL = 3.0


class LinkUser(Protocol):
    """The session whose packets a link carries."""

    stats: PeerStats

    def receive(self, packet: Bytes, now: float) -> None: ...
    def next_packet(self, size: int, now: float) -> bytes | None: ...
    def note_write(self, waited: float) -> None:
        """How long a packet took to leave."""


class Link:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.stats = PeerStats()
        """Counts the hellos, until it is known whose link this is."""
        self._loop = asyncio.get_running_loop()
        self._pinged = time.monotonic()
        self._woken = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._goodbye: str | None = None

    async def send(self, packet: bytes) -> int:
        self.stats.link_sent += (size := self.channel.wire_size(len(packet), outgoing=True))
        await self.channel.send(packet)
        return size

    async def receive(self) -> bytes:
        packet = await self.channel.receive()
        self.stats.link_received += self.channel.wire_size(len(packet), outgoing=False)
        return packet

    async def say_goodbye(self, reason: str) -> None:
        await self.send(pack([Close(reason[:MAX_REASON])]))

    async def run(self, session: LinkUser, limit: RateLimit) -> str:
        """Returns why the link ended."""
        self.stats, before = session.stats, self.stats
        self.stats.link_sent += before.link_sent
        self.stats.link_received += before.link_received
        tasks = [
            asyncio.create_task(self._until_error(self._write, session, limit), name="link writer"),
            asyncio.create_task(self._until_error(self._read, session), name="link reader"),
        ]
        try:
            return await self._ended
        finally:
            self.end("it was given up")
            if self._timer is not None:
                self._timer.cancel()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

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
        """The session has something to send."""
        self._woken.set()

    def wake_later(self) -> None:
        if self._timer is None:
            self._timer = self._loop.call_later(ACK_DELAY, self._wake_on_time)

    def needs_ping(self, now: float, timeout: float) -> bool:
        """Ends the link if it has closed, or if nothing at all has arrived for `timeout`."""
        if (death := self.channel.cause_of_death(now, timeout)) is not None:
            self.end(death)
            self.channel.abort()
        if self.ended or now - self._pinged < min(timeout / 4, MAX_PING_INTERVAL):
            return False
        self._pinged = now
        return True

    async def _read(self, session: LinkUser) -> None:
        while not self._ended.done():
            packet = await self.receive()
            if not self._ended.done():
                session.receive(packet, time.monotonic())
            del packet  # An idle link should hold no data.

    async def _write(self, session: LinkUser, limit: RateLimit) -> None:
        slices = SliceSize(time.monotonic())
        self.channel.limit_queue(2 * slices.size)
        while not self._ended.done():
            self._woken.clear()
            began = time.monotonic()
            if (packet := session.next_packet(limit.cap(slices.size), began)) is None:
                await self._rest()
                continue
            size = await self.send(packet)
            if (delay := limit.delay_after(size, began)) > 0:
                await asyncio.sleep(delay)
            await self.channel.drain()
            if slices.note(size, now := time.monotonic()):
                self.channel.limit_queue(2 * slices.size)
            session.note_write(now - began)

    async def _rest(self) -> None:
        if self._goodbye is None or self._woken.is_set():
            await self._woken.wait()
        else:
            await self.say_goodbye(self._goodbye)
            self.end(self._goodbye)

    async def _until_error(self, work: Callable[..., Awaitable[None]], *arguments: object) -> None:
        try:
            await work(*arguments)
        except LinkError as error:
            self.end(str(error))
        except Exception as error:
            if not self._ended.done():
                self._ended.set_exception(error)

    def _wake_on_time(self) -> None:
        self._timer = None
        self.wake()
