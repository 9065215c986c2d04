"""A stream's sending side. It holds every frame until the peer has delivered it."""

from collections.abc import Iterator

from ..budget import FRAME_COST
from ..codec.block import Want, digest_of
from ..codec.body import Draft
from ..codec.chunker import Chunker, Segment
from ..codec.compression import may_shrink
from ..codec.encoder import Encoded, Encoder
from ..codec.short import MAX_SHORT, short_body
from ..codec.sniff import SNIFFED_BYTES, starts_encryption
from ..counts import ByteCounts
from ..errors import ProtocolError
from ..scheduler import Lane
from ..wire.frame import (
    ANSWER,
    CONTINUES,
    FIN,
    PACKED_LITERALS,
    RST,
    UNCACHED,
    frame_digest,
    literal_step,
)
from ..wire.limits import MAX_BLOCK, MAX_FRAME, MAX_FRAMES_IN_FLIGHT, MAX_REPAIRS, MAX_WINDOW
from ..wire.messages import Slice
from ..wire.request import Request
from .context import Context
from .outgoing import NO_DRAFT, HeldFrame, OutgoingBody

# Frames read ahead of the link: enough to keep the cache and the compressors busy, and no more,
# so that the rest gathers in the socket and makes full frames.
READ_AHEAD = 4
# Short frames skip the fair queues, but only while few others are doing so.
SHORT_BACKLOG = 16


