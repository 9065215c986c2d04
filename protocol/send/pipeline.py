"""The way out: from the bytes that an application wrote to a body that waits for the link.

    split off secrets → cut → look ahead → fetch → match → try the inflated form → compress → queue

    split off secrets   Where this site has ended a client's TLS, private bytes are set apart, and
                        cross as they are (privacy.py).
    cut                 The bytes are cut into segments where their content says (codec/chunker.py).
    look ahead          If the peer may hold blocks that this site lacks, it is asked about these
                        ones. The bytes wait for its answer (look_ahead.py).
    fetch               Blocks that would help are brought from the store (matching.py).
    match               Each segment becomes a reference, a delta or a literal, and its block is
                        cached (matching.py). From here on, the bytes are a frame.
    the inflated form   Deflate data is inflated, and its plain bytes are cut, fetched and matched
                        in the same way. The frame takes that form if it is smaller (inflated.py).
                        Either form stakes only so much on the peer's cache (risk.py).
    compress            zstd, for the literals that are left (level.py).
    queue               The body waits for its turn on the link, and is held until the peer has
                        acknowledged it (sender.py, queue.py).

Each read of the application's socket is one job (see jobs.py), and a stream has a few under way.
They pass two stretches in single file, since each needs what the read before it has left behind:
the *cutting* turn covers the cut and the look ahead, and the *matching* turn lasts until the plain
bytes of deflate data are matched. The rest is pure work, which any number of workers do at once.

Frames of different streams wait for each other only for the millisecond of a match, and where one
names a block that another still carries. The queue then holds it back until that one has left, and
it is not inflated until that one has its body.

A frame under 128 bytes with nothing ahead of it skips all of this (codec/short.py).
"""

from functools import partial

from ..budget import PoolShare
from ..codec.deflate.containers import may_hold_start
from ..codec.encoder import Cut, Encoder
from ..codec.kernel import Space
from ..codec.short import MAX_SHORT
from ..codec.sniff import SNIFFED_BYTES, starts_encryption
from ..job_group import JobGroup
from ..jobs import Steps
from ..slots import Claim, Slots
from ..wire.frame import CONTINUES, UNCACHED
from ..wire.limits import FRAME_COST, MAX_BLOCK, SMALL_FRAME
from ..wire.request import Request
from .credit import most_cost
from .inflated import InflatedForm
from .look_ahead import LookAhead
from .matching import Matcher
from .pending import PendingBytes
from .privacy import MAX_PIECES, PrivateParts
from .sender import READ_AHEAD, READ_AHEAD_WITH_OFFERS, Sender
from .sending import Sending

IDLE_BLOCK_TIMEOUT = 10.0


