"""A stream's frames from their arrival until they are read, and the Acks that speak of them.

    delivered <= acknowledged <= expected

Frames before `acknowledged` are *kept*: they are verified, and the sender has let them go. Later
ones are paid for by the link's credit.
"""

from ..buffers import Bytes
from ..codec.incoming import IncomingFrame
from ..codec.sniff import Sniffer
from ..counts import ByteCounts
from ..errors import ProtocolError
from ..wire.frame import CUT, FIN, UNCACHED
from ..wire.hello import UNPACK
from ..wire.limits import KIB, MAX_FRAME, MAX_FRAMES_IN_FLIGHT, MAX_WINDOW
from ..wire.messages import Ack, Message, Rewind
from ..wire.request import Request
from .pace import Pace
from .receiving import Receiving

# Less than this much news waits a moment, to be acknowledged with what follows.
ACK_BYTES = 128 * KIB
ACK_FRAMES = 64
# A reader that lags gets this much ahead of it, and GAIN round trips at its own pace.
READ_AHEAD = 512 * KIB
GAIN = 2
# Without credit, the window moves only as whole frames are read, so it must hold two.
READ_AHEAD_WITHOUT_CREDIT = 2 * MAX_FRAME
# Without credit, frames that wait for a repair or for the store may pile up this far.
MAX_UNDECODED = 8 * MAX_FRAME
# Without credit, a reader that keeps up gets this much of a full pool. Stalled streams make way.
LEAST_MOVING_WINDOW = 256 * KIB