class Sender:
    """The caller writes, encodes and compresses frames. The scheduler takes their slices."""

    def __init__(self, stream: int, request: Request, context: Context, start: int) -> None:
        self.counts = ByteCounts()
        self.lane: Lane | None = None
        self.served = [0, 0, 0]
        self.ended = False
        self.encrypted = False
        self.shrinkage = 1
        """About how many plain bytes the last frame had for each byte of its body."""
        self.uncoded: list[tuple[list[Segment], int, bool, int]] = []
        """Written, and waiting for `encode`."""
        self.requests: dict[int, list[int]] = {}
        """Repairs that are waiting for `answer`."""
        self._stream = stream
        self._context = context
        self._budget = context.budget
        self._dedup, self._may_compress = request.dedup, request.compress
        self._chunker = Chunker(context.blocks, start)
        self._encoder = Encoder(context.blocks, context.faults, start)
        self._frames: dict[int, HeldFrame] = {}
        self._answers: list[OutgoingBody] = []
        self._repairs: dict[int, int] = {}
        """Requests for each frame since the last rewind."""
        self._current: OutgoingBody | None = None
        # Counts of frames, and positions in plain bytes.
        self._written = self._cursor = self._acked = 0
        self._written_to = self._acked_to = 0
        self._window = MAX_WINDOW
        self._held = self._open_block_held = 0

    @property
    def finished(self) -> bool:
        return self.ended and self._acked == self._written

    @property
    def outstanding(self) -> int:
        """Frames that the peer has not delivered. With none, no message will stir this side."""
        return self._written - self._acked

    @property
    def acknowledged(self) -> int:
        return self._acked

    @property
    def has_open_block(self) -> bool:
        return self._open_block_held > 0

    def allowance(self) -> int:
        """How many bytes `write` may be given now."""
        unacked = self._written_to - self._acked_to
        if (
            self.ended
            or self._written - self._cursor >= READ_AHEAD
            or self._written - self._acked >= MAX_FRAMES_IN_FLIGHT - 1
        ):
            return 0
        # Until it is compressed, a frame may need as much again for its body.
        affordable = (self._budget.share(self._held, self._acked_to) - FRAME_COST) // 2
        size = min(self._window - unacked, affordable, MAX_FRAME)
        # Waiting for acknowledgements is better than sending crumbs.
        return size if size > 0 and size >= min(unacked // 2, MAX_FRAME) else 0

    def write(self, data: memoryview, ending: int = 0, close: bool = False) -> None:
        """Make a frame. `ending` is FIN or RST; `close` ends the open block early."""
        size = len(data)
        if self._written_to < SNIFFED_BYTES and self._dedup and starts_encryption(data):
            self.encrypted, self._dedup, self._may_compress = True, False, False
        self.counts.plain += size
        if self.encrypted:
            self.counts.passed_through += size
        parts = self._budget.sent_open_blocks
        close = close or ending != 0 or parts.size - parts.used < MAX_BLOCK
        if 0 < size <= MAX_SHORT and not close and self._write_short(bytes(data)):
            return
        if self._dedup:
            segments = self._chunker.cut(data, close)
        else:
            self._chunker.open_block.clear()
            segments, ending = [Segment(bytes(data), b"", 0, None)], ending | UNCACHED
        self._hold_open_block()
        self._charge(2 * size + FRAME_COST)
        self._written += 1
        self._written_to += size
        self.ended = bool(ending & (FIN | RST))
        self.uncoded.append((segments, ending, not self._open_block_held, self._written_to))

    def _write_short(self, data: bytes) -> bool:
        """Straight to the scheduler, if nothing is ahead of it and it ends no block."""
        index, scheduler = self._written, self._context.scheduler
        if self._cursor != index or self._answers or scheduler.backlog >= SHORT_BACKLOG:
            return False
        if not self._dedup:
            flags = UNCACHED
            self._chunker.open_block.clear()
        elif self._chunker.extend(data):
            flags = CONTINUES if self._open_block_held else 0
        else:
            return False
        self._hold_open_block()
        self._charge(FRAME_COST)
        self._cursor = self._written = index + 1
        self._written_to += len(data)
        frame = self._frames[index] = HeldFrame(index, flags, [data], FRAME_COST, self._written_to)
        body = short_body(index, flags, data)
        frame.body, frame.size, frame.sent = [body], len(body), True
        scheduler.put(Slice(self._stream, index, 0, frame.size, memoryview(body)))
        return True

    def wants(self) -> Iterator[Want]:
        segments, flags = self.uncoded[0][:2]
        return iter(()) if flags & UNCACHED else self._encoder.wants(segments)

    def encode(self) -> OutgoingBody:
        index = self._written - len(self.uncoded)
        segments, flags, closes, end = self.uncoded.pop(0)
        if flags & UNCACHED:
            data = segments[0].data
            encoded = Encoded(Draft(flags, frame_digest(index, flags, [digest_of(data)])), [data])
            encoded.draft.add(literal_step(len(data)), data)
        else:
            encoded = self._encoder.encode(index, flags, segments, closes)
        draft = encoded.draft
        draft.compressible = self._may_compress and may_shrink(draft.literals, draft.literal_size)
        cost = 2 * sum(map(len, encoded.pieces)) + FRAME_COST
        frame = self._frames[index] = HeldFrame(index, flags, encoded.pieces, cost, end)
        frame.draft, frame.saved, frame.added = draft, encoded.saved, encoded.added
        unsent = self._context.unsent
        if unsent and encoded.named:
            frame.after = list({unsent[name] for name in encoded.named & unsent.keys()})
        if self._frames.get(self._cursor, frame).sent:
            frame.added = []  # It is behind repeats: see `rewind`.
        for name in frame.added:
            unsent[name] = frame
        return frame

    def answer(self) -> OutgoingBody | None:
        """The next repair, to be compressed. One may overdraw the budget, so none jams."""
        if not self.requests or len(self._answers) >= READ_AHEAD:
            return None
        if self._budget.answers and self._budget.sending.free < MAX_FRAME:
            return None
        index = next(iter(self.requests))
        wanted, frame = set(self.requests.pop(index)), self._frames[index]
        draft = Draft(ANSWER | frame.flags & UNCACHED)
        for place, piece in enumerate(frame.pieces):
            draft.add(*((literal_step(len(piece)), piece) if place in wanted else (None,)))
        draft.compressible = self._may_compress and may_shrink(draft.literals, draft.literal_size)
        outgoing = OutgoingBody(index, draft, draft.literal_size + FRAME_COST)
        self._charge(outgoing.cost)
        self._budget.answers += 1
        self._answers.append(outgoing)
        return outgoing

    def compressed(self, outgoing: OutgoingBody, body: list[bytes]) -> None:
        frame = self._frames.get(outgoing.index)
        if outgoing is not frame and outgoing not in self._answers:
            return
        draft, packed = outgoing.draft, sum(map(len, body)) - len(body[0])
        outgoing.body, outgoing.size = body, len(body[0]) + packed
        if outgoing is frame and frame.saved:
            frame.saved.compression = draft.literal_size - packed
            # Literals that are whole segments, uncompressed, are the frame's own bytes.
            shared = not body[0][0] & PACKED_LITERALS and not frame.saved.delta
            cost = (frame.cost + FRAME_COST) // 2 + outgoing.size - (packed if shared else 0)
            cost = min(cost, frame.cost)  # FRAME_COST covers a tiny frame's header.
            self._charge(cost - frame.cost)
            frame.cost = cost
            frame.saved.deduct(len(body[0]))
            self.shrinkage = max(cost - outgoing.size, 0) // outgoing.size + 1
        elif frame is not None and frame.saved:
            frame.saved.deduct(packed)
        outgoing.draft = NO_DRAFT
        self._context.scheduler.offer(self)

    def next_size(self) -> int:
        outgoing = self._current or self._next()
        return outgoing.size if outgoing else 0

    def next_slice(self, limit: int) -> Slice:
        outgoing = self._current or self._next()
        assert outgoing is not None
        piece = outgoing.next_slice(self._stream, limit)
        self._current = outgoing if outgoing.at else None
        if not outgoing.at:
            if isinstance(outgoing, HeldFrame):
                self._cursor += 1
                outgoing.sent = True
                self._free_waiters(outgoing)
            else:
                self._release_answer(outgoing)
            self._context.ready[self._stream] = None
        return piece

    def on_ack(self, delivered: int, window: int) -> None:
        self._check_sent(delivered - 1)
        self._window = window
        if delivered > self._cursor:
            self._seek(delivered)
        for index in range(self._acked, delivered):
            frame = self._frames[index]
            self._acked, self._acked_to = index + 1, frame.end
            self._release(frame)
        self._context.scheduler.offer(self)

    def on_repair(self, index: int, segments: list[int]) -> None:
        self._check_sent(index)
        if (frame := self._frames.get(index)) is None:
            return
        self._repairs[index] = self._repairs.get(index, 0) + 1
        if self._repairs[index] > MAX_REPAIRS:
            raise ProtocolError(f"a frame was asked for more than {MAX_REPAIRS} times")
        if max(segments) >= len(frame.pieces):
            raise ProtocolError("a repair names a segment that its frame does not have")
        self.requests[index] = sorted({*self.requests.get(index, ()), *segments})

    def rewind(self, index: int) -> None:
        """Send again from this frame, abandoning any body that is half sent."""
        self._check_sent(index - 1)
        self._seek(max(index, self._acked))
        self._repairs.clear()
        if self._cursor in self._frames and self._frames[self._cursor].sent:
            # Repeats go at the reader's pace, so no other stream may wait for what is behind them.
            for frame in reversed(self._frames.values()):
                if frame.sent:
                    break
                self._free_waiters(frame)
        self._context.scheduler.offer(self)

    def resume(self, index: int) -> None:
        """On a new link, where the peer repeats whatever requests it still has."""
        self.rewind(index)
        self.requests.clear()
        for outgoing in list(self._answers):
            self._release_answer(outgoing)

    def close(self) -> None:
        self._context.scheduler.withdraw(self)
        for frame in list(self._frames.values()):
            self._release(frame)
        for outgoing in list(self._answers):
            self._release_answer(outgoing)
        self.uncoded.clear()
        self._current = None
        self._chunker.open_block.clear()
        self._hold_open_block()
        self._charge(-self._held)
        self.ended = True

    def _next(self) -> OutgoingBody | None:
        if self._answers:
            return self._answers[0] if self._answers[0].size else None
        frame = self._frames.get(self._cursor)
        if frame is None or not frame.size:
            return None
        if frame.sent:
            # The receiver dropped it once. Sending it before there is room would repeat that.
            fits = frame.end - self._acked_to <= self._window
            return frame if fits or (self._window and self._cursor == self._acked) else None
        while frame.after and not frame.after[-1].added:
            frame.after.pop()
        if not frame.after:
            return frame
        if self not in frame.after[-1].waiters:
            frame.after[-1].waiters.append(self)
        return None

    def _seek(self, index: int) -> None:
        if self._current is not None:
            self._current.at, self._current = 0, None
        self._cursor = index

    def _free_waiters(self, frame: HeldFrame) -> None:
        unsent = self._context.unsent
        for name in frame.added:
            if unsent.get(name) is frame:
                del unsent[name]
        waiters, frame.added, frame.waiters = frame.waiters, [], []
        for waiter in waiters:
            self._context.scheduler.offer(waiter)

    def _check_sent(self, index: int) -> None:
        if index >= self._acked and not (index in self._frames and self._frames[index].sent):
            raise ProtocolError("the peer speaks of a frame that was never sent")

    def _release(self, frame: HeldFrame) -> None:
        del self._frames[frame.index]
        self.requests.pop(frame.index, None)
        self._repairs.pop(frame.index, None)
        self._charge(-frame.cost)
        # Another stream's frame may still point to this one.
        frame.body, frame.pieces, frame.after = [], [], []
        if not frame.sent:
            frame.draft = NO_DRAFT
            self._free_waiters(frame)
        elif frame.saved:
            self.counts.add_savings(frame.saved)

    def _release_answer(self, outgoing: OutgoingBody) -> None:
        self._answers.remove(outgoing)
        self._budget.answers -= 1
        self._charge(-outgoing.cost)

    def _charge(self, size: int) -> None:
        self._held += size
        self._budget.sending.used += size

    def _hold_open_block(self) -> None:
        size = len(self._chunker.open_block)
        self._budget.sent_open_blocks.used += size - self._open_block_held
        self._open_block_held = size
