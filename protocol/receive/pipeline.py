"""The way in: from the slices on the link to verified bytes for the application.

    reassemble → remake → fetch → rebuild → verify → learn → queue
         ↑______________ repair ______________↓

    reassemble   Slices are put together into a body, which is checked against every limit
                 (reassembly.py, codec/body.py).
    remake       If the frame came as the plain bytes of deflate data, those are rebuilt and
                 deflated again (inflated.py).
    fetch        The blocks that it names are brought from the store (rebuilding.py).
    rebuild      References, deltas and literals become the frame's segments, whose blocks are
                 cached (codec/decoder.py).
    verify       The frame's digest is checked. No byte reaches the reader before that.
    repair       What is missing or wrong is asked for. The answer is a body too, and takes the same
                 way (repair.py).
    learn        If deflate data came as it is, its plain bytes are cached too (inflated.py).
    queue        The frame is acknowledged, and kept until it is read (queue.py).

Each body is one job (see jobs.py), and those of different streams run at once. A stream's own jobs
take two turns, in the order of their arrival: *remaking*, and *rebuilding* for all that follows.
Most hold both to the end. One that deflates again lets the first go early, so that the slow part of
several frames runs at once.

A body waits for another stream only if it lacks a block that may be on its way there (arrivals.py).
No job waits for the peer: a frame that needs a repair ends its job, and so do later frames that
need that one. Each of those gets a new job once it is the first that is not verified.

A frame under 128 bytes with nothing ahead of it skips all of this (codec/short.py).
"""

from math import inf

from ..arrivals import Arrival
from ..budget import PoolShare
from ..codec import kernel
from ..codec.body import Body
from ..codec.decoder import Decoder, Rebuilt
from ..codec.incoming import IncomingFrame
from ..codec.short import short_literal
from ..counts import ByteCounts
from ..errors import ProtocolError
from ..job_group import JobGroup
from ..jobs import Steps
from ..slots import Claim, Slots
from ..wire.frame import ANSWER, CUT
from ..wire.limits import MAX_FRAME, MAX_SEGMENTS, MIN_BLOCK
from ..wire.messages import Partial, Slice
from ..wire.request import Request
from .inflated import InflatedFrames
from .queue import ReceiveQueue
from .reassembly import Reassembly
from .rebuilding import rebuild
from .receiving import Receiving
from .repair import RepairRequests

JOB_COST = 1536
"""The memory of a job that waits for its turn."""


