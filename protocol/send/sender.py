"""Makes frames of an application's bytes.

The caller runs `write`, `begin_job`, that job's steps, `end_job`, `Draft.compress` and
`compressed`, and may wait between them.
"""

from ..buffers import Bytes
from ..codec.encoder import EncodeJob, Encoder, PendingBytes
from ..codec.short import MAX_SHORT, short_body
from ..codec.sniff import SNIFFED_BYTES, looks_packed, starts_encryption
from ..counts import ByteCounts
from ..offers.scanner import OfferScanner, ScoutJob
from ..wire.frame import CONTINUES, PACKED_LITERALS, UNCACHED
from ..wire.hello import CREDIT
from ..wire.limits import FRAME_COST, KIB, MAX_BLOCK, MAX_FRAME, MAX_FRAMES_IN_FLIGHT, SMALL_FRAME
from ..wire.messages import Partial
from ..wire.request import Request
from .credit import SMALLEST_SPLIT, SendAccount, most_cost
from .frame_size import FIRST_SIZE
from .inflated import StreamUnpacking
from .look_ahead import OfferPolicy
from .outgoing import HeldFrame, OutgoingBody
from .privacy import MAX_PIECES, PrivateParts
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
IDLE_BLOCK_TIMEOUT = 10.0
UNPACKER_ROOM = 44 * KIB
"""The most that an unpacker holds between frames."""
SCOUT_ROOM = 2 * MAX_BLOCK + UNPACKER_ROOM


