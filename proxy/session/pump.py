"""Carries one stream: from its application's socket to the link, and back."""

import asyncio
import logging
import time
from typing import Protocol

from ...cache.tier import Namespace
from ...protocol.errors import ProtocolError
from ...protocol.session import Session, Stream
from ...protocol.wire.frame import FIN, RST
from ...protocol.wire.limits import KIB, MIB
from ...protocol.wire.request import Cause
from ..link.link import Link
from ..stats import INBOUND, PeerStats
from ..transport.connection import AppConnection
from .coder import Coder
from .compressors import CompressionLevel
from .shared import Shared

log = logging.getLogger(__name__)

# After a smaller read, another would almost surely find nothing.
READ_AGAIN_ABOVE = 16 * KIB
# One stream's turn on the event loop.
TURN_BYTES = 2 * MIB
TURN_FRAMES = 64
# A frame is delivered whole, so on a slow link a large one would look like a stall.
FRAME_SECONDS = 0.5
MIN_FRAME = 16 * KIB
IDLE_PART_TIMEOUT = 10.0
# Bytes that came before a reset go ahead of it, unless they make no progress for this long:
SOCKET_GRACE = 3.0
"""In the reader's socket."""
FRAME_GRACE = 10.0
"""On their way there, where progress shows only by whole frames."""
COMPLETE_GRACE = 600.0
"""The same, if they had ended cleanly, and only the other direction failed."""

_NOTHING = memoryview(b"")
_OUTCOMES = {Cause.ABORTED: "reset", Cause.NOT_ALLOWED: "denied", Cause.LINK_LOST: "link_lost"}


class PumpOwner(Protocol):
    """The session that a stream belongs to."""

    name: str
    shared: Shared
    stats: PeerStats
    blocks: Namespace
    core: Session
    level: CompressionLevel
    link: Link | None
    rate: float | None

    def forget(self, pump: "StreamPump") -> None: ...
    def fail(self, error: ProtocolError) -> None: ...