class ReceiveQueue:
    __slots__ = (
        "_context", "_dedup", "_end_taken",
        "_granted", "_has_peer", "_news", "_offered", "_offset",
        "_pace", "_pool", "_position", "_reported", "_reported_taken", "_rewind", "_stream",
        "acknowledged", "counts", "delivered", "dropped", "drops", "ending", "expected", "frames",
        "held", "kept", "lost", "parked", "sniffer", "stalled", "taken",
    )  # fmt: skip

    def __init__(self, stream: int, request: Request, receiving: Receiving) -> None:
        self.sniffer = Sniffer(request, UNPACK in receiving.context.features)
        self.counts = ByteCounts()
        self.frames: dict[int, IncomingFrame] = {}
        self.delivered = self.acknowledged = self.expected = 0
        self.kept = self.held = 0
        """The memory of kept frames, and of all that is not acknowledged."""
        self.taken = 0
        """Bytes that the reader has had."""
        self.lost = 0
        """Bytes of frames that arrived, and that the stream's failure kept from the reader."""
        self.ending = 0
        """The last frame's flags, once it and all before it are verified."""
        self.stalled = False
        """Whether the reader refused bytes when it was last offered some."""
        self.parked = False
        """Whether its socket was filled to the brim, so that nothing more is wanted for now."""
        self.dropped = False
        self.drops = 0
        """Since a frame was last acknowledged."""
        self._stream = stream
        self._dedup = request.dedup
        self._context = receiving.context
        self._granted, self._pool = receiving.granted, self._context.budget.receiving
        self._pace = Pace()
        self._offset = 0
        """How much of the next frame the reader has had."""
        self._reported = self._reported_taken = self._news = 0
        self._offered = MAX_WINDOW
        self._position = 0
        """What had left the reader's socket at the last tick."""
        self._rewind = self._end_taken = False
        self._has_peer = True

    @property
    def is_self_sufficient(self) -> bool:
        """Whether every byte up to the ending is kept or delivered."""
        unacknowledged = self.frames.get(self.acknowledged)
        return unacknowledged is None or (self._is_last(unacknowledged) and not unacknowledged.size)

    @property
    def is_empty(self) -> bool:
        return not self.frames and (self.ending != FIN or self._end_taken)

    def add(self, frame: IncomingFrame) -> None:
        if frame.index - self.acknowledged >= MAX_FRAMES_IN_FLIGHT or self.ending:
            raise ProtocolError("the peer sent more frames than it may")
        self.frames[frame.index] = frame
        self.expected += 1
        self.recount(frame)

    def recount(self, frame: IncomingFrame) -> None:
        """For a frame that is not acknowledged, and whose memory may have changed."""
        memory = frame.memory()
        self.charge(memory - frame.held)
        frame.held = memory
        if not self._granted.promises and self._is_lagging():
            self._tell(urgent=True)

    def charge(self, size: int) -> None:
        self.held += size
        self._granted.charge(size)

    def keep_more(self) -> None:
        """Acknowledge verified frames while there is room. The last waits until it is read."""
        while (frame := self._next_to_keep()) and not self._is_last(frame):
            if not self._granted.keep(frame.size, frame.held):
                return
            self._keep(frame)
            self._granted.acknowledge(frame.size)
            self._note_news(frame.size)

    def keep_what_fits(self) -> None:
        """For when the peer has let the stream go, and has taken its credit back."""
        while (frame := self._next_to_keep()) and (
            frame.held <= self._pool.uncommitted or (self._is_last(frame) and not frame.size)
        ):
            self._keep(frame)

    def readable(self) -> list[Bytes] | None:
        """What is left of the next frame, or None if that is not ready."""
        frame = self.frames.get(self.delivered)
        if frame is None or not frame.learnt:
            return None
        pieces, skip = frame.in_order(), self._offset
        while skip and skip >= len(pieces[0]):
            skip -= len(pieces.pop(0))
        if skip:
            pieces[0] = memoryview(pieces[0])[skip:]
        return pieces if frame.size else []

    def consumed(self, size: int) -> None:
        frame = self.frames[self.delivered]
        self._offset += size
        self.taken += size
        self.counts.plain += size
        self.stalled = self._offset < frame.size
        if not self.stalled:
            if frame.flags & UNCACHED and self._dedup:
                self.counts.passed_through += frame.size
            self.counts.add_savings(frame.saved)
            self.sniffer.note(frame.in_order(), frame.saved, frame.has_layout, frame.repaired)
            self._release(frame)
        self._note_news(size, urgent=self.stalled or self._is_last(frame))

    def take_end(self) -> bool:
        """True, once, when a clean end is all that is left."""
        if self.ending != FIN or self.frames or self._end_taken:
            return False
        self._end_taken = True
        return True

    def discard(self) -> None:
        """Acknowledge all that is left, unread."""
        while (frame := self.frames.get(self.delivered)) and frame.learnt:
            self.lost += frame.size
            self._release(frame)
            self._tell(urgent=True)

    def tick(self, unsent: int) -> bool:
        """Whether the reader has paused, with frames here that its socket might still hold."""
        self.keep_more()
        before, self._position = self._position, self.taken - unsent
        if self._position == before:
            return self.stalled and self.kept > 0
        if self.stalled or self.parked:
            self.repeat_ack()  # So that a sender which is waiting for it does not lose patience.
        return False

    def on_reader_ready(self) -> None:
        """The application's socket has room again."""
        self.stalled = False
        if self.dropped:
            self._rewind = True
            self._context.faults.repairs["dropped"] += 1
        if self.dropped or self.parked:
            self.dropped = self.parked = False
            self._tell(urgent=True)

    def drop(self) -> None:
        """Free all that the sender still has. It comes again when the reader is ready for more."""
        self._forget_unacknowledged()
        self.dropped, self._rewind = True, False
        self.drops += 1
        self._tell(urgent=True)

    def repeat_ack(self) -> None:
        self._offered = -1
        self._tell(urgent=True)

    def report(self, now: float, round_trip: float) -> list[Message]:
        read = self.taken - self._reported_taken
        window = self._window(self._pace.measure(read, now, round_trip))
        messages: list[Message] = []
        if (self.acknowledged, window) != (self._reported, self._offered):
            messages.append(Ack(self._stream, self.acknowledged, window))
        self._reported, self._offered = self.acknowledged, window
        self._reported_taken, self._news = self.taken, 0
        if self._rewind:
            self._rewind = False
            messages.append(Rewind(self._stream, self.expected))
        return messages

    def leave(self) -> None:
        """The peer has no more part in the stream. What is kept can still be read."""
        self.lost += sum(it.size for it in self.frames.values() if it.index >= self.acknowledged)
        self._forget_unacknowledged()
        self._has_peer = self.dropped = False

    def close(self) -> None:
        self._pool.kept -= self.kept
        self.kept = 0
        self.lost += sum(it.size for it in self.frames.values())
        self.frames.clear()

    def _window(self, pace: int) -> int:
        if self.dropped or self.parked:
            return 0
        if self.drops > 1:
            return 1  # The next frame comes alone, and so fits in what the budget spares.
        promises, lagging = self._granted.promises, self._is_lagging()
        if promises and not lagging:
            return MAX_WINDOW  # The window in the link's Credit still applies.
        window = self._pool.share(self.kept if promises else self.held) - self.kept
        if lagging:
            ahead = READ_AHEAD if promises else READ_AHEAD_WITHOUT_CREDIT
            window = min(window, ahead + GAIN * pace - max(self.kept - self._offset, 0))
        else:
            window = max(window, min(LEAST_MOVING_WINDOW, self._pool.size // 16))
        # Only a reader with frames still to read will cause another Ack.
        return min(max(window, 0 if self.kept else 1), MAX_WINDOW)

    def _is_lagging(self) -> bool:
        piled_up = self.held > MAX_UNDECODED and not self._granted.promises
        return self.kept > 0 or (self.stalled and self.held > 0) or piled_up

    def _next_to_keep(self) -> IncomingFrame | None:
        frame = self.frames.get(self.acknowledged)
        return frame if frame is not None and frame.learnt else None

    def _is_last(self, frame: IncomingFrame) -> bool:
        return frame.flags & CUT != 0

    def _keep(self, frame: IncomingFrame) -> None:
        self.charge(-frame.held)
        self.kept += frame.held
        self._pool.kept += frame.held
        self.acknowledged += 1
        self.drops = 0

    def _release(self, frame: IncomingFrame) -> None:
        if frame.index == self.acknowledged:
            self._keep(frame)
            self._granted.acknowledge(frame.size)
        self.kept -= frame.held
        self._pool.kept -= frame.held
        del self.frames[frame.index]
        self.delivered += 1
        self._offset = 0
        if self.held:
            self.keep_more()

    def _forget_unacknowledged(self) -> None:
        for index in range(self.acknowledged, self.expected):
            del self.frames[index]
            self.ending = 0
        self.expected = self.acknowledged
        self.charge(-self.held)

    def _note_news(self, size: int, urgent: bool = False) -> None:
        self._news += size
        # A sender that is short of room is waiting for this.
        cramped = self._offered < READ_AHEAD or self._granted.is_cramped
        many = self._news >= ACK_BYTES or self.acknowledged - self._reported >= ACK_FRAMES
        self._tell(urgent or many or cramped)

    def _tell(self, urgent: bool) -> None:
        if self._has_peer:
            self._context.scheduler.put_report(self, urgent)
