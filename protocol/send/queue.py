"""A stream's bodies, from their encoding to their acknowledgement. The scheduler takes slices."""

from ..codec.sniff import Sniffer
from ..counts import ByteCounts
from ..errors import ProtocolError
from ..jobs import Steps
from ..scheduler import Lane
from ..wire.messages import Partial, Slice
from .credit import SendAccount
from .outgoing import NO_DRAFT, HeldFrame, OutgoingBody
from .risk import RiskLedger
from .sending import Sending


class SendQueue:
    __slots__ = (
        "_account", "_acked_to", "_context", "_current", "_cursor", "_end", "_paced", "_sending",
        "_stream", "acks_heard", "answers", "frames", "lane", "next_index", "risk", "served",
        "sniffer",
    )  # fmt: skip

    def __init__(
        self, stream: int, sending: Sending, account: SendAccount, sniffer: Sniffer
    ) -> None:
        self.sniffer = sniffer
        self.risk = RiskLedger(sending.trust)
        self.lane: Lane | None = None
        self.served = [0, 0, 0]
        self.frames: dict[int, HeldFrame] = {}
        self.answers: list[OutgoingBody] = []
        """To repairs. They go ahead of frames."""
        self.next_index = 0
        self.acks_heard = 0
        self._stream = stream
        self._sending, self._context = sending, sending.context
        self._account = account
        self._current: OutgoingBody | None = None
        self._cursor = 0
        """The frame that is sent next."""
        self._end = self._acked_to = 0
        self._paced = False
        """Whether frames that go again must wait for the window, lest they be dropped."""

    @property
    def unsent(self) -> int:
        return self.next_index - self._cursor

    def add(self, frame: HeldFrame, named: list[int], added: list[int]) -> None:
        """`named` has the blocks that the peer must learn before it gets the frame."""
        frame.previous = self.frames.get(frame.index - 1)
        self._append(frame)
        frame.after = self._carriers_of(frame, named)
        self.add_blocks(frame, added)

    def add_blocks(self, frame: HeldFrame, added: list[int]) -> None:
        """Blocks that the peer will learn from the frame. Frames that name them must follow it."""
        if self._paced and self.frames[self._cursor].sent:
            return  # It is behind repeats: see `rewind`.
        frame.added += added
        self._sending.unsent.update(dict.fromkeys(added, frame))

    def change_named(self, frame: HeldFrame, named: list[int]) -> bool:
        """For a frame that takes another form. False if it would then wait for itself."""
        after = self._carriers_of(frame, named)
        if is_possible := not any(it.waits_for(frame) for it in after):
            frame.after = after
        return is_possible

    def await_carriers(self, frame: HeldFrame) -> Steps[None]:
        """Until the frames of other streams whose blocks it names have their bodies."""
        for other in [it for it in frame.after if it is not self.frames.get(it.index)]:
            yield from other.is_finished.wait()

    def add_short(self, frame: HeldFrame, body: bytes) -> None:
        """Past the fair queues. Nothing of this stream may be waiting."""
        self._append(frame)
        frame.body, frame.size, frame.sent = [body], len(body), True
        self._cursor += 1
        whole = Slice(self._stream, frame.index, 0, frame.size, memoryview(body))
        self._context.scheduler.control.put_short_frame(whole)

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
                outgoing.sent, outgoing.sent_at = True, self._sending.unpack.link.clock
                outgoing.previous = None
                self._free_waiters(outgoing)
            else:
                self._release_answer(outgoing)
            self._context.ready[self._stream] = None
        return piece

    def acknowledge(self, count: int, counts: ByteCounts) -> None:
        """Let the first `count` frames go, and add what they saved to `counts`."""
        self.check_sent(count - 1)
        self.acks_heard += 1
        if count > self._cursor:
            self._seek(count)
        for index in range(self._first_held, count):
            frame = self.frames[index]
            self._acked_to = frame.end
            policy, saved = self._sending.unpack, frame.saved or ByteCounts()
            policy.link.note_body(frame.size, frame.sent_at)
            counts.add_savings(saved)
            self.risk.settle(frame)
            deflate = self.sniffer.note(
                frame.pieces, saved, frame.has_layout, frame.repair_size > 0
            )
            if deflate and frame.refusal:
                policy.counts[frame.refusal] += deflate
            self._release(frame)
        for answer in [it for it in self.answers if it.index < count]:
            self._release_answer(answer)
        self._context.scheduler.enqueue(self)

    def rewind(self, index: int, paced: bool) -> None:
        """Send again from this frame, abandoning any body that is half sent."""
        self.check_sent(index - 1)
        self._seek(max(index, self._first_held))
        self._paced = paced
        if paced and self._cursor in self.frames and self.frames[self._cursor].sent:
            # Repeats go at the reader's pace, so no other stream may wait for what is behind them.
            for frame in self.frames.values():
                self._free_waiters(frame)
        self._context.scheduler.enqueue(self)

    def skip(self, partial: Partial) -> None:
        if frame := self.frames.get(self._cursor):
            frame.skip(partial)

    def check_sent(self, index: int) -> None:
        if index >= self._first_held and not (index in self.frames and self.frames[index].sent):
            raise ProtocolError("the peer speaks of a frame that was never sent")

    def forget_answers(self) -> None:
        for answer in list(self.answers):
            self._release_answer(answer)

    def close(self) -> None:
        self._context.scheduler.withdraw(self)
        self.risk.close()
        self.forget_answers()
        self._seek(self.next_index)
        for frame in list(self.frames.values()):
            self._release(frame)

    @property
    def _first_held(self) -> int:
        return self.next_index - len(self.frames)

    def _append(self, frame: HeldFrame) -> None:
        self.frames[frame.index] = frame
        self.next_index += 1
        frame.end = self._end = self._end + frame.credit

    def _carriers_of(self, frame: HeldFrame, named: list[int]) -> list[HeldFrame]:
        unsent = self._sending.unsent
        # A dictionary keeps the order, so that a simulation takes the same course each time.
        carriers = {unsent[name]: None for name in named if name in unsent} if unsent else {}
        return [it for it in carriers if it is not frame]

    def _next(self) -> OutgoingBody | None:
        if self.answers:
            return self.answers[0] if self.answers[0].size else None
        frame = self.frames.get(self._cursor)
        if frame is None or not frame.size:
            return None
        if frame.sent:
            window, is_first = self._account.window, self._cursor == self._first_held
            fits = frame.end - self._acked_to <= window or (is_first and window > 0)
            return frame if fits or not self._paced else None
        while frame.after and not frame.after[-1].added:
            frame.after.pop()
        if not frame.after:
            return frame
        if self not in frame.after[-1].waiters:
            frame.after[-1].waiters.append(self)
        return None

    def _seek(self, index: int) -> None:
        for begun in (self._current, self.frames.get(self._cursor)):
            if begun is not None:
                begun.at = 0
        self._current, self._cursor = None, index

    def _free_waiters(self, frame: HeldFrame) -> None:
        unsent = self._sending.unsent
        for name in frame.added:
            if unsent.get(name) is frame:
                del unsent[name]
        waiters, frame.added, frame.waiters = frame.waiters, [], []
        for waiter in waiters:
            self._context.scheduler.enqueue(waiter)

    def _release(self, frame: HeldFrame) -> None:
        del self.frames[frame.index]
        self._account.charge(-frame.memory, -frame.credit)
        # Another stream's frame may still point to this one.
        frame.body, frame.pieces, frame.after, frame.previous = [], [], [], None
        frame.inner = None
        if not frame.sent:
            frame.draft = NO_DRAFT
            frame.is_finished.set()
            self._free_waiters(frame)

    def _release_answer(self, answer: OutgoingBody) -> None:
        self.answers.remove(answer)
        self._account.charge(-answer.memory)
        if self._current is answer:
            self._current = None
