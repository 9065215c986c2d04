"""What a stream has taken from its application, until the peer has acknowledged it.

It counts that against the peer's credit and this site's memory, and so says how much more the
stream may take. `pipeline.py` turns the bytes into bodies, and `queue.py` holds those.
"""

from ..buffers import Bytes
from ..codec.encoder import Matched
from ..codec.short import short_body
from ..codec.sniff import Sniffer
from ..counts import ByteCounts
from ..job_group import JobGroup
from ..wire.frame import PACKED_LITERALS, UNCACHED
from ..wire.hello import CREDIT
from ..wire.limits import FRAME_COST, MAX_FRAME, MAX_FRAMES_IN_FLIGHT
from ..wire.messages import Partial
from .credit import SMALLEST_SPLIT, SendAccount, most_cost
from .outgoing import HeldFrame
from .pending import PendingBytes
from .privacy import MAX_PIECES
from .queue import SendQueue
from .repair import RepairAnswers
from .sending import Sending

# Frames read ahead of the link: enough to keep the cache and the compressors busy, and no more,
# so that the rest gathers in the socket and makes full frames.
READ_AHEAD = 4
# Those that wait for the answers to their offers must cover a round trip.
READ_AHEAD_WITH_OFFERS = 16
# Those that are read ahead may each be split, and two more close a block and end the stream.
MAX_HELD_FRAMES = (
    MAX_FRAMES_IN_FLIGHT - READ_AHEAD_WITH_OFFERS * (MAX_PIECES + MAX_FRAME // SMALLEST_SPLIT) - 2
)
# A frame may have this many times the literals that its body should hold: zstd usually sees to it.
USUAL_COMPRESSION = 4


class Sender:
    __slots__ = (
        "_sending", "_shrinkage", "account", "answers", "counts", "jobs", "pending", "queue",
    )  # fmt: skip

    def __init__(self, stream: int, sending: Sending, sniffer: Sniffer) -> None:
        self.jobs = JobGroup(sending.context, stream)
        self.account = SendAccount(sending.credit, sending.context.budget.sending)
        self.pending: list[PendingBytes] = []
        self.queue = SendQueue(stream, sending, self.account, sniffer)
        self.answers = RepairAnswers(sending, self.jobs, self.queue, self.account)
        self.counts = ByteCounts()
        self._sending = sending
        self._shrinkage = 1
        """About how many plain bytes the last frame had for each byte of its body."""

    @property
    def unacknowledged(self) -> int:
        return sum(it.plain_size for it in self.queue.frames.values()) + sum(
            it.cut.size for it in self.pending
        )

    @property
    def finished(self) -> bool:
        """Whether the peer has acknowledged all that was written."""
        return not (self.pending or self.queue.frames)

    @property
    def takes_short_frames(self) -> bool:
        is_clear = not (self.pending or self.queue.unsent or self.queue.answers)
        return is_clear and self._sending.context.scheduler.control.takes_short_frames

    def allowance(self, read_ahead: int) -> int:
        queue = self.queue
        if len(self.pending) + queue.unsent >= read_ahead or len(queue.frames) >= MAX_HELD_FRAMES:
            return 0
        return self.account.allowance(min(self._body_size() * self._shrinkage, MAX_FRAME))

    def most_literals(self) -> int:
        """For the next frame."""
        return max(USUAL_COMPRESSION * self._body_size(), SMALLEST_SPLIT)

    def add_pending(self, pending: PendingBytes) -> None:
        # Until it is compressed, a frame may need as much again for its body.
        pending.memory = pending.cut.size + most_cost(pending.cut.size)
        self.account.charge(pending.memory, pending.credit)
        self.pending.append(pending)

    def add_short(self, data: memoryview, flags: int) -> None:
        frame = HeldFrame(self.queue.next_index, flags, [data], FRAME_COST, len(data) + FRAME_COST)
        self.account.charge(frame.memory, frame.credit)
        self.queue.add_short(frame, short_body(frame.index, flags, data))

    def add_frame(self, pending: PendingBytes, matched: Matched) -> HeldFrame:
        """It takes over its part of what `pending` was charged."""
        size, index = matched.size, self.queue.next_index
        credit, memory = min(size + FRAME_COST, pending.credit), 2 * size + FRAME_COST
        pending.credit -= credit
        pending.memory -= memory
        if not pending.cut.segments:
            self.pending.remove(pending)
            self.account.charge(-pending.memory, -pending.credit)
        frame = HeldFrame(index, matched.draft.flags, matched.pieces, memory, credit)
        frame.draft, frame.saved = matched.draft, matched.saved
        frame.refusal = self._sending.unpack.refusal
        self.queue.add(frame, matched.named, matched.added)
        return frame

    def finish(self, frame: HeldFrame, body: list[Bytes]) -> None:
        """The frame is compressed, and can leave."""
        assert frame.saved is not None
        literal_size, plain = frame.draft.literal_size, frame.plain_size
        frame.has_layout = bool(frame.draft.unpacking)
        frame.finish(body)
        frame.is_finished.set()
        packed = frame.size - len(body[0])
        frame.saved.compression = literal_size - packed
        # Literals that are whole segments, uncompressed, are the frame's own bytes.
        shared = not body[0][0] & PACKED_LITERALS and not frame.saved.delta
        memory = FRAME_COST + plain + frame.size - (packed if shared else 0)
        memory = min(memory + (frame.inner.memory if frame.inner else 0), frame.memory)
        self.account.charge(memory - frame.memory)
        frame.memory = memory
        frame.saved.deduct(len(body[0]))
        if (offers := self._sending.offers).unpaid:
            offers.unpaid = frame.saved.deduct(offers.unpaid)
        self._shrinkage = max(round(plain / frame.size), 1)
        if frame.flags & UNCACHED:  # Such a frame cannot be split if it shrinks less.
            self._shrinkage = min(self._shrinkage, USUAL_COMPRESSION)
        self._sending.context.scheduler.enqueue(self.queue)

    def on_ack(self, count: int, window: int) -> None:
        self.account.window = window
        self.queue.acknowledge(count, self.counts)
        self.answers.on_ack(count)

    def rewind(self, index: int) -> None:
        self.queue.rewind(index, paced=True)
        self.answers.on_rewind()

    def resume(self, index: int, partials: list[Partial]) -> None:
        self.answers.start_again(next((it for it in partials if it.index < index), None))
        # Frames that have credit are sure of room, and must not tie it up behind a shut window.
        self.queue.rewind(index, paced=CREDIT not in self._sending.context.features)
        if (partial := next((it for it in partials if it.index == index), None)) is not None:
            self.queue.skip(partial)

    def close(self) -> None:
        self.answers.start_again()
        self.queue.close()
        self.pending.clear()
        self.account.charge(-self.account.held, -self.account.spent)

    def _body_size(self) -> int:
        others = self._sending.context.scheduler.queued - (self.queue.lane is not None)
        return self._sending.frame_size.for_one_of(1 + others)
