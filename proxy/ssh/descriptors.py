"""Stdin, stdout and a command's pipes, as connections that a stream can carry.

Each carries bytes one way. The other way carries only an end: an `Outlet` gives it once it has
written everything, so an `Inlet` that closes in order knows that all its bytes were delivered.
"""

import asyncio
import errno
import fcntl
import os
import select
import stat
from collections.abc import Sequence
from contextlib import suppress

from ...protocol.buffers import Bytes
from ..transport.readiness import Callback, Readiness
from .process import let_go

PIPE_SIZE = 1 << 20
"""A pipe's usual 64 KiB would make small frames, which cost more bytes and more CPU."""


class _OneWay:
    cost = 0

    def __init__(self, loop: asyncio.AbstractEventLoop, descriptor: int, access: int) -> None:
        self.size = 0
        """Bytes so far."""
        self.is_whole = False
        self.failed: asyncio.Future[str] = loop.create_future()
        """Has the cause, if the descriptor itself has failed, as on a full disk."""
        self.finished: asyncio.Future[None] = loop.create_future()
        self._loop = loop
        self._descriptor = descriptor
        self._access = access
        self._callback: Callback | None = None
        mode = os.fstat(descriptor).st_mode
        self._is_polled = stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or os.isatty(descriptor)
        self._always_ready = Readiness(high=True)
        # Other processes may share the blocking mode, as a shell does a terminal's. So a terminal
        # is opened afresh, and anything else is put back as it was.
        self._was_blocking = False
        if os.isatty(descriptor):
            with suppress(OSError):
                own = os.open(os.ttyname(descriptor), access | os.O_NONBLOCK | os.O_NOCTTY)
                os.dup2(own, descriptor)
                os.close(own)
        elif self._is_polled:
            self._was_blocking = os.get_blocking(descriptor)
            os.set_blocking(descriptor, False)
            with suppress(AttributeError, OSError):
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, PIPE_SIZE)

    def release(self) -> None:
        """Closes the descriptor. The stream never does, since that would pass for a clean end."""
        if self._was_blocking:
            os.set_blocking(self._descriptor, True)
        self._watch(None)
        let_go(self._descriptor)
        self._was_blocking = self._is_polled = False

    def unsent(self) -> int:
        return 0

    def error(self) -> OSError | None:
        return None

    def hold_more(self, more: bool) -> None:
        pass

    def close(self) -> None:
        self.is_whole = True
        self.abort()

    def cut_off(self) -> None:
        self.abort()

    def abort(self) -> None:
        self._watch(None)
        if not self.finished.done():
            self.finished.set_result(None)

    def _fail(self, error: OSError) -> None:
        if not self.failed.done():
            self.failed.set_result(error.strerror or str(error))

    def _watch(self, callback: Callback | None) -> None:
        if callback != self._callback:
            self._callback = callback
            if self._is_polled:
                self._poll(callback)
            else:
                self._always_ready.watch(callback)

    def _poll(self, callback: Callback | None) -> None:
        if self._access == os.O_RDONLY:
            add, remove = self._loop.add_reader, self._loop.remove_reader
        else:
            add, remove = self._loop.add_writer, self._loop.remove_writer
        if callback is None:
            remove(self._descriptor)
        else:
            add(self._descriptor, callback)


class Inlet(_OneWay):
    """A descriptor that is read."""

    def __init__(self, loop: asyncio.AbstractEventLoop, descriptor: int) -> None:
        super().__init__(loop, descriptor, os.O_RDONLY)

    def recv_into(self, buffer: memoryview) -> int:
        try:
            size = os.readv(self._descriptor, [buffer])
        except BlockingIOError:
            raise
        except OSError as error:
            # Like ssh, this takes a lost terminal, or the stdin that nohup gives, for an end.
            if self._is_polled or error.errno == errno.EBADF:
                return 0
            self._fail(error)
            raise
        self.size += size
        return size

    def send(self, pieces: Sequence[Bytes]) -> int:
        raise ConnectionResetError("nothing may come back on this stream")

    def on_readable(self, callback: Callback | None) -> None:
        self._watch(callback)

    def on_writable(self, callback: Callback | None) -> None:
        pass

    def end(self) -> None:
        pass


class Outlet(_OneWay):
    """A descriptor that is written."""

    def __init__(self, loop: asyncio.AbstractEventLoop, descriptor: int) -> None:
        super().__init__(loop, descriptor, os.O_WRONLY)
        self.is_joined = self.reader_has_left = False
        self.is_at_line_start = True
        self.before_output: Callback = lambda: None
        self._is_over = Readiness()

    def send(self, pieces: Sequence[Bytes]) -> int:
        self.before_output()
        try:
            size = os.writev(self._descriptor, pieces)
        except BlockingIOError:
            raise
        except OSError as error:
            self._is_over.set(True)
            if isinstance(error, ConnectionError):
                self.reader_has_left = True
            else:
                self._fail(error)
            raise ConnectionResetError from error
        self.size += size
        self.is_at_line_start = pieces[-1][-1:] == b"\n"
        return size

    def look_for_reader(self) -> None:
        """So that a reader which has had enough is noticed, even if the writer has gone quiet."""
        if self.size and self._is_polled and not self.finished.done():
            poll = select.poll()
            poll.register(self._descriptor, 0)
            if poll.poll(0):
                self.reader_has_left = True
                self._is_over.set(True)

    def end(self) -> None:
        self.is_whole = True
        self._is_over.set(True)

    def recv_into(self, buffer: memoryview) -> int:
        if self.is_whole:
            return 0
        raise (
            ConnectionResetError if self.reader_has_left or self.failed.done() else BlockingIOError
        )

    def on_readable(self, callback: Callback | None) -> None:
        self._is_over.watch(callback)

    def on_writable(self, callback: Callback | None) -> None:
        self._watch(callback)

    def abort(self) -> None:
        self._is_over.watch(None)
        super().abort()
