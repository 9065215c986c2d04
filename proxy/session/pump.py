"""Moves bytes between one application's connection and its stream.

It decides nothing: the stream says what may be read and written, and how the connection ends. It
uses no event loop of its own either, so the simulation runs this very class.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, Protocol

from ...protocol.budget import Budget
from ...protocol.errors import ProtocolError
from ...protocol.states import Event
from ...protocol.stream import Failure, Stream
from ...protocol.wire.limits import KIB, MIB
from ...protocol.wire.request import Cause
from ..transport.connection import AppConnection, BrokenTlsError, CutOffError
from .read_buffer import ReadBuffer

log = logging.getLogger(__name__)

# After a smaller read, another would almost surely find nothing.
READ_AGAIN_ABOVE = 16 * KIB
# One stream's turn on the event loop.
TURN_BYTES = 2 * MIB
TURN_FRAMES = 64
# No event says that a socket has emptied. It is watched closely this often, and then at each tick.
CLOSE_LOOKS = 50


class Surroundings(Protocol):
    """What a pump needs of its site."""

    budget: Budget
    draining: bool
    read_buffer: ReadBuffer

    def soon(self, callback: Callable[[], None]) -> None:
        """Call back once others have had their turn."""

    def shortly(self, callback: Callable[[], None]) -> None:
        """Call back in a few hundredths of a second."""


class Owner(Protocol):
    """The session that a stream belongs to."""

    def forget(self, pump: StreamPump) -> None: ...
    def fail(self, error: ProtocolError) -> None: ...
    def run_jobs(self) -> None:
        """Now rather than soon, so that a small frame leaves without delay."""


def _guarded[**P](
    step: Callable[Concatenate[StreamPump, P], None],
) -> Callable[Concatenate[StreamPump, P], None]:
    """For every way into a pump, so that no error leaves its stream hanging."""

    @wraps(step)
    def run(pump: StreamPump, /, *arguments: P.args, **options: P.kwargs) -> None:
        if not pump.over:
            try:
                step(pump, *arguments, **options)
            except Exception as error:
                pump.crash(error)

    return run


class StreamPump:
    __slots__ = (
        "_buffers", "_connection", "_looks", "_owner", "_queue", "_reading",
        "_site", "_watcher", "_writing", "forward", "over", "reached", "stream",
    )  # fmt: skip

    def __init__(self, stream: Stream, forward: str, owner: Owner, site: Surroundings) -> None:
        self.stream = stream
        self.forward = forward
        self.over = False
        self.reached: asyncio.Future[None] | None = None
        """The task that dials the target, or starts TLS to it."""
        self._watcher: Callable[[], None] | None = None
        self._owner = owner
        self._site = site
        self._queue = stream.receiver.queue
        self._connection: AppConnection | None = None
        self._reading = self._writing = False
        self._buffers = self._looks = 0

    def join(self, connection: AppConnection) -> None:
        if self.over:
            connection.abort()
        elif connection.cost and not self._site.budget.admit(buffers=connection.cost):
            connection.abort()
            self.abort(Cause.OVERLOADED, "there is no room for more TLS hops; raise --buffer-size")
        else:
            self._connection, self._buffers = connection, connection.cost
            self.advance()

    def release(self) -> AppConnection | None:
        """Give back a connection that has carried nothing, so that another can be joined."""
        connection, self._connection = self._connection, None
        if connection is not None:
            self._watch_reading(connection, False)
        return connection

    def watch(self, watcher: Callable[[], None] | None) -> None:
        """Call back whenever the stream may have changed."""
        self._watcher = watcher

    @_guarded
    def abort(self, cause: Cause = Cause.ABORTED, reason: str = "") -> None:
        self.stream.abort(cause, reason)
        self._follow_stream()

    def crash(self, error: BaseException) -> None:
        if isinstance(error, ProtocolError):
            self._owner.fail(error)
            return
        log.error("a stream of %s is reset by an internal error", self.forward, exc_info=error)
        try:
            self.stream.abort(Cause.ABORTED, "an internal error")
        finally:
            self._finish()

    @_guarded
    def advance(self) -> None:
        """Do whatever has become possible."""
        if self._watcher is not None:
            self._watcher()
        self._pass_on_received()
        self._follow_stream()

    @_guarded
    def tick(self, now: float) -> None:
        """About once a second."""
        stream, connection, unsent = self.stream, self._connection, 0
        if connection is not None:
            if not self._reading and (error := connection.error()) is not None:
                self._on_write_error(error)
            if self._writing or not stream.traits.has_peer:
                unsent = connection.unsent()
        if self._queue.tick(unsent) and connection is not None and stream.traits.writes:
            self._park(connection)
        stream.tick(now, unsent)
        self._follow_stream()

    @_guarded
    def _read(self) -> None:
        assert self._connection is not None
        if allowance := self.stream.allowance():
            buffer, size, then = self._site.read_buffer.view[:allowance], 0, None
            try:
                while size < allowance:
                    size += (got := self._connection.recv_into(buffer[size:]))
                    if got <= READ_AGAIN_ABOVE:
                        then = None if got else Event.READ_END
                        break
            except BlockingIOError:
                pass
            except BrokenTlsError as error:
                self.stream.failure, then = Failure(Cause.TLS_FAILED, str(error)), Event.READ_BROKEN
            except OSError as error:
                then = Event.READ_CUT if isinstance(error, CutOffError) else Event.READ_FAILED
            self.stream.write(self._site.read_buffer.take(size), then)
            self._owner.run_jobs()
        else:
            self._watch_reading(self._connection, False)
        self._follow_stream()

    @_guarded
    def _on_writable(self) -> None:
        self._queue.on_reader_ready()
        self._pass_on_received()
        self._follow_stream()

    def _pass_on_received(self) -> None:
        queue = self._queue
        turn_ends = queue.taken + TURN_BYTES
        for _ in range(TURN_FRAMES):
            if not self._write():
                return
            if queue.taken >= turn_ends:
                break
        self._site.soon(self.advance)

    def _write(self) -> bool:
        """Offer the application one frame, or its end. True if it took all of a frame."""
        stream, connection, queue = self.stream, self._connection, self._queue
        if connection is None or queue.stalled:
            return False
        try:
            if (pieces := stream.readable()) is not None:
                queue.consumed(connection.send(pieces) if pieces else 0)
                return not queue.stalled
            if stream.take_end():
                connection.end()
                stream.handle(Event.END_DELIVERED)
        except BlockingIOError:
            queue.consumed(0)
        except OSError as error:
            self._on_write_error(error)
        return False

    def _park(self, connection: AppConnection) -> None:
        connection.hold_more(True)
        self._queue.stalled = False
        while self._write():
            pass
        connection.hold_more(False)
        self._queue.parked = True

    def _on_write_error(self, error: OSError) -> None:
        refused = isinstance(error, BrokenPipeError)
        self.stream.handle(Event.WRITE_REFUSED if refused else Event.WRITE_FAILED)

    def _follow_stream(self) -> None:
        """Treat the connection as the stream's state asks."""
        stream, queue = self.stream, self._queue
        stream.advance()
        if not stream.traits.has_peer or stream.traits.clean:
            self._wind_down()
        if (connection := self._connection) is None:
            return
        # Whether there is still room is asked only when there is something to read.
        if self._reading != stream.traits.reads:
            self._watch_reading(connection, stream.allowance() > 0)
        wanted = stream.traits.writes and (queue.stalled or queue.parked or queue.dropped)
        if wanted != self._writing:
            self._writing = wanted
            connection.on_writable(self._on_writable if wanted else None)

    def _watch_reading(self, connection: AppConnection, wanted: bool) -> None:
        self._reading = wanted
        connection.on_readable(self._read if wanted else None)

    def _wind_down(self) -> None:
        stream, connection = self.stream, self._connection
        if connection is not None and stream.traits.clean:
            # A pod's network goes with its process, and takes what the kernel had yet to send.
            if self._site.draining and self._waits_for(connection):
                return
            self._connection = None
            connection.close()
        elif stream.is_flushed and not (connection and self._waits_for(connection)):
            if connection is not None and stream.ends_cut_off:
                connection.cut_off()
            stream.handle(Event.FLUSHED)
        if stream.traits.over:
            self._finish()

    def _waits_for(self, connection: AppConnection) -> bool:
        """Whether the application's host has yet to take some bytes, and still can."""
        if not connection.unsent() or connection.error() is not None:
            return False
        if self._looks < CLOSE_LOOKS:
            self._looks += 1
            self._site.shortly(self.advance)
        return True

    def _finish(self) -> None:
        if self.over:
            return
        self.over = True
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.abort()
        if self._buffers:
            self._site.budget.admit(buffers=-self._buffers)
        if self.reached is not None:
            self.reached.cancel()
        if self._watcher is not None:
            self._watcher()
        self._owner.forget(self)