class Sender:
    __slots__ = (
        "_account",
        "_context",
        "_dedup",
        "_encoder",
        "_may_compress",
        "_open_block_held",
        "_quiet_since",
        "_replied",
        "_scouting",
        "_sending",
        "_shrinkage",
        "_stream",
        "_unpacking",
        "answers",
        "counts",
        "encrypted",
        "ended",
        "job",
        "private_parts",
        "queue",
        "uncoded",
        "written",
    )  # fmt: skip

    def __init__(self, stream: int, request: Request, sending: Sending, start: int) -> None:
        self._account = SendAccount(sending.credit, sending.context.budget.sending)
        self.queue = SendQueue(stream, sending, self._account)
        self.answers = RepairAnswers(sending, self.queue, self._account)
        self.counts = ByteCounts()
        self.ended = self.encrypted = False
        self.uncoded: list[PendingBytes] = []
        self.job: EncodeJob | ScoutJob | None = None
        """One at a time."""
        self.private_parts: PrivateParts | None = None
        self.written = 0
        self._stream = stream
        self._scouting: OfferPolicy | None = None
        """Only once the peer has said that it holds blocks which this site may lack."""
        self._sending, self._context = sending, sending.context
        self._dedup, self._may_compress = request.dedup, request.compress
        self._encoder = Encoder(start)
        self._unpacking = StreamUnpacking(sending, start)
        self._shrinkage = 1
        """About how many plain bytes the last frame had for each byte of its body."""
        self._open_block_held = self._replied = 0
        self._quiet_since: float | None = None

    @property
    def unacknowledged(self) -> int:
        pieces = [piece for frame in self.queue.frames.values() for piece in frame.pieces]
        return sum(map(len, pieces)) + sum(len(it.data) for it in self.uncoded)

    @property
    def finished(self) -> bool:
        """Whether the peer has acknowledged all that was written."""
        return not (self.uncoded or self.queue.frames)

    @property
    def makes_offers(self) -> bool:
        return self._scouting is not None and self._scouting.is_asking

    def allowance(self) -> int:
        queue = self.queue
        further = self._scouting is not None and self._scouting.reads_further(self.uncoded)
        most = READ_AHEAD_WITH_OFFERS if further else READ_AHEAD
        if len(self.uncoded) + queue.unsent >= most or len(queue.frames) >= MAX_HELD_FRAMES:
            return 0
        size = self._account.allowance(min(self._body_size() * self._shrinkage, MAX_FRAME))
        if self.private_parts is None or size <= SMALL_FRAME:
            return size
        return max(size - (MAX_PIECES - 1) * FRAME_COST, SMALL_FRAME)

    def write(self, data: memoryview, close_block: bool = False, replied: int = 0) -> None:
        """It keeps `data`, which must not change. `replied` is what the application has read."""
        size = len(data)
        if self.written < SNIFFED_BYTES and self._dedup:
            if starts_encryption(data):
                self.encrypted, self._dedup, self._may_compress = True, False, False
            else:
                self._unpacking.looks_packed |= looks_packed(data)
        if self._sending.offers.peer_has_more and self._dedup:
            self._note_turn(size, replied)
        self.written += size
        self._quiet_since = None
        self.counts.plain += size
        if self.encrypted:
            self.counts.passed_through += size
        if self.private_parts is not None and size:
            private = self.private_parts.find(data, replied)
            close_block |= self.private_parts.comes_next
            if private:
                self._write_around(data, private, close_block)
                return
        if close_block or size > MAX_SHORT or not self._write_short(data):
            self._add_uncoded(data, 0, close_block, most_cost(size))

    def end(self, flags: int) -> None:
        """The last frame is empty and costs no credit, since it is acknowledged only when read."""
        self.ended = True
        self._add_uncoded(memoryview(b""), flags, True, 0)

    def tick(self, now: float) -> None:
        """Free what a stream that has long been idle holds, at both sites."""
        if self._quiet_since is None:
            self._quiet_since = now
        if not self.finished or now - self._quiet_since <= IDLE_BLOCK_TIMEOUT:
            return
        pool = self._context.budget.sent_open_blocks
        if self._encoder.open_block or (self._unpacking.needs_every_frame and not self.ended):
            self.write(memoryview(b""), close_block=True)
        else:
            if self._scouting is not None:
                self._scouting.scout = None
            self._unpacking.rest(is_short_of_room=pool.free < pool.used)
            self._hold_between_frames()

    def next_work(self) -> PendingBytes | None:
        """What the next job is about. None if there is nothing, or it waits for the peer."""
        scouting, first = self._scouting, self.uncoded[0] if self.uncoded else None
        if scouting is None or first is None:
            return first
        return self._next_to_scout() or (None if scouting.is_waiting(first) else first)

    def begin_job(self) -> EncodeJob | ScoutJob:
        """There must be `next_work`."""
        if self._scouting is None or (written := self._next_to_scout()) is None:
            return self._begin_encode()
        open_block = bytearray() if written.segments else self._encoder.open_block
        scout = self._scouting.scout or OfferScanner(open_block, self._unpacking.finder_for_scout())
        if self._unpacking.is_off:
            scout.finder = None
        self._hold_open_block(self._open_block_held + SCOUT_ROOM)
        self.job = self._scouting.begin(scout, written)
        return self.job

    def end_job(self, job: EncodeJob | ScoutJob) -> HeldFrame | None:
        """Any frame that it has made, to be compressed. None if the stream has closed meanwhile."""
        self.job = None
        self.record_news(job)
        if not self.uncoded:
            self._encoder.open_block = bytearray()
            return None
        if isinstance(job, EncodeJob):
            return self._end_encode(job)
        assert self._scouting is not None
        self._scouting.end(job)
        self._hold_between_frames()
        return None

    def record_news(self, job: EncodeJob | ScoutJob) -> None:
        """At any of its pauses, so that a long job does not flood the store at its end."""
        if isinstance(job, ScoutJob):
            return
        for changes in job.changes:
            self._context.record(changes)
            job.added += [block[0] for block in changes[0]]
        job.changes.clear()

    def next_answer(self) -> OutgoingBody | None:
        return self.answers.next_answer(self._may_compress and self.private_parts is None)

    def compressed(self, outgoing: OutgoingBody, body: list[Bytes]) -> None:
        if outgoing is self.queue.frames.get(outgoing.index):
            self._on_frame_compressed(self.queue.frames[outgoing.index], body)
        elif outgoing in self.queue.answers:
            outgoing.finish(body)
            self.answers.on_compressed(outgoing)
        self._context.scheduler.enqueue(self.queue)

    def on_ack(self, count: int, window: int) -> None:
        self._account.window = window
        self.queue.acknowledge(count, self.counts)
        self.answers.on_ack(count)

    def on_repair(self, index: int, segments: list[int]) -> None:
        self.answers.on_repair(index, segments)
        if (frame := self.queue.frames.get(index)) and frame.borrowed is not None:
            self._unpacking.note_repair(frame.borrowed)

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
        if self._scouting is not None:
            self._scouting.close()
        self._account.charge(-self._account.held, -self._account.spent)
        if self.job is None:
            self._encoder.open_block = bytearray()
        self._unpacking.close()
        self._hold_open_block(0)

    def _begin_encode(self) -> EncodeJob:
        """For the first of `uncoded`, or as much of it as makes a body of the right size."""
        first, context = self.uncoded[0], self._context
        if first.segments is None:
            first.close_block |= context.budget.sent_open_blocks.free < MAX_BLOCK
            if not first.close_block:
                self._hold_open_block(self._open_block_held + min(len(first.data), MAX_BLOCK))
        most = max(USUAL_COMPRESSION * self._body_size(), SMALLEST_SPLIT)
        space, index = context.blocks.space(), self.queue.next_index
        holds_up = len(self.uncoded) > 1 or bool(first.segments) or len(first.data) >= FIRST_SIZE
        has_room = context.budget.sent_open_blocks.free >= UNPACKER_ROOM
        if first.flags & UNCACHED:
            self._unpacking.close()  # The peer loses its place in any deflate data.
        make = EncodeJob if first.flags & UNCACHED else self._unpacking.job_type(holds_up, has_room)
        self.job = job = make(self._encoder, space, first, index, most, first.compress)
        self._unpacking.prepare(job, holds_up)
        job.findings = self._scouting.findings_for(first) if self._scouting else None
        self._hold_open_block(self._open_block_held + UNPACKER_ROOM * (make is not EncodeJob))
        return job

    def _end_encode(self, job: EncodeJob) -> HeldFrame:
        written = job.written
        job.conclude()
        self._unpacking.note_sent(size := sum(map(len, job.pieces)))
        if self._scouting is not None:
            self._scouting.note_frame(job, size)
        self._hold_between_frames()
        credit, memory = min(size + FRAME_COST, written.credit), 2 * size + FRAME_COST
        written.credit -= credit
        written.memory -= memory
        if not written.segments:
            del self.uncoded[0]
            self._account.charge(-written.memory, -written.credit)
        frame = HeldFrame(job.index, job.draft.flags, job.pieces, memory, credit)
        frame.draft, frame.saved = job.draft, job.saved
        frame.added, frame.borrowed = job.added, job.borrowed
        self.queue.add(frame, job.named)
        return frame

    def _note_turn(self, size: int, replied: int) -> None:
        self._scouting = self._scouting or OfferPolicy(self._stream, self._sending, self._account)
        # A reply that comes while bytes are still being coded is not one to wait for.
        has_reply = replied != self._replied and not self.uncoded
        self._scouting.note_write(size, starts_turn=has_reply or self.finished)
        self._replied = replied

    def _next_to_scout(self) -> PendingBytes | None:
        if self._scouting is None or not self._dedup:
            return None
        if self.makes_offers and self._context.budget.sent_open_blocks.free < SCOUT_ROOM:
            self._scouting.stop()
        return self._scouting.next_to_scout(self.uncoded)

    def _body_size(self) -> int:
        others = self._context.scheduler.queued - (self.queue.lane is not None)
        return self._sending.frame_size.for_one_of(1 + others)

    def _write_around(self, data: memoryview, private: range, close_block: bool) -> None:
        pieces = (
            (data[: private.start], 0, True),
            (data[private.start : private.stop], UNCACHED, True),
            (data[private.stop :], 0, close_block),
        )
        for piece, flags, closes in pieces:
            if piece:  # Copied, since each frame is charged for its own bytes alone.
                self._add_uncoded(memoryview(bytes(piece)), flags, closes, most_cost(len(piece)))

    def _add_uncoded(self, data: memoryview, flags: int, close_block: bool, credit: int) -> None:
        """With UNCACHED among its `flags`, it crosses as it is."""
        compress = self._may_compress and not flags & UNCACHED
        memory = len(data) + most_cost(len(data))
        self._account.charge(memory, credit)
        flags |= 0 if self._dedup else UNCACHED
        self.uncoded.append(PendingBytes(data, flags, close_block, credit, memory, compress))

    def _write_short(self, data: memoryview) -> bool:
        """Straight to the link, if nothing is ahead of it and it ends no block."""
        queue = self.queue
        if self.uncoded or queue.unsent or queue.answers or self._unpacking.needs_every_frame:
            return False
        if not self._context.scheduler.control.takes_short_frames:
            return False
        if not self._dedup:
            flags = UNCACHED
            self._encoder.open_block.clear()
        elif self._context.budget.sent_open_blocks.free >= MAX_BLOCK and self._encoder.extend(data):
            flags = CONTINUES if len(self._encoder.open_block) > len(data) else 0
        else:
            return False
        self._hold_between_frames()
        frame = HeldFrame(queue.next_index, flags, [data], FRAME_COST, len(data) + FRAME_COST)
        self._account.charge(frame.memory, frame.credit)
        queue.add_short(frame, short_body(frame.index, flags, data))
        return True

    def _on_frame_compressed(self, frame: HeldFrame, body: list[Bytes]) -> None:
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
        if (asker := self._sending.offers).unpaid:
            asker.unpaid = frame.saved.deduct(asker.unpaid)
        self._shrinkage = max(round(plain / frame.size), 1)
        if frame.flags & UNCACHED:  # Such a frame cannot be split if it shrinks less.
            self._shrinkage = min(self._shrinkage, USUAL_COMPRESSION)

    def _hold_between_frames(self) -> None:
        scout = self._scouting.scout if self._scouting else None
        ahead = scout.memory if scout else 0
        self._hold_open_block(len(self._encoder.open_block) + self._unpacking.memory + ahead)

    def _hold_open_block(self, size: int) -> None:
        self._context.budget.sent_open_blocks.used += size - self._open_block_held
        self._open_block_held = size