class Receiver:
    __slots__ = (
        "_answer", "_context", "_decoder", "_frame", "_in_order", "_inflated", "_jobs",
        "_open_block", "_rebuilding", "_receiving", "_remaking", "_repairs", "_stream", "_ticket",
        "queue",
    )  # fmt: skip

    def __init__(self, stream: int, request: Request, receiving: Receiving, start: int) -> None:
        """`start` stands in for the block before the stream's first."""
        self.queue = ReceiveQueue(stream, request, receiving)
        self._stream = stream
        self._receiving, self._context = receiving, receiving.context
        self._jobs = JobGroup(self._context, stream)
        self._remaking, self._rebuilding = Slots(), Slots()
        # One of each can be under way when a link is cut, and both are to go on.
        self._frame, self._answer = Reassembly(), Reassembly()
        self._decoder = Decoder(start)
        self._open_block = PoolShare(self._context.budget.received_open_blocks)
        self._inflated = InflatedFrames(receiving, self._jobs, start)
        self._repairs = RepairRequests(stream, self._context)
        self._in_order = 0
        """The first frame that is not verified."""
        self._ticket = inf
        self._context.budget.receiving.holders[self] = None

    def on_slice(self, piece: Slice) -> bool:
        """Whether it has completed a body."""
        queue = self.queue
        if queue.dropped:
            return False
        if piece.index == queue.expected:
            reassembly = self._frame
            if piece.total == len(piece.data) and not piece.at and self._take_short_cut(piece):
                return True
        elif (frame := queue.frames.get(piece.index)) is not None and frame.asked:
            reassembly = self._answer
        else:
            # A repeat, or one that was on its way when earlier ones were dropped.
            return False
        before = reassembly.memory
        data = reassembly.add(piece)
        queue.charge(reassembly.memory - before)
        if data is not None:
            self._on_body(piece.index, Body(data, self._context.features))
        self._context.budget.receiving.make_room()
        return data is not None

    def _on_body(self, index: int, body: Body) -> None:
        frame = self.queue.frames.get(index)
        if frame is None and not body.flags & ANSWER:
            frame = IncomingFrame(index, body.flags, body)
            if not body.inner:
                frame.saved.compression = max(0, body.literal_size - body.packed_size)
            self.queue.add(frame)
            self._start(frame, body)
        elif body.flags & ANSWER and frame is not None and frame.body is not None:
            self._on_answer(frame, frame.body, body)

    def _on_answer(self, frame: IncomingFrame, own: Body, answer: Body) -> None:
        if not answer.fits(own):
            raise ProtocolError("an answer does not fit its frame")
        if not answer.inner:
            if max(frame.asked) >= MAX_SEGMENTS:  # The sender found the whole frame no larger.
                frame.asked = set(range(len(own.steps)))
            self._start(frame, answer)
        elif frame.asked <= answer.inner_places():  # Or else it is about an earlier request.
            frame.inner_answers, frame.asked = [*frame.inner_answers, answer], set()
            self.queue.recount(frame)
            self._start(frame, own)

    def _start(self, frame: IncomingFrame, body: Body) -> None:
        memory = JOB_COST + (0 if body is frame.body else body.memory)
        frame.jobs += 1
        self.queue.charge(memory)
        self._jobs.start(self._receive(frame, body, memory))

    def _receive(self, frame: IncomingFrame, body: Body, memory: int) -> Steps[None]:
        """`body` is the frame's own, or an answer about it."""
        remaking, rebuilding = Claim(self._remaking).join(), Claim(self._rebuilding).join()
        with Arrival(self._context.arrivals) as arrival, remaking, rebuilding:
            if body.names and not rebuilding.granted.is_set:
                self._context.blocks.announce(list(body.names))
            yield from remaking.take()
            if frame.jobs > 1:  # An earlier one may still be at work on the same frame.
                yield from rebuilding.take()
            if body.known_size >= MIN_BLOCK:
                # Or the probe would find the very blocks that it asks about.
                yield from self._receiving.signer.probe.wait()
            if body is frame.body or (frame.body is not None and frame.asked):
                rebuilt = yield from self._decode_patiently(
                    frame, body, arrival, remaking, rebuilding
                )
                self._verify(frame, body, rebuilt)
                self.queue.recount(frame)
            frame.jobs -= 1
            self.queue.charge(-memory)
            self._pass_on_verified()
        self._context.budget.receiving.make_room()

    def _decode_patiently(
        self, frame: IncomingFrame, body: Body, arrival: Arrival, remaking: Claim, rebuilding: Claim
    ) -> Steps[Rebuilt]:
        while True:
            was_first = arrival.is_first
            rebuilt = yield from self._decode(frame, body, remaking, rebuilding)
            if was_first or not rebuilt.absent_names:
                return rebuilt
            if absent := kernel.lacking(self._context.blocks.space(), rebuilt.absent_names, False):
                yield from arrival.wait_for(absent[-1])

    def _decode(
        self, frame: IncomingFrame, body: Body, remaking: Claim, rebuilding: Claim
    ) -> Steps[Rebuilt]:
        own, receiving = frame.body, self._receiving
        assert own is not None
        remade: bytes | Rebuilt | None = None
        if own.layout is None:
            self._inflated.pass_by(frame)
        elif body.inner and not frame.pieces:
            remade = yield from self._inflated.remake(frame, own, remaking)
        yield from rebuilding.take()
        if isinstance(remade, Rebuilt):
            return remade
        open_block = self._decoder.open_block if frame.index == self._decoder.next_index else None
        rebuilt = yield from rebuild(receiving, self._jobs, frame, body, open_block, remade)
        if remade is not None:
            frame.saved = ByteCounts(unpacking=frame.size)
        elif rebuilt.is_right and own.layout is not None:
            rebuilt.is_early = not (yield from self._inflated.learn(frame, own.layout))
        return rebuilt

    def _verify(self, frame: IncomingFrame, body: Body, rebuilt: Rebuilt) -> None:
        own = frame.body
        assert own is not None
        if body is not own:
            frame.saved.compression += max(0, body.literal_size - body.packed_size)
            frame.saved.deduct(body.head_size)
            frame.asked -= frame.pieces.keys()
        if rebuilt.is_early:
            pass  # `_pass_on_verified` brings it back.
        elif frame.size > MAX_FRAME:
            # Our blocks of those names may be longer than the peer's.
            self._repairs.ask_for_all(frame, f"has more than {MAX_FRAME} bytes")
        elif len(frame.pieces) < len(own.steps):
            self._repairs.ask_for_absent(frame, rebuilt.absent, frame.index == self._in_order)
        elif rebuilt.is_right:
            frame.saved.deduct(sum(it.head_size for it in (own, *frame.inner_answers)))
            frame.body, frame.inner_answers, frame.verified = None, [], True
            if (signer := self._receiving.signer).unpaid:
                signer.unpaid = frame.saved.deduct(signer.unpaid)
            self._repairs.on_verified(frame, own.names)
            if self._answer.index == frame.index:
                self._abandon(self._answer)
        else:
            self._repairs.ask_for_all(frame, "does not match its digest")

    def _pass_on_verified(self) -> None:
        queue = self.queue
        while (frame := queue.frames.get(self._in_order)) and frame.verified:
            if queue.ending:
                raise ProtocolError("the peer sent more frames than it may")
            if changes := self._decoder.learn(frame, self._context.blocks.space()):
                self._context.record(changes)
            self._inflated.pass_by(frame)
            queue.recount(frame)
            queue.ending = frame.flags & CUT
            self._in_order += 1
        if not self._open_block.try_hold(len(self._decoder.open_block or b"")):
            self._give_up_open_block()
        queue.keep_more()
        if frame is not None and frame.body and not (frame.asked or frame.jobs):
            # It was waiting for blocks that have now come, or else never will.
            self._start(frame, frame.body)

    def _take_short_cut(self, piece: Slice) -> bool:
        """Take a short frame with nothing ahead of it, straight to its verified bytes."""
        if piece.index != self._in_order or self._frame.memory:
            return False
        if (data := short_literal(piece.index, piece.data)) is None:
            return False
        frame = IncomingFrame(piece.index, piece.data[0], None)
        frame.pieces[0], frame.size, frame.verified = data, len(data), True
        self.queue.add(frame)
        self._pass_on_verified()
        self._context.budget.receiving.make_room()
        return True

    def partials(self) -> list[Partial]:
        return [it.partial(self._stream) for it in (self._frame, self._answer) if it.memory]

    def resume(self) -> None:
        """On a new link: whatever was said on the old one may not have been heard."""
        self.queue.repeat_ack()
        self._repairs.repeat(self.queue.frames)

    def leave(self) -> None:
        """The peer has no more part in the stream."""
        self._forget()
        self.queue.leave()
        del self._context.budget.receiving.holders[self]
        self._give_up_open_block()
        self._inflated.give_up()

    # What the budget sees, when it must drop frames.

    @property
    def droppable(self) -> int:
        return self.queue.held if self._receiving.granted.overdrawn else 0

    @property
    def stalled(self) -> bool:
        return self.queue.stalled

    @property
    def ticket(self) -> float:
        return self._ticket if self.queue.drops else inf

    def drop(self) -> None:
        self._ticket = min(self.ticket, next(self._context.budget.receiving.tickets))
        self._forget()
        self.queue.drop()
        self._in_order = self.queue.expected
        self._context.ready[self._stream] = None

    def _abandon(self, reassembly: Reassembly) -> None:
        self.queue.charge(-reassembly.memory)
        reassembly.clear()

    def _forget(self) -> None:
        self._jobs.cancel()
        self._abandon(self._frame)
        self._abandon(self._answer)
        self._repairs.clear()

    def _give_up_open_block(self) -> None:
        self._decoder.open_block = None
        self._open_block.hold(0)
