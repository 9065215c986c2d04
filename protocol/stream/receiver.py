"""A stream's receiving side. It releases a frame's bytes only after their digest is checked."""

from math import inf

from ..budget import FRAME_COST
from ..buffers import Bytes
from ..codec.block import Block
from ..codec.body import Body
from ..codec.decoder import Decoder, IncomingFrame
from ..codec.short import short_literal
from ..counts import ByteCounts
from ..errors import ProtocolError
from ..wire.frame import ANSWER, FIN, RST, UNCACHED
from ..wire.limits import KIB, MAX_FRAME, MAX_FRAMES_IN_FLIGHT, MAX_WINDOW
from ..wire.messages import Ack, Message, Repair, Rewind, Slice
from ..wire.request import Request
from .context import Context
from .reassembly import Reassembly
from .window import Window

# Less than this much news waits a moment, to be acknowledged with what follows.
ACK_BYTES = 16 * KIB
ACK_FRAMES = 64
# Frames that wait for a repair or for the store may pile up this far before the window narrows.
MAX_UNDECODED = 8 * MAX_FRAME
# How often a dropped stream waits for room. Stalled streams give theirs up only when frames arrive.
PATIENCE = 5


class Receiver:
    """The caller runs `decode` as frames arrive, then `readable` and `consumed`."""

    def __init__(self, stream: int, request: Request, context: Context, start: int) -> None:
        self.counts = ByteCounts()
        self.held = 0
        self.ticket = inf
        self.expected = 0
        """The first frame that has not arrived."""
        self.undecoded: list[tuple[IncomingFrame, Body]] = []
        self.ending = 0
        """FIN or RST, once all the bytes before it are consumed."""
        self.dropped = False
        self.stalled = False
        """Whether the reader refused bytes when it was last offered some."""
        self._stream = stream
        self._context = context
        self._budget = context.budget
        self._dedup = request.dedup
        self._decoder = Decoder(context.blocks, context.faults, start)
        self._window = Window()
        self._frames: dict[int, IncomingFrame] = {}
        self._reassembly = Reassembly()
        self._awaited: set[int] = set()
        self._unasked: dict[int, None] = {}
        self._delivered = self._taken = self._open_block_held = 0
        self._reported, self._unreported_bytes, self._offered = 0, 0, MAX_WINDOW
        self._rewind = self._was_dropped = False
        self._drops = 0
        """Since a frame was last delivered."""
        self._waits = 0

    def on_slice(self, piece: Slice) -> bool:
        """Whether there is now something to decode or to read."""
        if self.dropped or piece.index < self._delivered:
            return False
        reassembly = self._reassembly
        if (
            piece.total == len(piece.data)
            and not (piece.at or reassembly.cost)
            and self._short(piece)
        ):
            return True
        before = reassembly.cost
        data = reassembly.add(piece)
        if reassembly.cost != before:
            self._charge(reassembly.cost - before)
        if data is not None:
            self._on_body(piece.index, Body(data))
        self._budget.make_room()
        return bool(self.undecoded)

    def _short(self, piece: Slice) -> bool:
        """Take a short frame with nothing ahead of it, straight to its verified bytes."""
        index = piece.index
        if not index == self.expected == self._delivered == self._decoder.learnt or self.ending:
            return False
        if (data := short_literal(index, piece.data)) is None:
            return False
        frame = self._frames[index] = IncomingFrame(index, piece.data[0], None)
        frame.pieces[0], frame.size, frame.verified, frame.held = data, len(data), True, FRAME_COST
        self.expected += 1
        self._decoder.learn(frame)
        self._hold_open_block()
        self._charge(FRAME_COST)
        self._budget.make_room()
        return True

    def _on_body(self, index: int, body: Body) -> None:
        if body.flags & ANSWER:
            frame = self._frames.get(index)
            if frame is None or frame.body is None or not frame.asked:
                return
            if len(body.steps) != len(frame.body.steps):
                raise ProtocolError("an answer does not fit its frame")
            self._charge(body.cost)
        elif index == self.expected:
            if index - self._delivered >= MAX_FRAMES_IN_FLIGHT or self.ending:
                raise ProtocolError("the peer sent more frames than it may")
            frame = self._frames[index] = IncomingFrame(index, body.flags, body)
            frame.saved.compression = max(0, body.literal_size - body.packed_size)
            self.expected += 1
            self._hold(frame)
        else:
            # A repeat, or one that was on its way when earlier ones were dropped.
            return
        self.undecoded.append((frame, body))
        self._tell_if_lagging()

    def wants(self) -> set[int]:
        """The blocks that the next `decode` may need."""
        body = self.undecoded[0][0].body
        return body.names if body else set()

    def decode(self, found: dict[int, Block]) -> None:
        """Take the first of `undecoded`, given those of `wants` that could be fetched."""
        frame, body = self.undecoded.pop(0)
        own = frame.body
        if body.flags & ANSWER:
            self._charge(-body.cost)
        if own is None:
            return
        absent = self._decoder.build(frame, body, found)
        if body is not own:
            frame.saved.compression += max(0, body.literal_size - body.packed_size)
            frame.asked -= frame.pieces.keys()
            if len(frame.pieces) < len(own.steps) and not frame.asked:
                absent = self._decoder.build(frame, own, found)
        if frame.size > MAX_FRAME:
            # Our blocks of those names may be longer than the peer's.
            self._ask_for_all(frame, own, f"has more than {MAX_FRAME} bytes")
        elif len(frame.pieces) < len(own.steps):
            self._ask_for_absent(frame, absent)
        elif self._decoder.verify(frame, own):
            frame.body = None
            frame.saved.deduct(own.head_size)
            if self._awaited:
                self._awaited -= own.names
            self._learn()
        else:
            self._ask_for_all(frame, own, "does not match its digest")
        self._hold(frame)
        self._tell_if_lagging()
        self._budget.make_room()

    def readable(self) -> list[Bytes] | None:
        """What is left of the next frame, or None if that is not ready."""
        frame = self._frames.get(self._delivered)
        if frame is None or not frame.verified or self.ending:
            return None
        if len(frame.pieces) == 1 and frame.size and not self._taken:
            return [frame.pieces[0]]
        pieces: list[Bytes] = []
        skip = self._taken
        for place in range(len(frame.pieces)):
            piece = frame.pieces[place]
            if skip < len(piece):
                pieces.append(memoryview(piece)[skip:] if skip else piece)
            skip = max(0, skip - len(piece))
        return pieces

    def consumed(self, size: int) -> None:
        frame = self._frames[self._delivered]
        self._taken += size
        self._unreported_bytes += size
        self.counts.plain += size
        self.stalled = self._taken < frame.size
        if self.stalled:
            return
        if frame.flags & UNCACHED and self._dedup:
            self.counts.passed_through += frame.size
        self.counts.add_savings(frame.saved)
        self.ending = frame.flags & (FIN | RST)
        self._charge(-frame.held)
        del self._frames[frame.index]
        self._unasked.pop(frame.index, None)
        self._delivered += 1
        self._taken, self._drops, self.ticket = 0, 0, inf
        if self._reassembly.cost and self._reassembly.index < self._delivered:
            self._drop_slices()
        urgent = self._unreported_bytes >= ACK_BYTES or self.ending != 0
        self._context.scheduler.put_report(
            self, urgent or self._delivered - self._reported >= ACK_FRAMES
        )

    def report(self, now: float, round_trip: float) -> list[Message]:
        still_behind = self._offered < MAX_WINDOW and bool(self._frames)
        lagging = self._was_dropped or still_behind or self._is_backed_up()
        window = self._window.size(lagging, self._unreported_bytes, now, round_trip)
        if self.dropped:
            window = 0
        elif self._drops > 1:
            # The next frame comes alone, and so fits in what the budget spares.
            window = 1
        messages: list[Message] = []
        if (self._delivered, window) != (self._reported, self._offered):
            messages.append(Ack(self._stream, self._delivered, window))
        self._reported, self._offered, self._unreported_bytes = self._delivered, window, 0
        if self._rewind:
            self._rewind = False
            messages.append(Rewind(self._stream, self.expected))
        elif self._unasked:
            index = next(iter(self._unasked))
            del self._unasked[index]
            if (frame := self._frames.get(index)) and frame.asked:
                messages.append(Repair(self._stream, index, sorted(frame.asked)))
        if self._unasked:
            self._context.scheduler.put_report(self, urgent=True)
        return messages

    def drop(self) -> None:
        """Free all that is held. The sender still has it, and `ask_again` brings it back."""
        self._forget()
        self.dropped = self._was_dropped = True
        self._rewind, self._waits = False, 0
        self._drops += 1
        self.ticket = min(self.ticket, next(self._budget.tickets))
        self._context.scheduler.put_report(self, urgent=True)
        self._context.ready[self._stream] = None

    def ask_again(self) -> bool:
        """For when the reader wants more after a drop. False if there is no room yet."""
        pool = self._budget.receiving
        if pool.free < pool.size // 8 and self._waits < PATIENCE:
            self._waits += 1
            return False
        self.dropped, self.stalled, self._rewind = False, False, True
        self._context.faults.repairs["dropped"] += 1
        self._context.scheduler.put_report(self, urgent=True)
        return True

    def resume(self) -> None:
        """On a new link: whatever was said on the old one may not have been heard."""
        self._drop_slices()
        self._offered = -1
        self._unasked = {index: None for index, frame in self._frames.items() if frame.asked}
        self._context.scheduler.put_report(self, urgent=True)

    def close(self) -> None:
        self._forget()
        self._decoder.open_block = None
        self._hold_open_block()

    def _is_backed_up(self) -> bool:
        return self.held > (MAX_FRAME if self.stalled else MAX_UNDECODED)

    def _tell_if_lagging(self) -> None:
        if self._is_backed_up():
            self._context.scheduler.put_report(self, urgent=True)

    def _forget(self) -> None:
        self._drop_slices()
        self._frames.clear()
        self.undecoded.clear()
        self._awaited.clear()
        self._unasked.clear()
        self.expected = self._delivered
        self._charge(-self.held)

    def _ask_for_absent(self, frame: IncomingFrame, absent: dict[int, list[int]]) -> None:
        """A block that an earlier request will bring is not asked for twice."""
        assert frame.body is not None
        if frame.asked:
            return
        for place, names in absent.items():
            # A second request leaves nothing out, which keeps a frame within MAX_REPAIRS.
            if frame.repaired or not (names and self._awaited.issuperset(names)):
                frame.asked.add(place)
                if names and isinstance(step := frame.body.steps[place], int):
                    self._awaited.add(step)
        if not frame.asked and self._is_first_in_line(frame):
            frame.asked.update(absent)
        if frame.asked:
            self._ask(frame, "missing")

    def _is_first_in_line(self, frame: IncomingFrame) -> bool:
        """After a drop, frames that were learnt come again, and none of them is kept waiting."""
        return frame.index <= self._decoder.learnt

    def _ask_for_all(self, frame: IncomingFrame, body: Body, fault: str) -> None:
        if frame.mismatched or not body.steps:
            raise ProtocolError(f"a frame {fault}, even when sent in full")
        frame.forget()
        frame.mismatched = True
        frame.asked = set(range(len(body.steps)))
        self._ask(frame, "mismatch")

    def _ask(self, frame: IncomingFrame, reason: str) -> None:
        frame.repaired = True
        self._unasked[frame.index] = None
        self._context.faults.repairs[reason] += 1
        self._context.scheduler.put_report(self, urgent=True)

    def _learn(self) -> None:
        while (frame := self._frames.get(self._decoder.learnt)) and frame.verified:
            self._decoder.learn(frame)
        self._hold_open_block()
        if frame is None or frame.asked:
            return
        if frame.body and all(it[0] is not frame for it in self.undecoded):
            # It was waiting for blocks that have now come, or else never will.
            self.undecoded.insert(0, (frame, frame.body))

    def _drop_slices(self) -> None:
        self._charge(-self._reassembly.cost)
        self._reassembly.clear()

    def _hold(self, frame: IncomingFrame) -> None:
        cost = frame.cost()
        self._charge(cost - frame.held)
        frame.held = cost

    def _charge(self, size: int) -> None:
        self.held += size
        self._budget.receiving.used += size
        if self.held:
            self._budget.holders[self] = None
        else:
            self._budget.holders.pop(self, None)

    def _hold_open_block(self) -> None:
        pool = self._budget.received_open_blocks
        if len(self._decoder.open_block or b"") - self._open_block_held > pool.free:
            self._decoder.open_block = None
        size = len(self._decoder.open_block or b"")
        pool.used += size - self._open_block_held
        self._open_block_held = size