class SendPipeline:
    __slots__ = (
        "_context", "_cutting", "_dedup", "_encoder", "_inflated", "_jobs", "_look_ahead",
        "_matcher", "_matching", "_may_compress", "_open_blocks", "_quiet_since", "_sender",
        "_sending", "encrypted", "ended", "private_parts", "written",
    )  # fmt: skip

    def __init__(self, request: Request, sending: Sending, sender: Sender, start: int) -> None:
        """`start` stands in for the block before the stream's first."""
        self.written = 0
        self.ended = self.encrypted = False
        self.private_parts: PrivateParts | None = None
        self._sending, self._context, self._sender = sending, sending.context, sender
        self._dedup, self._may_compress = request.dedup, request.compress
        self._jobs: JobGroup = sender.jobs
        self._cutting, self._matching = Slots(), Slots()
        self._encoder = Encoder(start)
        self._open_blocks = PoolShare(self._context.budget.sent_open_blocks)
        self._matcher = Matcher(sending, self._jobs)
        self._inflated = InflatedForm(sending, sender, self._matcher, start)
        self._look_ahead = LookAhead(sending, sender, self._inflated)
        self._quiet_since: float | None = None

    def allowance(self) -> int:
        """How many bytes `write` may be given now."""
        further = self._look_ahead.reads_further()
        size = self._sender.allowance(READ_AHEAD_WITH_OFFERS if further else READ_AHEAD)
        if self.private_parts is None or size <= SMALL_FRAME:
            return size
        return max(size - (MAX_PIECES - 1) * FRAME_COST, SMALL_FRAME)

    def write(self, data: memoryview, close_block: bool = False, replied: int = 0) -> None:
        """It keeps `data`, which must not change. `replied` is what the application has read."""
        size, counts = len(data), self._sender.counts
        if self.written < SNIFFED_BYTES and self._dedup and starts_encryption(data):
            self.encrypted, self._dedup, self._may_compress = True, False, False
        if self._dedup:
            self._look_ahead.note_write(size, replied)
        self.written += size
        self._quiet_since = None
        self._sender.queue.risk.written += size
        counts.plain += size
        counts.passed_through += size * self.encrypted
        if self.private_parts is not None and size:
            private = self.private_parts.find(data, replied)
            close_block |= self.private_parts.comes_next
            if private:
                self._split_off_secrets(data, private, close_block)
                return
        if close_block or size > MAX_SHORT or not self._take_short_cut(data):
            self._start(data, 0, close_block, most_cost(size))

    def end(self, flags: int) -> None:
        """The last frame is empty and costs no credit, since it is acknowledged only when read."""
        self.ended = True
        self._start(memoryview(b""), flags, True, 0)

    def _start(self, data: memoryview, flags: int, close_block: bool, credit: int) -> None:
        compress = self._may_compress and not flags & UNCACHED
        cut = Cut(data, flags if self._dedup else flags | UNCACHED)
        pending = PendingBytes(cut, close_block, compress, credit)
        self._sender.add_pending(pending)
        self._jobs.start(self._send(pending))

    def _send(self, pending: PendingBytes) -> Steps[None]:
        matching = Claim(self._matching).join()
        with Claim(self._cutting) as cutting:
            yield from cutting.take()
            yield from self._cut(pending)
            if not matching.granted.is_set:
                self._encoder.announce(self._context.blocks, pending.cut)
            yield from self._look_ahead.offer(pending, matching)
        yield from matching.take()
        yield from self._look_ahead.await_answer(pending)
        yield from self._send_frame(pending, matching)

    def _send_frame(self, pending: PendingBytes, matching: Claim) -> Steps[None]:
        """Of as many of the bytes as make a body of the right size."""
        sender, matcher, inflated = self._sender, self._matcher, self._inflated
        most = inflated.prepare(pending, sender.most_literals())
        index, may_be_deflate = sender.queue.next_index, inflated.is_alert
        matched = yield from matcher.fetch_and_match(self._encoder, pending.cut, index, most)
        frame = sender.add_frame(pending, matched)
        self._open_blocks.hold(self._open_blocks.size - pending.carried)
        pending.carried = 0
        yield from matcher.improve(matched, pending.offer, pending.compress)
        with self._jobs.claim(self._context.slots.inflating) as inflating:
            candidate = yield from inflated.take_apart(pending, frame, matched, inflating)
            self._look_ahead.note_frame(pending, matched, candidate.plain if candidate else [])
            if pending.cut.segments:
                self._jobs.start(self._send_frame(pending, matching))
            else:
                matching.release()
            if candidate is not None:
                yield from inflated.use_if_smaller(frame, candidate)
            if may_be_deflate:
                inflated.limit_risk(frame, pending.offer)
            sender.finish(frame, (yield from self._sending.compress(self._jobs, frame.draft)))

    def _split_off_secrets(self, data: memoryview, private: range, close_block: bool) -> None:
        pieces = (
            (data[: private.start], 0, True),
            (data[private.start : private.stop], UNCACHED, True),
            (data[private.stop :], 0, close_block),
        )
        for piece, flags, closes in pieces:
            if piece:  # Copied, since each frame is charged for its own bytes alone.
                self._start(memoryview(bytes(piece)), flags, closes, most_cost(len(piece)))

    def _take_short_cut(self, data: memoryview) -> bool:
        """Straight to the link, if nothing is ahead of it and it ends no block."""
        chunker = self._encoder.chunker
        if not self._sender.takes_short_frames or self._inflated.place.is_inside:
            return False
        if not self._dedup:
            flags, chunker.open_block = UNCACHED, bytearray()
        elif self._open_blocks.pool.free >= MAX_BLOCK and chunker.extend(data):
            flags = CONTINUES if len(chunker.open_block) > len(data) else 0
            self._inflated.place.note_short_frame(data)
            self._look_ahead.rest()
        else:
            return False
        self._open_blocks.hold(len(chunker.open_block))
        self._sender.add_short(data, flags)
        return True

    def _cut(self, pending: PendingBytes) -> Steps[None]:
        held, chunker, size = self._open_blocks, self._encoder.chunker, pending.cut.size
        pending.close_block |= held.pool.free < MAX_BLOCK
        before, growth = len(chunker.open_block), 0 if pending.close_block else min(size, MAX_BLOCK)
        held.hold(held.size + growth)
        looks = not (self._inflated.is_off or pending.cut.flags & UNCACHED)
        cut = partial(self._cut_now, pending, self._context.blocks.space(), looks)
        yield from self._jobs.compute(size, cut, is_brief=True)
        # A block that these bytes have closed lives on until they are matched.
        segments = pending.cut.segments
        pending.carried = before if segments and segments[0].block else 0
        held.hold(held.size - growth - before + pending.carried + len(chunker.open_block))

    def _cut_now(self, pending: PendingBytes, space: Space, looks: bool) -> None:
        data, flags = pending.cut.data, pending.cut.flags
        pending.cut = self._encoder.cut(space, data, flags, pending.close_block)
        pending.may_hold_start = looks and may_hold_start(data)

    def on_repair(self, index: int, segments: list[int]) -> None:
        self._sender.answers.on_repair(index, segments)
        if frame := self._sender.queue.frames.get(index):
            self._inflated.on_repair(frame, segments)

    def answer_repairs(self) -> None:
        self._sender.answers.prepare(self._may_compress and self.private_parts is None)

    def tick(self, now: float) -> None:
        """Free what a stream that has long been idle holds, at both sites."""
        if self._quiet_since is None:
            self._quiet_since = now
        if not self._sender.finished or now - self._quiet_since <= IDLE_BLOCK_TIMEOUT:
            return
        if self._open_blocks.size or (self._inflated.place.is_followed and not self.ended):
            self.write(memoryview(b""), close_block=True)
        else:
            self._look_ahead.rest()
            self._inflated.rest()

    def close(self) -> None:
        self._jobs.cancel()
        self._look_ahead.close()
        self._inflated.close()
        self._encoder = Encoder(0)
        self._open_blocks.hold(0)
        self._sender.close()
