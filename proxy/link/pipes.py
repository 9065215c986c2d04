"""The channel between the halves of `sendonce ssh`: two pipes, with a length before each packet.

ssh has authenticated both ends and encrypts the bytes. It also judges when the other host is gone,
so no silence ends this link.
"""

import asyncio
import os
from contextlib import suppress

from ...protocol.errors import ProtocolError
from ...protocol.wire.limits import MAX_PACKET
from ..errors import LinkError
from .channel import CLOSED

LENGTH_SIZE = 4
READ_SIZE = 256 << 10
CLOSE_TIMEOUT = 1.0


class Pipes:
    """A `Channel`. asyncio's pipe transports fail where sshd gives one socket as both pipes."""

    congestion_control: str | None = None

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        reading: int,
        writing: int,
        identity: str,
        dialled: bool,
    ) -> None:
        self.identity = identity
        self.remote = "ssh"
        self.dialled = dialled
        self._loop = loop
        self._reading, self._writing = reading, writing
        self._received, self._unsent = bytearray(), bytearray()
        self._drained = asyncio.Event()
        self._drained.set()
        os.set_blocking(reading, False)
        os.set_blocking(writing, False)

    async def receive(self) -> bytes:
        await self._fill(LENGTH_SIZE)
        if (size := int.from_bytes(self._received[:LENGTH_SIZE])) > MAX_PACKET:
            raise ProtocolError(
                "something else has written to ssh's output, such as a job that a login script "
                "left in the background"
            )
        await self._fill(end := LENGTH_SIZE + size)
        packet = bytes(memoryview(self._received)[LENGTH_SIZE:end])
        del self._received[:end]
        return packet

    async def send(self, packet: bytes) -> None:
        self._unsent += len(packet).to_bytes(LENGTH_SIZE)
        self._unsent += packet
        self._write()

    async def drain(self) -> None:
        await self._drained.wait()

    def limit_queue(self, size: int) -> None:
        """The socket is ssh's."""

    def wire_size(self, size: int, outgoing: bool) -> int:
        return LENGTH_SIZE + size

    def cause_of_death(self, now: float, timeout: float) -> str | None:
        return None

    def abort(self) -> None:
        self._unsent.clear()
        self._write()

    async def close(self) -> None:
        """Lets the last packets out, if that can be done soon. The pipes close with the process."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self.drain(), CLOSE_TIMEOUT)
        self.abort()

    async def _fill(self, size: int) -> None:
        while len(self._received) < size:
            readable = asyncio.Event()
            self._loop.add_reader(self._reading, readable.set)
            try:
                await readable.wait()
                if not (data := os.read(self._reading, READ_SIZE)):
                    raise LinkError(CLOSED)
            except BlockingIOError:
                continue
            except OSError:
                raise LinkError(CLOSED) from None
            finally:
                self._loop.remove_reader(self._reading)
            self._received += data

    def _write(self) -> None:
        try:
            if self._unsent:
                del self._unsent[: os.write(self._writing, self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()  # The reader learns why.
        if self._unsent and self._drained.is_set():
            self._drained.clear()
            self._loop.add_writer(self._writing, self._write)
        elif not (self._unsent or self._drained.is_set()):
            self._drained.set()
            self._loop.remove_writer(self._writing)
