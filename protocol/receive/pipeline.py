"""Turns slices into verified frames. No byte reaches the reader before its digest is checked.

For each body that arrives, the caller runs `begin_decode`, the job that it gives, and `end_decode`.
It may first fetch the blocks that the body names.
"""

from math import inf

from ..codec.block import Block
from ..codec.body import Body
from ..codec.decoder import DecodeJob, Decoder
from ..codec.deflate.repacker import RepackingJob
from ..codec.incoming import IncomingFrame
from ..codec.short import short_literal
from ..errors import ProtocolError
from ..wire.frame import ANSWER, CUT
from ..wire.hello import UNPACK
from ..wire.limits import MAX_FRAME
from ..wire.messages import Partial, Slice
from ..wire.request import Request
from .queue import ReceiveQueue
from .reassembly import Reassembly
from .receiving import Receiving
from .repair import RepairRequests


class Receiver:
    __slots__ = (
        "_answer",
        "_context",
        "_decoder",
        "_frame",
        "_in_order",
        "_open_block_held",
        "_receiving",
        "_repairs",
        "_stream",
        "_ticket",
        "job",
        "queue",
        "undecoded",
    )  # fmt: skip

    def __init__(self, stream: int, request: Request, receiving: Receiving, start: int) -> None:
        self.queue = ReceiveQueue(stream, request.dedup, receiving)
        self.undecoded: list[tuple[IncomingFrame, Body]] = []
        self.job: DecodeJob | None = None
        """One at a time."""
        self._stream = stream
        self._receiving, self._context = receiving, receiving.context
        self._decoder = Decoder(start)
        self._repairs = RepairRequests(stream, receiving.context)
        # One of each can be under way when a link is cut, and both are to go on.
        self._frame, self._answer = Reassembly(), Reassembly()
        self._in_order = 0
        """The first frame that is not verified."""
        self._open_block_held = 0
        self._ticket = inf
        self._context.budget.receiving.holders[self] = None

    def on_slice(self, piece: Slice) -> bool:
        """Whether there is now something to decode or to read."""
        queue = self.queue
        if queue.dropped:
            return False
        if piece.index == queue.expected:
            reassembly = self._frame
            if piece.total == len(piece.data) and not piece.at and self._take_short(piece):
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
            self._on_body(piece.index, Body(data, UNPACK in self._context.features))
        self._context.budget.receiving.make_room()
        return bool(self.undecoded)

    def begin_decode(self, found: dict[int, Block]) -> DecodeJob:
        """For the first of `undecoded`, given those of its blocks that could be fetched."""
        frame, body = self.undecoded.pop(0)
        if body.flags & ANSWER:
            self.queue.charge(-body.memory)
        make = RepackingJob if frame.body and frame.body.layout else DecodeJob
        self.job = make(self._decoder, self._context.blocks.space(), frame, body, found)
        return self.job

    def end_decode(self, job: DecodeJob) -> None:
        self.job = None
        for changes in job.changes:
            self._context.record(changes)
        frame, body, own = job.frame, job.body, job.own
        if own is None or self.queue.frames.get(frame.index) is not frame:
            return  # It was whole already, or has been dropped meanwhile.
        if body is not own:
            frame.saved.compression += max(0, body.literal_size - body.packed_size)
            frame.asked -= frame.pieces.keys()
        if job.waits:
            pass  # `_pass_on_verified` brings it back.
        elif frame.size > MAX_FRAME:
            # Our blocks of those names may be longer than the peer's.
            self._repairs.ask_for_all(frame, f"has more than {MAX_FRAME} bytes")
        elif len(frame.pieces) < len(own.steps):
            self._repairs.ask_for_absent(frame, job.absent, frame.index == self._in_order)
        elif job.is_right:
            frame.body, frame.verified = None, True
            frame.saved.deduct(own.head_size)
            if (signer := self._receiving.signer).unpaid:
                signer.unpaid = frame.saved.deduct(signer.unpaid)
            self._repairs.on_verified(frame, own.names)
            if self._answer.index == frame.index:
                self._abandon(self._answer)
        else:
            self._repairs.ask_for_all(frame, "does not match its digest")
        self.queue.recount(frame)
        if frame.verified:
            self._pass_on_verified()
        self._context.budget.receiving.make_room()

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
        self._decoder.give_up()
        self._hold_open_block()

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

    def _take_short(self, piece: Slice) -> bool:
        """Take a short frame with nothing ahead of it, straight to its verified bytes."""
        if piece.index != self._in_order or self._frame.memory or self.job:
            return False
        if (data := short_literal(piece.index, piece.data)) is None:
            return False
        frame = IncomingFrame(piece.index, piece.data[0], None)
        frame.pieces[0], frame.size, frame.verified = data, len(data), True
        self.queue.add(frame)
        self._pass_on_verified()
        self._context.budget.receiving.make_room()
        return True

    def _on_body(self, index: int, body: Body) -> None:
        frame = self.queue.frames.get(index)
        if body.flags & ANSWER:
            if frame is None or frame.body is None:
                return
            if len(body.steps) != len(frame.body.steps):
                raise ProtocolError("an answer does not fit its frame")
            self.queue.charge(body.memory)
        elif frame is None:
            frame = IncomingFrame(index, body.flags, body)
            if not body.inner_plain:
                frame.saved.compression = max(0, body.literal_size - body.packed_size)
            self.queue.add(frame)
        else:
            return
        self.undecoded.append((frame, body))

    def _pass_on_verified(self) -> None:
        queue = self.queue
        while (frame := queue.frames.get(self._in_order)) and frame.verified:
            if queue.ending:
                raise ProtocolError("the peer sent more frames than it may")
            if changes := self._decoder.learn(frame, self._context.blocks.space()):
                self._context.record(changes)
            queue.recount(frame)
            queue.ending = frame.flags & CUT
            self._in_order += 1
        self._hold_open_block()
        queue.keep_more()
        if frame is None or frame.asked:
            return
        if frame.body and all(it[0] is not frame for it in self.undecoded):
            # It was waiting for blocks that have now come, or else never will.
            self.undecoded.insert(0, (frame, frame.body))

    def _abandon(self, reassembly: Reassembly) -> None:
        self.queue.charge(-reassembly.memory)
        reassembly.clear()

    def _forget(self) -> None:
        self._abandon(self._frame)
        self._abandon(self._answer)
        self.undecoded.clear()
        self._repairs.clear()

    def _hold_open_block(self) -> None:
        pool = self._context.budget.received_open_blocks
        if self._decoder.memory - self._open_block_held > pool.free:
            self._decoder.give_up()
        size = self._decoder.memory
        pool.used += size - self._open_block_held
        self._open_block_held = size