class StreamPump:
    def __init__(self, session: PumpOwner, stream: Stream, forward: str) -> None:
        self.stream = stream
        self.forward = forward
        self.over = False
        self.reached: asyncio.Future[None] | None = None
        """What waits for the target to be reached: the dial here, or the client's confirmation."""
        self.failure = (Cause.ABORTED, "")
        self._session = session
        self._shared = shared = session.shared
        self._sender, self._receiver = stream.sender, stream.receiver
        self._stats = session.stats.forward(forward)
        self._stats.active += 1
        self._sender.counts, self._receiver.counts = self._stats.sent, self._stats.received
        self._coder = Coder(
            stream, session.blocks, shared, session.level, self.advance, session.fail
        )
        self._connection: AppConnection | None = None
        self._reading = self._writing = self._connection_closed = False
        self._read_fin = self._wrote_fin = False
        self._last_read = 0.0
        self._broken: tuple[int, float] | None = None
        """Once the connection has failed: the frames acknowledged, and since when."""

    def join(self, connection: AppConnection) -> None:
        if self.over:
            connection.abort()
        elif connection.cost and not self._shared.budget.admit(buffers=connection.cost):
            connection.abort()
            self.abort(Cause.OVERLOADED, "there is no room for more TLS hops; raise --buffer-size")
        else:
            self._connection = connection
            self.advance()

    def abort(self, cause: Cause = Cause.ABORTED, reason: str = "") -> None:
        self._session.core.reset(self.stream, cause, reason)
        self.end(cause, reason)

    def end(self, cause: Cause | None, reason: str = "") -> None:
        """The session has let the stream go: cleanly, if there is no cause."""
        if self.over:
            return
        self.over = True
        # If both directions had ended, only the last acknowledgement can have been lost.
        if cause is None or (self._connection_closed and cause is Cause.LINK_LOST):
            outcome = "completed"
        else:
            outcome, self.failure = _OUTCOMES.get(cause, "unreachable"), (cause, reason)
        self._stats.active -= 1
        self._stats.outcomes[outcome] += 1
        self._coder.close()
        self._session.forget(self)
        if self.reached is not None:
            self.reached.cancel()
        if self._connection is not None and self._connection.cost:
            self._shared.budget.admit(buffers=-self._connection.cost)
        if self._connection is not None and not self._connection_closed:
            self._connection.on_readable(None)
            self._connection.on_writable(None)
            if self._read_fin and self._wrote_fin and not self._broken:
                self._connection.close()
            else:
                self._reset_connection(self._connection.unsent(), time.monotonic())

    def advance(self) -> None:
        """Do whatever has become possible."""
        if self.over:
            return
        try:
            self._pass_on_received()
        except ProtocolError as error:
            self._session.fail(error)
        if self.over:
            return
        sender = self._sender
        if sender.uncoded or sender.requests:
            self._coder.encode()
            if sender.requests:
                self._shared.retry(self.advance)
        self._watch_reads()
        if sender.ended:
            self._finish_if_done()

    def sweep(self, now: float) -> None:
        """About once a second."""
        connection = self._connection
        if connection is None or self._connection_closed:
            return
        if self._broken is not None:
            acknowledged, since = self._broken
            if acknowledged != self._sender.acknowledged or self._session.link is None:
                self._broken = (self._sender.acknowledged, now)
            elif now - since > (COMPLETE_GRACE if self._read_fin else FRAME_GRACE):
                self.abort()
        elif not self._reading and connection.failed():
            self._break()
            self.advance()
        elif (
            now - self._last_read > IDLE_PART_TIMEOUT
            and self._sender.has_open_block
            and self._reading
        ):
            self._sender.write(_NOTHING, close=True)
            self.advance()

    def _read(self) -> None:
        assert self._connection is not None
        sender = self._sender
        if allowance := sender.allowance():
            if rate := self._session.rate or self._shared.limit.rate:
                fitting = int(rate * FRAME_SECONDS * sender.shrinkage)
                allowance = min(allowance, max(fitting, MIN_FRAME))
            buffer, size, ending = self._shared.scratch[:allowance], 0, 0
            try:
                while size < allowance:
                    size += (got := self._connection.recv_into(buffer[size:]))
                    if not got:
                        # A write may have taken the error, after which a reset reads as an end.
                        ending = RST if self._broken else FIN
                    if got <= READ_AGAIN_ABOVE:
                        break
            except BlockingIOError:
                pass
            except OSError:
                self._break()
                ending = RST
            if size or ending:
                self._last_read, self._read_fin = time.monotonic(), ending == FIN
                sender.write(buffer[:size], ending)
                self._coder.encode()
                if sender.encrypted and not self._stats.explained_passthrough:
                    self._explain_passthrough()
        self._watch_reads()
        if sender.ended:
            self._finish_if_done()

    def _watch_reads(self) -> None:
        if self._connection is None or self._connection_closed:
            return
        sender = self._sender
        wanted = sender.allowance() > 0
        if wanted != self._reading:
            self._reading = wanted
            self._connection.on_readable(self._read if wanted else None)
        if not (wanted or sender.ended or sender.outstanding):
            self._shared.retry(self.advance)

    def _pass_on_received(self) -> None:
        receiver = self._receiver
        if self.reached is not None and self.stream.confirmed and not self.reached.done():
            self.reached.set_result(None)
        turn_ends = receiver.counts.plain + TURN_BYTES
        for _ in range(TURN_FRAMES):
            # Frames are decoded even while the reader is stalled: other streams need their blocks.
            decoded = self._coder.decode()
            if not (self._write() or decoded) or self.over:
                break
            if receiver.counts.plain >= turn_ends or (decoded and receiver.stalled):
                asyncio.get_running_loop().call_soon(self.advance)
                break
        else:
            asyncio.get_running_loop().call_soon(self.advance)
        if receiver.dropped and self._connection is not None and not (self.over or self._broken):
            self._watch_writes(True)

    def _write(self) -> bool:
        """Offer the application one frame. True if it took all of it."""
        receiver, connection = self._receiver, self._connection
        if connection is None or self._broken:
            receiver.stalled = True
            return False
        if self._writing or (pieces := receiver.readable()) is None:
            return False
        try:
            receiver.consumed(connection.send(pieces) if pieces else 0)
            if receiver.ending == FIN:
                self._wrote_fin = True
                connection.end()
        except BlockingIOError:
            receiver.consumed(0)
        except OSError:
            self._break()
            return False
        if receiver.ending & RST:
            self.abort()
        elif receiver.stalled:
            self._watch_writes(True)
        return not receiver.stalled

    def _watch_writes(self, wanted: bool) -> None:
        if self._connection is not None and wanted != self._writing and not self._connection_closed:
            self._writing = wanted
            self._connection.on_writable(self._on_writable if wanted else None)

    def _on_writable(self) -> None:
        self._watch_writes(False)
        if self._receiver.dropped and not self._receiver.ask_again():
            self._shared.retry(self.advance)
        else:
            self.advance()

    def _break(self) -> None:
        """The connection failed. What it had sent still goes first, as it would over TCP."""
        if self._broken is None:
            self._broken = (self._sender.acknowledged, time.monotonic())
            self._watch_writes(False)

    def _finish_if_done(self) -> None:
        if self._broken:
            if self._sender.finished:
                self.abort()
        elif self._wrote_fin and self._connection is not None:
            if not self._connection_closed:
                # A pod's network goes with its process, and takes what the kernel had yet to send.
                if (
                    self._shared.draining
                    and self._connection.unsent()
                    and not self._connection.failed()
                ):
                    self._shared.retry(self.advance)
                    return
                self._connection_closed = True
                self._connection.close()
            if self._sender.finished:
                self._session.core.remove(self.stream)
                self.end(None)

    def _reset_connection(self, before: int, since: float) -> None:
        assert self._connection is not None
        unsent, now = self._connection.unsent(), time.monotonic()
        if self._broken or not unsent or now - since > SOCKET_GRACE:
            self._connection.abort()
        else:
            self._shared.retry(
                lambda: self._reset_connection(unsent, now if unsent < before else since)
            )

    def _explain_passthrough(self) -> None:
        self._stats.explained_passthrough = True
        where = f"from {self._session.name}" if self.forward == INBOUND else f"on {self.forward}"
        log.warning(
            "a stream %s is encrypted (TLS or SSH), so nothing can be saved on it. Send plain "
            "traffic, which the link encrypts; for HTTPS, use a tls:// target and give the forward "
            "a cert and cert-key",
            where,
        )
