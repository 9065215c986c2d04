"""Connections with bytes in memory, through which the HTTP proxy puts its own bytes on a stream."""

from collections.abc import Sequence

from ...protocol.buffers import Bytes
from .connection import AppConnection
from .readiness import Callback, Readiness

CAPACITY = 64 << 10


class _Pipe:
    """One direction of a pair."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.ended = False
        self.broken = False
        self.readable = Readiness()
        self.writable = Readiness(high=True)

    def changed(self) -> None:
        self.readable.set(bool(self.data) or self.ended or self.broken)
        self.writable.set(len(self.data) < CAPACITY or self.broken)


class MemoryConnection:
    """One end of a pair that behaves as a TCP connection does."""

    cost = 0  # The HTTP proxy bounds these by their number.

    def __init__(self, incoming: _Pipe, outgoing: _Pipe) -> None:
        self._incoming = incoming
        self._outgoing = outgoing
        self._closed = False

    @classmethod
    def pair(cls) -> tuple[MemoryConnection, MemoryConnection]:
        there, back = _Pipe(), _Pipe()
        return cls(back, there), cls(there, back)

    def quiet(self) -> bool:
        """Whether the other end is open and has said nothing that is unread."""
        pipe = self._incoming
        return not (pipe.data or pipe.ended or pipe.broken)

    def recv_into(self, buffer: memoryview) -> int:
        pipe = self._incoming
        if count := min(len(buffer), len(pipe.data)):
            buffer[:count] = memoryview(pipe.data)[:count]
            del pipe.data[:count]
            pipe.changed()
        elif not pipe.ended:
            raise ConnectionResetError("the stream was reset") if pipe.broken else BlockingIOError
        return count

    def send(self, pieces: Sequence[Bytes]) -> int:
        pipe = self._outgoing
        if pipe.broken or pipe.ended:
            raise self._failure()
        before = len(pipe.data)
        if before == CAPACITY:
            raise BlockingIOError
        for piece in pieces:
            pipe.data += memoryview(piece)[: CAPACITY - len(pipe.data)]
            if len(pipe.data) == CAPACITY:
                break
        pipe.changed()
        return len(pipe.data) - before

    def on_readable(self, callback: Callback | None) -> None:
        self._incoming.readable.watch(callback)

    def on_writable(self, callback: Callback | None) -> None:
        self._outgoing.writable.watch(callback)

    def end(self) -> None:
        self._outgoing.ended = True
        self._outgoing.changed()

    def unsent(self) -> int:
        return 0  # The other end can still read all of it after a reset.

    def error(self) -> OSError | None:
        return self._failure() if self._incoming.broken else None

    def hold_more(self, more: bool) -> None:
        pass  # There is no kernel between the two ends.

    def close(self) -> None:
        if not self._closed:
            self.end()
            self._let_go()

    def cut_off(self) -> None:
        self.abort()

    def abort(self) -> None:
        if not self._closed:
            self._outgoing.broken = True
            self._outgoing.changed()
            self._let_go()

    def _failure(self) -> OSError:
        kind = BrokenPipeError if self._incoming.ended else ConnectionResetError
        return kind("the stream was reset")

    def _let_go(self) -> None:
        self._closed = True
        self.on_readable(None)
        self.on_writable(None)
        self._incoming.broken = True
        self._incoming.data.clear()
        self._incoming.changed()


class PrefixedConnection:
    """A connection, with bytes put back that a handshake read past its own end."""

    def __init__(self, prefix: bytes, connection: AppConnection) -> None:
        self._prefix = prefix
        self._connection = connection
        self.cost = connection.cost
        self._buffered = Readiness(high=bool(prefix))

    def recv_into(self, buffer: memoryview) -> int:
        if not self._prefix:
            return self._connection.recv_into(buffer)
        count = min(len(buffer), len(self._prefix))
        buffer[:count], self._prefix = self._prefix[:count], self._prefix[count:]
        self._buffered.set(bool(self._prefix))
        return count

    def send(self, pieces: Sequence[Bytes]) -> int:
        return self._connection.send(pieces)

    def on_readable(self, callback: Callback | None) -> None:
        self._buffered.watch(callback)
        self._connection.on_readable(callback)

    def on_writable(self, callback: Callback | None) -> None:
        self._connection.on_writable(callback)

    def end(self) -> None:
        self._connection.end()

    def unsent(self) -> int:
        return self._connection.unsent()

    def error(self) -> OSError | None:
        return self._connection.error()

    def hold_more(self, more: bool) -> None:
        self._connection.hold_more(more)

    def close(self) -> None:
        self._buffered.watch(None)
        self._connection.close()

    def cut_off(self) -> None:
        self._buffered.watch(None)
        self._connection.cut_off()

    def abort(self) -> None:
        self._buffered.watch(None)
        self._connection.abort()


def with_prefix(prefix: bytes, connection: AppConnection) -> AppConnection:
    return PrefixedConnection(prefix, connection) if prefix else connection
