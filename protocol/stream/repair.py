"""Mending frames: a receiver asks for the segments that it cannot rebuild, and a sender answers."""

from ..codec.body import Draft
from ..codec.compression import may_shrink
from ..codec.incoming import IncomingFrame
from ..errors import ProtocolError
from ..wire.frame import ANSWER, UNCACHED, literal_step
from ..wire.limits import FRAME_COST, MAX_REPAIRS
from ..wire.messages import Message, Partial, Repair
from .context import Context
from .outgoing import OutgoingBody
from .send_credit import SendAccount
from .send_queue import SendQueue

MAX_ANSWERS = 4
"""That one stream prepares ahead of the link."""


class RepairRequests:
    """A receiver's side. It does not wait for one answer before it asks about the next frame."""

    __slots__ = ("_awaited", "_context", "_stream", "_unsent")

    def __init__(self, stream: int, context: Context) -> None:
        self._stream = stream
        self._context = context
        self._awaited: set[int] = set()
        """Blocks that an answer will bring."""
        self._unsent: dict[int, IncomingFrame] = {}

    def ask_for_absent(
        self, frame: IncomingFrame, absent: dict[int, list[int]], first_in_line: bool
    ) -> None:
        """`absent` has the missing blocks of each segment. None is asked for twice."""
        assert frame.body is not None
        if frame.asked:
            return
        for place, names in absent.items():
            # A second request leaves nothing out, which keeps a frame within MAX_REPAIRS.
            if frame.repaired or not (names and self._awaited.issuperset(names)):
                frame.asked.add(place)
                if names and isinstance(step := frame.body.steps[place], int):
                    self._awaited.add(step)
        if first_in_line and not frame.asked:
            frame.asked.update(absent)
        if frame.asked:
            self._ask(frame, "missing")

    def ask_for_all(self, frame: IncomingFrame, fault: str) -> None:
        assert frame.body is not None
        if frame.mismatched or not frame.body.steps:
            raise ProtocolError(f"a frame {fault}, even when sent in full")
        frame.forget()
        frame.mismatched = True
        frame.asked = set(range(len(frame.body.steps)))
        self._ask(frame, "mismatch")

    def on_verified(self, frame: IncomingFrame, names: set[int]) -> None:
        if self._awaited:
            self._awaited -= names
        self._unsent.pop(frame.index, None)

    def repeat(self, frames: dict[int, IncomingFrame]) -> None:
        """On a new link."""
        self._unsent = {index: frame for index, frame in frames.items() if frame.asked}
        if self._unsent:
            self._context.scheduler.put_report(self, urgent=True)

    def clear(self) -> None:
        self._awaited.clear()
        self._unsent.clear()
        self._context.scheduler.withdraw_report(self)

    def report(self, now: float, round_trip: float) -> list[Message]:
        if not self._unsent:
            return []
        frame = self._unsent.pop(next(iter(self._unsent)))
        if self._unsent:
            self._context.scheduler.put_report(self, urgent=True)
        return [Repair(self._stream, frame.index, sorted(frame.asked))] if frame.asked else []

    def _ask(self, frame: IncomingFrame, reason: str) -> None:
        frame.repaired = True
        self._unsent[frame.index] = frame
        self._context.faults.repairs[reason] += 1
        self._context.scheduler.put_report(self, urgent=True)


class RepairAnswers:
    """A sender's side. It answers from the frames that it holds, whatever the window."""

    __slots__ = ("_account", "_context", "_counts", "_partial", "_queue", "requests")

    def __init__(self, context: Context, queue: SendQueue, account: SendAccount) -> None:
        self.requests: dict[int, list[int]] = {}
        """The segments of each frame that are waiting for `next_answer`."""
        self._context = context
        self._queue = queue
        self._account = account
        self._counts: dict[int, int] = {}
        """Requests for each frame since it was last sent."""
        self._partial: Partial | None = None
        """What the peer got of an answer, before the link was cut."""

    def on_repair(self, index: int, segments: list[int]) -> None:
        self._queue.check_sent(index)
        if (frame := self._queue.frames.get(index)) is None:
            return
        self._counts[index] = self._counts.get(index, 0) + 1
        if self._counts[index] > MAX_REPAIRS:
            raise ProtocolError(f"a frame was asked for more than {MAX_REPAIRS} times")
        if max(segments) >= len(frame.pieces):
            raise ProtocolError("a repair names a segment that its frame does not have")
        self.requests[index] = sorted({*self.requests.get(index, ()), *segments})

    def next_answer(self, compress: bool) -> OutgoingBody | None:
        """For the caller to compress."""
        waiting, free = len(self._queue.answers), self._context.budget.sending.free
        if not self.requests or waiting >= MAX_ANSWERS or (waiting and free < FRAME_COST):
            return None
        index = next(iter(self.requests))
        wanted, frame = set(self.requests.pop(index)), self._queue.frames[index]
        draft = Draft(ANSWER | frame.flags & UNCACHED)
        for place, piece in enumerate(frame.pieces):
            draft.add(*((literal_step(len(piece)), piece) if place in wanted else (None,)))
        # Left as it is, an answer shares its frame's bytes. So it never has to wait for memory.
        affordable = draft.literal_size + FRAME_COST <= free
        size = draft.literal_size
        draft.compressible = compress and affordable and may_shrink(draft.literals, size)
        answer = OutgoingBody(index, draft, FRAME_COST + (size if draft.compressible else 0))
        self._account.charge(answer.memory)
        self._queue.answers.append(answer)
        return answer

    def on_compressed(self, answer: OutgoingBody) -> None:
        if saved := self._queue.frames[answer.index].saved:
            saved.deduct(answer.size - len(answer.body[0]))
        if self._partial is not None:
            answer.skip(self._partial)
            self._partial = None

    def on_ack(self, count: int) -> None:
        for table in (self.requests, self._counts):
            for index in [it for it in table if it < count]:
                del table[index]

    def on_rewind(self) -> None:
        self._counts.clear()
        self._partial = None

    def start_again(self, partial: Partial | None = None) -> None:
        """On a new link, the peer repeats whatever requests it still has."""
        self.requests.clear()
        self._counts.clear()
        self._queue.forget_answers()
        self._partial = partial
