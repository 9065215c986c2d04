"""Streams whose readers have stopped."""

import select
import zlib
from contextlib import suppress

from tests.e2e.conversations import MIB

QUIET_SECONDS = 1.5
# Far beyond any window. A site that takes this much from one writer will never block it.
ENDLESS = 2048 * MIB


class StalledStream:
    """Writes `pieces`, an endless iterator of bytes, and keeps a checksum of what was taken."""

    def __init__(self, writer, reader, pieces):
        self.taken = 0
        self._writer, self._reader, self._pieces = writer, reader, pieces
        self._pending, self._checksum = memoryview(b""), 0
        writer.setblocking(False)

    def fileno(self):
        return self._writer.fileno()

    def write(self):
        self._pending = self._pending or memoryview(next(self._pieces))
        with suppress(BlockingIOError):
            sent = self._writer.send(self._pending)
            self._checksum = zlib.crc32(self._pending[:sent], self._checksum)
            self._pending, self.taken = self._pending[sent:], self.taken + sent
        if self.taken > ENDLESS:
            raise AssertionError("a stalled stream's writer was never blocked")

    def drain(self):
        """Read at last, and check that everything arrives."""
        left, checksum = self.taken, 0
        while left and (data := self._reader.recv(min(left, MIB))):
            left, checksum = left - len(data), zlib.crc32(data, checksum)
        if left or checksum != self._checksum:
            raise AssertionError("a stalled stream did not arrive intact")


def fill(streams):
    """Write until no stream takes any more."""
    while writable := select.select([], streams, [], QUIET_SECONDS)[1]:
        for stream in writable:
            stream.write()
