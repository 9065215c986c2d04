"""Makes frames of an application's bytes.

The caller runs `write`, `encode`, `Draft.compress` and `compressed`, and may wait between them.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..codec.block import Want, digest_of
from ..codec.body import Draft
from ..codec.chunker import Chunker, Segment
from ..codec.compression import may_shrink
from ..codec.encoder import Encoded, Encoder
from ..codec.short import MAX_SHORT, short_body
from ..codec.sniff import SNIFFED_BYTES, starts_encryption
from ..counts import ByteCounts
from ..wire.frame import CONTINUES, PACKED_LITERALS, UNCACHED, frame_digest, literal_step
from ..wire.hello import CREDIT
from ..wire.limits import FRAME_COST, MAX_BLOCK, MAX_FRAME, MAX_FRAMES_IN_FLIGHT
from ..wire.messages import Partial
from ..wire.request import Request
from .context import Context
from .outgoing import HeldFrame, OutgoingBody
from .repair import RepairAnswers
from .send_credit import SMALLEST_SPLIT, SendAccount, most_cost
from .send_queue import SendQueue

# Frames read ahead of the link: enough to keep the cache and the compressors busy, and no more,
# so that the rest gathers in the socket and makes full frames.
READ_AHEAD = 4
# Those that are read ahead may each be split, and two more close a block and end the stream.
MAX_HELD_FRAMES = MAX_FRAMES_IN_FLIGHT - READ_AHEAD * (1 + MAX_FRAME // SMALLEST_SPLIT) - 2
# A frame may have this many times the literals that its body should hold: zstd usually sees to it.
USUAL_COMPRESSION = 4
IDLE_BLOCK_TIMEOUT = 10.0


class _Uncoded(NamedTuple):
    segments: list[Segment]
    flags: int
    closes: bool
    credit: int
    memory: int


class Sender:
    __slots__ = (
        "_account", "_chunker", "_context", "_dedup", "_encoder", "_may_compress",
        "_open_block_held", "_quiet_since", "_shrinkage", "_written", "answers", "counts",
        "encrypted", "ended", "queue", "uncoded",
    )  # fmt: skip

    def __init__(self, stream: int, request: Request, context: Context, start: int) -> None:
        self._account = SendAccount(context.credit, context.budget.sending)
        self.queue = SendQueue(stream, context, self._account)
        self.answers = RepairAnswers(context, self.queue, self._account)
        self.counts = ByteCounts()
        self.ended = self.encrypted = False
        self.uncoded: list[_Uncoded] = []
        """Written, and waiting for `encode`."""
        self._context = context
        self._dedup, self._may_compress = request.dedup, request.compress
        self._chunker = Chunker(context.blocks, start)
        self._encoder = Encoder(context.blocks, context.faults, start)
        self._shrinkage = 1
        """About how many plain bytes the last frame had for each byte of its body."""
        self._written = self._open_block_held = 0
        self._quiet_since: float | None = None

    @property
    def finished(self) -> bool:
        """Whether the peer has acknowledged all that was written."""
        return not (self.uncoded or self.queue.frames)

    def allowance(self) -> int:
        queue = self.queue
        if len(self.uncoded) + queue.unsent >= READ_AHEAD or len(queue.frames) >= MAX_HELD_FRAMES:
            return 0
        return self._account.allowance(min(self._body_size() * self._shrinkage, MAX_FRAME))

    def write(self, data: memoryview, close_block: bool = False) -> None:
        size = len(data)
        if self._written < SNIFFED_BYTES and self._dedup and starts_encryption(data):
            self.encrypted, self._dedup, self._may_compress = True, False, False
        self._written += size
        self._quiet_since = None
        self.counts.plain += size
        if self.encrypted:
            self.counts.passed_through += size
        close_block = close_block or self._context.budget.sent_open_blocks.free < MAX_BLOCK
        if close_block or size > MAX_SHORT or not self._write_short(bytes(data)):
            self._add_uncoded(data, 0, close_block, most_cost(size))

    def end(self, flags: int) -> None:
        """The last frame is empty and costs no credit, since it is acknowledged only when read."""
        self.ended = True
        self._add_uncoded(memoryview(b""), flags, True, 0)

    def tick(self, now: float) -> None:
        """Close a block that has long been open, to free its memory at both sites."""
        if self._quiet_since is None:
            self._quiet_since = now
        if self._open_block_held and self.finished and now - self._quiet_since > IDLE_BLOCK_TIMEOUT:
            self.write(memoryview(b""), close_block=True)

    def wants(self) -> Iterator[Want]:
        first = self.uncoded[0]
        return iter(()) if first.flags & UNCACHED else self._encoder.wants(first.segments)

    def encode(self) -> OutgoingBody:
        """The first of `uncoded`, or as much of it as makes a body of the right size."""
        first, index = self.uncoded[0], self.queue.next_index
        if first.flags & UNCACHED:
            encoded = _as_it_is(index, first.flags, first.segments[0].data)
        else:
            most = max(USUAL_COMPRESSION * self._body_size(), SMALLEST_SPLIT)
            encoded = self._encoder.encode(index, first.flags, first.segments, first.closes, most)
        size = sum(map(len, encoded.pieces))
        credit, memory = min(size + FRAME_COST, first.credit), 2 * size + FRAME_COST
        if rest := first.segments[len(encoded.pieces) :]:
            left = (first.credit - credit, first.memory - memory)
            self.uncoded[0] = _Uncoded(rest, first.flags, first.closes, *left)
        else:
            del self.uncoded[0]
            self._account.charge(memory - first.memory, credit - first.credit)
        frame = HeldFrame(index, first.flags, encoded.pieces, memory, credit)
        frame.draft, frame.saved, frame.added = encoded.draft, encoded.saved, encoded.added
        draft = frame.draft
        draft.compressible = self._may_compress and may_shrink(draft.literals, draft.literal_size)
        self.queue.add(frame, encoded.named)
        return frame

    def next_answer(self) -> OutgoingBody | None:
        return self.answers.next_answer(self._may_compress)

    def compressed(self, outgoing: OutgoingBody, body: list[bytes]) -> None:
        if outgoing is self.queue.frames.get(outgoing.index):
            self._on_frame_compressed(self.queue.frames[outgoing.index], body)
        elif outgoing in self.queue.answers:
            outgoing.finish(body)
            self.answers.on_compressed(outgoing)
        self._context.scheduler.offer(self.queue)

    def on_ack(self, count: int, window: int) -> None:
        self._account.window = window
        self.queue.acknowledge(count, self.counts)
        self.answers.on_ack(count)

    def rewind(self, index: int) -> None:
        self.queue.rewind(index, paced=True)
        self.answers.on_rewind()

    def resume(self, index: int, partials: list[Partial]) -> None:
        self.answers.start_again(next((it for it in partials if it.index < index), None))
        # Frames that have credit are sure of room, and must not tie it up behind a shut window.
        self.queue.rewind(index, paced=CREDIT not in self._context.features)
        if (partial := next((it for it in partials if it.index == index), None)) is not None:
            self.queue.skip(partial)

    def close(self) -> None:
        self.answers.start_again()
        self.queue.close()
        self.uncoded.clear()
        self._account.charge(-self._account.held, -self._account.spent)
        self._chunker.open_block.clear()
        self._hold_open_block()

    def _body_size(self) -> int:
        others = self._context.scheduler.queued - (self.queue.lane is not None)
        return self._context.frame_size.for_one_of(1 + others)

    def _add_uncoded(self, data: memoryview, flags: int, close_block: bool, credit: int) -> None:
        if self._dedup:
            segments = self._chunker.cut(data, close_block)
        else:
            self._chunker.open_block.clear()
            segments, flags = [Segment(bytes(data), b"", 0, None)], flags | UNCACHED
        self._hold_open_block()
        memory = len(data) + most_cost(len(data))
        self._account.charge(memory, credit)
        self.uncoded.append(_Uncoded(segments, flags, not self._open_block_held, credit, memory))

    def _write_short(self, data: bytes) -> bool:
        """Straight to the link, if nothing is ahead of it and it ends no block."""
        queue = self.queue
        if self.uncoded or queue.unsent or queue.answers:
            return False
        if not self._context.scheduler.control.takes_short_frames:
            return False
        if not self._dedup:
            flags = UNCACHED
            self._chunker.open_block.clear()
        elif self._chunker.extend(data):
            flags = CONTINUES if self._open_block_held else 0
        else:
            return False
        self._hold_open_block()
        frame = HeldFrame(queue.next_index, flags, [data], FRAME_COST, len(data) + FRAME_COST)
        self._account.charge(frame.memory, frame.credit)
        queue.add_short(frame, short_body(frame.index, flags, data))
        return True

    def _on_frame_compressed(self, frame: HeldFrame, body: list[bytes]) -> None:
        assert frame.saved is not None
        literal_size, plain = frame.draft.literal_size, sum(map(len, frame.pieces))
        frame.finish(body)
        packed = frame.size - len(body[0])
        frame.saved.compression = literal_size - packed
        # Literals that are whole segments, uncompressed, are the frame's own bytes.
        shared = not body[0][0] & PACKED_LITERALS and not frame.saved.delta
        memory = min(FRAME_COST + plain + frame.size - (packed if shared else 0), frame.memory)
        self._account.charge(memory - frame.memory)
        frame.memory = memory
        frame.saved.deduct(len(body[0]))
        self._shrinkage = max(round(plain / frame.size), 1)
        if frame.flags & UNCACHED:  # Such a frame cannot be split if it shrinks less.
            self._shrinkage = min(self._shrinkage, USUAL_COMPRESSION)

    def _hold_open_block(self) -> None:
        size = len(self._chunker.open_block)
        self._context.budget.sent_open_blocks.used += size - self._open_block_held
        self._open_block_held = size


def _as_it_is(index: int, flags: int, data: bytes) -> Encoded:
    encoded = Encoded(Draft(flags, frame_digest(index, flags, [digest_of(data)])), [data])
    encoded.draft.add(literal_step(len(data)), data)
    return encoded
